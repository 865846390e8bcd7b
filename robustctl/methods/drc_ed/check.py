"""Re-derives every proved figure of a DRC+ED gain file."""

from collections.abc import Callable

import numpy as np

from ...errors import CheckError
from ...files.gain_file import GainFile, law_inputs
from ...files.problem_file import validate
from ...proof.allowance import Allowance
from ...proof.claims import Bound, Cells, Requirement, proving, sampled_radius
from ...proof.family import Family, Values
from ...proof.linear import System, closed_loop_matrix
from ...runtime.arithmetic import Numeric
from ...runtime.laws import drc_ed as law
from .budget import Budget
from .current_loop import amplifier_system
from .model import SampledMotor, constants, controller, error_loop, feedback_part, with_single_steps
from .problem import Problem

__all__ = ["check", "constants", "requirements"]

ASSUMES = (
    "constant mass, force constant and current loop in the box; any friction, cogging, disturbance and sensor "
    "errors within their bounds; the stated motion, played once from rest; sampled loop; a rigid stage; any other "
    "start-up has decayed without saturating"
)


class PeakProof(Cells):
    single_steps: bool = False  # how the steps in acceleration are counted; see `Budget.of`


def read_law(file: GainFile) -> tuple[law.Model, law.Gains]:
    stored, fields, Ts = law_inputs(file)
    return law.Model.read(fields, Ts), law.Gains.read(stored)


def family(problem: Problem, model: law.Model, gains: law.Gains, budget: Budget) -> Family:
    control = controller(model, gains, exact=True)

    def loop(values: Values) -> System:
        system = error_loop(SampledMotor(problem, values), control, gains)
        return with_single_steps(system, gains) if budget.steps else system

    return Family(problem.linear_box, loop)


def sampled_loop(problem: Problem, model: law.Model, gains: law.Gains) -> Callable[[Values], Numeric]:
    control = feedback_part(controller(model, gains, exact=True))
    return lambda values: closed_loop_matrix(SampledMotor(problem, values).system, control)


def requirements(problem: Problem, file: GainFile) -> list[Requirement]:
    return [Requirement("design.error_max", problem.design.error_max, ("error_bound",))]


def check(problem: Problem, file: GainFile, allowance: Allowance) -> dict[str, Bound]:
    model, gains = read_law(file)
    if "peak" not in file.certificate:  # the bound was void, and stability alone is claimed
        assumes = "constant parameters in the box; the linear sampled loop, without cogging, friction or saturation"
        return sampled_radius(problem.linear_box, sampled_loop(problem, model, gains), file, assumes, allowance)
    with proving("error_bound"):
        proof = validate(PeakProof, file.certificate["peak"], prefix="certificate.peak.")
        budget = Budget.of(problem, model, single_steps=proof.single_steps and problem.motion.csv is not None)
        batches = family(problem, model, gains, budget).proved_gains(proof.cells, proof.grids, allowance)
        error, command, current = np.max(
            [budget.peaks(peak_gains, together=True).max(axis=(0, 1)) for peak_gains in batches], axis=0
        )
        if not error < budget.reach:
            raise CheckError("the small-gain condition on cogging and ripple does not hold")
        if not command * (1 + 1e-5) <= problem.drive.current_limit:
            raise CheckError(f"the bound on the command, {command:.5g} A, is above drive.current_limit, so it is void")
        # The amplifier alone gives a second bound on the current, which is the better one if it is fast.
        amplifier = Family(problem.linear_box, lambda values: amplifier_system(problem, values))
        gain = amplifier.gains(*problem.linear_box.bounds(proof.cells)).upper
        current = min(current, gain.max() * command)
    return {
        "error_bound": Bound(error, "peak position error, between samples too", ASSUMES, "m"),
        "command_bound": Bound(command, "peak commanded current, which is within the limit", ASSUMES, "A"),
        "current_bound": Bound(current, "peak current in the motor", ASSUMES, "A"),
    }
