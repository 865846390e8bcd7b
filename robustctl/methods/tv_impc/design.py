"""`design` and `analyze` for TV-IMPC: chooses between the paper's form and the regulator form."""

from ...errors import InputError, SpecificationError
from ...files.gain_file import Figure
from ...job import Job
from ...runtime.laws import regulator
from ..contract import Draft, given_gains, unproved_file
from . import paper_design, regulator_design
from .certify import completed, require_frozen_stable
from .check import constants
from .conditions import paper_objection
from .decay import NO_CERTIFICATE, loop_proof
from .model import beyond_the_paper
from .problem import Problem
from .scheduled import ScheduledLoop

_PAPER_ORDER = 4  # of the exosystem; beyond it the paper's coordinates are too ill-conditioned for a certificate
_SLIVER = 0.25  # samples of real delay; a loop that bears less fails on much real hardware


def analyze(problem: Problem, job: Job) -> Draft:
    if "L" in (stored := given_gains(problem)):
        file = unproved_file(problem, stored, constants)
        loop = ScheduledLoop(problem, file)
        assert isinstance(loop.gains, regulator.Gains)
        cloud = regulator_design.prepared(problem, job, loop.gains.blocks)[2]
        require_frozen_stable(loop, cloud)
        if not (proof := loop_proof(loop, job)):
            raise SpecificationError(NO_CERTIFICATE, key="gains")
        file.certificate["loop"] = proof
        draft = completed(loop, cloud, file, job, problem.design.solver)
    else:
        draft = paper_design.analyze(problem, job)
    if (peak := draft.file.figures["peak_sensitivity"].value) > (limit := problem.design.sensitivity_max):
        draft.file.warnings.append(f"The peak sensitivity is {peak:.3g}; `design` would keep it to {limit:g}.")
    return _labelled(problem, draft, "the gains are of that form")


def design(problem: Problem, job: Job) -> Draft:
    settings = problem.design
    own_keys = {
        "inner_loop": problem.inner_loop,
        "design.eso_poles": settings.eso_poles,
        "design.eso_bandwidth": settings.eso_bandwidth,
    }
    given = next((key for key, value in own_keys.items() if value), None)
    if settings.form == "regulator":
        if given:
            raise InputError("belongs to the paper's form, and the regulator form needs none; leave it out", key=given)
        return _labelled(problem, regulator_design.design(problem, job), "design.form says so")
    if settings.form or given:
        return _labelled(
            problem, paper_design.design(problem, job), f"{given} belongs to it" if given else "design.form says so"
        )

    # The second form is tried if the first has no design.
    objection, failures = _objection(problem), []
    for form in ("regulator", "paper") if objection else ("paper", "regulator"):
        try:
            if form == "regulator":
                return _labelled(
                    problem,
                    regulator_design.design(problem, job),
                    objection or "no design was found in the paper's form",
                )
            if objection and _unsafe(problem):
                break
            if not _bears_no_delay(problem, draft := paper_design.design(problem, job)):
                why = (
                    "no design was found in the regulator form"
                    if objection
                    else "the plant is exactly known and safe to invert"
                )
                return _labelled(problem, draft, why)
            objection = objection or "the paper's form would bear almost no real delay"
        except SpecificationError as failure:
            failures.append(failure)
    raise next((failure for failure in failures if (failure.key or "").startswith("exosystem")), failures[0])


def _objection(problem: Problem) -> str | None:
    """Why the regulator form should be tried first."""
    if unsafe := _unsafe(problem):
        return unsafe
    if problem.box.ranges or problem.plant.unmodelled is not None:
        return "the plant is uncertain, and the paper's form cancels its poles and zeros"
    if len(problem.exosystem.matrices[1]) > _PAPER_ORDER:
        return f"the exosystem's order is above {_PAPER_ORDER}"
    return None


def _unsafe(problem: Problem) -> str | None:
    """Why the paper's form should not be tried at all."""
    if beyond := beyond_the_paper(problem):
        return f"the paper's form cannot take {beyond[1]}"
    try:
        return paper_objection(problem, paper_design.paper_model(problem, problem.plant.delay)[0])
    except SpecificationError:
        return "the paper's form cannot take this plant"


def _bears_no_delay(problem: Problem, draft: Draft) -> bool:
    return not problem.plant.model.discrete and draft.file.figures["delay_margin"].value < _SLIVER * problem.sample_time


def _labelled(problem: Problem, draft: Draft, why: str) -> Draft:
    file, form = draft.file, "regulator" if "L" in draft.file.gains else "paper"
    file.figures["form"] = Figure(form, "informative", f"because {why}")
    if _bears_no_delay(problem, draft):
        advice = ' Use design.form = "regulator", without inner_loop or ESO poles.' * (form == "paper")
        file.warnings.append(
            f"A real delay of {file.figures['delay_margin'].value:.2g} s more can make this loop unstable, and most "
            f"hardware has that much.{advice}"
        )
    return draft
