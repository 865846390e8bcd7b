"""Re-derives every proved figure of a DRC+ED gain file."""

import math
from functools import partial

import numpy as np

from ...errors import CheckError
from ...files.gain_file import GainFile
from ...files.problem_file import validate
from ...files.values import Section
from ...proof.allowance import Allowance
from ...proof.claims import Bound, Cells, Requirement, proving, sampled_radius
from ...proof.family import Family, Values
from ...proof.guarantee import BELOW_ONE, unmodelled_bound
from ...proof.loop import ClosedLoop
from ...proof.rounding import GROW, Array
from ...runtime.arithmetic import Numeric
from ...runtime.document import Json
from . import format_1
from .budget import AmplifierGains, Budget
from .current_loop import amplifier_family
from .margins import spectra, unmodelled_key
from .model import constants, error_loop, law_matrix, read_law
from .problem import Problem
from .stage import Stage

__all__ = ["check", "constants", "requirements"]

ASSUMES = (
    "constant mass, force constant, modes and current loop in the box; cogging and viscous friction of the stated "
    "shape, times a constant within their tolerance; dry friction, disturbance and sensor errors of any waveform "
    "within their bounds; sampled loop; no resonance but those stated; the stated motion, played once from rest, after "
    "the controller has held the stage still, without saturating, until its own start-up has decayed"
)
LINEAR = "constant parameters in the box; the linear sampled loop, without cogging, friction or saturation"


class Trees(Section):
    """See `frequency`."""

    position: str
    command: str


class Loop:
    """A gain file's law on its stage."""

    def __init__(self, problem: Problem, file: GainFile) -> None:
        self.problem, self.stage, (self.model, self.gains) = problem, Stage(problem), read_law(file)
        self.matrix = law_matrix(self.model, self.gains, exact=True)

    def closed(self, values: Values) -> ClosedLoop:
        return ClosedLoop(self.stage.plant(values), self.matrix)

    def state_matrix(self, values: Values) -> Numeric:
        return self.closed(values).A

    @property
    def family(self) -> Family:
        once = self.problem.motion.csv is not None
        return Family(
            self.problem.linear_box,
            lambda values: error_loop(self.stage.over(values), self.matrix, self.gains, once=once),
            poles=lambda values: self.closed(values).stability_only(),
        )


def requirements(problem: Problem, file: GainFile) -> list[Requirement]:
    result = [Requirement("design.error_max", problem.design.error_max, ("error_bound",))]
    if key := unmodelled_key(problem):
        result.append(Requirement(key, BELOW_ONE, ("unmodelled_gain",)))
    if "sensitivity_bound" in file.figures:  # given gains may pass it, with a warning
        limit = problem.design.sensitivity_max
        result.append(Requirement("design.sensitivity_max", limit, ("sensitivity_bound",), grace=math.inf))
    return result


def amplifier_gains(problem: Problem, proof: Json, allowance: Allowance) -> AmplifierGains:
    model = problem.current_loop.model
    if model.discrete:
        return AmplifierGains(np.inf, 0.0)
    if not model.sizes.states:
        box = problem.linear_box
        direct = model.enclosed(box.enclose(box.low[None], box.high[None])).D
        return AmplifierGains(float(direct.magnitude.sum() * GROW), np.inf)
    cells = validate(Cells, proof, prefix="certificate.amplifier.")
    batches = amplifier_family(problem).proved_gains(cells.cells, cells.grids, allowance)
    current, slope = np.max([gains.sum(axis=-1).max(axis=(0, 1)) for gains in batches], axis=0) * GROW
    return AmplifierGains(current, slope if model.matrices["D"].is_zero else np.inf)


def check(problem: Problem, file: GainFile, allowance: Allowance) -> dict[str, Bound]:
    loop, first_format = Loop(problem, file), file.format_version == 1
    if first_format:
        format_1.require_covered(problem, file)
    if "peak" in file.certificate:
        with proving("error_bound"):
            peaks = format_1.peaks(problem, file, allowance) if first_format else _peaks(loop, file, allowance)
            bounds = _within_the_limit(problem, *peaks)
    else:  # the bound was void, and stability alone is claimed
        matrix = partial(format_1.state_matrix, problem, file) if first_format else loop.state_matrix
        bounds = sampled_radius(problem.linear_box, matrix, file, LINEAR, allowance)
    if "frequency" in file.certificate:
        with proving("sensitivity_bound"):
            bounds |= _margins(
                loop, validate(Trees, file.certificate["frequency"], prefix="certificate.frequency."), allowance
            )
    return bounds


def _peaks(loop: Loop, file: GainFile, allowance: Allowance) -> Array:
    proof = validate(Cells, file.certificate["peak"], prefix="certificate.peak.")
    amplifier = amplifier_gains(loop.problem, file.certificate.get("amplifier"), allowance)
    budget = Budget.of(loop.problem, loop.model, loop.stage.columns, amplifier)
    batches = loop.family.proved_gains(proof.cells, proof.grids, allowance)
    peaks = np.max([budget.peaks(gains).max(axis=(0, 1)) for gains in batches], axis=0)
    return peaks if peaks[0] < budget.reach else np.full(3, np.inf)


def _within_the_limit(problem: Problem, error: float, command: float, current: float) -> dict[str, Bound]:
    if not np.isfinite(error):
        raise CheckError("the small-gain condition on cogging and ripple does not hold")
    if not command * (1 + 1e-5) <= problem.drive.current_limit:
        raise CheckError(f"the bound on the command, {command:.5g} A, is above drive.current_limit, so it is void")
    return {
        "error_bound": Bound(error, "peak position error, between samples too", ASSUMES, "m"),
        "command_bound": Bound(command, "peak commanded current, which is within the limit", ASSUMES, "A"),
        "current_bound": Bound(current, "peak current in the motor", ASSUMES, "A"),
    }


def _margins(loop: Loop, trees: Trees, allowance: Allowance) -> dict[str, Bound]:
    """The other proofs have shown the loop to be stable."""
    places = spectra(loop.problem, loop.closed).items()
    sensitivity, unmodelled, _ = np.max([each.proved(getattr(trees, name), allowance) for name, each in places], axis=0)
    meaning = "peak sensitivity, at the position sensor and at the command"
    bounds = {"sensitivity_bound": Bound(sensitivity, meaning, LINEAR)}
    if unmodelled_key(loop.problem):
        bounds["unmodelled_gain"] = unmodelled_bound(unmodelled, LINEAR)
    return bounds
