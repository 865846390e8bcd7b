"""Builds the certificate for given DRC+ED gains."""

import numpy as np

from ...errors import SpecificationError
from ...files.gain_file import Figure
from ...job import Job
from ...proof.rounding import Array
from ...search.branch import partition
from ...search.stability import sampled_proof
from ..contract import Draft, unproved_file
from . import paper
from .budget import Budget
from .check import family, read_law, sampled_loop
from .figures import REMEDIES, add_breakdown
from .model import constants
from .problem import GainsSection, Problem
from .tuning import Estimator


def certify(problem: Problem, values: dict[str, float], budget: Budget, given: GainsSection, job: Job) -> Draft:
    file, box, design = unproved_file(problem, values, constants), problem.linear_box, problem.design
    (model, gains), limit = read_law(file), problem.drive.current_limit
    points = box.landmarks()
    found = Estimator(problem, model, budget, points, frequencies=2000)(np.array([list(values.values())]))
    loop = family(problem, model, gains, budget)
    error, command, point = found.error.max(), found.command.max(), points[found.error.argmax()]

    def good_enough(attained: Array, _: int) -> Array:
        goal = attained * [1 + design.gap, 1 + design.gap, np.inf]
        for i, most in enumerate((design.error_max, limit)):
            if most and attained[i] < most:
                goal[i] = min(goal[i], max(0.998 * most, 1.01 * attained[i]))
        return np.nan_to_num(goal, posinf=1e300)

    if command <= limit:
        peaks = partition(loop, job.share(0.6), "bounding the error", budget.peaks, good_enough)
        (error, command, _), point = peaks.upper, peaks.points[0]
    if command <= 0.999 * limit and error < budget.reach:
        file.certificate["peak"] = peaks.proof | ({"single_steps": True} if budget.steps else {})
    else:
        advice = "lower the gains or sample faster"
        file.certificate["sampled"] = sampled_proof(box, sampled_loop(problem, model, gains), job, advice, key="gains")
        why = (
            f"the command may reach {command:.3g} A, above the limit of {limit:g} A"
            if np.isfinite(command)
            else "the loop is too slow or too soft against cogging and ripple"
        )
        file.warnings.append(f"No error bound is proved: {why}. Only stability is.")
        file.figures["void_error_bound"] = Figure(error, "informative", "would hold if the current had no limit", "m")

    add_breakdown(file, budget, loop.attained(point[None])[0])
    file.figures["worst_parameters"] = Figure([box.named(point)], "checked", "the plant with the largest bound")
    file.figures["peak_sensitivity"] = Figure(
        found.sensitivity.max(), "checked", "at the command and at the position sensor"
    )
    file.figures["command_noise"] = Figure(found.noise.max(), "checked", "RMS, from both sensors", "A")
    file.figures["feedforward_limits"] = Figure(
        [budget.signals.feedforward, budget.signals.feedforward_step],
        "informative",
        "the feedforward, and its step per sample, that the proof allows",
        "A",
    )
    file.figures["force_bound"] = Figure(budget.force, "informative", "the force that feedforward may miss", "N")
    file.figures.update(paper.figures(problem, model, gains, budget, given))

    def review(figures: dict[str, Figure], warnings: list[str]) -> None:
        if "current_bound" in figures and figures["current_bound"].value > limit:
            warnings.append(
                "drive.current_limit holds for the command; the amplifier's overshoot may take the current past it."
            )
        bound = figures["error_bound"].value if "error_bound" in figures else None
        if design.error_max and (bound is None or bound > design.error_max):
            causes = [name for name in REMEDIES if f"error_from_{name}" in figures]
            cause = max(causes, key=lambda name: figures[f"error_from_{name}"].value)
            reached = (
                warnings[0] if bound is None else f"the bound reached is {bound * 1e6:.4g} µm, most of it from {cause}."
            )
            limits = figures["active_limits"].value if "active_limits" in figures else "other gains"
            raise SpecificationError(
                f"{reached} It needs {REMEDIES[cause]}, or a change of {limits}", key="design.error_max"
            )

    return Draft(file, review)
