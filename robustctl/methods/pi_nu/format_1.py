"""Checks a PIν gain file of format 1, whose bounds are for the continuous loop."""

from collections.abc import Mapping

import numpy as np

from ...errors import CheckError
from ...files.gain_file import GainFile
from ...files.problem_file import validate
from ...proof.affine import Affine
from ...proof.allowance import Allowance
from ...proof.claims import Bound, proving, sampled_radius
from ...proof.family import Family, autonomous
from ...proof.guarantee import DecayProof, PeakProof
from ...proof.linear import System
from .continuous import CONTINUOUS, FROM_REST, BoundedSignals, Feedback, error_dynamics, has_ideal_loop
from .model import running_loop
from .problem import Problem

CAVEAT = (
    "this format 1 file bounds the error of the continuous loop, which the sampled one can pass; run `design` or "
    "`analyze` again for a bound on the loop that runs"
)
_SAMPLED = "constant parameters in the box; sampled loop with no delay; no saturation"


def continuous_bounds(problem: Problem, file: GainFile, allowance: Allowance) -> dict[str, Bound]:
    K, certificate, loop = Feedback.of(problem, file.gains), file.certificate, running_loop(problem, file)
    with proving("error_bound"):
        if not has_ideal_loop(problem) or problem.signals.noisy:
            raise CheckError("the problem has keys that a format 1 certificate does not cover")
        bounds = _peaks(problem, K, validate(PeakProof, certificate.get("peak"), prefix="certificate.peak."), allowance)
    bounds |= sampled_radius(problem.box, lambda values: loop.closed(values).A, file, _SAMPLED, allowance)
    if "decay" in certificate:
        with proving("time_constant_bound"):
            decay = validate(DecayProof, certificate["decay"], prefix="certificate.decay.")
            _decaying(problem, K, decay.time_constant).require_stable(decay.cells, decay.grids, allowance)
            bounds["time_constant_bound"] = Bound(
                decay.time_constant, "slowest time constant", CONTINUOUS, "s", from_certificate=True
            )
    return bounds


def _decaying(problem: Problem, K: Feedback, time_constant: float) -> Family:
    """A family that is stable exactly where the loop's time constants are below the given one."""

    def model(values: Mapping[str, Affine]) -> System:
        Ac, _ = error_dynamics(problem.plant.model.enclosed(values), K.map(Affine.of))
        return autonomous(Ac + Affine.of(np.eye(Ac.shape[-1])) / time_constant)

    return Family(problem.box, model)


def _peaks(problem: Problem, K: Feedback, proof: PeakProof, allowance: Allowance) -> dict[str, Bound]:
    bounded = BoundedSignals(problem)
    batches = bounded.family(K, proof.halvings).proved_gains(proof.cells, proof.grids, allowance)
    error, effort, derivatives = bounded.parts(np.max([bounded.peaks(g).max(axis=(0, 1)) for g in batches], axis=0))
    bounds = {"error_bound": Bound(error, "peak error of each output", FROM_REST, caveat=CAVEAT)}
    if derivatives:
        bounds["error_derivative_bounds"] = Bound(derivatives, "peak of ė, ë, … of each output", FROM_REST)
    if len(effort):
        order = problem.design.order
        rate = "du/dt" if order == 1 else f"d^{order}u/dt^{order}"
        bounds["effort_bound"] = Bound(effort, f"peak of {rate} of each input", FROM_REST)
    return bounds
