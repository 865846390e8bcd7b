"""Finds the certificate that gives the lower `error_bound`: that of `SmallGain`, or that of `Ellipsoid`."""

from contextlib import suppress
from functools import partial

import numpy as np

from ...errors import SolverError
from ...files.gain_file import GainFile
from ...files.writing import json_ready
from ...job import Job
from ...proof.affine import Affine
from ...proof.blocks import block
from ...proof.inequalities import Above
from ...proof.rounding import Array
from ...runtime.arithmetic import Numeric
from ...runtime.document import Json
from ...search.branch import Unproved, partition
from ...search.lmi import Variable, solve_inequalities
from ...search.lyapunov import fitting_coordinates
from .decay import Covering, Function, frozen_radius
from .error_bound import Ellipsoid, GainProof, SmallGain
from .scheduled import ScheduledLoop

NO_BOUND = "no error_bound is proved: the exosystem's frequencies, or the plant's parameters, vary too widely"
_GAP, _WORK = 0.1, 2.0  # of the small gain's cells; the work is in units of an `Allowance`
_TIGHT = 2.5  # an ellipsoid seldom comes nearer than this to the error of a loop that does not vary
_VARYING_AXES = 3  # of the polytope, along which the law's variation is followed; the rest is bounded entry by entry
_NEGLIGIBLE = 1e-5  # a channel around which the loop's gain is this small
# How far an ellipsoid's rate lies from the frozen one towards 1: as it is solved for, and as it is checked.
_SHARES = ((0.6, 0.75), (0.85, 0.96))
_SOLVES = 6
# The room that an ellipsoid leaves: for rounding, in the signals' weights, and for the remainders of its cells.
_MARGIN, _SPARE, _REMAINDER = 1e-3, 1.05, 0.1


def add_error_proof(loop: ScheduledLoop, file: GainFile, job: Job) -> None:
    parts = json_ready(_channels(loop))
    bound = SmallGain(loop, GainProof(cells=[], grids=[], **parts))
    gains = bound.family.attained(bound.family.box.landmarks())
    by_size, by_steps = (float(bound.peaks(gains, by_steps=way)[:, 0].max()) for way in (False, True))
    estimate, error = bound.errors(gains[:, None]).max(), np.inf
    if not estimate <= _TIGHT * min(by_size, by_steps):
        with suppress(SolverError):
            error, proof = _ellipsoid(Ellipsoid(loop, by_steps=by_steps < by_size), job.share(0.6))
            file.certificate.update({"ellipsoid": proof} if np.isfinite(error) else {})
    if estimate < error:
        with suppress(Unproved):
            found = partition(
                bound.family,
                job,
                "bounding the error",
                bound.errors,
                lambda attained, _: attained * (1 + _GAP),
                work=_WORK,
            )
            if found.upper[0] < error:
                file.certificate.pop("ellipsoid", None)
                file.certificate["gain"] = parts | found.proof
    if not file.certificate.keys() & {"gain", "ellipsoid"}:
        file.warnings.append(f"The loop is stable, but {NO_BOUND}.")


def _ellipsoid(ellipsoid: Ellipsoid, job: Job) -> tuple[float, Json]:
    loop, row = ellipsoid.scheduled, ellipsoid.parts([""])[1].center[0]
    frozen = frozen_radius(loop)
    for shares in _SHARES:
        solved, rate = (frozen + share * (1 - frozen) for share in shares)
        find = partial(_least_ellipsoid, row=row, rate=solved, job=job, solver=loop.problem.design.solver)
        if functions := Covering(loop, ellipsoid.over, find, rate, job).functions(_SOLVES):
            error = max(
                ellipsoid.error(batch, function["T"], function["P"], rate)
                for function in functions
                for batch in loop.in_batches(function["cells"])
            )
            return error, {"rate": rate, "by_steps": ellipsoid.by_steps, "functions": functions}
    return np.inf, None


def _least_ellipsoid(extended: Affine, row: Array, rate: float, job: Job, solver: str) -> Function | None:
    """The one that reaches least far along the error's `row`."""
    from scipy.linalg import block_diag

    vertices, n = extended.corners().center.reshape(-1, *extended.shape[1:]), row.shape[-1]
    if not (coordinates := fitting_coordinates(vertices[:, :n, :n], rate)):
        return None
    A, B, row = coordinates.matrix(vertices[:, :n, :n]), coordinates.inputs(vertices[:, :n, n:]), row @ coordinates.T
    # Each signal, and the change over a sample, is scaled so that the entries are of order one.
    room, sizes = 1 - rate**2, np.maximum(np.linalg.norm(B, axis=1).max(axis=0), 1e-100)
    sizes = np.sqrt(sizes * sizes.sum())
    step, count = block([[A, B / sizes * room]]), len(sizes)
    remainder = max(
        _REMAINDER * room, 2 * np.linalg.norm(coordinates.matrix(extended[:, :n, :n]).radius.max(axis=0), 2)
    )
    state, signals = np.eye(n, n + count), np.eye(count, n + count, n)

    def inequalities(P: Numeric, weights: Numeric) -> list[Above]:
        spare = np.eye(n) * (np.ones((1, n)) @ (P * np.eye(n)) @ np.ones((n, 1))) * (remainder / n)
        supply = state.T @ (P * rate**2 - spare) @ state + signals.T @ (signals * weights) * room
        falling = supply[..., None, :, :] - step.mT @ P[..., None, :, :] @ step
        return [Above(falling * (1 / room)), Above(P - row.T @ row / (row @ row.T))]

    found = solve_inequalities(
        {"P": Variable((n, n), symmetric=True), "weights": Variable((count, 1))},
        inequalities,
        job,
        solver=solver,
        minimise=lambda weights, **_: weights[..., 0] @ sizes**2 / (sizes @ sizes),
        margin=_MARGIN,
        second_opinion=False,
    )
    if not found:
        return None
    weights = found.values["weights"][:, 0] * sizes**2 * _SPARE / (rate**2 * room)
    weights += weights.mean() * (_SPARE - 1)  # a column that vanishes at the center still has a remainder
    return block_diag(coordinates.T, np.eye(count)), block_diag(found.values["P"], np.diag(weights))[None]


def _channels(loop: ScheduledLoop) -> dict[str, Array]:
    """The law's variation as a sum of terms of rank one, chosen with its signals weighed by what they do."""
    laws, box = loop.laws.center, loop.problem.box
    center, (vertices, height, width) = laws.mean(axis=0), laws.shape
    plain = GainProof(cells=[], grids=[], center=center.tolist(), left=[[]] * height, right=[], shares=[[]] * vertices)
    gains = SmallGain(loop, plain).family.attained(box.nominal[None])[0, 1:, :height]
    # Scales that even out the gains from each of the law's results to each of its arguments.
    results, arguments = np.ones(height), np.ones(width)
    for _ in range(20):
        arguments = np.maximum((gains / results).max(axis=1), 1e-300)
        results = np.maximum((gains / arguments[:, None]).max(axis=0), 1e-300)
    weights = results[:, None] * arguments * gains.any(axis=1)
    axes = np.linalg.svd(((laws - center) * weights).reshape(vertices, -1), full_matrices=False)[0].T[:_VARYING_AXES]
    channels = []
    for axis in axes:
        U, sizes, V = np.linalg.svd(np.tensordot(axis, laws - center, 1) * weights, full_matrices=False)
        for size, left, right in zip(sizes, U.T, V):
            if size > _NEGLIGIBLE:
                channels.append((size * left / results, right / arguments * gains.any(axis=1), axis))
    left, right, shares = (
        np.array([each[i] for each in channels]).reshape(len(channels), count)
        for i, count in enumerate((height, width, vertices))
    )
    return {"center": center, "left": left.T, "right": right, "shares": shares.T}
