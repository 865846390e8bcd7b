"""Finds the largest integral gain that keeps the loop's peaks within their limits, on a grid of plants and frequencies.

The goal and the limits are those of Hast, Åström, Bernhardsson and Boyd (2013), and for several loops those of Boyd,
Hast and Åström (2016). Like their convex–concave procedure, the search moves in short steps from a stable loop, so it
never crosses the point −1.
"""

from collections.abc import Callable, Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from ...job import Job
from ...proof.box import thinned
from ...proof.rounding import Array
from ...runtime.expression import evaluate
from ...search.optimise import minimax
from .problem import Problem, default_filter
from .responses import Plants, determinant, inverse, is_stable, largest_gain, phase_steps, times

PROPORTIONAL, INTEGRAL, DERIVATIVE = range(3)  # gains are arrays [..., term, input, output]
KEYS = ("design.sensitivity_max", "design.complementary_max", "design.noise_gain_max", "plant.unmodelled")

# The sizes of the three terms at the crossover, for the starts.
_SHAPES = np.array([[0.05, 1, 0], [1, 1, 0], [1, 0.25, 0], [1, 0.03, 0], [1, 0.2, 0.7], [1, 0.05, 1.5], [1, 0.02, 4]])
_STARTS = 2
_MOST_PLANTS, _SURVEY, _MOST_SURVEYED = 9, 24, 300
_STEPS, _REGION = 40, 0.6  # of the search; each gain may move by this part of its scale in one
_WORTHWHILE = 3e-4  # the part of the goal that a step must gain
_NEAR = 120  # constraints that a step watches one by one
_UNSTABLE = 10.0  # the excess of an unstable loop
_CREEPING = 0.04  # 1/Ti over the crossover; a fifth is usual
_SLACK = 1e-4


class Found(NamedTuple):
    gains: Array
    cost: float
    excess: float  # the log of the most that a peak passes its limit by

    @property
    def rank(self) -> tuple[float, float]:
        return self.excess * (self.excess > _SLACK), self.cost


class Grid:
    """The loop's peaks, in the order of `KEYS`, at some plants and frequencies."""

    def __init__(self, tuner: "Tuner", points: Array, angles: Array | None, per_decade: int) -> None:
        problem, self.tuner, self.plants = tuner.problem, tuner, Plants(tuner.problem.late_plant, points)
        self.angles = np.union1d(self.plants.angles(per_decade), [] if angles is None else angles)
        self.P, self.filters = self.plants.response(self.angles), tuner.filters(self.angles)
        self.open_phase = self.plants.open_phase(self.angles, problem.loops * ("i" in tuner.structure))
        values = {name: np.reshape(column, (-1, 1)) for name, column in problem.box.columns(points).items()}
        self.weights = abs(
            evaluate(problem.plant.weight or 0.0, {"s": 1j * self.angles / problem.sample_time, **values})
        )

    def _controller(self, gains: Array) -> Array:
        Ts, step = self.tuner.problem.sample_time, np.expm1(1j * self.angles)
        lag = self.tuner.derivative_filter(gains)[:, None]
        terms = np.stack(np.broadcast_arrays(1.0, Ts / step, step / ((lag + Ts) * step + Ts)), axis=-1)
        return np.einsum("cat,ctio->caio", terms * self.filters[:, None], gains)[:, None]

    def stable(self, gains: Array, difference: Array | None = None) -> Array:
        """[candidate, plant]"""
        if difference is None:
            difference = np.eye(gains.shape[-1]) + times(self.P, self._controller(gains))
        return is_stable(phase_steps(determinant(difference) * self.open_phase))

    def peaks(self, gains: Array, wanted: Array) -> tuple[Array, Array]:
        """[candidate, plant, figure, angle], with zeros for the figures that are not wanted; and `stable`."""
        C, identity = self._controller(gains), np.eye(gains.shape[-1])
        stable = self.stable(gains, difference := identity + times(self.P, C))
        if gains.shape[-1] == 1:
            worst = np.maximum(1 - abs(difference - 1), 1e-3 / (1 + abs(difference - 1)))
            difference = np.where(self.angles[:, None, None] > self.plants.spinning, worst, difference)
        S = inverse(difference)
        none = np.zeros(S.shape[:3])
        T = largest_gain(identity - S) if wanted[1] or wanted[3] else none
        figures = largest_gain(S), T, largest_gain(times(C, S)) if wanted[2] else none, T * self.weights
        return np.stack(figures, axis=2), stable


class Tuner:
    def __init__(self, problem: Problem, structure: str, filters: Callable[[Array], Array], job: Job) -> None:
        """`filters` gives the response of the filters in series."""
        self.problem, self.structure, self.filters, self.job = problem, structure, filters, job
        box, m = problem.box, problem.loops
        used = np.array([letter in structure for letter in "pid"])
        self.diagonal = problem.design.diagonal or m == 1
        self.free = used[:, None, None] & (np.eye(m, dtype=bool) | (not self.diagonal))
        self.leading = INTEGRAL if used[INTEGRAL] else PROPORTIONAL
        self.limits = np.full(len(KEYS), np.inf)
        self.least_cost = -np.inf  # no lower cost is sought
        points = box.landmarks()
        self.grid = Grid(self, thinned(points, _MOST_PLANTS + 1), None, 40)
        self.added = np.zeros(0)  # frequencies that turned out to matter
        self.low_inverse = np.eye(m)[None]

    def derivative_filter(self, gains: Array) -> Array:
        if (given := self.problem.design.derivative_filter) is not None:
            return np.full(gains.shape[:-3], given)
        return default_filter(gains[..., PROPORTIONAL, :, :], gains[..., DERIVATIVE, :, :])

    def watch(self, points: Array, angles: Array) -> None:
        self.added = np.append(self.added, angles[angles > 0])
        self.grid = Grid(self, np.unique(np.vstack([self.grid.plants.points, points]), axis=0), self.added, 40)

    def _costs(self, gains: Array) -> Array:
        """The logs of the singular values of (P(0)·Ki)⁻¹, or of (P(0)·Kp)⁻¹ if there is no integral."""
        M = times(inverse(gains[:, None, self.leading] + 1e-300 * np.eye(gains.shape[-1])), self.low_inverse)
        values = abs(M) if M.shape[-1] == 1 else np.linalg.svd(np.nan_to_num(M), compute_uv=False)
        return np.log(values).reshape(len(gains), -1)

    def _excesses(self, gains: Array) -> Array:
        peaks, stable = self.grid.peaks(gains, np.isfinite(self.limits))
        limited = np.isfinite(self.limits)
        excesses = np.log(peaks.max(axis=1)[:, limited] / self.limits[limited, None] + 1e-9).reshape(len(gains), -1)
        return np.nan_to_num(excesses, nan=_UNSTABLE) + 2 * _UNSTABLE * ~stable.all(axis=1, keepdims=True)

    def judged(self, gains: Array) -> list[Found]:
        rows = zip(gains, self._costs(gains).max(axis=1), self._excesses(gains).max(axis=1))
        return [Found(each, float(cost), float(excess)) for each, cost, excess in rows]

    def _candidates(self) -> Iterator[Array]:
        """For each shape, loops that cross over at many frequencies, with either sign."""
        grid, m, Ts = self.grid, self.problem.loops, self.problem.sample_time
        lowest = grid.angles[30]
        places = np.unique(np.searchsorted(grid.angles, np.geomspace(lowest, min(2.0, 3 / grid.plants.delay), 48)))
        P, speeds = (grid.P[len(grid.P) // 2] * grid.filters[:, None, None])[places], grid.angles[places] / Ts
        if self.diagonal:
            sizes = np.eye(m) / (abs(P) + 1e-300)
            directions = [sizes * signs for signs in product((1, -1), repeat=m)]
        else:
            # The real matrix that is nearest to the plant's inverse, once their common phase is taken out.
            X = np.linalg.pinv(P)
            real = (X * np.exp(-0.5j * np.angle((X**2).sum(axis=(1, 2), keepdims=True)))).real
            directions = [real, -real]
        for shape in np.unique(_SHAPES * self.free.any(axis=(1, 2)), axis=0):
            terms = shape / abs(shape @ [1, -1j, 1j]) * speeds[:, None] ** np.array([0, 1, -1])
            yield np.concatenate([terms[..., None, None] * direction[:, None] for direction in directions])

    def starts(self) -> list[Found]:
        """The best stable candidate of each shape, from the best."""
        nominal = Grid(self, self.problem.box.nominal[None], None, 15)
        stable = [gains[nominal.stable(gains)[:, 0]] for gains in self._candidates()]
        if not (stable := [gains for gains in stable if len(gains)]):
            return []
        # A plant that integrates has no P(0), so its gain a little below its other poles stands in.
        integrates = (abs(self.grid.plants.poles - 1) < 1e-9).any()
        self.low_inverse = np.linalg.pinv(self.grid.P[:, 45 * integrates])
        fine, self.grid = self.grid, Grid(self, self.grid.plants.points, None, 15)
        best = [min(self.judged(gains), key=lambda found: found.rank).gains for gains in stable]
        self.grid = fine
        return sorted(self.judged(np.array(best)), key=lambda found: found.rank)[:_STARTS]

    def _crossover(self, gains: Array) -> float:
        """In rad/s."""
        S = self.grid.peaks(gains[None], np.zeros(len(KEYS)))[0][0, :, 0].max(axis=0)
        crossing = (S > 0.7) & (1.001 * S[0] < S)
        return float(self.grid.angles[crossing.argmax() if crossing.any() else -1] / self.problem.sample_time)

    def sluggish(self, gains: Array) -> bool:
        """Whether the limits have left so little of the integral that an error would creep away."""
        proportional, integral, _ = np.linalg.norm(gains, axis=(1, 2))
        return self.leading == INTEGRAL and bool(integral < _CREEPING * proportional * self._crossover(gains))

    def _scales(self, gains: Array) -> Array:
        """For each gain, the size at which it would matter at the crossover."""
        speed = self._crossover(gains)
        powers = speed ** np.array([0.0, 1.0, -1.0])[:, None, None]
        size = (abs(gains) / powers).max(axis=0)
        size = size.max(axis=1, keepdims=True) * size.max(axis=0) / size.max()
        scales = np.maximum(abs(gains), 0.3 * size * powers)
        scales[self.leading] = size * abs(gains[self.leading] / (size + 1e-300)).max()
        return scales[self.free]

    def _step(self, start: Found, signs: Array, region: float, *, feasibility: bool) -> Found:
        scales, own = self._scales(start.gains), start.gains[self.free]
        near = np.argsort(-self._excesses(start.gains[None])[0], kind="stable")[:_NEAR]

        def moved(x: Array) -> Array:
            gains = np.zeros((len(x), *self.free.shape))
            gains[:, self.free] = own + x * scales
            return gains

        def evaluate(x: Array) -> tuple[Array, Array]:
            excesses = self._excesses(moved(x))
            watched = excesses[:, near]
            excesses[:, near] = -_UNSTABLE
            watched = np.column_stack([watched, excesses.max(axis=1)])
            return (watched, x[:, :0]) if feasibility else (np.maximum(self._costs(moved(x)), self.least_cost), watched)

        # A gain of one loop keeps that loop's sign, as a drive would want it.
        edge = -own / scales * (1 - 1e-12)
        bounds = (
            np.maximum(np.where(signs > 0, edge, -np.inf), -region),
            np.minimum(np.where(signs < 0, edge, np.inf), region),
        )
        iterations = 6 + len(own)
        best = minimax(
            evaluate,
            0 * own,
            bounds,
            self.job,
            iterations=iterations,
            tolerance=1e-5,
            slack=_SLACK,
            enough=-0.02 if feasibility else -np.inf,
        )
        return self.judged(moved(best.x[None]))[0]

    def descended(self, gains: Array) -> Found:
        """First to within the limits, or as near as it gets; then to the least cost."""
        best, region = self.judged(gains[None])[0], _REGION
        signs = (np.sign(gains[self.leading]) * self.diagonal + 0 * gains)[self.free]
        for _ in range(_STEPS):
            found = self._step(best, signs, region, feasibility=best.excess > _SLACK)
            gained = best.excess - found.excess if best.excess > _SLACK else best.cost - found.cost
            if found.rank < best.rank:
                arrived, best = best.excess > _SLACK >= found.excess, found
                if gained > _WORTHWHILE or arrived:
                    continue
            if region < _REGION / 10 or self.job.remaining <= 0:
                break
            region /= 4
        return best

    def refined(self, gains: Array) -> Found:
        """Add the plants and frequencies that turn out to be worse than those of the grid."""
        box = self.problem.box
        points = box.survey(_SURVEY)
        survey = Grid(self, thinned(points, _MOST_SURVEYED), None, 150)
        for _ in range(5):
            best = self.descended(gains)
            peaks, stable = (part[0] for part in survey.peaks(best.gains[None], np.isfinite(self.limits)))
            excess = np.log(peaks / self.limits[:, None] + 1e-9) + _UNSTABLE * ~stable[:, None, None]
            worse = np.flatnonzero(excess.max(axis=(0, 2)) > max(best.excess, 0.0) + 3 * _SLACK)
            if not len(worse):
                break
            plants, angles = np.transpose(
                [np.unravel_index(excess[:, figure].argmax(), excess[:, 0].shape) for figure in worse]
            )
            self.watch(
                survey.plants.points[plants],
                survey.angles[np.clip(angles[:, None] + [-1, 0, 1], 0, len(survey.angles) - 1)].ravel(),
            )
            gains = best.gains
            if not stable.all() and (starts := self.starts()):
                gains = starts[0].gains
        return self.judged(best.gains[None])[0]

    def slower(self, found: Found, step: float) -> Found:
        """With less of the leading gain, and the others as they were if the limits allow it."""
        self.least_cost, gains = found.cost + step, found.gains.copy()
        gains[self.leading] *= np.exp(-step)
        slower = self.judged(gains[None])[0]
        return self.descended(gains) if slower.rank[0] else slower

    def best(self) -> Found | None:
        """None if no stable loop was found."""
        found = [self.descended(start.gains) for start in self.starts()]
        best = found and self.refined(min(found, key=lambda each: each.rank).gains)
        return best if best and best.excess < _UNSTABLE / 2 else None

    def peaks(self, gains: Array) -> Array:
        return self.grid.peaks(gains[None], np.ones(len(KEYS)))[0].max(axis=(0, 1, 3))
