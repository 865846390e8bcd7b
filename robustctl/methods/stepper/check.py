"""Re-derives the one proved figure of a stepper gain file. Nothing is proved of the nonlinear sampled loop."""

from collections.abc import Callable
from typing import Any

from ...files.gain_file import GainFile, law_inputs
from ...numerics.box import Box
from ...numerics.family import Values
from ...numerics.job import Allowance
from ...numerics.linear import closed
from ...runtime.laws import stepper as law
from ..common import Bound, Requirement, sampled_radius
from .model import Motor, constants, linear_controller, linear_plant
from .problem import Problem

__all__ = ["check", "constants", "requirements"]

ASSUMES = (
    "constant parameters in the box; the sampled loop linearised at rest {where}, less the adaptation states, "
    "with no load, cogging, quantisation or delay; it says nothing of large errors or of motion"
)


def same_at_every_angle(g: law.Gains) -> bool:
    return g.c3 == g.c4 and not g.gamma2


def linear_box(problem: Problem) -> Box:
    box = problem.box
    return Box(
        box.nominal_values,
        {name: ends for name, ends in box.ranges.items() if not name.startswith(("load", "cogging"))},
    )


def sampled_loop(problem: Problem, file: GainFile) -> Callable[[Values], Any]:
    gains, fields, Ts = law_inputs(file)
    controller = linear_controller(law.Gains.read(gains), fields.positive("gamma"), Ts)
    return lambda values: closed(linear_plant(Motor.at(problem, values), Ts), controller)


def requirements(problem: Problem) -> list[Requirement]:
    return [Requirement("error_max", problem.design.error_max, ("peak_error",), simulated=True)]


def check(problem: Problem, file: GainFile, allowance: Allowance) -> dict[str, Bound]:
    where = "at any angle" if same_at_every_angle(law.Gains.read(law_inputs(file)[0])) else "at angle zero only"
    return sampled_radius(
        linear_box(problem), sampled_loop(problem, file), file, ASSUMES.format(where=where), allowance
    )
