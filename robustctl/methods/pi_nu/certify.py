"""Builds the certificate for given PIν gains."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ...errors import SpecificationError
from ...files.gain_file import Figure, GainFile
from ...job import Job
from ...proof.ratios import TooComplex
from ...proof.rounding import Array
from ...proof.running import ERROR, INPUT, RunningLoop
from ...proof.signal_gains import Peak
from ...runtime.document import Json
from ...search.aliasing import aliasing_doubts
from ...search.branch import Unstable, partition
from ...search.law_basis import rounding_doubts, with_best_basis
from ...search.running_proof import Aims, MarginSearch, PeakSearch, add_range_margin, slowest_decay
from ..contract import Draft, unproved_file
from .bases import majorant_proof
from .conditions import require_bounded_error, require_sampling_is_not_the_cause
from .continuous import NO_IDEAL_LOOP, Feedback, has_ideal_loop
from .costs import Limit
from .figures import add_paper_figures
from .majorant import closed_loop_form
from .model import constants, running_loop
from .problem import Problem
from .requirements import require_attained, review

_MAJORANT_STATES = 16  # beyond this it is slow to find and far too large, so it is tried only on request


class Attained(NamedTuple):
    values: Array
    points: Array  # where
    upper: Array  # the bounds that the checker will find


@dataclass(frozen=True)
class Certified:
    draft: Draft
    attained: dict[str, Attained]  # by the names of the figures in a search

    @property
    def size(self) -> float:
        return float(np.hypot.reduce(self.attained["error"].upper))

    @property
    def looseness(self) -> float:
        return self.size / attained if (attained := np.hypot.reduce(self.attained["error"].values)) else 1.0

    def missed(self, limits: Mapping[str, Limit]) -> dict[str, float]:
        """By what factor each bound passes its limit, for those that do."""
        known = (name for name in limits if name in self.attained)
        excess = {name: float((self.attained[name].upper / limits[name].value).max()) * (1 + 2.5e-6) for name in known}
        return {name: factor for name, factor in excess.items() if factor > 1}


def certify(
    problem: Problem,
    gains: dict[str, Json],
    job: Job,
    *,
    designed: bool = False,
    scale: float | None = None,
    scaling: Array | None = None,
    sensitivity_max: float | None = None,
) -> Certified:
    """`scale` is the factor on placed poles. `scaling` and `sensitivity_max` are those that a search used."""
    box, design, file = problem.box, problem.design, unproved_file(problem, gains, constants)
    loop, effort = running_loop(problem, file), Peak("input", design.order)
    point, rate = slowest_decay(loop)
    if 0 <= rate < np.inf:
        require_sampling_is_not_the_cause(problem, file, point, rate)
        raise Unstable(box, point, rate)
    require_bounded_error(loop)
    if rate < 0:
        require_attained(
            problem, "time_constant_max", -problem.sample_time / rate, "a plant in the box has a time constant of"
        )

    if "L" in gains and (loop := with_best_basis(loop)).basis is not None:
        file.certificate["basis"] = loop.basis.tolist()
    limits = {effort: design.effort_max, ERROR: design.error_max, INPUT: loop.input_room if loop.limits else None}
    aims = Aims(design.gap, design.proof_cells, limits, sensitivity_max or design.sensitivity_max)
    peaks = PeakSearch(loop, aims, job.share(0.6))
    margins = MarginSearch(loop, aims, -rate, job.share(0.6), scaling)
    file.certificate["peak"] = peaks.proof
    if margins.proof:
        file.certificate["frequency"] = margins.proof
    if design.time_constant_max:
        file.certificate["decay"] = _decay_proof(loop, design.time_constant_max, job)
    file.figures.update(peaks.figures() | margins.figures())
    file.figures["sampled_error_attained"] = replace(
        file.figures["error_attained"], meaning="the same as error_attained"
    )
    file.figures["time_constant"] = Figure(-problem.sample_time / rate, "checked", "slowest time constant found", "s")
    file.warnings.extend([*aliasing_doubts(loop), *rounding_doubts(loop)])
    if design.range_margin:
        add_range_margin(loop, file, design.gap, -rate, job.share(0.6))
    if has_ideal_loop(problem):
        _add_majorant(problem, file, job.share(0.25))
        add_paper_figures(problem, file, peaks.found.points[: problem.sizes.outputs], designed=designed)
    elif design.cells or design.bound == "majorant":
        file.warnings.append(f"The paper's majorant is left out, as it {NO_IDEAL_LOOP}.")
    if scale is not None:
        file.figures["scale"] = Figure(scale, "informative", "the factor g on the poles")

    found, frequency = peaks.found, margins.found
    named = {
        name: peaks.gains.place(peak)
        for name, peak in (("error", ERROR), ("input", INPUT), ("effort", effort))
        if peak in loop.peaks
    }
    attained = {name: Attained(found.attained[at], found.points[at], found.upper[at]) for name, at in named.items()}
    for at, name in enumerate(("sensitivity", "unmodelled")):
        attained[name] = Attained(frequency.attained[[at]], frequency.points[[at], :-1], frequency.upper[[at]])
    return Certified(Draft(file, partial(review, problem, loop, designed)), attained)


def _decay_proof(loop: RunningLoop, time_constant: float, job: Job) -> dict[str, Json]:
    try:
        return {
            "time_constant": time_constant,
            **partition(loop.decaying(time_constant), job, "bounding the time constant").proof,
        }
    except Unstable as slow:
        slow.message = f"the time constant at {loop.box.describe(slow.point)} is above the limit; raise it or the scale"
        slow.key = "design.time_constant_max"
        raise


def _add_majorant(problem: Problem, file: GainFile, job: Job) -> None:
    design, K = problem.design, Feedback.of(problem, file.gains)
    asked = design.cells or design.bound == "majorant"
    if not asked and problem.sizes.states * (2 if K.observer else 1) + K.Ki.shape[1] > _MAJORANT_STATES:
        return
    try:
        proof = majorant_proof(problem, K, closed_loop_form(problem, K), job)
        reason = "gives no bound on the cells " + (
            "given; raise design.cells" if design.cells else "tried; set design.cells"
        )
    except (TooComplex, OverflowError):
        proof, reason = None, "would need too many vertices"
    if proof is not None:
        file.certificate["majorant"] = proof
    elif design.bound == "majorant":
        raise SpecificationError(
            f'no certificate found: the majorant {reason}, or use bound = "peak"', key="design.bound"
        )
    elif asked:
        file.warnings.append(f"The paper's majorant is left out, as it {reason}. That says nothing against the loop.")
