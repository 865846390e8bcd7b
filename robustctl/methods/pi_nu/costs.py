"""The objectives (70)–(72) of a search, and the limits that it must keep."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...proof.rounding import Array
from ...proof.running import INPUT, RunningLoop
from ...proof.signal_gains import Peak
from ...runtime.arithmetic import Numeric
from ...search.goals import Figures, Goal, constant, exponential_of, largest, logarithm, rows_of
from .problem import Problem

DEFAULT_SENSITIVITY = 2.0  # the usual limit; it leaves a gain margin of 2 and a phase margin of 29°
_TIE_BREAK = 0.02  # the weight of a figure that only decides between designs that are otherwise as good
_HIDDEN_MODES = 0.003  # the weight of the time constant, which keeps modes that the error does not show off the circle
_RINGING = 0.02  # the weight of the effort, without which the input may ring to gain a trifle at the samples
_EASE = 0.1  # the weight of the time constant and of the effort, where a loop is to be easy to prove
_OBSERVER_MARGIN = 0.3  # the weight of the sensitivity, where nothing else would keep a free observer robust


class Limit(NamedTuple):
    key: str
    value: Array  # that the proved figure must keep
    room: Array | float  # the search keeps its estimate this factor lower, as a proved figure lies a little above it
    soft: bool = False  # missing it is a warning, and no error


def limits_of(problem: Problem, loop: RunningLoop) -> dict[str, Limit]:
    """By the names of their figures in a search."""
    design, free = problem.design, not problem.design.placed
    sensitivity = design.sensitivity_max or (DEFAULT_SENSITIVITY if free else None)
    limited = loop.limits and INPUT in loop.peaks
    given = {
        "error": ("design.error_max", design.error_max, 1.005, False),
        "time_constant": ("design.time_constant_max", design.time_constant_max, 1.02, False),
        "effort": ("design.effort_max", design.effort_max, 1.01, False),
        "sensitivity": (
            "design.sensitivity_max",
            sensitivity,
            1 + 0.6 * min(design.gap, 0.02),
            not design.sensitivity_max,
        ),
        "unmodelled": ("plant.unmodelled", None if loop.unmodelled is None else 1.0, 1.02, False),
        "input": ("runtime.input_limits", loop.input_room.tolist() if limited else None, 1.01, True),
    }
    limits = {
        name: Limit(key, np.array(value), room, soft) for name, (key, value, room, soft) in given.items() if value
    }
    if sensitivity:  # no loop's is below one
        limits["sensitivity"] = limits["sensitivity"]._replace(room=min(limits["sensitivity"].room, sensitivity**0.3))
    return limits


def _held(limits: Mapping[str, Limit]) -> dict[str, Numeric]:
    return {name: limit.value / limit.room for name, limit in limits.items()} | {"gains": 1.0}


def _on_the_effort(weight: float, loop: RunningLoop, order: int) -> dict[str, float]:
    """The weight by its figure's name; nothing where the signals leave the effort unbounded."""
    return {"activity": weight} if Peak("input", order) in loop.peaks else {}


def own_goal(problem: Problem, loop: RunningLoop, limits: Mapping[str, Limit], *, free_observer: bool) -> Goal:
    """The problem's own objective."""
    design = problem.design
    size, time = (f"majorant_{name}" if design.bound == "majorant" else name for name in ("size", "time_constant"))
    minor = {"sensitivity": _OBSERVER_MARGIN} if free_observer and "sensitivity" not in limits else {}
    if free_observer or not design.placed:
        minor |= {"time_constant": _HIDDEN_MODES} | _on_the_effort(_RINGING, loop, design.order)

    def terms(figures: Figures) -> Array:
        if design.objective == "weighted":
            misses = []
            for name, target, weight in zip(
                (size, time), (design.error_target, design.time_constant_target), design.weights
            ):
                value, *slopes = exponential_of(largest(figures[name]))
                misses.append(weight * (value - target) * np.array([value - target, *(2 * np.array(slopes))]))
            return logarithm(sum(misses) + constant(1e-150, misses[0]))[None] / 2
        if design.objective == "time-constant":  # which leaves Kp free
            return _towards(figures[time], design.time_constant_target) + _TIE_BREAK * largest(figures[size])
        return _towards(figures[size], design.error_target)

    def objective(figures: Figures) -> Array:
        return sum((weight * largest(figures[name]) for name, weight in minor.items()), terms(figures))

    plain = Goal(terms, frozenset({size, *[time] * (design.objective != "error")}), _held(limits))
    return replace(plain, objective=objective, minor=frozenset(minor), plain=plain) if minor else plain


def lowering(name: str, limits: Mapping[str, Limit]) -> Goal:
    """Bring one figure as near to its limit as the other limits allow."""
    limit = limits[name].value / limits[name].room

    def objective(figures: Figures) -> Array:
        # Without a thought for the error, the lowest sensitivity or input is that of a loop that does nothing.
        excess = rows_of(figures[name] - constant(np.log(limit), figures[name]))
        return np.where(excess[:, :1] > -20, excess, constant(-20.0, excess)) + _TIE_BREAK / 4 * largest(
            figures["size"]
        )

    others = {other: each for other, each in limits.items() if other != name}
    return Goal(objective, frozenset({name, "size"}), _held(others))


def _towards(logs: Array, target: float) -> Array:
    """Terms whose largest is least when the largest of `logs` meets the target."""
    if not target:
        return rows_of(logs)
    misses = rows_of(logs) - constant(np.log(target), logs)
    return np.vstack([misses, -largest(misses)])


def gentle_goal(limits: Mapping[str, Limit], size: float, loop: RunningLoop, order: int) -> Goal:
    """The loop that is easiest to prove with an error within `size`: robust, without slow modes or large gains."""
    minor = {"time_constant": _EASE} | _on_the_effort(_EASE, loop, order)

    def objective(figures: Figures) -> Array:
        return rows_of(figures["sensitivity"]) + sum(weight * largest(figures[name]) for name, weight in minor.items())

    return Goal(objective, frozenset({"sensitivity"}), _held(limits) | {"size": size}, frozenset(minor))
