"""`design` and `analyze` for DRC+ED."""

from dataclasses import replace

import numpy as np

from ...errors import InputError, SpecificationError
from ...files.gain_file import Figure, GainFile
from ...numerics.affine import Array
from ...numerics.branch import partition
from ...numerics.job import Job
from ...runtime.document import Fields
from ...runtime.laws import drc_ed as law
from ..common import Draft, gain_file, given_gains
from ..sampled import sampled_proof
from . import paper
from .budget import Budget
from .check import family, read, sampled_loop
from .current_loop import require_usable
from .model import ERROR, constants
from .motion import profiles
from .problem import Gains, Problem
from .tuning import LIMITS, NAMES, Estimator, Tuner

_REMEDIES = {
    "friction": "lower friction",
    "cogging": "a better map of the cogging",
    "mass": "a better known mass, or gentler acceleration",
    "force_constant": "a better known force constant",
    "disturbance": "less outside force",
    "sensors": "a finer encoder or a quieter current sensor",
    "steps": "a motion that starts and stops with no step in acceleration",
    "feedforward": "a smoother motion or a better known current loop",
}


def _prepared(problem: Problem) -> tuple[law.Model, Budget]:
    require_usable(problem, problem.linear_box.survey(16))
    model = law.Model.read(Fields(constants(problem)), problem.sample_time)
    budget = Budget.of(problem, model, single_steps=problem.motion.csv is not None)
    motor, friction = problem.motor, problem.friction
    _, speed, acceleration, _ = np.max([motion.peaks() for motion in profiles(problem)], axis=0)
    inertia, weakest = motor.mass.range[1] * acceleration, motor.force_constant.range[0]
    drag = (friction.coulomb + friction.viscous * speed) * (1 + friction.percent / 100)
    needed = max(max(inertia, drag) / weakest, budget.signals[1])
    if needed >= problem.drive.current_limit:
        raise SpecificationError(
            f"the motion needs {needed:.3g} A, above the limit of {problem.drive.current_limit:g} A: "
            f"up to {inertia:.3g} N to accelerate at {acceleration:.3g} m/s² and {drag:.3g} N against friction; "
            "slow it down or raise the limit",
            key="drive.current_limit",
        )
    return model, budget


def _fixed(problem: Problem, budget: Budget, given: Gains, table: str) -> dict[str, float]:
    if given.epsilon and not budget.force:
        raise InputError("means nothing with no force to reject; give k", key=f"{table}.epsilon")
    values = (paper.rate_of(problem, budget, given), given.psi1, given.psi0, given.eta if problem.design.ed else None)
    return {name: value for name, value in zip(NAMES, values) if value is not None}


def analyze(problem: Problem, job: Job) -> Draft:
    given = Gains(**given_gains(problem))
    _, budget = _prepared(problem)
    return _certify(problem, _fixed(problem, budget, given, "gains"), budget, given, job)


def design(problem: Problem, job: Job) -> Draft:
    job.begin("tuning")
    model, budget = _prepared(problem)
    tuner = Tuner(problem, model, budget, _fixed(problem, budget, problem.design, "design"), job.share(0.4))
    for _ in range(3):
        values = tuner.best()
        draft = _certify(problem, dict(zip(tuner.names, values.tolist())), budget, problem.design, job)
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


def _certify(problem: Problem, gains: dict[str, float], budget: Budget, given: Gains, job: Job) -> Draft:
    file, box, design = gain_file(problem, gains, constants), problem.linear_box, problem.design
    (model, g), limit = read(file), problem.drive.current_limit
    points = box.landmarks()
    found = Estimator(problem, model, budget, points, frequencies=2000)(np.array([list(gains.values())]))
    loop = family(problem, model, g, budget)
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
        file.certificate["sampled"] = sampled_proof(box, sampled_loop(problem, model, g), job, advice, key="gains")
        why = (
            f"the command may reach {command:.3g} A, above the limit of {limit:g} A"
            if np.isfinite(command)
            else "the loop is too slow or too soft against cogging and ripple"
        )
        file.warnings.append(f"No error bound is proved: {why}. Only stability is.")
        file.figures["void_error_bound"] = Figure(error, "informative", "would hold if the current had no limit", "m")

    _add_breakdown(file, budget, loop.attained(point[None])[0])
    file.figures["worst_parameters"] = Figure([box.named(point)], "checked", "the plant with the largest bound")
    file.figures["peak_sensitivity"] = Figure(
        found.sensitivity.max(), "checked", "at the command and at the position sensor"
    )
    file.figures["command_noise"] = Figure(found.noise.max(), "checked", "RMS, from both sensors", "A")
    file.figures["feedforward_limits"] = Figure(
        budget.signals[1::-1], "informative", "the feedforward, and its step per sample, that the proof allows", "A"
    )
    file.figures["force_bound"] = Figure(budget.force, "informative", "the force that feedforward may miss", "N")
    file.figures.update(paper.figures(problem, model, g, budget, given))

    def review(figures: dict[str, Figure], warnings: list[str]) -> None:
        if "current_bound" in figures and figures["current_bound"].value > limit:
            warnings.append(
                "drive.current_limit holds for the command; the amplifier's overshoot may take the current past it."
            )
        bound = figures["error_bound"].value if "error_bound" in figures else None
        if design.error_max and (bound is None or bound > design.error_max):
            causes = [name for name in _REMEDIES if f"error_from_{name}" in figures]
            cause = max(causes, key=lambda name: figures[f"error_from_{name}"].value)
            reached = (
                warnings[0] if bound is None else f"the bound reached is {bound * 1e6:.4g} µm, most of it from {cause}."
            )
            limits = figures["active_limits"].value if "active_limits" in figures else "other gains"
            raise SpecificationError(
                f"{reached} It needs {_REMEDIES[cause]}, or a change of {limits}", key="design.error_max"
            )

    return Draft(file, review)


def _add_breakdown(file: GainFile, budget: Budget, gains: Array) -> None:
    """The bound is linear in its sources, so their shares add up to it."""
    silent = replace(budget, forces={}, signals=np.zeros(4), steps=())
    sources = {name: replace(silent, forces={name: force}) for name, force in budget.forces.items()}
    sources["sensors"] = replace(silent, signals=budget.signals * [0, 0, 1, 1])
    sources["feedforward"] = replace(silent, signals=budget.signals * [1, 1, 0, 0])
    if budget.steps:
        sources["steps"] = replace(silent, steps=budget.steps)
    shares = {name: float(source.peaks(gains)[0]) for name, source in sources.items()}
    for name in sorted(shares, key=lambda name: -shares[name]):
        file.figures[f"error_from_{name}"] = Figure(shares[name], "checked", f"falls with {_REMEDIES[name]}", "m")
    file.figures["error_per_newton"] = Figure(
        float(gains[ERROR, :2].sum()), "checked", "of force, at the worst plant", "m"
    )
