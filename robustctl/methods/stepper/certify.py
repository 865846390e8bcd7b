"""Builds the certificate for given stepper gains, and tries them in simulation."""

import math
from dataclasses import asdict

import numpy as np

from ...errors import SpecificationError
from ...files.gain_file import Figure, GainFile
from ...job import Job
from ...proof.rounding import Array
from ...runtime.laws.stepper import Gains
from ...search.stability import sampled_proof
from ..contract import Draft, unproved_file
from .check import linear_box, same_at_every_angle, sampled_loop
from .figures import linear_figures, paper_figures, recoverable_error
from .model import constants
from .problem import Problem
from .trials import Case, cases, trial

_AFFORDABLE, _MOST_CASES = 1_000_000, 40  # samples, and runs, on which the final gains are tried


class Failure(SpecificationError):
    """A run that the gains do not pass."""

    def __init__(self, what: str, case: Case, key: str) -> None:
        super().__init__(what, key=key)
        self.case = case


def judged(problem: Problem, gains: Gains, signals: Array, job: Job, key: str) -> dict[str, Figure]:
    """The figures of all runs. Raises `Failure` if any faults, or misses a requirement."""
    every, rows = cases(problem, len(signals), affordable=_AFFORDABLE, most=_MOST_CASES), []
    limit_key, limit = problem.current_limit
    for done, case in enumerate(every):
        job.begin("simulating the corners", done / len(every))
        run, where = (
            trial(problem, gains, problem.box.values(case.point), signals, case.hardware),
            case.describe(problem),
        )
        if run.faulted:
            raise Failure(f"the simulated motor runs away at {where}", case, key)
        if case.hardware.coarser != 1:
            continue
        if run.peak_current > (limit or np.inf):
            raise Failure(f"a phase's current reaches {run.peak_current:.3g} A at {where}", case, limit_key)
        if run.overload(problem) > 1:
            raise Failure(f"a phase carries {run.rms_current:.3g} A RMS at {where}", case, "motor.rated_current")
        if run.peak > (problem.design.error_max or np.inf):
            what = f"the simulated peak error is {run.peak:.4g} rad ({math.degrees(run.peak):.3g}°) at {where}"
            raise Failure(what, case, "design.error_max")
        rows.append(
            (run.peak, np.sqrt(np.mean(run.errors**2)), run.voltage, run.peak_current, run.rms_current, run.saturated)
        )
    peak, rms, voltage, peak_current, rms_current, saturated = np.max(rows, axis=0).tolist()
    return {
        "peak_error": Figure(peak, "simulated", "on the trajectory, over the corners, encoders and delays", "rad"),
        "rms_error": Figure(rms, "simulated", "the same, RMS", "rad"),
        "peak_voltage": Figure(voltage, "simulated", "on either phase", "V"),
        "peak_current": Figure(peak_current, "simulated", "in either phase", "A"),
        "rms_current": Figure(rms_current, "simulated", "the same, RMS", "A"),
        "saturated_samples": Figure(int(saturated), "simulated", "in which the voltage is at its limit, in one run"),
    }


def proved_at_rest(problem: Problem, gains: Gains, job: Job, advice: str, key: str) -> GainFile:
    file = unproved_file(problem, asdict(gains), constants)
    file.certificate["sampled"] = sampled_proof(linear_box(problem), sampled_loop(problem, file), job, advice, key=key)
    return file


def completed(problem: Problem, file: GainFile, simulated: dict[str, Figure], signals: Array, job: Job) -> Draft:
    gains = Gains(**file.gains)
    file.figures.update(linear_figures(problem, gains) | simulated)
    file.figures["recoverable_error"] = recoverable_error(problem, gains, signals[0, 0], job)
    file.figures.update(paper_figures(problem, gains, signals))
    if not same_at_every_angle(gains):
        file.warnings.append(
            "With gamma2, or with c3 unlike c4, the loop changes with the angle. The figures at rest hold at "
            "angle zero; elsewhere it may be unstable."
        )
    if simulated["peak_error"].value > (clip := file.runtime["error_clip"]):
        file.warnings.append(f"The error passes error_clip, {clip:.3g} rad, so the controller will report OUTSIDE.")
    if abs(signals[0, 1]) > 0.01 * abs(signals[:, 1]).max():
        file.warnings.append("The trajectory does not start at rest, though the motor does.")
    if saturated := simulated["saturated_samples"].value:
        file.warnings.append(f"The voltage limit is reached in up to {saturated} samples of the trajectory.")
    if (least := file.figures["sampled_damping"].value) < problem.design.damping_min:
        file.warnings.append(
            f"The least damping ratio is {least:.2g}, so the motor will ring; design.tune keeps it to "
            f"{problem.design.damping_min:g}."
        )
    return Draft(file)
