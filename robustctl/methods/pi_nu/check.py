"""Re-derives every proved figure of a PIν gain file."""

from collections.abc import Mapping
from dataclasses import replace
from math import prod
from typing import Annotated

import numpy as np
from pydantic import Field

from ...errors import CheckError
from ...files.gain_file import GainFile
from ...files.problem_file import validate
from ...files.values import Section
from ...plants.filters import bessel
from ...plants.sampling import zero_order_hold
from ...proof.affine import Affine
from ...proof.allowance import Allowance
from ...proof.claims import Bound, Cells, Requirement, proving, sampled_radius
from ...proof.family import Family, autonomous
from ...proof.ratios import TooComplex
from ...runtime.arithmetic import Numeric
from ...runtime.document import Json
from .majorant import affordable, closed_loop_form, grid_cells, majorant
from .model import BoundedSignals, Feedback, error_dynamics, observer_of, sampled_loop
from .problem import Problem

CONTINUOUS = "constant parameters in the box; continuous-time loop; no saturation"
FROM_REST = f"{CONTINUOUS}; signals within [signals]; from rest, or once the transient has gone"
SAMPLED = "constant parameters in the box; sampled loop with no delay; no saturation"


class PeakProof(Cells):
    halvings: Annotated[int, Field(ge=0, le=6)]


class MajorantProof(Section):
    structure: str = ""
    counts: list[Annotated[int, Field(ge=1)]]
    bases: list[list[list[float]]]


class DecayProof(Cells):
    time_constant: Annotated[float, Field(gt=0)]


def constants(problem: Problem, gains: Mapping[str, Json]) -> dict[str, Json]:
    """What the law needs besides the gains."""
    runtime, Ts = problem.runtime, problem.sample_time
    result: dict[str, Numeric] = {"bumpless": int(runtime.bumpless)}
    if not problem.plant.model.physical:
        result["measured"] = 0
    if runtime.input_limits:
        result["input_limits"] = runtime.input_limits
    if runtime.reference_filter:
        order = problem.design.order + 1
        companion = np.vstack([np.eye(order - 1, order, 1), -np.poly(bessel(order)).real[:0:-1]])
        result["reference_filter"] = zero_order_hold(companion * runtime.reference_filter, np.zeros((order, 0)), Ts)[
            0
        ].center
    if observer := observer_of(problem, gains.get("L")):
        A, B, C, L = observer
        transition, inputs = (M.center for M in zero_order_hold(A, np.hstack([B, L]), Ts))
        result["observer"] = {"A": transition, "B": inputs[:, : B.shape[1]], "L": inputs[:, B.shape[1] :], "C": C}
    return result


def decaying(problem: Problem, K: Feedback, time_constant: float) -> Family:
    """A family that is stable exactly where the loop's time constants are below the given one."""

    def model(values: Mapping[str, Affine]) -> Numeric:
        Ac, _ = error_dynamics(problem.plant.model.enclosed(values), K.map(Affine.of))
        return autonomous(Ac + Affine.of(np.eye(Ac.shape[-1])) / time_constant)

    return Family(problem.box, model)


def requirements(problem: Problem) -> list[Requirement]:
    design = problem.design
    return [
        Requirement("error_max", design.error_max, ("error_bound",)),
        Requirement("effort_max", design.effort_max, ("effort_bound",)),
        Requirement("time_constant_max", design.time_constant_max, ("time_constant_bound", "majorant_time_constant")),
    ]


def check(problem: Problem, file: GainFile, allowance: Allowance) -> dict[str, Bound]:
    K, certificate = Feedback.of(problem, file.gains), file.certificate
    with proving("error_bound"):
        proof = validate(PeakProof, certificate.get("peak"), prefix="certificate.peak.")
        bounds = _peaks(problem, K, proof, allowance)
    bounds |= sampled_radius(problem.box, sampled_loop(problem, file), file, SAMPLED, allowance)
    if "decay" in certificate:
        with proving("time_constant_bound"):
            decay = validate(DecayProof, certificate["decay"], prefix="certificate.decay.")
            decaying(problem, K, decay.time_constant).require_stable(decay.cells, decay.grids, allowance)
            bounds["time_constant_bound"] = Bound(
                decay.time_constant, "slowest time constant", CONTINUOUS, "s", computed=False
            )
    if "majorant" in certificate:
        with proving("majorant_error_bound"):
            bounds |= _majorant(
                problem, K, validate(MajorantProof, certificate["majorant"], prefix="certificate.majorant.")
            )
    if problem.runtime.reference_filter:
        note = "; the error and [signals] are taken against the filtered reference, which lags the one passed in"
        for name in (name for name, bound in bounds.items() if bound.assumes == FROM_REST):
            bounds[name] = replace(bounds[name], assumes=FROM_REST + note)
    return bounds


def _peaks(problem: Problem, K: Feedback, proof: PeakProof, allowance: Allowance) -> dict[str, Bound]:
    bounded = BoundedSignals(problem)
    batches = bounded.family(K, proof.halvings).proved_gains(proof.cells, proof.grids, allowance)
    error, effort, derivatives = bounded.parts(np.max([bounded.peaks(g).max(axis=(0, 1)) for g in batches], axis=0))
    bounds = {"error_bound": Bound(error, "peak error of each output", FROM_REST)}
    if derivatives:
        bounds["error_derivative_bounds"] = Bound(derivatives, "peak of ė, ë, … of each output", FROM_REST)
    if len(effort):
        order = problem.design.order
        rate = "du/dt" if order == 1 else f"d^{order}u/dt^{order}"
        bounds["effort_bound"] = Bound(effort, f"peak of {rate} of each input", FROM_REST)
    return bounds


def _majorant(problem: Problem, K: Feedback, proof: MajorantProof) -> dict[str, Bound]:
    try:
        form = closed_loop_form(problem, K)
    except (TooComplex, ZeroDivisionError, OverflowError):
        raise CheckError("the loop has no usable vertex set") from None
    size, cells = form.shape[0], prod(proof.counts)
    shapes = {(len(basis), len(row)) for basis in proof.bases for row in basis or [[]]}
    if len(proof.counts) != len(problem.box.ranges) or len(proof.bases) != cells or shapes != {(size, size)}:
        raise CheckError("the certificate does not have one basis for each cell of its grid")
    if not affordable(form, cells):
        raise CheckError("the certificate has too many cells")
    result = majorant(problem, form.vertices(*grid_cells(problem.box, proof.counts)), np.array(proof.bases))
    if not np.isfinite(result.error).all():
        raise CheckError("the majorant is not stable on every cell")
    bounds = {
        "majorant_time_constant": Bound(
            result.time_constant.max(), "slowest time constant, by the majorant", CONTINUOUS, "s"
        ),
        "majorant_error_bound": Bound(result.error.max(), "peak 2-norm of the error, by the majorant", FROM_REST),
    }
    if problem.sizes.outputs > 1:
        bounds["majorant_output_bounds"] = Bound(
            result.outputs.max(axis=0), "peak error of each output, by the majorant", FROM_REST
        )
    return bounds
