"""Linear systems whose matrices are arrays or enclosures, one system or a batch."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..runtime.arithmetic import Numeric
from .affine import Affine
from .blocks import block, stacked
from .rounding import Array


class Split(NamedTuple):
    """A state matrix as direct + gain·taps.

    Where large gains nearly cancel, the signals `taps·x` are much smaller than their terms. An uncertain `gain` that
    is applied to those signals loses far less than the product of the matrices would.
    """

    direct: Numeric
    gain: Numeric
    taps: Numeric

    def times(self, columns: Numeric) -> Numeric:
        return self.direct @ columns + self.gain @ (self.taps @ columns)


class Feed(NamedTuple):
    """An input matrix as direct + gain·tapped, with the `gain` of a `Split`."""

    direct: Numeric
    tapped: Numeric


@dataclass(frozen=True)
class System:
    """ẋ = A x + B u, or x⁺ = A x + B u if `discrete`; y = C x + D u."""

    A: Numeric
    B: Numeric
    C: Numeric
    D: Numeric
    discrete: bool = False
    split: Split | None = None  # A again, if it has that form
    feed: Feed | None = None  # B again

    @property
    def parts(self) -> Split:
        """Of a batch of enclosures."""
        n = self.A.shape[-1]
        if self.split:
            return self.split
        nothing = batch_of(np.zeros((0, n)), self.A.shape[0])
        return Split(self.A, nothing.mT, nothing)

    def map(self, change: Callable[[Numeric], Numeric]) -> "System":
        split = Split(*map(change, self.split)) if self.split else None
        feed = Feed(*map(change, self.feed)) if self.feed else None
        return System(change(self.A), change(self.B), change(self.C), change(self.D), self.discrete, split, feed)

    def stability_only(self) -> "System":
        """Without inputs and outputs."""
        n = self.A.shape[-1]
        return replace(self, B=np.zeros((n, 0)), C=np.zeros((0, n)), D=np.zeros((0, 0)), feed=None)

    def batched(self, count: int) -> "System":
        """As enclosures with one leading axis of length `count`."""
        return self.map(lambda M: batch_of(M, count))

    def centers(self) -> "System":
        return self.map(center)

    def response(self, points: Array) -> Array:
        """C (zI − A)⁻¹ B + D at complex points, whose last axis goes before the matrix axes."""
        A, B, C, D = (M[..., None, :, :] for M in (self.A, self.B, self.C, self.D))
        return C @ np.linalg.solve(points[..., None, None] * np.eye(A.shape[-1]) - A, B + 0j) + D


def center(M: Numeric) -> Array:
    return M.center if hasattr(M, "center") else np.asarray(M, dtype=float)


def batch_of(M: Numeric, count: int) -> Affine:
    return Affine.of(M).rearranged(lambda part: np.broadcast_to(part, (count, *part.shape[-2:])))


def matrices_of(function: Callable[..., Sequence[Sequence[Numeric]]], *sizes: int, exact: bool = True) -> list[Numeric]:
    """The matrices of a linear function from vectors of `sizes` to vectors, one per result.

    The function is run on the rows of the identity, so the matrices are those of the code itself. If
    `exact`, they are enclosures that allow for its rounding. Their columns follow the arguments in order.
    """
    identity = np.eye(sum(sizes))
    rows = iter(map(Affine.of, identity) if exact else identity)
    results = function(*([next(rows) for _ in range(size)] for size in sizes))
    zero = np.zeros(len(identity))
    return [stacked([zero + x for x in result], -2) if len(result) else identity[:0] for result in results]


def closed_loop_matrix(plant: System, controller: System) -> Numeric:
    """The state matrix of a strictly proper plant whose input is the controller's output, and vice versa."""
    return block(
        [[plant.A + plant.B @ (controller.D @ plant.C), plant.B @ controller.C], [controller.B @ plant.C, controller.A]]
    )


def growth_rate(A: Array, discrete: bool) -> Array:
    """The largest real part of the poles, or the log of their largest modulus: negative if stable."""
    finite = np.isfinite(A).all(axis=(-2, -1))
    poles = np.linalg.eigvals(np.where(finite[..., None, None], A, 0.0))
    worst = np.log(np.maximum(abs(poles).max(axis=-1), 1e-300)) if discrete else poles.real.max(axis=-1)
    return np.where(finite, worst, np.inf)
