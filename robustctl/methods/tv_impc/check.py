"""Re-derives every proved figure of a TV-IMPC gain file. Equation numbers are those of Cao and Zhang."""

from collections.abc import Callable, Mapping, Sequence
from typing import Annotated

import numpy as np
from pydantic import Field

from ...errors import CheckError
from ...files.gain_file import GainFile
from ...files.problem_file import validate
from ...files.values import NumberMatrix, Positive, Section
from ...proof.affine import Affine
from ...proof.allowance import Allowance
from ...proof.blocks import block
from ...proof.claims import Bound, Requirement, proving
from ...proof.guarantee import OF_THE_WEIGHT, FrequencyProof, stable_under
from ...proof.inequalities import Above, inequalities_hold
from ...proof.linear import System
from ...proof.lyapunov import Coordinates, decays_on_each
from ...proof.peak_gain import peak_gains
from ...proof.rounding import Array
from ...runtime.document import Json
from ...runtime.laws import tv_impc as law
from .error_bound import Ellipsoid, GainProof, SmallGain
from .model import error_system, eso_system, horizon_samples, model_constants, regulator_constants
from .problem import GainsSection, Problem
from .scheduled import ScheduledLoop

SCHEDULED = (
    "constant parameters in the box; coefficients that vary at any speed inside the polytope, as they do at "
    "every sample of the horizon; sampled loop; no saturation"
)
FROZEN = "constant parameters in the box; the sampled loop, frozen anywhere in the polytope; no saturation"
NOMINAL = "the nominal plant; no noise; d held over each sample, with |d(k+1) − d(k)| ≤ 1; after the transient"

# Seconds, fitted to timings; see `Allowance`.
_WORK_PER_SAMPLE, _WORK_PER_CELL, _WORK_PER_ENTRY = 3e-8, 6e-3, 5e-7

_MOST_CHANNELS = 100

Rate = Annotated[float, Field(gt=0, lt=1)]


class LyapunovFunction(Section):
    """A Lyapunov function, and the cells of the plant's box on which it falls. `Box` says how cells are named."""

    cells: list[str]
    T: NumberMatrix
    P: list[NumberMatrix]


class LoopProof(Section):
    rate: Rate
    vertices: list[list[float]]
    functions: list[LyapunovFunction]


class EllipsoidProof(Section):
    """See `Ellipsoid`."""

    rate: Rate
    by_steps: bool
    functions: list[LyapunovFunction]


class StabiliserProof(Section):
    rate: Rate
    gain: Positive
    T: NumberMatrix
    P: list[NumberMatrix]


def constants(problem: Problem, stored: Mapping[str, Json]) -> dict[str, Json]:
    gains = validate(GainsSection, stored, prefix="gains.")
    if gains.L:
        return regulator_constants(problem)
    return model_constants(problem, problem.plant.delay if gains.delay is None else gains.delay)


def requirements(problem: Problem, file: GainFile) -> list[Requirement]:
    return [
        Requirement("design.decay_max", problem.design.decay_max, ("decay_rate",)),
        Requirement("design.error_max", problem.design.error_max, ("error_bound",)),
        stable_under(problem.plant.unmodelled),
    ]


def check(problem: Problem, file: GainFile, allowance: Allowance) -> dict[str, Bound]:
    loop, certificate = ScheduledLoop(problem, file), file.certificate
    with proving("decay_rate"):
        proof = validate(LoopProof, certificate.get("loop"), prefix="certificate.loop.")
        if proof.vertices != loop.polytope.vertices:
            raise CheckError("the certificate's vertices are not those of the controller's polytope")
        _require_falling(loop, loop.over, proof.functions, proof.rate, allowance)
        _require_inside(loop, allowance)
    bounds = {
        "decay_rate": Bound(
            proof.rate, "rate at which the whole loop decays", SCHEDULED, "per sample", from_certificate=True
        )
    }
    if problem.signals and certificate.keys() & {"gain", "ellipsoid"}:
        with proving("error_bound"):
            meaning = "peak error that the disturbance and the noise add to the tracking error, at the samples"
            assumes = f"{SCHEDULED}; signals within [signals], which start at zero"
            bounds["error_bound"] = Bound(_error(loop, certificate, allowance), meaning, assumes)
    if "frequency" in certificate:
        with proving("sensitivity_bound"):
            bounds |= _frozen(
                loop, validate(FrequencyProof, certificate["frequency"], prefix="certificate.frequency."), allowance
            )
    if not isinstance(gains := loop.gains, law.Gains):
        return bounds
    if "stabiliser" in certificate:
        with proving("stabiliser_gain"):
            design = validate(StabiliserProof, certificate["stabiliser"], prefix="certificate.stabiliser.")
            if not dissipates(gains, loop.widened, design):
                raise CheckError("the stabiliser's inequality does not hold at every pair of vertices")
        assumes = "the nominal error system under state feedback; coefficients inside the polytope"
        bounds["stabiliser_gain"] = Bound(
            design.gain, "ℓ2 gain of the error system from an input load to the error", assumes, from_certificate=True
        )
    # The observer's error obeys an equation of its own only if its model is exactly the plant.
    if gains.L and not problem.box.ranges and gains.model.delay == problem.plant.delay:
        bounds |= eso_bounds(gains)
    return bounds


def _error(loop: ScheduledLoop, certificate: Mapping[str, Json], allowance: Allowance) -> float:
    if "gain" in certificate:
        part = validate(GainProof, certificate["gain"], prefix="certificate.gain.")
        if len(part.right) > _MOST_CHANNELS:
            raise CheckError("the certificate has too many channels")
        bound = SmallGain(loop, part)
        return max(bound.errors(gains).max() for gains in bound.family.proved_gains(part.cells, part.grids, allowance))
    proof = validate(EllipsoidProof, certificate["ellipsoid"], prefix="certificate.ellipsoid.")
    ellipsoid = Ellipsoid(loop, by_steps=proof.by_steps)
    _require_falling(loop, ellipsoid.over, proof.functions, proof.rate, allowance)
    return max(
        ellipsoid.error(batch, np.array(function.T), np.array(function.P), proof.rate)
        for function in proof.functions
        for batch in loop.in_batches(function.cells)
    )


def _frozen(loop: ScheduledLoop, proof: FrequencyProof, allowance: Allowance) -> dict[str, Bound]:
    """The Lyapunov function has shown that each frozen loop is stable."""
    sensitivity, unmodelled, _ = loop.spectrum().proved(proof.tree, allowance).tolist()
    bounds = {"sensitivity_bound": Bound(sensitivity, "peak sensitivity of the frozen loop", FROZEN)}
    if loop.problem.plant.unmodelled is not None:
        meaning = "peak of the weight times T; below 1, the unmodelled dynamics cannot make the frozen loop unstable"
        bounds["unmodelled_gain"] = Bound(unmodelled, meaning, f"{FROZEN}; {OF_THE_WEIGHT}")
    return bounds


def _require_inside(loop: ScheduledLoop, allowance: Allowance) -> None:
    problem, polytope, first, samples = loop.problem, loop.polytope, 0, horizon_samples(loop.problem)
    allowance.spend(samples * _WORK_PER_SAMPLE * (len(problem.exosystem.matrices[1]) + 1) ** 2)
    for coefficients in loop.batches(samples):
        allowance.show(first / samples)
        _, miss = polytope.locate(list(coefficients.T))
        # Half of the slack is left for the rounding of another platform's sine.
        inside = np.broadcast_to(miss <= polytope.slack / 2, len(coefficients))  # NaN counts as outside
        if not inside.all():
            time = (first + inside.argmin()) * problem.sample_time
            raise CheckError(f"the coefficients leave the polytope at t = {time:g} s")
        first += len(coefficients)


def _require_falling(
    loop: ScheduledLoop,
    over: Callable[[Sequence[str]], Affine],
    functions: list[LyapunovFunction],
    rate: float,
    allowance: Allowance,
) -> None:
    box = loop.problem.box
    box.require_cover([cell for function in functions for cell in function.cells])
    _, vertices, size, _ = over([""]).shape
    batches = [(batch, function) for function in functions for batch in loop.in_batches(function.cells)]
    pairs = vertices * sum(len(function.P) * len(function.cells) for function in functions)
    allowance.spend(len(batches) * _WORK_PER_CELL + 2 ** len(box.ranges) * pairs * size**2 * _WORK_PER_ENTRY)
    for done, (batch, function) in enumerate(batches):
        allowance.show(done / len(batches))
        if not decays_on_each(over(batch), *_matrices(function, vertices, size), rate).all():
            raise CheckError("the Lyapunov inequality does not hold at every pair of vertices")


def _matrices(proof: LyapunovFunction | StabiliserProof, vertices: int, size: int) -> tuple[Array, Array]:
    if len(proof.P) not in (1, vertices) or {(len(M), len(M[0])) for M in (proof.T, *proof.P)} != {(size, size)}:
        raise CheckError("the certificate does not have a matrix of the right size for each vertex")
    return np.array(proof.T), np.array(proof.P)


def dissipates(gains: law.Gains, vertices: Affine, proof: StabiliserProof) -> bool:
    """Whether V(k+1) + (e / gain)² < rate²·V(k) + w² along x⁺ = (F + G K) x + G w, for V = xᵀ P(σ) x."""
    F, G = error_system(gains.model, vertices)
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
