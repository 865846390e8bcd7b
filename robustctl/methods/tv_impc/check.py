"""Re-derives every proved figure of a TV-IMPC gain file. Equation numbers are those of Cao and Zhang."""

from collections.abc import Mapping
from typing import Annotated

import numpy as np
from pydantic import Field

from ...errors import CheckError
from ...files.gain_file import GainFile, law_inputs
from ...files.problem_file import validate
from ...files.values import NumberMatrix, Positive, Section
from ...proof.affine import Affine
from ...proof.allowance import Allowance
from ...proof.blocks import block
from ...proof.claims import Bound, Requirement, proving
from ...proof.inequalities import Above, inequalities_hold
from ...proof.linear import System, closed_loop_matrix
from ...proof.lyapunov import Coordinates, decays
from ...proof.peak_gain import peak_gains
from ...proof.rounding import EPS, Array
from ...runtime.document import Json
from ...runtime.laws import tv_impc as law
from .model import (
    coefficient_batches,
    columns,
    controller,
    delayed_plant,
    error_system,
    eso_system,
    horizon_samples,
    model_constants,
)
from .problem import GainsSection, Problem

SCHEDULED = (
    "constant parameters in the box; coefficients that vary at any speed inside the polytope, as they do at "
    "every sample of the horizon; sampled loop; no saturation"
)
NOMINAL = "the nominal plant; |d(k+1) − d(k)| ≤ 1; once the transient has gone"

# Seconds, fitted to timings; see `Allowance`.
_WORK_PER_SAMPLE, _WORK_PER_CELL, _WORK_PER_ENTRY = 3e-8, 6e-3, 5e-7

Rate = Annotated[float, Field(gt=0, lt=1)]


class LyapunovFunction(Section):
    """A Lyapunov function, and the cells of the plant's box on which it falls. `Box` says how cells are named."""

    cells: list[str]
    T: NumberMatrix
    P: list[NumberMatrix]


class LoopProof(Section):
    rate: Rate
    vertices: NumberMatrix
    functions: list[LyapunovFunction]


class StabiliserProof(Section):
    rate: Rate
    gain: Positive
    T: NumberMatrix
    P: list[NumberMatrix]


def constants(problem: Problem, stored: Mapping[str, Json]) -> dict[str, Json]:
    delay = validate(GainsSection, stored, prefix="gains.").delay
    return model_constants(problem, problem.plant.delay if delay is None else delay)


def requirements(problem: Problem, file: GainFile) -> list[Requirement]:
    return [Requirement("design.decay_max", problem.design.decay_max, ("decay_rate",))]


def check(problem: Problem, file: GainFile, allowance: Allowance) -> dict[str, Bound]:
    gains, certificate = law.Gains.read(*law_inputs(file)), file.certificate
    with proving("decay_rate"):
        proof = validate(LoopProof, certificate.get("loop"), prefix="certificate.loop.")
        _require_decay(problem, gains, proof, allowance)
        _require_inside(problem, gains, allowance)
    bounds = {
        "decay_rate": Bound(
            proof.rate, "rate at which the whole loop decays", SCHEDULED, "per sample", from_certificate=True
        )
    }
    if "stabiliser" in certificate:
        with proving("stabiliser_gain"):
            design = validate(StabiliserProof, certificate["stabiliser"], prefix="certificate.stabiliser.")
            if not dissipates(gains, design):
                raise CheckError("the stabiliser's inequality does not hold at every pair of vertices")
        assumes = "the nominal error system under state feedback; coefficients inside the polytope"
        bounds["stabiliser_gain"] = Bound(
            design.gain, "ℓ2 gain of the error system from an input load to the error", assumes, from_certificate=True
        )
    # The observer's error obeys an equation of its own only if its model is exactly the plant.
    if gains.L and not problem.box.ranges and gains.model.delay == problem.plant.delay:
        bounds |= eso_bounds(gains)
    return bounds


def _require_inside(problem: Problem, gains: law.Gains, allowance: Allowance) -> None:
    first, samples = 0, horizon_samples(problem)
    allowance.spend(samples * _WORK_PER_SAMPLE * (gains.model.order + 1) ** 2)
    for coefficients in coefficient_batches(gains.exosystem, gains.model.degree, samples):
        allowance.show(first / samples)
        _, miss = gains.polytope.locate(list(coefficients.T))
        # Half of the slack is left for the rounding of another platform's sine.
        inside = np.broadcast_to(miss <= gains.polytope.slack / 2, len(coefficients))  # NaN counts as outside
        if not inside.all():
            time = (first + inside.argmin()) * problem.sample_time
            raise CheckError(f"the coefficients leave the polytope at t = {time:g} s")
        first += len(coefficients)


def widened(gains: law.Gains) -> Affine:
    """The vertices, as balls that take in the slack."""
    vertices = np.array(gains.polytope.vertices)
    return Affine(vertices, gains.polytope.slack * (1 + 1e-9) + 64 * EPS * abs(vertices))


def vertex_controllers(gains: law.Gains) -> System:
    vertices = widened(gains)
    coefficients = [vertices[:, i, None] for i in range(vertices.shape[1])]
    return controller(
        gains.model, [Affine.of(column) for column in columns(gains.K)], gains.H, gains.L, coefficients, exact=True
    )


def loop_vertices_at(problem: Problem, controllers: System, point: Array) -> Affine:
    """The whole loop's state matrix at each vertex, for one plant."""
    return closed_loop_matrix(delayed_plant(problem, problem.box.values(point))[0], controllers)


def loop_vertices(problem: Problem, controllers: System, cell: str) -> Affine:
    """The same, enclosed over one cell of the plant's box."""
    return closed_loop_matrix(delayed_plant(problem, problem.box.enclose(*problem.box.bounds([cell])))[0], controllers)


def _require_decay(problem: Problem, gains: law.Gains, proof: LoopProof, allowance: Allowance) -> None:
    if proof.vertices != gains.polytope.vertices:
        raise CheckError("the certificate's vertices are not those of the controller's polytope")
    cells = [(cell, function) for function in proof.functions for cell in function.cells]
    problem.box.require_cover([cell for cell, _ in cells])
    controllers = vertex_controllers(gains)
    vertices, size, _ = loop_vertices(problem, controllers, "").shape
    inequalities = 2 ** len(problem.box.ranges) * vertices * sum(len(function.P) for _, function in cells)
    allowance.spend(len(cells) * _WORK_PER_CELL + inequalities * size**2 * _WORK_PER_ENTRY)
    for done, (cell, function) in enumerate(cells):
        allowance.show(done / len(cells))
        if not decays(loop_vertices(problem, controllers, cell), *_matrices(function, vertices, size), proof.rate):
            raise CheckError("the Lyapunov inequality does not hold at every pair of vertices")


def _matrices(proof: LyapunovFunction | StabiliserProof, vertices: int, size: int) -> tuple[Array, Array]:
    if len(proof.P) not in (1, vertices) or {(len(M), len(M[0])) for M in (proof.T, *proof.P)} != {(size, size)}:
        raise CheckError("the certificate does not have a matrix of the right size for each vertex")
    return np.array(proof.T), np.array(proof.P)


def dissipates(gains: law.Gains, proof: StabiliserProof) -> bool:
    """Whether V(k+1) + (e / gain)² < rate²·V(k) + w² along x⁺ = (F + G K) x + G w, for V = xᵀ P(σ) x."""
    F, G = error_system(gains.model, widened(gains))
    T, P = _matrices(proof, len(gains.K), len(G))
    coordinates, size = Coordinates(T), len(G)
    step = block([[coordinates.matrix(F + G @ Affine.of(gains.K)[:, None]), coordinates.inputs(Affine.of(G))]])[:, None]
    error, state = Affine.of(np.append(T[0], 0.0)[None]) / proof.gain, np.eye(size, size + 1)

    def inequalities(P: Affine) -> list[Above]:
        # These act on (ξ, w), where x = T ξ. Their leading axes are this sample's vertex and the next one's.
        storage_and_supply = state.T @ (P[:, None] * proof.rate * proof.rate) @ state + np.diag(np.eye(size + 1)[-1])
        return [Above(P), Above(storage_and_supply - error.mT @ error - step.mT @ P[None] @ step)]

    return np.array_equal(P, P.mT) and inequalities_hold(inequalities, {"P": P})


def eso_bounds(gains: law.Gains) -> dict[str, Bound]:
    """The ℓ1 norms of (19). The paper's (22) takes the static gain, which is no bound."""
    A, C = eso_system(gains.model)
    identity = np.eye(len(A))
    errors = System(
        A - Affine.of(np.array(gains.L)[:, None]) @ C, identity[:, -1:], identity, np.zeros((len(A), 1)), True
    )
    *states, disturbance = peak_gains(errors.batched(1), parameters=0, halvings=5).upper.ravel()
    if not np.isfinite(disturbance):  # the observer need not be stable by itself
        return {}
    return {
        "eso_disturbance_gain": Bound(
            disturbance, "peak error of the estimate of d, if d changes by at most 1 per sample", NOMINAL
        ),
        "eso_state_gains": Bound(states, "the same for each state's estimate", NOMINAL),
    }
