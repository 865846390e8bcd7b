"""A linear system over a box of constant parameters, and what a list of cells proves about it."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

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

_LARGE = 24  # states
_BATCH = 512  # cells enclosed at once
_BATCH_NUMBERS = 2_000_000  # the most in one array of a batch, which is smaller for a large system


class ProvedCells(NamedTuple):
    low: Array
    high: Array
    gains: PeakGains


@dataclass(frozen=True)
class Family:
    box: Box
    model: Callable[[Values], System]
    halvings: int = 3
    wanted: Array | None = None  # [output, input]: the gains that are used, if not all are
    poles: Callable[[Values], System] | None = None  # a quicker model with the same state matrix, to guide a search

    @np.errstate(all="ignore")
    def over(self, low: Array, high: Array) -> System:
        """The system enclosed over a batch of cells."""
        return self.model(self.box.enclose(low, high)).batched(len(low))

    def at(self, points: Array) -> System:
        """The system at a batch of points, as plain arrays."""
        return self.over(points, points).centers()

    @cached_property
    def _sample(self) -> System:
        return self.over(self.box.nominal[None], self.box.nominal[None])

    @property
    def batch(self) -> int:
        """How many cells to work on at once."""
        (n, inputs), parameters = self._sample.B.shape[-2:], len(self.box.ranges)
        numbers = max((1 + parameters) * n * (n + inputs), 2**parameters * self._sample.D.center.size)
        return int(np.clip(_BATCH_NUMBERS // numbers, 2, _BATCH))

    def work(self, grids: Sequence[str]) -> float:
        """The units of an `Allowance` that cells with these time grids take."""
        pairs = self._sample.D.center.size if self.wanted is None else int(self.wanted.sum())
        return work_of(self._sample, len(self.box.ranges), self.halvings, grids, pairs)

    def gains(self, low: Array, high: Array, grids: Sequence[str] | None = None) -> PeakGains:
        return peak_gains(self.over(low, high), low.shape[1], halvings=self.halvings, grids=grids, wanted=self.wanted)

    def attained(self, points: Array) -> Array:
        """Lower bounds on the peak-to-peak gains at points: within about 10⁻⁵, or 10⁻³ for a large system."""
        finest = 5 if self._sample.A.shape[-1] <= _LARGE else 2
        return peak_gains(
            self.over(points, points), 0, halvings=max(finest, self.halvings), wanted=self.wanted
        ).attained

    def proved(self, cells: Sequence[str], grids: Sequence[str], allowance: Allowance) -> Iterator["ProvedCells"]:
        """The gains on all cells, in batches, having shown that the cells cover the box and are stable."""
        self.box.require_cover(cells)
        if len(grids) != len(cells):
            raise CheckError("the certificate does not have one time grid for each cell")
        allowance.spend(self.work(grids))
        for first in range(0, len(cells), self.batch):
            allowance.show(first / len(cells))
            low, high = self.box.bounds(cells[first : first + self.batch])
            gains = self.gains(low, high, grids[first : first + self.batch])
            if not gains.stable.all():
                where = self.box.describe((low + high)[gains.stable.argmin()] / 2)
                raise CheckError(f"stability is not shown on the cell around {where}")
            yield ProvedCells(low, high, gains)

    def proved_gains(self, cells: Sequence[str], grids: Sequence[str], allowance: Allowance) -> Iterator[Array]:
        return (batch.gains.upper for batch in self.proved(cells, grids, allowance))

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
