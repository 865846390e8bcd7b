"""Branch and bound over a parameter box: finds cells on which `peak_gain` is tight."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..errors import SpecificationError
from ..job import Job, out_of_time
from ..proof.blocks import block
from ..proof.box import MAX_HALVINGS, Box, halves
from ..proof.family import Family
from ..proof.linear import growth_rate
from ..proof.peak_gain import PeakGains
from ..proof.rounding import Array

MAX_CELLS = 200_000
_BATCH = 256  # cells halved in one round; more would waste work on cells that a better attained value excuses
_SURVEY = 16  # points inside the box that are looked at, besides its corners
_HALVINGS_PER_PARAMETER = 24  # a cell is then 10⁻⁷ of its range wide, and a failure is not due to its width
_STARVED = 4096  # a side this many times longer than the shortest is halved, whatever else is blamed
_TIE_BREAK = 1e-6  # the weight of a side's width, which decides only where the blame is equal

# Takes gains [cell, vertex, output, input] to figures [cell, vertex, figure]; convex and increasing.
Figures = Callable[[Array], Array]


class Unstable(SpecificationError):
    """A parameter point at which the loop is unstable."""

    def __init__(self, box: Box, point: Array, rate: float) -> None:
        super().__init__(f"the loop is unstable at {box.describe(point)}; change the gains, or narrow the ranges")
        self.point, self.rate = point, rate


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


def least_stable(family: Family) -> tuple[Array, float]:
    """The point with the slowest pole found by a survey and a pattern search, and that pole's growth."""
    box = family.box

    def rates(points: Array) -> Array:
        system = family.at(points)
        return growth_rate(system.A, system.discrete)

    points = box.survey()
    values = rates(points)
    best, value = points[values.argmax()], values.max()
    offsets = np.concatenate([np.linspace(-1, 1, 9)[:, None] * row for row in np.diag(box.high - box.low)] or [points])
    for shrink in range(1, 7 if box.ranges else 0):
        points = np.clip(best + offsets / 4**shrink, box.low, box.high)
        values = rates(points)
        if values.max() > value:
            best, value = points[values.argmax()], values.max()
    return best, float(value)


def partition(
    family: Family,
    job: Job,
    activity: str,
    figures: Figures | None = None,
    good_enough: Callable[[Array, int], Array] = lambda attained, cells: attained,
    most: int = MAX_CELLS,
) -> Partition:
    """Halve cells until each is proved stable and its figures are below `good_enough(attained, cells so far)`.

    Once every cell is proved stable, running out of time or reaching `most` cells returns the bounds so far.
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
        stop = job.remaining <= 0 or len(cells) >= (most if np.isfinite(table).all() else MAX_CELLS)
        if unproved := [cell for cell in (cells if stop else stuck) if np.isinf(bounds[cell]).any()]:
            if job.remaining <= 0:
                raise out_of_time(activity)
            raise SpecificationError(
                f"no certificate found near {box.describe(np.mean(box.bounds(unproved[:1]), axis=0)[0])}: the "
                "loop there is too lightly damped, or the plant is undefined; narrow the ranges or add damping"
            )
        done = stop or (stuck and np.isfinite(table).all())
        chosen = [] if done else [cells[i] for i in order[:_BATCH] if len(cells[i]) < deepest]
        for cell in chosen:
            del bounds[cell]
        fresh = [half for cell in chosen for half in halves(cell, splits.pop(cell))]
    cells = sorted(bounds)
    return Partition(cells, [grids[cell] for cell in cells], table.max(axis=0), found.values, found.points)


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
        self.require_stable(points)
        values = np.nan_to_num(self.figures(self.family.attained(points)[:, None])[:, 0], posinf=0.0)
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
    cells, parameters = low.shape
    n = gains.sizes.shape[1]
    # What each parameter adds to the radius of the matrices shows when it alone is pinned.
    pinned = np.eye(parameters + 1, parameters, -1, dtype=bool)[:, None]
    middle = (low + high) / 2
    system = family.over(*(np.where(pinned, middle, ends).reshape(-1, parameters) for ends in (low, high)))
    radii = block([[system.A, system.B]]).radius.reshape(parameters + 1, cells, n, -1).swapaxes(0, 1)
    removed = np.maximum(radii[:, :1] - radii[:, 1:], 0.0)
    defects = gains.causes + removed[..., :n] @ gains.sizes[:, None]
    defects[..., n:] += removed[..., n:]

    instability = abs(np.linalg.eigvals(np.nan_to_num(defects[..., :n], posinf=0.0))).max(axis=-1)
    base = gains.vertices.max(axis=1, keepdims=True)
    rise = figures(base + gains.leverage[:, None] @ defects[..., n:]) - figures(base)
    looseness = np.where(upper[:, None] > goal, rise / np.maximum(goal, 1e-300), 0.0).max(axis=-1)
    blame = np.where(np.isfinite(upper).all(axis=1, keepdims=True), looseness, instability)
    # Where the matrices are undefined, blame whatever makes them defined; failing all, the widest side.
    undefined = ~np.isfinite(radii).all(axis=(2, 3))
    blame = np.where(undefined[:, :1], 1.0 * ~undefined[:, 1:], np.nan_to_num(blame, posinf=0.0))
    width = (high - low) / (family.box.high - family.box.low)
    scale = blame.max(axis=1, keepdims=True)
    starved = width > _STARVED * width.min(axis=1, keepdims=True)
    blame = blame + np.where(scale > 0, scale, 1.0) * width * np.where(starved & (blame > 0), 1.0, _TIE_BREAK)
    return blame.argmax(axis=1).tolist()
