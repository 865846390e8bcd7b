"""Searches for gains. The cost is not smooth and has local minima, so several starts compete."""

from dataclasses import dataclass

import numpy as np

from ...errors import SpecificationError
from ...job import Job
from ...proof.rounding import Array
from ...search.optimise import Evaluate, Optimum, minimax
from .costs import Costs
from .model import Feedback
from .problem import Problem
from .spaces import Space, spaces

_STARTS = 8  # with several inputs; the eigenvectors give the cost many local minima
_SURVEY_ROUNDS = 6  # times that plants which turn out to be worse are added
_NO_COST, _UNSTABLE = 1e3, 2e3  # ranks of starts; the cost of any stable one is a logarithm, and far below these
_STABLE_ENOUGH = -0.3  # stabilising stops once the slowest pole decays at this part of the starting speed
_SAMPLED_ROOM = 0.05  # the stretched sampled loop must keep this part of the decay
_WORSE = 2e-3  # a figure that is this much larger at another plant matters; it is well within the proof's gap
_MUCH_WORSE = 0.5  # the same for figures that only need to keep their sign


@dataclass(frozen=True)
class Candidate:
    space: Space
    optimum: Optimum

    @property
    def batch(self) -> Feedback:
        return self.space.gains(self.optimum.x[None])

    @property
    def feedback(self) -> Feedback:
        K = self.batch
        return Feedback(K.Kp[0], K.Ki[0], K.Ks[0], K.observer)


class Search:
    """Optimises on a few parameter points, and takes in more as they turn out to matter."""

    def __init__(self, problem: Problem, job: Job) -> None:
        self.problem, self.job = problem, job
        landmarks = problem.box.landmarks()
        self.costs = Costs(problem, landmarks if len(landmarks) <= 5 else landmarks[[0, 1, -1]])
        self.survey = Costs(problem, problem.box.survey(16))
        with np.errstate(all="ignore"):
            self.candidates = self._starts()

    def include(self, points: Array) -> None:
        self.costs = Costs(self.problem, np.unique(np.vstack([self.costs.points, points]), axis=0))

    @np.errstate(all="ignore")
    def best(self) -> Candidate:
        for remaining in range(_SURVEY_ROUNDS, -1, -1):
            improved = []
            for i, candidate in enumerate(self.candidates):
                self.job.show("searching for gains", i / len(self.candidates))
                improved.append(self._improved(candidate))
            improved.sort(key=lambda candidate: candidate.optimum.rank)
            self.candidates = improved[:2]
            worse = self._overlooked(improved[0]) if remaining and self.job.remaining > 0 else []
            if not len(worse):
                break
            self.include(np.array(worse))
        self._require_usable(improved[0])
        return improved[0]

    def _starts(self) -> list[Candidate]:
        groups = []
        for space in spaces(self.problem):
            K = space.gains(space.starts)
            rates, over = self.costs.growth_rate(K).max(axis=1), np.maximum(self.costs.excess(K).max(axis=1), 0.0)
            rates = np.maximum(rates, self.costs.sampled_growth(K).max(axis=1))
            costs = np.nan_to_num(self.costs.costs(K).max(axis=1), nan=_NO_COST, posinf=_NO_COST) + 3 * np.log1p(over)
            costs = np.where(rates < 0, costs, _UNSTABLE + np.log1p(over) + np.asinh(rates))
            group = [Candidate(space, Optimum(x, cost, 0.0)) for x, cost in zip(space.starts, costs)]
            groups.append(sorted(group, key=lambda candidate: candidate.optimum.cost))
        if not self.problem.design.placed:
            return sorted((group[0] for group in groups), key=lambda candidate: candidate.optimum.cost)[:4]
        count = 3 if self.problem.sizes.inputs == 1 else max(3, _STARTS // len(groups))
        return [candidate for group in groups for candidate in group[:count]]

    def _improved(self, candidate: Candidate) -> Candidate:
        space, x, costs, design = candidate.space, candidate.optimum.x, self.costs, self.problem.design
        # Limits on gains that the variables cannot move would only make the optimiser give up.
        nudges = np.random.default_rng(0).uniform(-0.1, 0.1, (3, len(x)))
        movable = np.ptp(costs.excess(space.gains(np.clip(x + nudges, *space.bounds))), axis=0) > 0
        movable &= design.placed or design.kp == "cancel"  # free gains are limited by their bounds
        adjustable = not design.placed or self.problem.sizes.inputs > 1 or design.scale_range
        speed = abs(costs.growth_rate(space.gains(x[None]))).max() + 1e-12

        def limits(K: Feedback) -> Array:
            return np.asinh(costs.excess(K)[:, movable] + 2e-6)

        def instability(candidates: Array) -> tuple[Array, Array]:
            K = space.gains(candidates)
            rates = [costs.growth_rate(K), *([costs.sampled_growth(K)] if adjustable else [])]
            if design.bound == "majorant":
                rates.append(costs.majorant_rates(K)[0])
            return np.asinh(np.hstack(rates) / speed), limits(K)

        def performance(candidates: Array) -> tuple[Array, Array]:
            K = space.gains(candidates)
            sampling = (
                [np.asinh(costs.sampled_growth(K) / abs(costs.growth_rate(K)).max() + _SAMPLED_ROOM)]
                if adjustable
                else []
            )
            return costs.costs(K), np.hstack([limits(K), *sampling])

        if instability(x[None])[0].max() >= 0 or not np.isfinite(costs.costs(space.gains(x[None]))).all():
            stabilised = minimax(instability, x, space.bounds, self.job, iterations=150, enough=_STABLE_ENOUGH)
            x = stabilised.x
            if not np.isfinite(costs.costs(space.gains(x[None]))).all():
                return Candidate(space, Optimum(x, np.inf, _NO_COST + stabilised.cost))
        optimum = _polished(performance, x, space, self.job)
        K = space.gains(optimum.x[None])
        fixed = max(costs.excess(K).max() - 1e-12, 0.0) + float(costs.sampled_growth(K).max() >= 0)
        return Candidate(space, Optimum(optimum.x, optimum.cost, max(optimum.violation, fixed)))

    def _overlooked(self, candidate: Candidate) -> list[Array]:
        """Points of the survey at which some figure is clearly worse than at the points in use."""
        figures = []
        for costs in (self.costs, self.survey):
            K, found = candidate.batch, costs.estimate(candidate.batch)
            rates = [
                costs.growth_rate(K)[0],
                np.maximum(costs.sampled_growth(K)[0], 0.5 * costs.growth_rate(K)[0].max()),
            ]
            figures.append(np.column_stack([found.size[0], *rates, *found.error[0].T, *found.effort[0].T]))
        known, surveyed = (table.max(axis=0) for table in figures)
        design, (_, inputs, outputs) = self.problem.design, self.problem.sizes
        margins = [
            _WORSE,
            _WORSE if design.time_constant_max or design.objective != "error" else _MUCH_WORSE,
            _MUCH_WORSE,
        ]
        margins += [_WORSE if design.error_max else np.inf] * outputs + [
            _WORSE if design.effort_max else np.inf
        ] * inputs
        worse = surveyed > known + np.array(margins[: len(known)]) * abs(known)
        return list(self.survey.points[figures[1].argmax(axis=0)[worse]])

    def _require_usable(self, candidate: Candidate) -> None:
        design, K = self.problem.design, candidate.batch
        rates = self.costs.growth_rate(K)[0]
        if rates.max() >= 0:
            where = self.problem.box.describe(self.costs.points[rates.argmax()])
            advice = "try other poles or another scale" if design.placed else "raise design.gain_max"
            raise SpecificationError(
                f"no gains were found that stabilise the whole box: the best leave a pole with real part "
                f"{rates.max():.4g} at {where}; {advice}, or narrow the ranges",
                key="design.poles" if design.placed else "design.gain_max",
            )
        if design.kp == "cancel" and (abs(K.Kp[0]) > self.costs.limit).any():
            raise SpecificationError(
                f"cancelling the lag needs an entry of {abs(K.Kp).max():.5g} in Kp; raise the limit or lower the scale",
                key="design.kp_max",
            )
        if (largest := max(abs(K.Ki).max(), abs(K.Ks).max())) > (design.gain_max or np.inf) * (1 + 1e-12):
            raise SpecificationError(
                f"these poles need a gain of {largest:.5g}, above the limit of {design.gain_max:g}; "
                "raise it or lower design.scale",
                key="design.gain_max",
            )


def _polished(evaluate: Evaluate, x: Array, space: Space, job: Job) -> Optimum:
    """Restart while that helps: a kink in the cost spoils the optimiser's curvature estimate."""
    best = minimax(evaluate, x, space.bounds, job)
    for _ in range(2 if len(x) > 1 else 0):
        again = minimax(evaluate, best.x, space.bounds, job)
        gained, best = best.cost - again.cost, min(best, again, key=lambda optimum: optimum.rank)
        if best.feasible and gained < _WORSE:
            break
    return best
