"""The best fit to one measurement, how sure it is, and any reason to doubt it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from ..job import Job
from ..proof.box import Box
from ..proof.rounding import Array
from .least_squares import EFFORTS, Search
from .noise import is_smooth
from .residuals import ROUGH, Comparison, LogResiduals, Residuals

MISSING = 0.01  # the chance aimed at, that some true value lies outside its interval
_FINEST = 1e-5  # no interval is narrower than this part of its range
_ON_THE_LIMIT = 1e-4
_DEPENDENT = 3e-5  # slopes that are this near to a common plane say nothing of one direction
_VAGUE = 0.5  # the part of a range that an interval may take, and still count as narrowing it
_ALIKE = 0.99  # the correlation from which on two vague parameters count as one
_IDLE = 1e-3  # of one point's noise: a parameter whose whole range moves the residuals by less does nothing
_CHEAP = 2.0  # the intervals of an unknown start are kept too, if they are no more than this many times wider
_NEAR_ZERO = 100  # a range whose ends differ by this factor all but starts at zero
_FAR = 0.02  # of a range, between two optima that are not the same


@dataclass(frozen=True)
class Estimate:
    """Arrays are points of the box."""

    best: Array
    low: Array
    high: Array
    comparison: Comparison
    doubt: str  # why no range should rest on it
    notes: list[str]


class _Interval(NamedTuple):
    """In a search's coordinates."""

    half: Array  # of its width
    vague: Array  # parameters whose range it hardly narrows
    tied: Array  # parameters of which only a combination is known


def estimate(residuals: Residuals, box: Box, seed: int, job: Job) -> Estimate:
    for effort in EFFORTS:
        search = Search(residuals, box)
        if not (found := _estimate(search, *search.optima(seed, job, effort))).doubt:
            break
    return found


def _estimate(search: Search, x: Array, *others: Array) -> Estimate:
    residuals, box = search.residuals, search.box
    interval = _interval(search, x)
    low, high, notes = x - interval.half, x + interval.half, []
    if isinstance(residuals, LogResiduals) and (resting := _from_rest(search, residuals, x, interval)) is not None:
        x, unsettled, interval = resting, interval, _interval(search, resting)
        if unsettled.vague.any() or (unsettled.half > _CHEAP * interval.half).any():
            low, high = x - interval.half, x + interval.half
            notes.append(f"{residuals.name} is taken to start at rest. If it did not, its ranges are too narrow.")
        low, high = np.minimum(low, x - interval.half), np.maximum(high, x + interval.half)
    best, ends = search.point(x), np.array([search.point(low), search.point(high)])
    traded = _traded(search, x)
    for first, second in traded:
        if best[first] < best[second]:
            best[[first, second]] = best[[second, first]]
            ends[:, [first, second]] = ends[:, [second, first]]
        pair = f"{box.names[first]} from {box.names[second]}"
        notes.append(f"The data cannot tell {pair}, since they may trade places; the first is taken as the larger.")
    doubt = _doubt(search, x, interval) or _rival(search, x, interval, others, traded=bool(traded))
    low, high = np.where(interval.vague, [box.low, box.high], np.clip(ends, box.low, box.high))
    if interval.vague.any():
        notes.append(f"{residuals.name} is too poor to show {_listed(box, interval.vague)}, so that range is kept.")
    if rough := residuals.misfit(search.values(x), ROUGH):
        notes.append(f"The model does not fit {residuals.name} well: {rough}. Its ranges cannot cover what it lacks.")
    if (none := _no_dead_time(search, x) & ~interval.vague).any():
        notes.append(f"The estimate of {_listed(box, none)} sits on its limit: {residuals.name} shows no dead time.")
    return Estimate(best, low, high, residuals.compared(search.values(x)), doubt, notes)


def _from_rest(search: Search, residuals: LogResiduals, x: Array, interval: _Interval) -> Array | None:
    """The optimum for a plant that starts at rest, and the residuals left so, unless the log says that it did not.

    An initial state that is fitted without need soaks up the model's own error, and biases the estimate.
    """
    smooth = all(map(is_smooth, residuals(search.values(x)).T))
    unknowns = residuals.nuisance.shape[1] - residuals.log.y.shape[1]
    residuals.from_rest = True
    resting = min(search.refined(x), search.refined(search.resting), key=search.cost)
    misses, residuals.from_rest = search.misses(resting), False
    soaks = smooth and residuals.begins_still() and bool(_doubt(search, x, interval))
    worse = search.clearly_worse(misses, x, max(unknowns, 1), MISSING)
    residuals.from_rest = soaks or not worse
    return search.settled(resting) if residuals.from_rest else None


def _interval(search: Search, x: Array) -> _Interval:
    slopes = search.slopes(x)
    sizes = np.linalg.norm(slopes, axis=0)
    idle = sizes < _IDLE
    U, singular, V = np.linalg.svd(slopes / np.where(idle, np.inf, sizes), full_matrices=False)
    influences = U / np.maximum(singular, 1e-12) @ V / np.maximum(sizes, 1e-100)
    deviations, freedom = search.spread(x, influences)
    half = np.where(idle, np.inf, np.maximum(stdtrit(freedom, 1 - MISSING / 2 / len(x)) * deviations, _FINEST))
    tied = (abs(V[singular < _DEPENDENT]) > 0.05).any(axis=0) & ~idle
    vague = (np.minimum(x + half, 1) - np.maximum(x - half, 0) > _VAGUE) | tied
    directions = influences / np.maximum(np.linalg.norm(influences, axis=0), 1e-300)
    for i, j in combinations(np.flatnonzero(~idle), 2):
        tied[[i, j]] |= (vague[i] or vague[j]) and abs(directions[:, i] @ directions[:, j]) > _ALIKE
    return _Interval(half, vague, tied)


def _listed(box: Box, chosen: Array) -> str:
    *first, last = np.array(box.names)[chosen].tolist()
    return f"{', '.join(first)} and {last}" if first else last


def _no_dead_time(search: Search, x: Array) -> Array:
    """Parameters on a limit that cannot be widened, since a dead time would be negative."""
    delays = search.residuals.model.dead_times.names
    return (x < _ON_THE_LIMIT) & (search.box.low == 0) & np.array([name in delays for name in search.box.names])


def _doubt(search: Search, x: Array, interval: _Interval) -> str:
    (_, vague, tied), box, listed = interval, search.box, partial(_listed, search.box)
    negligible = vague & (box.low >= 0) & (box.high > _NEAR_ZERO * box.low)  # such as a friction too small to show
    limited = ((x < _ON_THE_LIMIT) & ~negligible & ~_no_dead_time(search, x)) | (x > 1 - _ON_THE_LIMIT)
    if vague.any() and (poverty := search.residuals.poverty()):
        return f"the input is too poor to show {listed(vague)}: {poverty}"
    if misfit := search.residuals.misfit(search.values(x)):
        advice = "check the columns (see --columns) and their units, add what the model lacks"
        widen = f", or widen the range of {listed(limited)}, which sits on its limit" if limited.any() else ""
        return f"the model does not fit: {misfit}; {advice}{widen}"
    if tied.sum() > 1:
        advice = "give one of them a known value, or measure more of the plant's response"
        return f"the data cannot tell {listed(tied)} apart; {advice}"
    if vague.mean() >= 0.5:
        advice = "use larger or more varied inputs, a longer test or a closer model, or give a known value"
        return f"the input is too poor to show {listed(vague)}; {advice}"
    if limited.any():
        return f"the estimate of {listed(limited)} sits on a limit of its range; widen the range, or give a known value"
    return ""


def _traded(search: Search, x: Array) -> list[tuple[int, int]]:
    """Pairs of parameters that may trade places and leave the same plant, the one with the larger nominal first."""
    box, here, pairs = search.box, search.misses(x), []
    for i, j in combinations(range(len(x)), 2):
        point = search.point(x)
        point[[i, j]] = point[[j, i]]
        inside = (box.low <= point).all() and (point <= box.high).all()
        if inside and np.linalg.norm(search.misses(search.coordinates(point)) - here) < 1e-6 * np.linalg.norm(here):
            pairs.append((i, j) if box.nominal[i] >= box.nominal[j] else (j, i))
    return pairs


def _rival(search: Search, x: Array, interval: _Interval, others: Sequence[Array], *, traded: bool) -> str:
    """The doubt that another optimum raises, if it is far away and fits as well."""
    here = search.misses(x)
    for other in others:
        if ((abs(other - x) < np.maximum(2 * interval.half, _FAR)) | interval.vague).all():
            continue
        misses = search.misses(other)
        if traded and np.linalg.norm(misses - here) < 0.05 * np.linalg.norm(here):
            continue
        if not search.clearly_worse(misses, x, 1, 0.05):
            values = search.box.describe(search.point(other))
            return f"the data cannot tell the best fit from {values}; narrow the ranges to the right values"
    return ""
