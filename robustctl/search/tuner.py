"""Tunes a linear law on a few plants, and takes in more plants as they turn out to matter.

The search goes in rounds. Each chooses fresh coordinates and frequencies for the design at hand, and runs SLSQP on
them. It ends when a round gains next to nothing, so its result does not depend on the clock.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from ..job import Job
from ..proof.rounding import Array
from ..proof.running import RunningLoop
from ..proof.signal_gains import Peak, SignalGains
from ..runtime.expression import evaluate
from .descent import PENALTY, Terms, descend
from .estimates import Estimate, Estimator
from .goals import SMALL, Figures, Goal, Space, stabilising
from .scaling import balanced
from .whitening import whitening

TOLERANCE = 1e-3  # a limit that is passed by less than this part counts as met; callers leave room for it
_ITERATIONS = 30  # in one round; half as many while more than two starts compete
_MOST_ROUNDS = 24
_LEVEL, _FEW_VARIABLES = 0.1, range(4, 13)  # of the cost's logarithm; with these, another round is cheap
_KEPT = 16  # estimators
# A round that lowers the cost's logarithm by less than this has gained next to nothing. With many variables a round is
# dear and the search creeps, so the threshold grows with their number.
_CONVERGED, _PER_VARIABLE, _COARSEST = 3e-3, 4e-4, 0.025
_WORSE = 2e-3  # a figure that is this much larger at another plant matters; it is well within the proof's gap
_MOST_CORNERS, _INSIDE = 128, 12  # plants of the survey
_PER_DECADE, _FINER = 16, 6  # frequencies, and how many times as many there are near a peak
_RINGING = 0.15  # a pole with less damping than this gets frequencies of its own
_MOST_RINGING = 40
_SLOWEST_POLES = 3  # that are watched where they matter; the slowest alone has a kink wherever two change places


@dataclass(frozen=True)
class Candidate:
    space: Space
    x: Array
    logs: Array  # of the inputs' scales
    cost: float = np.inf
    excess: float = np.inf  # the largest, as a logarithm
    worst: Mapping[str, Array] = field(default_factory=dict)  # each figure [entry], over the plants

    @property
    def feasible(self) -> bool:
        return self.excess <= TOLERANCE

    @property
    def merit(self) -> float:
        return self.cost + PENALTY * max(self.excess - TOLERANCE, 0.0)

    @property
    def law(self) -> Array:
        return self.space.law(self.x[None])[0]


class Tuner:
    """`loop` has a law of the right structure, and `peaks` names the peaks that a goal may use."""

    def __init__(self, loop: RunningLoop, peaks: Mapping[str, Peak], job: Job) -> None:
        self.loop, self.peaks, self.job, box = loop, peaks, job, loop.box
        corners = box.landmarks()[1:]
        corners = corners[np.sort(np.random.default_rng(0).permutation(len(corners))[:_MOST_CORNERS])]
        self.survey = np.vstack([box.nominal, corners, box.survey(_INSIDE)[len(box.landmarks()) :]])
        self.surveyed = loop.plant.at(self.survey)
        self.points, self.converged = self.survey[:0], False
        self.include(box.landmarks() if len(box.ranges) <= 2 else box.nominal[None])
        self._gains: dict[tuple[Peak, ...], SignalGains] = {}
        self._fitted: dict[Hashable, Estimator] = {}

    def include(self, points: Array) -> bool:
        """Design for these plants too. Returns whether any of them is new."""
        known = {point.tobytes(): point for point in (*self.points, *points)}
        if len(known) == len(self.points):
            return False
        self.points = np.array(list(known.values()))
        self.plant = self.loop.plant.at(self.points)
        return True

    def _estimator(self, goal: Goal, angles: Array, instants: int = 32, *, survey: bool = False) -> Estimator:
        plant, points = (self.surveyed, self.survey) if survey else (self.plant, self.points)
        peaks = tuple(dict.fromkeys(peak for name, peak in self.peaks.items() if name in goal.names))
        if peaks not in self._gains:
            self._gains[peaks] = SignalGains(self.loop.orders, peaks)
        weights: Array | float = 0.0
        if self.loop.unmodelled is not None:
            values = {name: np.reshape(column, (-1, 1)) for name, column in self.loop.box.columns(points).items()}
            weights = abs(evaluate(self.loop.unmodelled, {"s": 1j * angles / self.loop.plant.period, **values}))
        poles = _SLOWEST_POLES if goal.watched.union(goal.limits) & {"growth", "time_constant"} else 1
        return Estimator(
            plant, len(points), self._gains[peaks], self.loop.law.measured, angles, weights, instants, poles
        )

    def _fitted_estimator(self, candidate: Candidate, goal: Goal) -> Estimator:
        """With frequencies and instants that suit the candidate's loop. The latest few are kept."""
        key = (candidate.x.tobytes(), id(candidate.space), goal.watched, goal.names, len(self.points))
        if key not in self._fitted:
            self._fitted = dict(list(self._fitted.items())[-_KEPT:]) | {key: self._fit_estimator(candidate, goal)}
        return self._fitted[key]

    def _fit_estimator(self, candidate: Candidate, goal: Goal) -> Estimator:
        law = candidate.law
        poles = Estimate(self._estimator(goal, np.ones(1)), law, candidate.logs).poles.ravel()
        rates = np.log(poles[abs(poles) > 0.3])
        damping = abs(rates.real) / np.maximum(abs(rates), 1e-300)
        instants = 2 ** int(np.clip(np.ceil(np.log2(3 / damping.min(initial=1.0))), 5, 10))
        if not goal.names & {"sensitivity", "unmodelled"}:
            return self._estimator(goal, np.ones(1), instants)
        angles = self._angles(abs(rates).min(initial=1.0), poles)
        estimate, near = Estimate(self._estimator(goal, angles), law, candidate.logs), np.zeros(len(angles), dtype=bool)
        for weighted in {False, self.loop.unmodelled is not None}:
            sizes = estimate.sizes(weighted=weighted)
            # Only a curve that bends can hide a peak between two frequencies.
            bend = np.pad(abs(np.diff(sizes, 2)), ((0, 0), (1, 1)), mode="edge")
            near |= ((sizes + bend > 0.93 * sizes.max()) & (bend > 2e-3 * sizes.max())).any(axis=0)
        wide = near[:-1] | near[1:]
        finer = np.linspace(angles[:-1][wide], angles[1:][wide], _FINER + 1)[1:-1]
        return self._estimator(goal, np.union1d(angles, finer), instants)

    def _angles(self, slowest: float, poles: Array) -> Array:
        """A logarithmic grid, an even one for the delays' ripple, and a few around each pole that rings."""
        lowest = np.clip(slowest / 10, 1e-10, 0.01)
        waiting = len(self.plant.B) - self.plant.states
        grids = [
            np.geomspace(lowest, np.pi, int(_PER_DECADE * np.log10(np.pi / lowest))),
            np.linspace(0, np.pi, 12 + 4 * waiting),
        ]
        poles = np.concatenate([poles, np.linalg.eigvals(self.plant.transition).ravel()]) + 0j
        rates = np.log(poles[(poles.imag > 0) & (abs(poles) > 0.3)])
        rates = rates[abs(rates.real) < _RINGING * abs(rates)]
        widths = np.maximum(abs(rates.real), 1e-4 * rates.imag)
        # Poles that are the same at all plants count once.
        octave = np.round(np.log2(widths))
        distinct = np.unique(np.column_stack([octave, np.round(rates.imag / 2**octave)]), axis=0, return_index=True)[1]
        chosen = distinct[np.argsort((widths / rates.imag)[distinct], kind="stable")[:_MOST_RINGING]]
        grids.append((rates.imag[chosen, None] + widths[chosen, None] * np.linspace(-1.5, 1.5, 5)).ravel())
        return np.unique(np.clip(np.concatenate(grids), lowest, np.pi))

    def _judged(self, candidate: Candidate, goal: Goal, estimator: Estimator | None = None) -> Candidate:
        try:
            estimate = Estimate(estimator or self._fitted_estimator(candidate, goal), candidate.law, candidate.logs)
            figures = Figures(estimate, self.peaks, goal.names, candidate.space, candidate.x)
            terms = goal.terms(figures)
        except np.linalg.LinAlgError:
            return Candidate(candidate.space, candidate.x, candidate.logs)
        if terms is None:
            return Candidate(
                candidate.space, candidate.x, candidate.logs, worst={"growth": estimate.growth.values.max(axis=0)}
            )
        worst = {name: np.exp(figure[..., 0].max(axis=0)) for name, figure in figures.items()}
        return replace(candidate, cost=terms.costs.max(), excess=terms.excesses.max(initial=0.0), worst=worst)

    def judged(self, candidate: Candidate, goal: Goal) -> Candidate:
        with np.errstate(all="ignore"):
            return self._judged(candidate, goal)

    @np.errstate(all="ignore")
    def screen(self, goal: Goal) -> Callable[[Space, Array], Candidate]:
        """A quick judge of many starts, on frequencies that they share."""
        estimator = self._estimator(goal, self._angles(1e-5, np.zeros(0)), 64)

        def screened(space: Space, x: Array) -> Candidate:
            candidate = Candidate(space, np.clip(x, *space.bounds), np.zeros(self.plant.B.shape[1]))
            with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
                if len(candidate.logs) > 1:
                    S = Estimate(estimator, candidate.law, candidate.logs).unscaled_sensitivity
                    candidate = replace(candidate, logs=balanced(S))
                return self._judged(candidate, goal, estimator)
            return candidate

        return screened

    @np.errstate(all="ignore")
    def improved(self, candidate: Candidate, goal: Goal, iterations: int = _ITERATIONS) -> Candidate:
        """After one round. It may be worse, if the round found a gap between the frequencies."""
        space, x, logs = candidate.space, candidate.x, candidate.logs
        if not len(x):
            return candidate
        estimator, slopes = self._fitted_estimator(candidate, goal), space.law_slopes(x, np.diag(space.steps))
        T = whitening(
            self.loop.nominal, candidate.law, slopes / space.steps[:, None, None], np.exp(logs), self.loop.orders
        )
        # The first input's scale stays as it is, since only ratios matter.
        scaling = np.eye(len(logs))[:, 1 : len(logs) if goal.names & {"sensitivity", "unmodelled"} else 1]
        directions = np.hstack([T, np.zeros((len(T), scaling.shape[1]))]).T
        rescaling = np.hstack([np.zeros((len(logs), T.shape[1])), scaling])
        fixed = np.tensordot(directions / space.steps, slopes, 1) if space.linear else None
        last: dict[bytes, Estimate] = {}

        def terms(step: Array, with_slopes: bool) -> Terms | None:
            here = x + step @ directions
            try:
                if (key := step.tobytes()) not in last:
                    last.clear()
                    last[key] = Estimate(estimator, space.law(here[None])[0], logs + rescaling @ step)
                if not with_slopes:
                    return goal.terms(Figures(last[key], self.peaks, goal.names, space, here))
                laws = space.law_slopes(here, SMALL * directions) / SMALL if fixed is None else fixed
                chain = np.vstack([laws.reshape(len(laws), last[key].law.size).T, rescaling])
                return goal.terms(Figures(last[key], self.peaks, goal.names, space, here, directions, chain))
            except np.linalg.LinAlgError:
                return None

        step = descend(terms, space.walls(x, directions), self.job, iterations, goal.enough)
        return self._judged(Candidate(space, space.snapped(x + step @ directions, T), logs + rescaling @ step), goal)

    @np.errstate(all="ignore")
    def overlooked(self, candidate: Candidate, goal: Goal) -> Array:
        """Plants of the survey at which the candidate does clearly worse than at those in use."""
        if len(self.survey) == 1:
            return self.survey[:0]
        fitted = self._fitted_estimator(candidate, goal)
        estimate = Estimate(
            self._estimator(goal, fitted.angles, fitted.instants, survey=True), candidate.law, candidate.logs
        )
        growth = estimate.growth.values.max(axis=1)
        if growth.max() >= 0:
            return self.survey[[growth.argmax()]]
        figures = Figures(estimate, self.peaks, goal.names, candidate.space, candidate.x)
        places = []
        for name in sorted(goal.watched.union(goal.limits) - figures.extras.keys() - {"growth"}):
            values, known = figures[name][..., 0], np.log(candidate.worst.get(name, 0.0))
            if name not in self.peaks:  # its entries are bands or poles, which differ from plant to plant
                values, known = values.max(axis=1, keepdims=True), np.max(known)
            if name in goal.limits and name not in goal.watched:
                known = np.maximum(known, np.log(goal.limits[name]) - _WORSE / 2)
            places += values.argmax(axis=0)[values.max(axis=0) > known + _WORSE].tolist()
        return self.survey[sorted(set(places))]

    def best(self, goal: Goal, starts: Sequence[Candidate]) -> Candidate:
        """The starts compete, and the worse half drops out after each round."""
        racing, self.converged = [self.judged(start, goal) for start in starts], False
        for round_ in range(_MOST_ROUNDS):
            self.job.show("searching for gains", 1 - 0.8**round_)
            racing.sort(key=lambda candidate: candidate.merit)
            if self.include(self.overlooked(racing[0], goal)):
                racing = sorted((self.judged(each, goal) for each in racing), key=lambda candidate: candidate.merit)
            if not np.isfinite(racing[0].merit):
                racing = [self.judged(self._stabilised(each), goal) for each in racing[:2]]
            racing = [each for each in racing if np.isfinite(each.merit)] or racing[:1]
            if self.job.remaining <= 0 or not np.isfinite(racing[0].merit):
                break
            before, iterations = min(each.merit for each in racing), _ITERATIONS // (2 if len(racing) > 2 else 1)
            racing = sorted(
                (self._better(each, goal, iterations) for each in racing), key=lambda candidate: candidate.merit
            )
            if len(racing) == 1 and racing[0].merit > before - np.clip(
                _PER_VARIABLE * len(racing[0].x), _CONVERGED, _COARSEST
            ):
                if not self.include(self.overlooked(racing[0], goal)):
                    self.converged = self.job.remaining > 0
                    break
                racing = [self.judged(racing[0], goal)]
            # Two starts that are level and still falling fast may be on their way to different optima.
            level = len(racing) == 2 and abs(racing[1].cost - racing[0].cost) < _LEVEL < before - racing[0].merit
            if not (level and len(racing[0].x) in _FEW_VARIABLES):
                racing = racing[: max(1, len(racing) // 2)]
        return min((self.judged(each, goal) for each in (racing[0], *starts)), key=lambda candidate: candidate.merit)

    def _better(self, candidate: Candidate, goal: Goal, iterations: int) -> Candidate:
        after = self.improved(candidate, goal, iterations)
        if candidate.merit < after.merit < np.inf and not after.feasible:  # the new frequencies show what it missed
            after = self.improved(after, goal, iterations)
        return min(candidate, after, key=lambda each: each.merit)

    def _stabilised(self, candidate: Candidate) -> Candidate:
        """Push the poles inside the circle at all plants, if that can be done."""
        for _ in range(_MOST_ROUNDS // 4):
            growth = Estimate(self._estimator(stabilising(1.0), np.ones(1)), candidate.law, candidate.logs).growth
            goal = stabilising(abs(growth.values.max()) + 1e-12)
            before = self.judged(candidate, goal)
            if before.cost < 0 or not np.isfinite(before.merit):
                break
            if (
                candidate := min(before, self.improved(before, goal), key=lambda each: each.merit)
            ).merit > before.merit - _CONVERGED:
                break
        return candidate
