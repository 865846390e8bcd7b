"""The loop linearised at rest, at single motors."""

from collections.abc import Mapping

import numpy as np

from ...proof.rounding import Array
from ...runtime.arithmetic import Numeric
from ...runtime.laws import stepper as law
from ...search.margins import Loop
from .model import Motor, linear_controller, linear_plant
from .problem import Problem


def linear_loop(problem: Problem, gains: law.Gains, values: Mapping[str, Numeric], Ts: float | None = None) -> Loop:
    Ts = Ts or problem.sample_time
    return Loop(
        linear_plant(problem, values, Ts).centers(),
        linear_controller(gains, Motor.nominal(problem).gamma, Ts).centers(),
    )


def corner_values(problem: Problem) -> dict[str, Numeric]:
    """All parameters, as arrays over the nominal motor and the corners."""
    return problem.box.columns(problem.box.landmarks())


def damping(poles: Array) -> float:
    """The least damping ratio of sampled poles; negative if one is unstable."""
    s = np.log(poles + 1e-300 + 0j)
    return float((-s.real / np.maximum(abs(s), 1e-300)).min())
