"""Affine arithmetic on arrays: enclosures that keep their dependence on the parameters.

An `Affine` stands for center + Σ θₖ·slopes[k] + δ, where each θₖ in [−1, 1] is the position of parameter k
in its cell and |δ| ≤ radius. Products and rounding errors go into the radius, which therefore shrinks with
the square of the cell's width. With no slopes this is ball arithmetic. What cannot be enclosed, such as a
quotient whose divisor may be zero, has a radius that is infinite or NaN; every test on it then fails.

Center and slopes may be complex, and δ then lies in a disc. Such enclosures have + − * / @ and exp, but no order.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product

import numpy as np

from ..runtime.arithmetic import Numeric
from ..runtime.expression import MAX_EXPONENT
from .curvature import LIBRARY_ERROR, SMOOTH
from .rounding import EPS, GROW, UNDERFLOW, Array, with_underflow


@dataclass(frozen=True)
class Affine:
    center: Array
    radius: Array
    slopes: dict[int, Array] = field(default_factory=dict)

    __array_ufunc__ = None  # makes NumPy defer to the reflected operators

    @staticmethod
    def of(value: Numeric) -> "Affine":
        """`value` itself, or the exact enclosure of a number or an array."""
        if isinstance(value, Affine):
            return value
        center = np.asarray(value, dtype=complex if np.iscomplexobj(value) else float)
        return Affine(center, np.zeros(center.shape))

    @staticmethod
    def between(low: Numeric, high: Numeric, parameter: int | None = None) -> "Affine":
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
        return (abs(self.center) + self.spread) * (GROW if self.is_complex else 1 + 2 * EPS)

    @property
    def is_complex(self) -> bool:
        return self.center.dtype.kind == "c"

    def ball(self) -> "Affine":
        """The same set or more, with no slopes. It is quicker to work with."""
        return Affine(self.center, self.spread)

    def widened(self, radius: Array) -> "Affine":
        return self + Affine(np.zeros(np.shape(radius)), radius)

    def conj(self) -> "Affine":
        return self.rearranged(np.conj)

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

    def __getitem__(self, index: Numeric) -> "Affine":
        return self.rearranged(lambda part: part[index])

    def corners(self) -> "Affine":
        """Balls at the vertices of θ, along a new first axis. Their convex hull contains this enclosure."""
        signs = product((-1.0, 1.0), repeat=len(self.slopes))
        centers = [sum((s * slope for s, slope in zip(row, self.slopes.values())), self.center) for row in signs]
        radius = self.radius + (len(self.slopes) + 1) * EPS * self.magnitude
        return Affine(np.stack(centers), np.stack([radius] * len(centers)))

    def __neg__(self) -> "Affine":
        return Affine(-self.center, self.radius, {k: -s for k, s in self.slopes.items()})

    def __add__(self, other: Numeric) -> "Affine":
        other = Affine.of(other)
        center = self.center + other.center
        zero = np.zeros(center.shape)
        keys = sorted(self.slopes.keys() | other.slopes.keys())
        slopes = {k: self.slopes.get(k, zero) + other.slopes.get(k, zero) + zero for k in keys}
        rounding = EPS * sum(map(abs, slopes.values()), abs(center))
        return Affine(center, (self.radius + other.radius + rounding) * GROW, slopes)

    __radd__ = __add__

    def __sub__(self, other: Numeric) -> "Affine":
        return self + -Affine.of(other)

    def __rsub__(self, other: Numeric) -> "Affine":
        return -self + other

    def __mul__(self, other: Numeric) -> "Affine":
        return _product(self, Affine.of(other), np.multiply, 1)

    __rmul__ = __mul__

    def __matmul__(self, other: Numeric) -> "Affine":
        return _product(self, Affine.of(other), np.matmul, self.shape[-1])

    def coarse_matmul(self, other: "Affine") -> "Affine":
        """A product whose terms of second order are bounded all at once, which is quicker if there are many slopes."""
        return _product(self, other, np.matmul, self.shape[-1], coarse=True)

    def __rmatmul__(self, other: Numeric) -> "Affine":
        return Affine.of(other) @ self

    def __truediv__(self, other: Numeric) -> "Affine":
        return self.apply("divide", self, other)

    def __rtruediv__(self, other: Numeric) -> "Affine":
        return self.apply("divide", other, self)

    def __abs__(self) -> "Affine":
        low, high = self.low, self.high
        side = np.where(low >= 0, 1.0, np.where(high <= 0, -1.0, 0.0))
        return self * side + Affine.between(0.0, np.where(side == 0, np.maximum(-low, high), 0.0))

    @staticmethod
    def apply(name: str, *operands: Numeric) -> "Affine":
        """The functions of `runtime.arithmetic`."""
        with np.errstate(all="ignore"):
            return elementary(name, *map(Affine.of, operands))


def _product(
    a: Affine, b: Affine, times: Callable[[Array, Array], Array], terms: int, *, coarse: bool = False
) -> Affine:
    center = times(a.center, b.center)
    keys = sorted(a.slopes.keys() | b.slopes.keys())
    size_a, size_b = a.magnitude, b.magnitude
    radius = times(a.radius + (terms + len(keys) + 4) * EPS * size_a, size_b) + times(size_a, b.radius)
    slopes = {k: times(slope, b.center) for k, slope in a.slopes.items()}
    for k, slope in b.slopes.items():
        slopes[k] = slopes.get(k, 0.0) + times(a.center, slope)
    if a.slopes and b.slopes and coarse:
        radius += times(a.spread, b.spread)
    elif a.slopes and b.slopes:
        pairs = {(i, j): times(left, right) for i, left in a.slopes.items() for j, right in b.slopes.items()}
        for i in a.slopes.keys() & b.slopes.keys():
            half = pairs[i, i] / 2  # θ² is ½ ± ½
            center, radius = center + half, radius + abs(half)
        for (i, j), pair in pairs.items():
            if (j, i) not in pairs:
                radius += abs(pair)
            elif i < j:
                radius += abs(pair + pairs[j, i])
    return Affine(center, with_underflow(radius * GROW, size_a, size_b, times), slopes)


# Elementary functions

_COMPOSED: dict[str, Callable[..., Affine]] = {
    "divide": lambda a, b: a * b.reciprocal,
    "pow": lambda a, b: _power(a, b),
    "tan": lambda x: elementary("sin", x) / elementary("cos", x),
    "acos": lambda x: Affine(np.array(math.pi / 2), np.array(EPS)) - elementary("asin", x),
    "sinh": lambda x: (elementary("exp", x) - elementary("exp", -x)) * 0.5,
    "cosh": lambda x: (elementary("exp", x) + elementary("exp", -x)) * 0.5,
    "minimum": lambda a, b: (a + b - abs(a - b)) * 0.5,
    "maximum": lambda a, b: (a + b + abs(a - b)) * 0.5,
    "sign": lambda x: Affine.between(np.sign(x.low), np.sign(x.high)),
    "floor": lambda x: Affine.between(np.floor(x.low), np.floor(x.high)),
}


def elementary(name: str, *operands: Affine) -> Affine:
    """An elementary function, by its tangent at the center and Lagrange's remainder."""
    if name in _COMPOSED:
        return _COMPOSED[name](*operands)
    (x,) = operands
    if x.is_complex:
        return _holomorphic(name, x)
    value, derivative, curvature = SMOOTH[name]
    low, high = x.low, x.high
    least, most = curvature(low, high)
    reach = x.spread**2 / 2 * GROW
    # The absolute term covers the error of a curvature that was itself computed by subtraction.
    slack = LIBRARY_ERROR * np.maximum(abs(least), abs(most))
    remainder = Affine.between(np.minimum(least - slack, 0) * reach, np.maximum(most + slack, 0) * reach)
    at_center, slope = (Affine(y, LIBRARY_ERROR * abs(y)) for y in (value(x.center), derivative(x.center)))
    result = at_center + slope * Affine(np.zeros(x.shape), x.radius, x.slopes) + remainder
    singular = (name in ("reciprocal", "log")) & (low <= 0) & ((high >= 0) | (name == "log"))
    # Beyond 1e100 the powers in the curvatures overflow, and the remainder would be lost.
    radius = result.radius + (UNDERFLOW if name == "exp" else 0.0)
    result = Affine(result.center, np.where(singular | (x.magnitude > 1e100), np.inf, radius), result.slopes)
    if name == "sqrt":
        return _at_the_edge(result, Affine.between(0.0, np.sqrt(np.maximum(high, 0.0)) * GROW), _may_be_positive(x))
    if name == "asin":
        ends = Affine.between(*np.asin(np.clip([low, high], -1.0, 1.0)))
        coarse = Affine(ends.center, ends.radius + LIBRARY_ERROR * ends.magnitude)
        return _at_the_edge(result, coarse, _may_be_positive(1.0 - x) & _may_be_positive(1.0 + x))
    return result


def _holomorphic(name: str, x: Affine) -> Affine:
    """exp or the reciprocal of a complex enclosure c + δ, by the tangent at c and a disc for the rest."""
    size, reach = abs(x.center) / GROW, x.spread
    if name == "exp":  # |exp(δ) − 1 − δ| ≤ |δ|²/2 · exp(max(Re δ, 0))
        real = Affine(x.center.real, x.radius, {k: slope.real for k, slope in x.slopes.items()})
        value = slope = np.exp(x.center)
        rest = reach**2 / 2 * np.exp(real.high) + UNDERFLOW
    else:  # 1/(c + δ) = 1/c − δ/c² + δ²/(c² (c + δ))
        value = 1 / x.center
        slope, usable = -(value**2), (size > reach) & (size < 1e100) & (name == "reciprocal")
        rest = np.where(usable, (reach / size) ** 2 / (size - reach), np.inf)
    at_center, tangent = (Affine(y, LIBRARY_ERROR * abs(y)) for y in (value, slope))
    return (at_center + tangent * Affine(np.zeros(x.shape, dtype=complex), x.radius, x.slopes)).widened(rest * GROW)


def _power(base: Affine, exponent: Affine) -> Affine:
    """A power whose exponent is not a whole number typed as such. It may still be one, such as a parameter n = 2."""
    smooth = elementary("exp", exponent * elementary("log", base))
    whole = float(np.round(exponent.center.flat[0]))
    if not exponent.spread.any() and (exponent.center == whole).all() and abs(whole) <= MAX_EXPONENT:
        repeated = math.prod([base] * abs(int(whole)), start=Affine.of(np.ones(smooth.shape)))
        return choice(np.isfinite(smooth.radius), smooth, repeated if whole >= 0 else repeated.reciprocal)
    top = np.maximum(base.high, 0.0)
    coarse = Affine.between(0.0, np.maximum(top**exponent.low, top**exponent.high) * GROW + UNDERFLOW)
    return _at_the_edge(smooth, coarse, _may_be_positive(base) & (exponent.low > 0))


def _may_be_positive(x: Affine) -> Array:
    """False where x is certainly negative at some corner of its cell."""
    return x.low + 2 * x.radius + 4 * (GROW - 1) * x.magnitude >= 0


def _at_the_edge(tangent: Affine, coarse: Affine, may_be_defined: Array) -> Affine:
    """At the edge of its domain a function such as √x has no useful tangent, but its values still have a range.

    That range, `coarse`, holds wherever the function is defined. It is not used on a cell where the function is
    known to be undefined somewhere, so such a cell gets no enclosure.
    """
    return choice((tangent.radius <= coarse.radius) | ~may_be_defined, tangent, coarse)


def choice(condition: Array, chosen: Affine, other: Affine) -> Affine:
    keys = sorted(chosen.slopes.keys() | other.slopes.keys())
    center = np.where(condition, chosen.center, other.center)
    slopes = {k: np.where(condition, chosen.slopes.get(k, 0.0), other.slopes.get(k, 0.0)) for k in keys}
    return Affine(center, np.where(condition, chosen.radius, other.radius), slopes)
