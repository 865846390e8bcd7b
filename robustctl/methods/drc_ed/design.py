"""`design` and `analyze` for DRC+ED."""

import numpy as np

from ...errors import InputError, SpecificationError
from ...files.gain_file import Figure
from ...job import Job
from ...plants.motions import profiles
from ...runtime.document import Fields
from ...runtime.laws import drc_ed as law
from ..contract import Draft, given_gains
from . import paper
from .budget import Budget
from .certify import certify
from .current_loop import require_usable
from .model import constants
from .problem import GainsSection, Problem
from .tuning import LIMITS, NAMES, Tuner


def _prepared(problem: Problem) -> tuple[law.Model, Budget]:
    require_usable(problem, problem.linear_box.survey(16))
    model = law.Model.read(Fields(constants(problem)), problem.sample_time)
    budget = Budget.of(problem, model, single_steps=problem.motion.csv is not None)
    motor, friction = problem.motor, problem.friction
    _, speed, acceleration, _ = np.max(
        [motion.peaks() for motion in profiles(problem.motion, problem.sample_time)], axis=0
    )
    inertia, weakest = motor.mass.range[1] * acceleration, motor.force_constant.range[0]
    drag = (friction.coulomb + friction.viscous * speed) * (1 + friction.percent / 100)
    needed = max(max(inertia, drag) / weakest, budget.signals.feedforward)
    if needed >= problem.drive.current_limit:
        raise SpecificationError(
            f"the motion needs {needed:.3g} A, above the limit of {problem.drive.current_limit:g} A: "
            f"up to {inertia:.3g} N to accelerate at {acceleration:.3g} m/s² and {drag:.3g} N against friction; "
            "slow it down or raise the limit",
            key="drive.current_limit",
        )
    return model, budget


def _fixed(problem: Problem, budget: Budget, given: GainsSection, table: str) -> dict[str, float]:
    if given.epsilon and not budget.force:
        raise InputError("means nothing with no force to reject; give k", key=f"{table}.epsilon")
    values = (paper.rate_of(problem, budget, given), given.psi1, given.psi0, given.eta if problem.design.ed else None)
    return {name: value for name, value in zip(NAMES, values) if value is not None}


def analyze(problem: Problem, job: Job) -> Draft:
    given = GainsSection(**given_gains(problem))
    _, budget = _prepared(problem)
    return certify(problem, _fixed(problem, budget, given, "gains"), budget, given, job)


def design(problem: Problem, job: Job) -> Draft:
    job.begin("tuning")
    model, budget = _prepared(problem)
    tuner = Tuner(problem, model, budget, _fixed(problem, budget, problem.design, "design"), job.share(0.4))
    for _ in range(3):
        values = tuner.best()
        draft = certify(problem, dict(zip(tuner.names, values.tolist())), budget, problem.design, job)
        if "peak" in draft.file.certificate:
            loads = tuner.loads(tuner.survey(values[None]))[0].max(axis=0)
            active = [key for key, load in zip(LIMITS, loads) if load > 0.98]
            draft.file.figures["active_limits"] = Figure(
                ", ".join(active) or "none", "informative", "what stops the tuning"
            )
            return draft
        tuner.limits[2] *= 0.9
    raise SpecificationError(
        "no certificate found within the current limit; raise it, or narrow the tolerances", key=LIMITS[2]
    )
