"""Branch and bound over a parameter box: finds cells on which `peak_gain` is tight."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..errors import SpecificationError
from ..job import Job, out_of_time
from ..proof.box import MAX_HALVINGS, Box, halves
from ..proof.family import Family
from ..proof.linear import growth_rate
from ..proof.peak_gain import PeakGains
from ..proof.rounding import Array
from .blame import radius_causes, weighed

MAX_CELLS = 200_000
_BARELY_STABLE = 0.5  # of the defect that would leave stability unproved
_SURVEY = 16  # points inside the box that are looked at, besides its corners
_HALVINGS_PER_PARAMETER = 24  # a cell is then 10⁻⁷ of its range wide, and a failure is not due to its width
_SUSPICIOUS = 64  # cells; if some are still not proved stable by then, their width may not be the cause
_PATIENCE = 4  # times the work that may go into showing stability, without which there is no result

# Takes gains [cell, vertex, output, input] to figures [cell, vertex, figure]; convex and increasing.
Figures = Callable[[Array], Array]


class Unstable(SpecificationError):
    """A parameter point at which the loop is unstable."""

    def __init__(self, box: Box, point: Array, rate: float) -> None:
        advice = "change the gains" + ", or narrow the ranges" * bool(box.ranges)
        super().__init__(f"the loop is unstable at {box.describe(point)}; {advice}")
        self.point, self.rate = point, rate


class Unproved(SpecificationError):
    """No plant is known to be unstable, but the proof did not close."""


@dataclass(frozen=True)
class Partition:
    cells: list[str]
    grids: list[str]  # the time grid on which each cell's bound was found
    upper: Array  # [figure]
    attained: Array  # [figure]
    points: Array  # [figure, parameter]: where each is attained

    @property
    def proof(self) -> dict[str, list[str]]:
        return {"cells": self.cells, "grids": self.grids}


def least_stable(box: Box, rates: Callable[[Array], Array], start: Array | None = None) -> tuple[Array, float]:
    """The point with the highest of `rates` that a pattern search finds from `start` or a survey, and that rate."""
    points = box.survey() if start is None else start[None]
    values = rates(points)
    best, value = points[values.argmax()], values.max()
    offsets = np.concatenate([np.linspace(-1, 1, 9)[:, None] * row for row in np.diag(box.high - box.low)] or [points])
    for shrink in range(1, 7 if box.ranges else 0):
        points = np.clip(best + offsets / 4**shrink, box.low, box.high)
        values = rates(points)
        if values.max() > value:
            best, value = points[values.argmax()], values.max()
        elif shrink > 1 and ((best == box.low) | (best == box.high)).all():
            break  # a corner, from which every direction falls
    return best, float(value)


def partition(
    family: Family,
    job: Job,
    activity: str,
    figures: Figures | None = None,
    good_enough: Callable[[Array, int], Array] = lambda attained, cells: attained,
    most: int = MAX_CELLS,
    work: float = np.inf,
) -> Partition:
    """Halve cells until each is proved stable and its figures are below `good_enough(attained, cells so far)`.

    Once every cell is proved stable, running out of time, or reaching `most` cells or `work` units of an `Allowance`,
    returns the bounds so far.
    """
    box = family.box
    figures = figures or (lambda gains: np.zeros((*gains.shape[:2], 1)))
    found = _Attained(family, figures)
    found.require_stable(box.survey(_SURVEY))
    found.visit(box.nominal[None])
    if not found.values.all():  # a figure may vanish at the nominal plant alone, and would then have no scale
        found.visit(box.survey(_SURVEY))
    bounds: dict[str, Array] = {}
    splits: dict[str, int] = {}
    grids: dict[str, str] = {}
    fresh, deepest = [""], min(MAX_HALVINGS, _HALVINGS_PER_PARAMETER * len(box.ranges))
    while fresh:
        low, high = box.bounds(fresh)
        gains = family.gains(low, high)
        if not gains.stable.all():
            found.require_stable((low + high)[~gains.stable] / 2)
        with np.errstate(invalid="ignore"):
            values = np.where(gains.stable[:, None, None], figures(gains.upper), np.inf)
            found.visit(_promising(np.nan_to_num(figures(gains.vertices)), values, low, high, found.values))
        goal = good_enough(found.values, len(bounds))
        upper = np.nan_to_num(values, nan=np.inf, posinf=np.inf).max(axis=1)
        bounds.update(zip(fresh, upper))
        grids.update(zip(fresh, gains.grids))
        # A cell that is good enough now may need halving later, if a goal tightens; any axis will do for those.
        splits.update({cell: len(cell) % max(len(box.ranges), 1) for cell in fresh})
        if box.ranges and len(loose := np.flatnonzero(_excess(upper, goal) > 1)):
            some = PeakGains(*(part[loose] for part in vars(gains).values()))
            culprits = _culprits(family, some, low[loose], high[loose], figures, upper[loose], goal)
            splits.update(zip((fresh[i] for i in loose), culprits))

        cells, table = list(bounds), np.array(list(bounds.values()))
        excess = _excess(table, goal)
        order = [i for i in np.argsort(-excess, kind="stable") if excess[i] > 1]
        job.show(f"{activity} ({len(cells)} cells)", sum(0.5 ** len(c) for c, e in zip(cells, excess) if e <= 1))
        stuck = [cells[i] for i in order if len(cells[i]) >= deepest]
        if len(cells) >= _SUSPICIOUS and not gains.stable.all():
            _require_provable(family, (low + high)[gains.stable.argmin()] / 2)
        spent = family.work([grids[cell] for cell in cells])
        stop = (
            len(cells) >= most or spent > work
            if np.isfinite(table).all()
            else len(cells) >= MAX_CELLS or spent > _PATIENCE * work
        )
        stop |= job.remaining <= 0
        if unproved := [cell for cell in (cells if stop else stuck) if np.isinf(bounds[cell]).any()]:
            if job.remaining <= 0:
                raise out_of_time(activity)
            raise Unproved(
                f"no certificate found near {box.describe(np.mean(box.bounds(unproved[:1]), axis=0)[0])}: the "
                "loop there is too lightly damped, or the plant is undefined; add damping"
                + ", or narrow the ranges"
                * bool(box.ranges)
            )
        affordable = 1 + int(len(cells) * (work / spent - 1)) if spent < work < np.inf else len(cells)
        done = stop or (stuck and np.isfinite(table).all())
        chosen = (
            [] if done else [cells[i] for i in order[: min(family.batch // 2, affordable)] if len(cells[i]) < deepest]
        )
        for cell in chosen:
            del bounds[cell]
        fresh = [half for cell in chosen for half in halves(cell, splits.pop(cell))]
    cells = sorted(bounds)
    return Partition(cells, [grids[cell] for cell in cells], table.max(axis=0), found.values, found.points)


def _require_provable(family: Family, point: Array) -> None:
    """No halving helps where even a single plant is not proved stable."""
    if not family.gains(point[None], point[None]).stable.all():
        raise Unproved(
            f"no certificate found at {family.box.describe(point)}: the loop there is too lightly damped, or rests on "
            "large gains that nearly cancel; add damping, or lower the gains"
        )


@np.errstate(all="ignore")
def _excess(bounds: Array, goal: Array) -> Array:
    """For each cell, its worst bound over that figure's goal. A cell with no bound misses even an infinite goal."""
    ratios = np.where(bounds == 0, 0.0, bounds / goal)
    return np.where(np.isfinite(bounds), ratios, np.inf).max(axis=1)


class _Attained:
    """The largest figures seen at single points."""

    def __init__(self, family: Family, figures: Figures) -> None:
        self.family, self.figures = family, figures
        self.values, self.points = np.zeros(0), np.zeros((0, len(family.box.ranges)))
        self.seen: set[bytes] = set()

    def require_stable(self, points: Array) -> None:
        system = self.family.at(points)
        rates = growth_rate(system.A, system.discrete)
        if np.isinf(rates.max()):
            where = self.family.box.describe(points[rates.argmax()])
            raise SpecificationError(f"the plant is undefined at {where}; narrow the ranges", key="parameters")
        if rates.max() >= 0:
            raise Unstable(self.family.box, points[rates.argmax()], float(rates.max()))

    def visit(self, points: Array) -> None:
        new = {point.tobytes(): point for point in points if point.tobytes() not in self.seen}
        if not new:
            return
        self.seen.update(new)
        points = np.array(list(new.values()))
        values = np.nan_to_num(self.figures(self.family.attained(points)[:, None])[:, 0], posinf=0.0)
        if not values.any(axis=1).all():
            self.require_stable(points)
        if not len(self.values):
            self.values, self.points = values[0], points[[0] * values.shape[1]]
        better = values.max(axis=0) > self.values
        self.points = np.where(better[:, None], points[values.argmax(axis=0)], self.points)
        self.values = np.maximum(self.values, values.max(axis=0))


def _promising(estimates: Array, upper: Array, low: Array, high: Array, attained: Array) -> Array:
    """For each figure, the vertices with the highest first-order estimates among the proved cells, if they beat
    what is attained."""
    parameters = low.shape[1]
    scores = np.where(np.isfinite(upper), estimates, 0.0).reshape(-1, estimates.shape[2])
    best = np.argsort(-scores, axis=0, kind="stable")[:2]
    cell, vertex = np.divmod(best[np.take_along_axis(scores, best, 0) > attained], estimates.shape[1])
    at_top = (vertex[:, None] >> np.arange(parameters)[::-1]) & 1
    return np.where(at_top, high[cell], low[cell])


@np.errstate(all="ignore")
def _culprits(
    family: Family, gains: PeakGains, low: Array, high: Array, figures: Figures, upper: Array, goal: Array
) -> list[int]:
    """For each cell, the parameter whose halving should help most."""
    n, proved = gains.states.shape[1], np.isfinite(upper).all(axis=1)
    radii, undefining = radius_causes(family.box, family.poles or family.model, low, high)
    causes = np.nan_to_num(gains.causes + radii @ gains.signals[:, None], posinf=0.0)
    output_causes = np.nan_to_num(gains.output_causes, posinf=0.0)
    base = gains.vertices.max(axis=1, keepdims=True)
    rises = gains.leverage[:, None] @ causes[..., n:] + output_causes
    values = figures(np.concatenate([base, base + rises], axis=1))
    blame = np.where(upper[:, None] > goal, (values[:, 1:] - values[:, :1]) / np.maximum(goal, 1e-300), 0.0).max(
        axis=-1
    )
    # The defect of a cell that is barely shown stable is magnified, and so is mended first.
    instability = abs(np.linalg.eigvals(causes[..., :n])).max(axis=-1)
    blame = np.where((proved & (instability.sum(axis=1) < _BARELY_STABLE))[:, None], blame, instability)
    blame = np.where(undefining.any(axis=1, keepdims=True), undefining, np.nan_to_num(blame, posinf=0.0))
    return weighed(blame, (high - low) / (family.box.high - family.box.low)).argmax(axis=1).tolist()
