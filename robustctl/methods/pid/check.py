"""Re-derives every proved figure of a PID gain file."""

from ...errors import CheckError
from ...files.gain_file import GainFile
from ...files.problem_file import validate
from ...files.values import Section
from ...proof.allowance import Allowance
from ...proof.claims import NO_SATURATION, Bound, Requirement, proving
from ...proof.guarantee import (
    LINEAR,
    RangeProof,
    grace_of,
    guarantee,
    margins,
    range_margin,
    stable_under,
    within_limits,
)
from ...proof.late_loop import COMPLEMENTARY, NOISE_GAIN
from .model import constants, linear_law, running_loop, spectrum
from .problem import Problem

__all__ = ["check", "constants", "requirements"]

ASSUMES = f"{LINEAR}; {NO_SATURATION}"


class TreeProof(Section):
    tree: str


def requirements(problem: Problem, file: GainFile) -> list[Requirement]:
    design, grace = problem.design, grace_of(file)
    limits = problem.runtime.input_limits if "error_bound" in file.figures else None
    return [
        Requirement("design.sensitivity_max", design.sensitivity_max, ("sensitivity_bound",), grace=grace),
        Requirement("design.complementary_max", design.complementary_max, ("complementary_bound",), grace=grace),
        Requirement("design.noise_gain_max", design.noise_gain_max, ("noise_gain_bound",), grace=grace),
        stable_under(problem.plant.unmodelled),
        Requirement("design.overshoot_max", design.overshoot_max, ("overshoot",), simulated=True),
        Requirement("design.error_max", design.error_max, ("error_bound",)),
        within_limits(limits),
    ]


def check(problem: Problem, file: GainFile, allowance: Allowance) -> dict[str, Bound]:
    certificate, plant, law = file.certificate, problem.late_plant, linear_law(file)
    with proving("sensitivity_bound"):
        proof = validate(TreeProof, certificate.get("frequency"), prefix="certificate.frequency.")
        responses = spectrum(problem, plant, law, peaks=True)
        peaks = responses.proved(proof.tree, allowance)
        whole, weighted = problem.plant.model.discrete, problem.plant.unmodelled is not None
        bounds = margins(peaks, "output", problem.loops, problem.sample_time, ASSUMES, whole=whole, weighted=weighted)
        responses.require_nominally_stable(allowance)
    bounds["complementary_bound"] = Bound(peaks[COMPLEMENTARY], "peak complementary sensitivity", ASSUMES)
    bounds["noise_gain_bound"] = Bound(peaks[NOISE_GAIN], "peak gain from a sensor's noise to the input", ASSUMES)
    if "range" in certificate:
        with proving("range_margin"):
            wider = validate(RangeProof, certificate["range"], prefix="certificate.range.")
            circle = spectrum(problem, plant.on(problem.box.widened(wider.factor)), law, peaks=False)
            bounds |= range_margin(circle, wider, ASSUMES, allowance)
    if "peak" in certificate:
        with proving("error_bound"):
            if not problem.signals:
                raise CheckError("the problem has no [signals]")
            bounds |= guarantee(running_loop(problem, law), {"peak": certificate["peak"]}, allowance)
    return bounds
