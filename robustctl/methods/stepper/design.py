"""`design` and `analyze` for the stepper method."""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ...errors import SpecificationError
from ...files.gain_file import Figure
from ...job import Job
from ...proof.rounding import Array
from ...runtime.laws.stepper import Gains
from ..contract import Draft, given_gains
from .certify import Failure, completed, judged, proved_at_rest
from .problem import Problem
from .scenarios import trajectory
from .tuning import Tuner, closed_form

_CAUSES = "slow the motion, lighten the load, raise drive.voltage, or check motor.teeth (50 for 1.8° steps)"
_ATTEMPTS = 4  # at a bandwidth, each with one more run that the last one failed
_MOST_BITS = 24
_USUAL_BANDWIDTH = 20.0  # Hz, from which tuning starts if every closed form runs away


class _Start(NamedTuple):
    bandwidth: float
    gains: Gains
    simulated: dict[str, Figure]


def analyze(problem: Problem, job: Job) -> Draft:
    gains, signals, advice = (
        Gains(**given_gains(problem)),
        trajectory(problem),
        "change the gains, or run `robustctl design`",
    )
    file = proved_at_rest(problem, gains, job, advice, "gains")
    try:
        return completed(problem, file, judged(problem, gains, signals, job, "gains"), signals, job)
    except Failure as failure:
        raise SpecificationError(f"{failure.message}; {advice}", key=failure.key) from None


def design(problem: Problem, job: Job) -> Draft:
    signals = trajectory(problem)
    try:
        return _tuned(problem, signals, job) if problem.design.tune else _untuned(problem, signals, job)
    except Failure as failure:
        raise SpecificationError(
            f"{failure.message}; {_advice(problem, failure, signals, job)}", key=failure.key
        ) from None


def _closed_form(problem: Problem, signals: Array, job: Job) -> _Start:
    """At the given bandwidth, or at the best one that passes every run."""
    tuner, failure = Tuner(problem, signals), None
    for _ in range(1 if problem.design.bandwidth_hz else _ATTEMPTS):
        bandwidth = problem.design.bandwidth_hz or tuner.best_bandwidth(job)
        if bandwidth is None:
            raise Failure("the simulated motor runs away at every bandwidth", tuner.cases[0], "design")
        gains = closed_form(problem, signals, bandwidth)
        try:
            return _Start(bandwidth, gains, judged(problem, gains, signals, job, "design"))
        except Failure as error:
            failure = error
            if any(case.describe(problem) == error.case.describe(problem) for case in tuner.cases):
                break  # the search has already done its best on this run
            tuner.cases.insert(0, error.case)
    assert failure is not None
    raise failure


def _untuned(problem: Problem, signals: Array, job: Job) -> Draft:
    advice = "leave out design.bandwidth_hz to have one chosen" if problem.design.bandwidth_hz else "sample faster"
    if given := problem.design.bandwidth_hz:  # an unstable loop is named as such before it is simulated
        proved_at_rest(problem, closed_form(problem, signals, given), job, advice, "design")
    bandwidth, gains, simulated = _closed_form(problem, signals, job)
    draft = completed(problem, proved_at_rest(problem, gains, job, advice, "design"), simulated, signals, job)
    draft.file.figures["bandwidth_hz"] = Figure(bandwidth, "informative", "of the closed form")
    return draft


def _tuned(problem: Problem, signals: Array, job: Job) -> Draft:
    settings, shortened = problem.design, problem
    bandwidth = settings.bandwidth_hz or Tuner(problem, signals).best_bandwidth(job) or _USUAL_BANDWIDTH
    job.begin("tuning by simulation")
    if settings.tune_duration and problem.drive.voltage:  # the rest of the trajectory may ask for a little more
        shortened = problem.replaced(drive=problem.drive.replaced(voltage=0.97 * problem.drive.voltage))
    tuner, budget = Tuner(shortened, trajectory(problem, settings.tune_duration)), job.share(0.7)
    found = tuner.improvements(closed_form(problem, signals, bandwidth), budget)
    if shortfall := tuner.shortfall(found[-1]):
        raise SpecificationError(
            f"the best damping reached is {settings.damping_min - shortfall:.3g}; lower the limit, narrow the "
            "tolerances or sample faster",
            key="design.damping_min",
        )
    failures = []
    for gains in _finalists(problem, tuner, found, signals, job):
        try:
            simulated = judged(problem, gains, signals, job, "design")
        except Failure as failure:
            failures.append(failure)
            continue
        draft = completed(problem, proved_at_rest(problem, gains, job, _CAUSES, "design"), simulated, signals, job)
        draft.file.warnings.extend(
            ["Time ran out during tuning; the gains are the best found by then."] * (budget.remaining <= 0)
        )
        return draft
    with suppress(Failure):
        draft = _untuned(problem, signals, job)
        draft.file.warnings.append("No tuned gains passed every run, so these are the closed form's.")
        return draft
    raise failures[0]


def _finalists(problem: Problem, tuner: Tuner, found: list[Gains], signals: Array, job: Job) -> Iterator[Gains]:
    """Gains at the edge on the tuning runs may cross it on others, so earlier ones compete too."""
    finalists = [found[-back] for back in (1, 2, 4, 8) if back <= len(found) and not tuner.shortfall(found[-back])]
    if problem.design.tune_duration:
        whole, cost = Tuner(problem, signals), np.inf
        whole.cases = tuner.cases
        for candidate in list(finalists):
            job.show("simulating the whole trajectory")
            if (new := whole.cost(candidate, cost)) < cost:
                finalists, cost = [candidate, *(other for other in finalists if other is not candidate)], new
    yield from finalists


def _advice(problem: Problem, failure: Failure, signals: Array, job: Job) -> str:
    """Changes that have been tried, and work."""

    def works(changed: Problem) -> bool:
        with suppress(SpecificationError):
            return bool(_closed_form(changed, signals, job))
        return False

    if problem.design.bandwidth_hz and works(problem.replaced(design=problem.design.replaced(bandwidth_hz=None))):
        return "leave out design.bandwidth_hz to have one chosen"

    def with_bits(bits: int) -> Problem:
        return problem.replaced(drive=problem.drive.replaced(encoder_bits=bits))

    if (bits := problem.drive.encoder_bits or _MOST_BITS) < _MOST_BITS and works(with_bits(_MOST_BITS)):
        enough = next(more for more in range(bits + 1, _MOST_BITS + 1) if works(with_bits(more)))
        return f"the encoder is too coarse, and {enough} bits would do"
    return "set design.tune = true, or " * (failure.key == "design.error_max" and not problem.design.tune) + _CAUSES
