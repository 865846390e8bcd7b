"""One run of SLSQP on a minimax problem whose slopes are known."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..job import Job
from ..proof.rounding import Array

PENALTY = 50.0  # the cost of a unit of excess; far more than a requirement is worth at any sensible optimum
_UNUSABLE = 1e3  # stands in for the figures of a point that has none; the others are logarithms
_FARTHEST, _FINE = 64.0, 1e-5  # along a line; the variable is of order one
_IMMOVABLE = 1e-7  # a slope this small is rounding


class Terms(NamedTuple):
    """Rows of a value and then, if they were asked for, its slopes."""

    costs: Array  # the largest is to be least
    excesses: Array  # should be at most zero


class _Stop(Exception):
    pass


def descend(
    evaluate: Callable[[Array, bool], Terms | None],
    walls: tuple[Array, Array],
    job: Job,
    iterations: int,
    enough: float = -np.inf,
) -> Array:
    """From x = 0, the best x that was evaluated. `walls` (G, h) asks for G x ≤ h, which holds at zero.

    Excesses are paid for and not forbidden, so that a start which has some can work them off. `evaluate(x, slopes)`
    returns None for an x that is of no use.
    """
    G, h = walls
    best, first = np.zeros(G.shape[1]), evaluate(np.zeros(G.shape[1]), True)
    if first is None or not G.shape[1]:
        return best
    # An excess that nothing can lower would hide the others behind it.
    movable = (first.excesses[:, 0] < 0) | (abs(first.excesses[:, 1:]).max(axis=1) > _IMMOVABLE)
    # The variables are x, then a bound on the costs, then a bound on the excesses.
    bounding = np.repeat(np.eye(3, 2), [len(first.costs), movable.sum(), len(h)], axis=0)
    prices = np.append(np.zeros(len(best)), [1.0, PENALTY])

    def largest(terms: Terms) -> Array:
        return np.array([terms.costs[:, 0].max(), terms.excesses[movable, 0].max(initial=0.0)])

    merit = largest(first) @ prices[-2:]
    if len(best) == 1:
        return _along_a_line(evaluate, movable, walls)

    def room(point: Array) -> Array:
        nonlocal best, merit
        x = point[:-2]
        if (terms := evaluate(x, False)) is None:
            return np.full(len(bounding), -_UNUSABLE)
        if (here := largest(terms) @ prices[-2:]) < merit and (G @ x <= h + 1e-6).all():
            best, merit = x.copy(), here
        if job.remaining <= 0 or merit <= enough:
            raise _Stop
        return bounding @ point[-2:] - np.concatenate([terms.costs[:, 0], terms.excesses[movable, 0], G @ x - h])

    def slopes(point: Array) -> Array:
        if (terms := evaluate(point[:-2], True)) is None:
            raise _Stop
        return np.hstack([-np.vstack([terms.costs[:, 1:], terms.excesses[movable, 1:], G]), bounding])

    from scipy.optimize import minimize

    with warnings.catch_warnings(action="ignore"), suppress(_Stop):
        minimize(
            lambda point: point @ prices,
            np.append(best, largest(first)),
            jac=lambda point: prices.copy(),
            bounds=[*[(None, None)] * (len(best) + 1), (0.0, None)],
            constraints={"type": "ineq", "fun": room, "jac": slopes},
            method="SLSQP",
            options={"maxiter": iterations, "ftol": 1e-5},
        )
    return best


def _along_a_line(evaluate: Callable[[Array, bool], Terms | None], movable: Array, walls: tuple[Array, Array]) -> Array:
    """For one variable, bisection on the slope's sign. Loading SciPy's optimisers would take longer than all of it."""

    def merit(x: float) -> Array:
        """With its slope."""
        if (terms := evaluate(np.array([x]), True)) is None:
            return np.array([np.inf, x])
        excesses = np.vstack([np.zeros(2), terms.excesses[movable]])
        return terms.costs[terms.costs[:, 0].argmax()] + PENALTY * excesses[excesses[:, 0].argmax()]

    tried = {0.0: merit(0.0)}
    direction = -np.sign(tried[0.0][1])
    wall = (walls[1] / abs(walls[0][:, 0]))[walls[0][:, 0] * direction > 0].min(initial=_FARTHEST)
    near, far, step = 0.0, None, min(0.25, wall)
    while direction and step - near > _FINE:
        value, slope = tried[direction * step] = merit(direction * step)
        near, far = (step, far) if slope * direction < 0 and value < np.inf else (near, step)
        step = min(2 * step, wall) if far is None else (near + far) / 2
    return np.array([min(tried, key=lambda x: tried[x][0])])
