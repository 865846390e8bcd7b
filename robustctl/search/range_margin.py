"""Finds how far the parameters' ranges can widen before the loop is unstable."""

from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np

from ..errors import InputError
from ..job import Job
from ..proof.box import Box
from ..proof.frequency import Spectrum
from ..proof.rounding import Array
from ..runtime.document import Json
from .branch import Unstable, least_stable
from .frequency_tree import frequency_tree

WIDEST = 64.0  # no wider box is tried
_ATTEMPTS = 12
_BISECTIONS = 4  # each narrows the place of the edge sixteenfold


class Widening(Protocol):
    """A loop on a box."""

    @property
    def box(self) -> Box: ...

    def widened(self, factor: float) -> Self: ...

    def circle(self) -> Spectrum: ...

    def rates(self, points: Array) -> Array:
        """Negative where it is stable, and rising towards the edge; infinite where it is undefined."""


@dataclass(frozen=True)
class RangeMargin:
    proof: dict[str, Json] | None  # a `RangeProof`
    attained: float  # infinite if no plant was found that is unstable or undefined
    point: Array | None
    undefined: bool = False  # the plant at `point` is undefined, not unstable


def range_margin(loop: Widening, slowest: float, gap: float, job: Job, work: float) -> RangeMargin:
    """Try to prove a box just inside the nearest failure. Any failure that the proof finds is nearer still."""
    attained, point, factor = np.inf, None, 1.0
    while factor < WIDEST and point is None:
        factor *= 2
        try:
            wider = loop.widened(factor)
        except InputError:  # its dead time would be too long
            factor /= 2
            break
        worst, rate = least_stable(wider.box, wider.rates)
        if rate >= 0:
            attained, point = _nearest_failure(loop, wider, worst)
    short = gap / 2
    for _ in range(_ATTEMPTS):
        if (factor := min(factor, attained * (1 - short))) <= 1:
            break
        wider = loop.widened(factor)

        def inspect(points: Array, wider: Widening = wider) -> None:
            if (rates := wider.rates(points)).max() >= 0:
                raise Unstable(wider.box, points[rates.argmax()], rates.max())

        try:
            found = frequency_tree(
                wider.circle(), slowest, job, "widening the ranges", lambda *_: np.ones(1), work, inspect
            )
        except Unstable as unstable:
            attained, point = _nearest_failure(loop, wider, unstable.point)
            continue
        if np.isfinite(found.upper).all():
            undefined = point is not None and bool(np.isinf(loop.widened(attained).rates(point[None])[0]))
            return RangeMargin({"factor": factor, "tree": found.tree}, attained, point, undefined)
        short = min(4 * short, 0.5)
        factor *= 1 - short
    return RangeMargin(None, attained, point)


def _nearest_failure(loop: Widening, wider: Widening, point: Array) -> tuple[float, Array]:
    """From a plant that fails, the least factor found at which one does, and that plant."""
    box = loop.box

    def factor_of(point: Array) -> float:
        room = np.where(point > box.nominal, box.high, box.low) - box.nominal
        return float(np.divide(point - box.nominal, room, out=np.zeros(len(room)), where=room != 0).max())

    for _ in range(_ATTEMPTS):
        inside = box.nominal
        for _ in range(_BISECTIONS):
            line = np.linspace(inside, point, 17)
            first = 1 + int(np.append(wider.rates(line[1:-1]) >= 0, True).argmax())
            inside, point = line[first - 1], line[first]
        # The edge may pass nearer to the nominal plant beside this point.
        tighter = box.widened(max(factor_of(point) * (1 - 1e-3), 1.0))
        nearby = np.clip(point, tighter.low, tighter.high)
        worst, rate = least_stable(tighter, wider.rates, nearby)
        if rate < 0:
            break
        point = worst
    return factor_of(point), point
