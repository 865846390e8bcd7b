"""Affine arithmetic on arrays: enclosures that keep their dependence on the parameters.

An `Affine` stands for center + Σ θₖ·slopes[k] + δ, where each θₖ in [−1, 1] is the position of parameter k
in its cell and |δ| ≤ radius. Products and rounding errors go into the radius, which therefore shrinks with
the square of the cell's width. With no slopes this is ball arithmetic. What cannot be enclosed, such as a
quotient whose divisor may be zero, has a radius that is infinite or NaN; every test on it then fails.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations, product
from typing import Any

import numpy as np

Array = np.ndarray

EPS = 2.0**-52  # twice the unit roundoff
UNDERFLOW = 1e-290  # far more than any sum of products can lose by underflow, and far from subnormal itself
GROW = 1 + 2.0**-36  # covers the rounding in a sum or product of up to 10⁵ non-negative numbers


@dataclass(frozen=True)
class Affine:
    center: Array
    radius: Array
    slopes: dict[int, Array] = field(default_factory=dict)

    __array_ufunc__ = None  # makes NumPy defer to the reflected operators

    @staticmethod
    def of(value: Any) -> "Affine":
        """`value` itself, or the exact enclosure of a number or an array."""
        if isinstance(value, Affine):
            return value
        center = np.asarray(value, dtype=float)
        return Affine(center, np.zeros(center.shape))

    @staticmethod
    def between(low: Any, high: Any, parameter: int | None = None) -> "Affine":
        """An interval. With `parameter`, the position in it is that parameter's θ."""
        low, high = np.asarray(low, dtype=float), np.asarray(high, dtype=float)
        center, half = (low + high) / 2, (high - low) / 2
        rounding = EPS * (abs(low) + abs(high))
        if parameter is None:
            return Affine(center, half + rounding)
        return Affine(center, rounding, {parameter: half} if half.any() else {})

    @property
    def shape(self) -> tuple[int, ...]:
        return self.center.shape

    @cached_property
    def spread(self) -> Array:
        """An upper bound on the distance from the center."""
        return sum(map(abs, self.slopes.values()), self.radius) * GROW

    @cached_property
    def magnitude(self) -> Array:
        """An upper bound on the absolute value."""
        return (abs(self.center) + self.spread) * (1 + 2 * EPS)

    @property
    def low(self) -> Array:
        return self.center - self.spread - EPS * self.magnitude

    @property
    def high(self) -> Array:
        return self.center + self.spread + EPS * self.magnitude

    @cached_property
    def reciprocal(self) -> "Affine":
        return self.apply("reciprocal", self)

    @property
    def mT(self) -> "Affine":
        return self.rearranged(lambda part: part.mT)

    def rearranged(self, move: Callable[[Array], Array]) -> "Affine":
        """Apply a function that only moves, drops or repeats entries."""
        return Affine(move(self.center), move(self.radius), {k: move(s) for k, s in self.slopes.items()})

    def __getitem__(self, index: Any) -> "Affine":
        return self.rearranged(lambda part: part[index])

    def corners(self) -> "Affine":
        """Balls at the vertices of θ, along a new first axis. Their convex hull contains this enclosure."""
        signs = product((-1.0, 1.0), repeat=len(self.slopes))
        centers = [sum((s * slope for s, slope in zip(row, self.slopes.values())), self.center) for row in signs]
        radius = self.radius + (len(self.slopes) + 1) * EPS * self.magnitude
        return Affine(np.stack(centers), np.stack([radius] * len(centers)))

    def __neg__(self) -> "Affine":
        return Affine(-self.center, self.radius, {k: -s for k, s in self.slopes.items()})

    def __add__(self, other: Any) -> "Affine":
        other = Affine.of(other)
        center = self.center + other.center
        zero = np.zeros(center.shape)
        keys = sorted(self.slopes.keys() | other.slopes.keys())
        slopes = {k: self.slopes.get(k, zero) + other.slopes.get(k, zero) + zero for k in keys}
        rounding = EPS * sum(map(abs, slopes.values()), abs(center))
        return Affine(center, (self.radius + other.radius + rounding) * GROW, slopes)

    __radd__ = __add__

    def __sub__(self, other: Any) -> "Affine":
        return self + -Affine.of(other)

    def __rsub__(self, other: Any) -> "Affine":
        return -self + other

    def __mul__(self, other: Any) -> "Affine":
        return _product(self, Affine.of(other), np.multiply, 1)

    __rmul__ = __mul__

    def __matmul__(self, other: Any) -> "Affine":
        return _product(self, Affine.of(other), np.matmul, self.shape[-1])

    def __rmatmul__(self, other: Any) -> "Affine":
        return Affine.of(other) @ self

    def __truediv__(self, other: Any) -> "Affine":
        return self.apply("divide", self, other)

    def __rtruediv__(self, other: Any) -> "Affine":
        return self.apply("divide", other, self)

    def __abs__(self) -> "Affine":
        low, high = self.low, self.high
        side = np.where(low >= 0, 1.0, np.where(high <= 0, -1.0, 0.0))
        return self * side + Affine.between(0.0, np.where(side == 0, np.maximum(-low, high), 0.0))

    @staticmethod
    def apply(name: str, *operands: Any) -> "Affine":
        """The functions of `runtime.arithmetic`."""
        from .enclosures import elementary

        with np.errstate(all="ignore"):
            return elementary(name, *map(Affine.of, operands))


def _product(a: Affine, b: Affine, times: Callable[[Array, Array], Array], terms: int) -> Affine:
    center = times(a.center, b.center)
    zero = np.zeros(center.shape)
    keys = sorted(a.slopes.keys() | b.slopes.keys())
    middle = -1
    left, right = {middle: a.center, **a.slopes}, {middle: b.center, **b.slopes}

    def part(i: int, j: int) -> Array:
        return times(left[i], right[j]) if i in left and j in right else zero

    slopes = {k: part(middle, k) + part(k, middle) for k in keys}
    size_a, size_b = a.magnitude, b.magnitude
    radius = times(a.radius + (terms + len(keys) + 4) * EPS * size_a, size_b) + times(size_a, b.radius)
    for k in keys:
        if k in left and k in right:
            half = part(k, k) / 2  # θ² is ½ ± ½
            center, radius = center + half, radius + abs(half)
    if a.slopes and b.slopes:
        for i, j in combinations(keys, 2):
            if (i in left and j in right) or (j in left and i in right):
                radius = radius + abs(part(i, j) + part(j, i))
    return Affine(center, _with_underflow(radius * GROW, size_a, size_b, times), slopes)


def _with_underflow(result: Array, a: Array, b: Array, times: Callable[[Array, Array], Array]) -> Array:
    """Raise the entries of a bound on times(a, b) that may have underflowed, since a later factor could make
    them matter. An entry that is zero by structure stays zero."""
    if not (small := result < UNDERFLOW).any():
        return result
    return result + UNDERFLOW * (small & (times(np.sign(a), np.sign(b)) > 0))


def upper_product(first: Array, *others: Array, times: Callable[[Array, Array], Array] = np.matmul) -> Array:
    """The product of non-negative arrays, in which nothing is lost to underflow. The caller allows for rounding."""
    for other in others:
        first = _with_underflow(times(first, other), first, other, times)
    return first


def upper_norm(sizes: Array, axis: int) -> Array:
    """An upper bound on the 2-norm along an axis. Unlike a sum of squares, it works for sizes below 1e-154."""
    norm = np.hypot.reduce(sizes, axis=axis, initial=0.0) * GROW
    return norm + UNDERFLOW * (norm > 0)


def reachable(M: Array) -> Array:
    """Ones where some power of some matrix of a batch, the identity included, can have an entry other than zero."""
    size = M.shape[-1]
    links = (M != 0).reshape(-1, size, size).any(axis=0) + np.eye(size)
    for _ in range(size.bit_length()):
        links = np.sign(links @ links)
    return links


def joined(join: Callable[[list[Array]], Array], parts: Sequence[Any]) -> Any:
    """Apply a function that only arranges several arrays into one, to enclosures or to plain arrays."""
    if not any(isinstance(part, Affine) for part in parts):
        return join([np.asarray(part) for part in parts])
    forms = [Affine.of(part) for part in parts]
    keys = sorted({k for form in forms for k in form.slopes})
    zeros = [np.zeros(form.shape) for form in forms]
    slopes = {k: join([form.slopes.get(k, zero) for form, zero in zip(forms, zeros)]) for k in keys}
    return Affine(join([form.center for form in forms]), join([form.radius for form in forms]), slopes)


def stacked(parts: Sequence[Any], axis: int = -1) -> Any:
    """`numpy.stack`, after broadcasting."""
    return joined(lambda arrays: np.stack(np.broadcast_arrays(*arrays), axis), parts)


def matrix(rows: Sequence[Sequence[Any]]) -> Any:
    """A matrix, or a batch of matrices, from scalars or batches of scalars."""

    def join(arrays: list[Array]) -> Array:
        flat = np.empty((*np.broadcast_shapes(*{array.shape for array in arrays}), len(arrays)))
        for i, array in enumerate(arrays):
            flat[..., i] = array
        return flat.reshape(*flat.shape[:-1], len(rows), -1)

    return joined(join, [entry for row in rows for entry in row])


def block(rows: Sequence[Sequence[Any]]) -> Any:
    """`numpy.block` for matrices whose leading batch axes broadcast."""

    def join(arrays: list[Array]) -> Array:
        batch = np.broadcast_shapes(*(array.shape[:-2] for array in arrays))
        full = (M if M.shape[:-2] == batch else np.broadcast_to(M, batch + M.shape[-2:]) for M in arrays)
        return np.concatenate([np.concatenate([next(full) for _ in row], -1) for row in rows], -2)

    return joined(join, [entry for row in rows for entry in row])
