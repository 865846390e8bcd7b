"""Re-derives every proved figure of a PIν gain file."""

from dataclasses import replace

from ...errors import CheckError
from ...files.gain_file import GainFile
from ...proof.allowance import Allowance
from ...proof.claims import Bound, Requirement, proving
from ...proof.guarantee import grace_of, guarantee, stable_under, within_limits
from .continuous import Feedback, has_ideal_loop
from .format_1 import continuous_bounds
from .majorant import majorant_bounds
from .model import constants, running_loop
from .problem import Problem

__all__ = ["check", "constants", "requirements"]

_FILTERED = "; the error and [signals] are taken against the filtered reference, which lags the one passed in"


def requirements(problem: Problem, file: GainFile) -> list[Requirement]:
    design, limits = problem.design, problem.runtime.input_limits
    time_constants = ("time_constant_bound", *(["majorant_time_constant"] if file.format_version == 1 else []))
    return [
        Requirement("design.error_max", design.error_max, ("error_bound",)),
        within_limits(limits),
        Requirement("design.sensitivity_max", design.sensitivity_max, ("sensitivity_bound",), grace=grace_of(file)),
        stable_under(problem.plant.unmodelled),
        Requirement("design.effort_max", design.effort_max, ("effort_bound",)),
        Requirement("design.time_constant_max", design.time_constant_max, time_constants),
    ]


def check(problem: Problem, file: GainFile, allowance: Allowance) -> dict[str, Bound]:
    if file.format_version == 1:
        bounds = continuous_bounds(problem, file, allowance)
    else:
        bounds = guarantee(running_loop(problem, file), file.certificate, allowance)
    if "majorant" in file.certificate:
        with proving("majorant_error_bound"):
            if not has_ideal_loop(problem):
                raise CheckError("the problem has keys that the majorant does not cover")
            bounds |= majorant_bounds(problem, Feedback.of(problem, file.gains), file.certificate["majorant"])
    if problem.runtime.reference_filter:
        bounds.pop("error_bound_between_samples", None)  # the filtered reference exists at the samples only
        for name in (name for name, bound in bounds.items() if "[signals]" in bound.assumes):
            bounds[name] = replace(bounds[name], assumes=bounds[name].assumes + _FILTERED)
        for name in bounds.keys() & {"sampled_radius", "time_constant_bound"}:
            bounds[name] = replace(bounds[name], meaning=f"{bounds[name].meaning}, the reference filter aside")
    return bounds
