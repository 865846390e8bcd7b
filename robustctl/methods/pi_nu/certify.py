"""Builds the certificate for given PIν gains."""

import numpy as np

from ...errors import SpecificationError
from ...job import Job
from ...plants.filters import bessel
from ...proof.peak_gain import peak_gains
from ...proof.ratios import TooComplex
from ...proof.rounding import Array
from ...runtime.document import Json
from ...search.branch import Partition, Unstable, least_stable, partition
from ...search.stability import sampled_proof
from ..contract import Draft, unproved_file
from .bases import majorant_proof
from .check import constants, decaying
from .figures import add_figures
from .majorant import closed_loop_form
from .model import BoundedSignals, Feedback, sampled_loop
from .problem import Problem
from .requirements import Requirements

_SIDE_GAP = 0.1  # on the effort and the error's derivatives; it widens as cells get many


def peak_proof(problem: Problem, K: Feedback, job: Job) -> tuple[Partition, int]:
    """Cells on which the error bound is within the gap of an attained error, and the halvings they need."""
    design, bounded, m = problem.design, BoundedSignals(problem), problem.sizes.outputs
    for halvings in range(3, 7):  # until a single plant leaves most of the gap to the box
        gains = peak_gains(bounded.family(K).over(*[problem.box.nominal[None]] * 2), 0, halvings=halvings)
        upper, lower = (bounded.peaks(g).ravel()[:m] for g in (gains.upper, gains.attained))
        if ((upper <= lower * (1 + design.gap / 4)) | (lower == 0)).all():
            break

    def good_enough(attained: Array, cells: int) -> Array:
        goal = attained * (1 + max(_SIDE_GAP, design.gap, cells / 1000))
        goal[:m] = attained[:m] * (1 + 0.9 * design.gap)
        goal[attained == 0] = np.inf  # no signal reaches it, so it has no scale on which to close a gap
        for at, limits in ((0, design.error_max), (m, design.effort_max)):
            for i, limit in enumerate(limits or [], start=at):
                if attained[i] < limit:
                    goal[i] = min(goal[i], max(limit * 0.9995, attained[i] * 1.002))
        return goal

    family = bounded.family(K, halvings)
    return partition(family, job, "bounding the error", bounded.peaks, good_enough, design.proof_cells), halvings


def certify(problem: Problem, K: Feedback, job: Job, scale: float | None = None) -> tuple[Draft, Partition]:
    box, bounded, design = problem.box, BoundedSignals(problem), problem.design
    point, rate = least_stable(bounded.family(K))
    if 0 <= rate < np.inf:
        raise Unstable(box, point, rate)
    file = unproved_file(problem, K.as_gains(), constants)
    if cutoff := problem.runtime.reference_filter:
        file.warnings.append(
            "The error bounds are against the filtered reference. It follows the one passed in about "
            f"{np.poly(bessel(design.order + 1)).real[-2] / cutoff:.3g} s late, and that lag is not in them."
        )
    requirements = Requirements(problem, K, scale)
    time_constant = -1 / rate
    if rate < 0:
        requirements.require("time_constant_max", time_constant, "a plant in the box has a time constant of")

    certificate: dict[str, Json] = file.certificate
    try:
        advice = "shorten the sample time, or slow the loop down"
        certificate["sampled"] = sampled_proof(box, sampled_loop(problem, file), job, advice)
    except SpecificationError:
        partition(bounded.family(K), job, "proving the loop stable")  # a fault here is not the sampling's
        raise
    majorant = _majorant(problem, K, job.share(0.25), file.warnings, certificate)
    if design.time_constant_max and majorant > design.time_constant_max * (1 - 1e-4):
        try:
            decay = partition(decaying(problem, K, design.time_constant_max), job, "bounding the time constant")
        except Unstable as slow:
            slow.message = f"the time constant at {box.describe(slow.point)} is above the limit; raise it or the scale"
            slow.key = "design.time_constant_max"
            raise
        certificate["decay"] = {"time_constant": design.time_constant_max, **decay.proof}
    peaks, halvings = peak_proof(problem, K, job.share(0.6))
    certificate["peak"] = {"halvings": halvings, **peaks.proof}

    add_figures(problem, K, file, peaks, time_constant, scale)
    return Draft(file, requirements.review), peaks


def _majorant(problem: Problem, K: Feedback, job: Job, warnings: list[str], certificate: dict[str, Json]) -> float:
    """Add the majorant to the certificate if there is one, and return its time constant."""
    try:
        proof = majorant_proof(problem, K, closed_loop_form(problem, K), job)
        reason = "gives no bound on the cells " + (
            "given; raise design.cells" if problem.design.cells else "tried; set design.cells"
        )
    except (TooComplex, OverflowError):
        proof, reason = None, "would need too many vertices"
    if proof is None:
        if problem.design.bound == "majorant":
            raise SpecificationError(
                f'no certificate found: the majorant {reason}, or use bound = "peak"', key="design.bound"
            )
        warnings.append(f"The paper's majorant is left out, as it {reason}. That says nothing against the loop.")
        return np.inf
    certificate["majorant"], time_constant = proof
    return time_constant
