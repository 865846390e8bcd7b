"""`design` and `analyze` for the stepper method."""

import math
from dataclasses import asdict

import numpy as np

from ...errors import SpecificationError
from ...files.gain_file import Figure
from ...numerics.affine import Array
from ...numerics.job import Job
from ...runtime.laws.stepper import Gains
from ..common import Draft, gain_file, given_gains
from ..sampled import sampled_proof
from .check import linear_box, same_at_every_angle, sampled_loop
from .figures import linear_figures, paper_figures, recoverable_error
from .model import constants
from .plant import trajectory
from .problem import Problem
from .synthesis import Tuner, closed_form
from .trials import Trial, trial

_CAUSES = "slow the trajectory, raise drive.voltage, use a finer encoder, or check motor.teeth (50 for 1.8° steps)"


def analyze(problem: Problem, job: Job) -> Draft:
    g, signals = Gains(**given_gains(problem)), trajectory(problem)
    return _assess(problem, g, signals, job, "change the gains, or run `robustctl design`", "gains")


def design(problem: Problem, job: Job) -> Draft:
    settings, signals = problem.design, trajectory(problem)
    bandwidth = settings.bandwidth_hz or Tuner(problem, signals).best_bandwidth(job)
    if bandwidth is None and not settings.tune:
        raise SpecificationError(f"the simulated motor runs away at every bandwidth; {_CAUSES}", key="design")
    g = closed_form(problem, signals, bandwidth or 20.0)
    if not settings.tune:
        advice = (
            "leave out design.bandwidth_hz to have one chosen" if settings.bandwidth_hz else "set design.tune = true"
        )
        draft = _assess(problem, g, signals, job, advice, "design")
        draft.file.figures["bandwidth_hz"] = Figure(bandwidth, "informative", "of the closed form")
        return draft

    job.begin("tuning by simulation")
    shortened = problem
    if settings.tune_duration and problem.drive.voltage:  # the rest of the trajectory may ask for a little more
        shortened = problem.model_copy(
            update={"drive": problem.drive.model_copy(update={"voltage": 0.97 * problem.drive.voltage})}
        )
    tuner, budget = Tuner(shortened, trajectory(problem, settings.tune_duration)), job.share(0.7)
    found = tuner.improvements(g, budget)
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
    draft = _assess(problem, best, signals, job, _CAUSES, "design")
    draft.file.warnings.extend(warnings)
    return draft


def _assess(problem: Problem, g: Gains, signals: Array, job: Job, advice: str, key: str) -> Draft:
    file, box = gain_file(problem, asdict(g), constants), problem.box
    file.certificate["sampled"] = sampled_proof(linear_box(problem), sampled_loop(problem, file), job, advice, key=key)

    points = box.landmarks()
    runs: list[tuple[float, float, float, int]] = []
    for point in points:
        job.begin("simulating the corners", len(runs) / len(points))
        run = trial(problem, g, box.values(point), signals)
        if run.faulted:
            raise SpecificationError(f"the simulated motor runs away at {box.describe(point)}; {advice}", key=key)
        runs.append(_summary(run))
    peak, rms, voltage, saturated = np.array(runs).T
    worst = int(peak.argmax())
    if peak[worst] > (problem.design.error_max or np.inf):
        raise SpecificationError(
            f"the simulated peak error is {peak[worst]:.4g} rad ({math.degrees(peak[worst]):.3g}°) at "
            f"{box.describe(points[worst])}; {advice}",
            key="design.error_max",
        )
    file.figures.update(linear_figures(problem, g))
    file.figures["peak_error"] = Figure(peak[worst], "simulated", "on the trajectory, over the corners", "rad")
    file.figures["rms_error"] = Figure(rms.max(), "simulated", "the same, RMS", "rad")
    file.figures["peak_voltage"] = Figure(voltage.max(), "simulated", "on either phase", "V")
    file.figures["recoverable_error"] = recoverable_error(problem, g, signals[0, 0], job)
    file.figures.update(paper_figures(problem, g, signals))
    if not same_at_every_angle(g):
        file.warnings.append(
            "With gamma2, or with c3 unlike c4, the loop changes with the angle. The figures at rest hold at "
            "angle zero; elsewhere it may be unstable."
        )
    if peak[worst] > (clip := file.runtime["error_clip"]):
        file.warnings.append(f"The error passes error_clip, {clip:.3g} rad, so the controller will report OUTSIDE.")
    if abs(signals[0, 1]) > 0.01 * abs(signals[:, 1]).max():
        file.warnings.append("The trajectory does not start at rest, though the motor does.")
    if saturated.any():
        file.warnings.append(f"The voltage limit is reached in up to {saturated.max():.0f} samples of the trajectory.")
    if (least := file.figures["sampled_damping"].value) < problem.design.damping_min:
        file.warnings.append(
            f"The least damping ratio is {least:.2g}, so the motor will ring; design.tune keeps it to "
            f"{problem.design.damping_min:g}."
        )
    return Draft(file)


def _summary(run: Trial) -> tuple[float, float, float, int]:
    return run.peak, float(np.sqrt(np.mean(run.errors**2))), run.voltage, run.saturated
