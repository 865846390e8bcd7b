"""`design` and `analyze` for PIν."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ...errors import InputError, SolverError, SpecificationError
from ...files.gain_file import Figure
from ...job import Job
from ...search.branch import Unproved, Unstable
from ...search.tuner import Candidate
from ..contract import Draft, given_gains
from .certify import Certified, certify
from .conditions import require_conditions
from .conflicts import Settled, settle
from .continuous import NO_IDEAL_LOOP, has_ideal_loop
from .costs import gentle_goal
from .layout import Layout
from .placing import placed_observer
from .problem import PLAIN_FEEDBACK, Problem
from .tuning import Search

_ROUNDS = 4  # of searching and proving
_SURPRISE = 1.005  # a figure that the proof finds this much above its estimate is worth another search
_LOOSE = 1.25  # a bound this far above what is attained is worth trying a gentler design for
_GENTLER = (1.15, 2.0, 5.0)  # factors of error that are given up, in turn, for a loop that is easier to prove


def analyze(problem: Problem, job: Job) -> Draft:
    gains, warnings = given_gains(problem), list[str]()
    if gains["Ki"] and not np.any(gains["Ki"]):
        raise InputError(f"is zero, which leaves the integrators adrift; {PLAIN_FEEDBACK}", key="gains.Ki")
    if "L" not in gains and problem.observer:
        require_conditions(problem, placing=False, observing=True)
        gains["L"], warnings = placed_observer(Layout(problem, observed=True))
    try:
        draft = certify(problem, gains, job).draft
    except SpecificationError:
        require_conditions(problem, placing=False, observing="L" in gains)  # if no gains could do, say that instead
        raise
    draft.file.warnings.extend(warnings)
    return draft


def design(problem: Problem, job: Job) -> Draft:
    job.begin("searching for gains")
    if problem.design.bound == "majorant" and not has_ideal_loop(problem):
        raise InputError(f'cannot be "majorant", which {NO_IDEAL_LOOP}; use "peak"', key="design.bound")
    observing = problem.observer is not None or not problem.plant.model.physical
    require_conditions(problem, placing=problem.design.placed, observing=observing)
    search = Search(problem, job.share(0.5))
    settled, certified = _searched_and_proved(search, job)
    if certified is None or certified.looseness > _LOOSE or certified.missed(settled.limits):
        settled, certified = _gentler(search, settled, certified, job)

    file = certified.draft.file
    file.warnings[:0] = [*search.warnings, *settled.warnings]
    active = ", ".join(search.active_limits(settled.candidate, settled.limits))
    file.figures["active_limits"] = Figure(active or "none", "informative", "what stops the search")
    scaled = problem.design.scale or problem.design.scale_range
    if scaled and not problem.design.placed:
        file.warnings.append("design.scale has no effect without design.poles.")
    if problem.design.pattern and not scaled:
        file.warnings.append("The poles' bandwidth is 1 rad/s; design.scale sets another.")
    if search.job.remaining <= 0 < job.remaining and not search.tuner.converged:
        file.warnings.append("The search ran out of time before it had converged; raise design.time_limit.")
    return replace(certified.draft, solver=search.solver or None)


def _certified(search: Search, settled: Settled, job: Job) -> Certified:
    candidate = settled.candidate
    sensitivity = settled.limits.get("sensitivity")
    scaling = np.exp(candidate.logs) if sensitivity else None
    return certify(
        search.problem,
        search.gains(candidate),
        job,
        designed=True,
        scale=search.scale(candidate),
        scaling=scaling,
        sensitivity_max=float(sensitivity.value) if sensitivity else None,
    )


def _surprising(certified: Certified, candidate: Candidate, name: str) -> bool:
    """Whether the proof has found a plant at which a figure is clearly worse than the search thought."""
    expected = candidate.worst.get(name, candidate.worst.get("size", np.inf))
    return bool(certified.attained[name].values.max() > np.max(expected) * _SURPRISE)


def _searched_and_proved(search: Search, job: Job) -> tuple[Settled, Certified | None]:
    """Search again while the proof finds plants, or figures, that the search did not reckon with."""
    settled, limits = settle(search, search.limits), dict(search.limits)
    proved: list[tuple[Settled, Certified]] = []
    for remaining in reversed(range(_ROUNDS)):
        try:
            certified = _certified(search, settled, job)
        except Unstable as unstable:
            if not (remaining and search.tuner.include(unstable.point[None])):
                if not proved:
                    raise
                break
        except (Unproved, SolverError):  # the proof has spent its share of the work, or of the time
            break
        else:
            proved.append((settled, certified))
            missed = certified.missed(settled.limits)
            surprising = [
                name for name in dict.fromkeys([*missed, "error"]) if _surprising(certified, settled.candidate, name)
            ]
            if not (remaining and search.job.remaining > 0):
                break
            if not any([search.tuner.include(certified.attained[name].points) for name in surprising]):  # noqa: C419
                if not missed:
                    break
                for name, excess in missed.items():
                    limits[name] = limits[name]._replace(room=limits[name].room * min(excess, 1.5) * 1.003)
        try:
            settled = settle(search, limits, [settled.candidate])
        except SpecificationError:
            if limits == search.limits:
                raise
            break
    return min(proved, key=_rank) if proved else (settled, None)


def _rank(attempt: tuple[Settled, Certified]) -> tuple[bool, float, float]:
    """A later design need not be the better one. First come the requirements, then the soft limits, then the error."""
    settled, certified = attempt
    missed = certified.missed(settled.limits)
    return any(not settled.limits[name].soft for name in missed), max(missed.values(), default=1.0), certified.size


def _gentler(search: Search, settled: Settled, certified: Certified | None, job: Job) -> tuple[Settled, Certified]:
    """Give up some error for a lower sensitivity, faster poles and smaller gains, which is where a proof is easier."""
    error = settled.candidate.worst["size"].max()
    for factor in () if search.problem.design.placed else _GENTLER:
        usable = certified is not None and not certified.missed(settled.limits)
        if job.remaining <= 0 or (certified and usable and certified.looseness < factor):
            break
        goal = gentle_goal(settled.limits, factor * error, search.loop, search.problem.design.order)
        found = search.best(goal, [*search.promising(goal)[:2], settled.candidate])
        if not found.feasible or np.array_equal(found.x, settled.candidate.x):
            continue
        warning = (
            f"The proof did not close on the best design found, whose error is about {error:.3g}. This is a gentler "
            "one. A higher design.proof_cells lets the proof work longer."
        )
        fallback = Settled(found, settled.limits, [*settled.warnings, warning])
        with suppress(SpecificationError, SolverError):
            other = _certified(search, fallback, job)
            if not other.missed(settled.limits) and not (certified and usable and certified.size <= other.size):
                return fallback, other
    return settled, certified or _certified(search, settled, job)
