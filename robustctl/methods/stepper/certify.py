"""Builds the certificate for given stepper gains, and tries them in simulation."""

import math
from dataclasses import asdict

import numpy as np

from ...errors import SpecificationError
from ...files.gain_file import Figure
from ...job import Job
from ...proof.rounding import Array
from ...runtime.laws.stepper import Gains
from ...search.stability import sampled_proof
from ..contract import Draft, unproved_file
from .check import linear_box, same_at_every_angle, sampled_loop
from .figures import linear_figures, paper_figures, recoverable_error
from .model import constants
from .problem import Problem
from .trials import Trial, trial


def certify(problem: Problem, gains: Gains, signals: Array, job: Job, advice: str, key: str) -> Draft:
    file, box = unproved_file(problem, asdict(gains), constants), problem.box
    file.certificate["sampled"] = sampled_proof(linear_box(problem), sampled_loop(problem, file), job, advice, key=key)

    points = box.landmarks()
    runs: list[tuple[float, float, float, int]] = []
    for point in points:
        job.begin("simulating the corners", len(runs) / len(points))
        run = trial(problem, gains, box.values(point), signals)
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
    file.figures.update(linear_figures(problem, gains))
    file.figures["peak_error"] = Figure(peak[worst], "simulated", "on the trajectory, over the corners", "rad")
    file.figures["rms_error"] = Figure(rms.max(), "simulated", "the same, RMS", "rad")
    file.figures["peak_voltage"] = Figure(voltage.max(), "simulated", "on either phase", "V")
    file.figures["recoverable_error"] = recoverable_error(problem, gains, signals[0, 0], job)
    file.figures.update(paper_figures(problem, gains, signals))
    if not same_at_every_angle(gains):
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
