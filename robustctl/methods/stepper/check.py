"""Re-derives the one proved figure of a stepper gain file. Nothing is proved of the nonlinear sampled loop."""

from collections.abc import Callable

from ...files.gain_file import GainFile, law_inputs
from ...proof.allowance import Allowance
from ...proof.box import Box
from ...proof.claims import Bound, Requirement, sampled_radius
from ...proof.family import Values
from ...proof.linear import closed_loop_matrix
from ...runtime.arithmetic import Numeric
from ...runtime.laws import stepper as law
from .model import constants, linear_controller, linear_plant
from .problem import Problem

__all__ = ["check", "constants", "requirements"]

ASSUMES = (
    "constant parameters in the box; the sampled loop linearised at rest {where}, less the adaptation states, "
    "with no load, cogging or quantisation, and {delay}; it says nothing of large errors or of motion"
)


def same_at_every_angle(gains: law.Gains) -> bool:
    return gains.c3 == gains.c4 and not gains.gamma2


def linear_box(problem: Problem) -> Box:
    box = problem.box
    return Box(
        box.nominal_values,
        {name: ends for name, ends in box.ranges.items() if not name.startswith(("load", "cogging"))},
    )


def sampled_loop(problem: Problem, file: GainFile) -> Callable[[Values], Numeric]:
    stored, fields, Ts = law_inputs(file)
    controller = linear_controller(law.Gains.read(stored), fields.positive("gamma"), Ts)
    return lambda values: closed_loop_matrix(linear_plant(problem, values, Ts), controller)


def requirements(problem: Problem, file: GainFile) -> list[Requirement]:
    return [
        Requirement("design.error_max", problem.design.error_max, ("peak_error",), simulated=True),
        Requirement(*problem.current_limit, ("peak_current",), simulated=True),
        Requirement("motor.rated_current", problem.motor.rated_current, ("rms_current",), simulated=True),
    ]


def check(problem: Problem, file: GainFile, allowance: Allowance) -> dict[str, Bound]:
    where = "at any angle" if same_at_every_angle(law.Gains.read(law_inputs(file)[0])) else "at angle zero only"
    return sampled_radius(
        linear_box(problem),
        sampled_loop(problem, file),
        file,
        ASSUMES.format(where=where, delay="drive.delay" if problem.drive.delay else "no delay"),
        allowance,
    )
