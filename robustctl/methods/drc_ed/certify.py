"""Builds the certificate for given DRC+ED gains."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ...errors import SpecificationError
from ...files.gain_file import Figure
from ...job import Job
from ...proof.allowance import Allowance
from ...proof.box import thinned
from ...proof.rounding import Array
from ...runtime.document import Fields, Json
from ...runtime.laws import drc_ed as law
from ...search.branch import partition
from ...search.frequency_tree import frequency_tree, within_gaps
from ...search.stability import sampled_proof
from ..contract import Draft, unproved_file
from . import paper
from .budget import Budget
from .check import Loop, amplifier_gains
from .current_loop import amplifier_family, require_usable
from .estimates import Estimator
from .figures import REMEDIES, add_figures
from .lumped import Lumped
from .margins import spectra, unmodelled_key
from .model import constants
from .problem import Problem, Rates
from .stage import Stage

_PEAK_WORK, _FREQUENCY_WORK, _AMPLIFIER_WORK = 14.0, 6.0, 1.0  # units of an `Allowance`
_AMPLIFIER_GAP = 0.05
_MOST_LANDMARKS = 65


@dataclass(frozen=True)
class Setting:
    """All that does not depend on the gains."""

    problem: Problem
    model: law.Model
    amplifier: Json  # its part of the certificate, if it needs one
    budget: Budget
    lumped: Lumped

    @staticmethod
    def of(problem: Problem, job: Job) -> "Setting":
        require_usable(problem, problem.linear_box.survey(16)[:_MOST_LANDMARKS])
        model, loop, proof = (
            law.Model.read(Fields(constants(problem)), problem.sample_time),
            problem.current_loop.model,
            None,
        )
        if loop.sizes.states and not loop.discrete:
            proof = partition(
                amplifier_family(problem),
                job,
                "bounding the current loop",
                lambda gains: gains.sum(axis=-1),
                lambda attained, _: attained * (1 + _AMPLIFIER_GAP),
                work=_AMPLIFIER_WORK,
            ).proof
        budget = Budget.of(problem, model, Stage(problem).columns, amplifier_gains(problem, proof, Allowance(np.inf)))
        return Setting(problem, model, proof, budget, Lumped.of(problem, model))


@dataclass(frozen=True)
class Certified:
    draft: Draft
    worst: Array  # the plants at which the proofs found their figures largest
    command: float
    sensitivity: float
    unmodelled: float


def certify(setting: Setting, values: dict[str, Json], given: Rates, job: Job) -> Certified:
    problem, budget, box = setting.problem, setting.budget, setting.problem.linear_box
    file, design, limit = unproved_file(problem, values, constants), problem.design, problem.drive.current_limit
    loop, points = Loop(problem, file), thinned(box.landmarks(), _MOST_LANDMARKS + 1)
    found = Estimator(problem, setting.model, budget, points, 2000)(loop.gains)
    error, command, worst = (
        found.error.max(),
        found.command.max(),
        points[[found.error.argmax(), found.command.argmax()]],
    )

    def good_enough(attained: Array, _: int) -> Array:
        goal = attained * [1 + design.gap, 1 + design.gap, np.inf]
        for i, most in enumerate((design.error_max, limit)):
            if most and attained[i] < most:
                goal[i] = min(goal[i], max(0.998 * most, 1.01 * attained[i]))
        return np.nan_to_num(goal, posinf=1e300)

    if command <= limit:
        peaks = partition(loop.family, job.share(0.6), "bounding the error", budget.peaks, good_enough, work=_PEAK_WORK)
        (error, command, _), worst = peaks.upper, peaks.points[:2]
    if command <= 0.999 * limit and error < budget.reach:
        file.certificate.update({"peak": peaks.proof} | ({"amplifier": setting.amplifier} if setting.amplifier else {}))
    else:
        advice = "lower the gains or sample faster"
        file.certificate["sampled"] = sampled_proof(box, loop.state_matrix, job, advice, key="gains")
        why = (
            f"the command may reach {command:.3g} A, above the limit of {limit:g} A"
            if np.isfinite(command)
            else "the loop is too slow or too soft against cogging and ripple"
        )
        file.warnings.append(f"No error bound is proved: {why}. Only stability is.")
        file.figures["void_error_bound"] = Figure(error, "informative", "would hold if the current had no limit", "m")

    places = spectra(problem, loop.closed).items()
    aims, slowest = within_gaps(0.01, design.sensitivity_max), -found.rate.max()
    trees = {
        name: frequency_tree(each, slowest, job, "bounding the sensitivity", aims, _FREQUENCY_WORK)
        for name, each in places
    }
    sensitivity, unmodelled, _ = np.max([tree.upper for tree in trees.values()], axis=0)
    if np.isfinite(sensitivity):
        file.certificate["frequency"] = {name: tree.tree for name, tree in trees.items()}
    else:
        file.warnings.append("No sensitivity_bound is proved, as the proof over frequency did not close.")

    peak = max(found.sensitivity.max(), *(tree.attained[0] for tree in trees.values()))
    add_figures(file, loop, budget, worst, peak, found.noise.max())
    file.figures.update(paper.figures(problem, loop.model, loop.gains, setting.lumped, given))
    worst = np.vstack([worst, *(tree.points[:2, :-1] for tree in trees.values())])
    draft = Draft(file, partial(_review, problem))
    return Certified(draft, np.unique(worst, axis=0), command, sensitivity, unmodelled)


def _review(problem: Problem, figures: dict[str, Figure], warnings: list[str]) -> None:
    design = problem.design
    if "current_bound" in figures and figures["current_bound"].value > problem.drive.current_limit:
        warnings.append(
            "drive.current_limit holds for the command; the amplifier's overshoot may take the current past it."
        )
    if (key := unmodelled_key(problem)) and not ("unmodelled_gain" in figures and figures["unmodelled_gain"].value < 1):
        raise SpecificationError(
            "may make the loop unstable, as the weight times T is not shown to stay below 1; run `robustctl design`, "
            "or use a better model",
            key=key,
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
