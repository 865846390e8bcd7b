"""`design` and `analyze` for the stepper method."""

import numpy as np

from ...errors import SpecificationError
from ...files.gain_file import Figure
from ...job import Job
from ...runtime.laws.stepper import Gains
from ..contract import Draft, given_gains
from .certify import certify
from .problem import Problem
from .scenarios import trajectory
from .tuning import Tuner, closed_form

_CAUSES = "slow the trajectory, raise drive.voltage, use a finer encoder, or check motor.teeth (50 for 1.8° steps)"


def analyze(problem: Problem, job: Job) -> Draft:
    gains, signals = Gains(**given_gains(problem)), trajectory(problem)
    return certify(problem, gains, signals, job, "change the gains, or run `robustctl design`", "gains")


def design(problem: Problem, job: Job) -> Draft:
    settings, signals = problem.design, trajectory(problem)
    bandwidth = settings.bandwidth_hz or Tuner(problem, signals).best_bandwidth(job)
    if bandwidth is None and not settings.tune:
        raise SpecificationError(f"the simulated motor runs away at every bandwidth; {_CAUSES}", key="design")
    gains = closed_form(problem, signals, bandwidth or 20.0)
    if not settings.tune:
        advice = (
            "leave out design.bandwidth_hz to have one chosen" if settings.bandwidth_hz else "set design.tune = true"
        )
        draft = certify(problem, gains, signals, job, advice, "design")
        draft.file.figures["bandwidth_hz"] = Figure(bandwidth, "informative", "of the closed form")
        return draft

    job.begin("tuning by simulation")
    shortened = problem
    if settings.tune_duration and problem.drive.voltage:  # the rest of the trajectory may ask for a little more
        shortened = problem.model_copy(
            update={"drive": problem.drive.model_copy(update={"voltage": 0.97 * problem.drive.voltage})}
        )
    tuner, budget = Tuner(shortened, trajectory(problem, settings.tune_duration)), job.share(0.7)
    found = tuner.improvements(gains, budget)
    if shortfall := tuner.shortfall(found[-1]):
        raise SpecificationError(
            f"the best damping reached is {settings.damping_min - shortfall:.3g}; lower the limit, narrow the "
            "tolerances or sample faster",
            key="design.damping_min",
        )
    warnings = ["Time ran out during tuning; the gains are the best found by then."] * (budget.remaining <= 0)
    # Gains at the edge of the supply on the tuning run may cross it later on, so earlier ones compete too.
    whole, best, cost = Tuner(problem, signals), found[-1], np.inf
    whole.motors = tuner.motors
    for candidate in [found[-back] for back in (1, 2, 4, 8) if settings.tune_duration and back <= len(found)]:
        job.show("simulating the whole trajectory")
        if not whole.shortfall(candidate) and (new := whole.cost(candidate, cost)) < cost:
            best, cost = candidate, new
    draft = certify(problem, best, signals, job, _CAUSES, "design")
    draft.file.warnings.extend(warnings)
    return draft
