"""A linear system over a box of constant parameters, and what a list of cells proves about it."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..errors import CheckError
from ..runtime.arithmetic import Numeric
from .affine import Affine
from .allowance import Allowance
from .box import Box
from .linear import System
from .matrix_functions import inverse
from .peak_gain import PeakGains, peak_gains, work_of
from .rounding import Array

Values = Mapping[str, Affine]

_BATCH = 512  # cells enclosed at once


@dataclass(frozen=True)
class Family:
    box: Box
    model: Callable[[Values], System]
    halvings: int = 3

    @np.errstate(all="ignore")
    def over(self, low: Array, high: Array) -> System:
        """The system enclosed over a batch of cells."""
        return self.model(self.box.enclose(low, high)).batched(len(low))

    def at(self, points: Array) -> System:
        """The system at a batch of points, as plain arrays."""
        return self.over(points, points).centers()

    def gains(self, low: Array, high: Array, grids: Sequence[str] | None = None) -> PeakGains:
        return peak_gains(self.over(low, high), low.shape[1], halvings=self.halvings, grids=grids)

    def attained(self, points: Array) -> Array:
        """Lower bounds on the peak-to-peak gains at points, within about 10⁻⁵ of the truth."""
        return peak_gains(self.over(points, points), 0, halvings=max(5, self.halvings)).attained

    def proved_gains(self, cells: Sequence[str], grids: Sequence[str], allowance: Allowance) -> Iterator[Array]:
        """`Gains.upper` for all cells, in batches, having shown that they cover the box and are stable."""
        self.box.require_cover(cells)
        if len(grids) != len(cells):
            raise CheckError("the certificate does not have one time grid for each cell")
        sample = self.over(*self.box.bounds(cells[:1]))
        allowance.spend(work_of(sample, len(self.box.ranges), self.halvings, grids))
        for first in range(0, len(cells), _BATCH):
            allowance.show(first / len(cells))
            low, high = self.box.bounds(cells[first : first + _BATCH])
            gains = self.gains(low, high, grids[first : first + _BATCH])
            if not gains.stable.all():
                where = self.box.describe((low + high)[gains.stable.argmin()] / 2)
                raise CheckError(f"stability is not shown on the cell around {where}")
            yield gains.upper

    def require_stable(self, cells: Sequence[str], grids: Sequence[str], allowance: Allowance) -> None:
        for _ in self.proved_gains(cells, grids, allowance):
            pass


def autonomous(A: Numeric) -> System:
    """A continuous system with no inputs or outputs, for proofs of stability alone."""
    n = A.shape[-1]
    return System(A, np.zeros((n, 0)), np.zeros((0, n)), np.zeros((0, 0)))


def within_radius(box: Box, loop: Callable[[Values], Numeric], radius: float) -> Family:
    """A family that is stable exactly where the poles of the sampled `loop` lie inside `radius`.

    The bilinear map (F − ρI)(F + ρI)⁻¹ takes that disc to the left half-plane. There a slow pole costs a few
    panels, where summing the sampled response would cost millions of steps.
    """
    if not 0 < radius < 1:
        raise CheckError("the certificate's radius is not between 0 and 1")

    def model(values: Values) -> System:
        F = Affine.of(loop(values))
        identity = np.eye(F.shape[-1])
        return autonomous(identity - inverse(F + radius * identity) * (2 * radius))

    return Family(box, model)
