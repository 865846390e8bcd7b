"""Minimax optimisation with constraints, for costs that are cheap to evaluate in batches."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..job import Job
from ..proof.rounding import Array

# Takes candidates [candidate, variable] to costs and to constraints, which hold where they are ≤ 0.
Evaluate = Callable[[Array], tuple[Array, Array]]

_HUGE = 1e3  # stands in for infinite costs and constraints, which should otherwise be of order one
_REGION = 0.8  # a gain may about double or halve
_STEP = 1e-6  # of the differences that give slopes; the variables are of order one


@dataclass(frozen=True)
class Optimum:
    x: Array
    cost: float
    violation: float

    @property
    def feasible(self) -> bool:
        return self.violation <= 0

    @property
    def rank(self) -> tuple[float, float]:
        """Sorts feasible points first, by cost, and the others by how nearly feasible they are."""
        return self.violation, self.cost


class _Stop(Exception):
    pass


def minimax(
    evaluate: Evaluate,
    start: Array,
    bounds: tuple[Array, Array],
    job: Job,
    *,
    iterations: int = 80,
    tolerance: float = 1e-5,
    slack: float = 1e-6,
    enough: float = -np.inf,
) -> Optimum:
    """Minimise the largest cost by SLSQP on its epigraph, and return the best point that was evaluated.

    Constraints count as met to within `slack`. Stops early when the job's time is up, or at a feasible
    point whose cost is `enough`.
    """
    best = Optimum(start, np.inf, np.inf)

    def both(candidates: Array) -> tuple[Array, int]:
        nonlocal best
        with np.errstate(all="ignore"):
            costs, constraints = evaluate(candidates)
        values = np.clip(np.nan_to_num(np.hstack([costs, constraints]), nan=_HUGE), -_HUGE, _HUGE)
        count = costs.shape[1]
        violation = values[0, count:].max(initial=0.0)
        here = Optimum(candidates[0].copy(), values[0, :count].max(), violation if violation > slack else 0.0)
        if here.cost < _HUGE and here.rank < best.rank:
            best = here
        if job.remaining <= 0 or (best.feasible and best.cost <= enough):
            raise _Stop
        return values, count

    def room(point: Array) -> Array:
        values, count = both(point[None, :-1])
        return point[-1] * (np.arange(values.shape[1]) < count) - values[0]

    def slopes(point: Array) -> Array:
        x = point[:-1]
        steps = np.where(x + _STEP > bounds[1], -_STEP, _STEP)
        values, count = both(np.vstack([x, x + np.diag(steps)]))
        return np.column_stack([(values[0] - values[1:]).T / steps, np.arange(values.shape[1]) < count])

    try:
        start = np.clip(start, *bounds)
        values, count = both(start[None])
        if len(start) and values[0, :count].max() < _HUGE:
            from scipy.optimize import minimize

            with warnings.catch_warnings(action="ignore"):
                minimize(
                    lambda point: point[-1],
                    np.append(start, values[0, :count].max()),
                    jac=lambda point: np.eye(len(point))[-1],
                    bounds=[*zip(*bounds), (None, None)],
                    constraints={"type": "ineq", "fun": room, "jac": slopes},
                    method="SLSQP",
                    options={"maxiter": iterations, "ftol": tolerance},
                )
    except (_Stop, np.linalg.LinAlgError):
        pass
    return best


def minimax_in_steps(
    evaluate: Evaluate,
    start: Array,
    bounds: tuple[Array, Array],
    job: Job,
    *,
    worthwhile: float,
    slack: float,
    steps: int = 8,
) -> Optimum:
    """`minimax` within a small region that moves along, until a step lowers the cost by less than is `worthwhile`.

    It is for the logs of gains, where one long step lands on an unstable loop, whose slopes lead nowhere.
    """
    best = Optimum(start, np.inf, np.inf)
    for _ in range(steps):
        region = np.maximum(best.x - _REGION, bounds[0]), np.minimum(best.x + _REGION, bounds[1])
        last = best
        best = minimax(evaluate, last.x, region, job, iterations=6, tolerance=worthwhile / 10, slack=slack)
        if best.violation >= 0.9 * last.violation and not best.cost < last.cost - worthwhile:
            break
    return best
