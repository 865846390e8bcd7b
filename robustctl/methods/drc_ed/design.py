"""`design` and `analyze` for DRC+ED."""

import numpy as np

from ...errors import InputError, SpecificationError
from ...files.gain_file import Figure
from ...job import Job
from ...plants.motions import profiles
from ..contract import Draft, given_gains
from . import paper
from .certify import Setting, certify
from .problem import Problem, Rates
from .tuning import COMMAND, NAMES, SENSITIVITY, UNMODELLED, Tuner

_ATTEMPTS = 3
_ACTIVE = 0.98  # of a limit, from which on it counts as reached


def _prepared(problem: Problem, job: Job) -> Setting:
    setting, motor, friction = Setting.of(problem, job), problem.motor, problem.friction
    motions = profiles(problem.motion, problem.sample_time)
    _, speed, acceleration, _ = np.max([motion.peaks() for motion in motions], axis=0)
    inertia, weakest = motor.mass.range[1] * acceleration, motor.force_constant.range[0]
    drag = (friction.coulomb + friction.viscous * speed) * (1 + friction.percent / 100)
    needed = max(max(inertia, drag) / weakest, setting.lumped.feedforward)
    if needed >= problem.drive.current_limit:
        raise SpecificationError(
            f"the motion needs {needed:.3g} A, above the limit of {problem.drive.current_limit:g} A: "
            f"up to {inertia:.3g} N to accelerate at {acceleration:.3g} m/s² and {drag:.3g} N against friction; "
            "slow it down or raise the limit",
            key="drive.current_limit",
        )
    return setting


def _fixed(setting: Setting, given: Rates, table: str) -> dict[str, float]:
    problem = setting.problem
    if given.epsilon and not setting.lumped.force:
        raise InputError("means nothing with no force to reject; give k", key=f"{table}.epsilon")
    if (eta := given.eta if problem.design.ed else None) and not setting.model.amplifier:
        raise InputError("needs a current loop that lags; leave it out", key=f"{table}.eta")
    values = (paper.rate_of(problem, setting.lumped, given), given.psi1, given.psi0, eta)
    return {name: value for name, value in zip(NAMES, values) if value is not None}


def analyze(problem: Problem, job: Job) -> Draft:
    filters = {name: value for name, value in given_gains(problem).items() if name not in Rates.model_fields}
    assert problem.gains is not None
    setting = _prepared(problem, job)
    return certify(setting, _fixed(setting, problem.gains, "gains") | filters, problem.gains, job).draft


def design(problem: Problem, job: Job) -> Draft:
    job.begin("tuning")
    setting, limit = _prepared(problem, job), problem.design.sensitivity_max
    tuner = Tuner(problem, setting.model, setting.budget, _fixed(setting, problem.design, "design"), job.share(0.5))
    tuned = tuner.best()
    for attempt in range(_ATTEMPTS):
        tuner.require_limits(tuned)
        found = certify(setting, tuner.stored(tuned), problem.design, job)
        file, last = found.draft.file, attempt == _ATTEMPTS - 1
        if "peak" in file.certificate and (last or (found.sensitivity <= limit and found.unmodelled < 1)):
            loads = tuner.loads(tuner.surveyed(tuned))[0].max(axis=0)
            active = [key for key, load in zip(tuner.keys, loads) if load > _ACTIVE]
            file.figures["active_limits"] = Figure(", ".join(active) or "none", "informative", "what stops the tuning")
            return found.draft
        # The proof has found a worse plant, or has a wider gap than was allowed for.
        tuner.watch(found.worst)
        reached = tuner.loads(tuner.surveyed(tuned))[0].max(axis=0) * tuner.limits
        for place, proved, most in (
            (SENSITIVITY, found.sensitivity, limit),
            (COMMAND, found.command, problem.drive.current_limit),
            (UNMODELLED, found.unmodelled, 1.0),
        ):
            if proved > 0.999 * most:
                tuner.limits[place] = min(tuner.limits[place], reached[place] * max(0.99 * most / proved, 0.85))
        tuned = tuner.refined(tuned)
    raise SpecificationError(
        "no certificate found within the current limit; raise it, or narrow the tolerances", key="drive.current_limit"
    )
