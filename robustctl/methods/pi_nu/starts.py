"""Designs for the search to start from, at any speed. A speed is in radians per sample.

All weights come from the plant's own response at that speed, so no start depends on the units of states or inputs.
"""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from ...errors import SpecificationError
from ...job import Job
from ...plants.filters import bessel
from ...proof.blocks import block
from ...proof.loop import SampledPlant
from ...proof.rounding import Array
from ...search.placement import place
from ...search.regulators import polytopic_gain, regulator, response_sizes, unit_inputs
from .layout import Layout

# Weights on the outputs and on all states, beside a weight of one on the last integrators. A weight on the states
# damps modes that the outputs hardly show.
_WEIGHTS = ((0.3, 1e-8), (10.0, 1e-8), (1.0, 0.03))
_OBSERVERS = ((3.0, 1e-6), (10.0, 1e-6), (1.0, 0.03))  # how much faster than the loop, and noise on all states
_MOST_PLACED = 8  # states; beyond that a pattern of poles asks for absurd gains
_MOST_VERTICES, _MOST_IN_LMIS = 32, 16  # plants and states, for a solve of a few seconds


def _with_integrators(layout: Layout, plant: SampledPlant, size: int) -> tuple[Array, Array, Array]:
    """A, B and C of the plant's first `size` states and the integrators. Inputs that wait elsewhere act at once."""
    A, B, C, z = plant.transition, plant.drive, plant.C, layout.integrators
    waiting = np.linalg.solve(np.eye(A.shape[-1] - size) - A[..., size:, size:], B[..., size:, :])
    B, D = B[..., :size, :] + A[..., :size, size:] @ waiting, C[..., size:] @ waiting
    C = C[..., :size]
    A = block([[A[..., :size, :size], np.zeros((size, z))], [-layout.feed @ C, layout.chain]])
    return A, block([[B], [-layout.feed @ D]]), block([[C, np.zeros((layout.m, z))]])


def regulators(layout: Layout, speed: float, rng: np.random.Generator) -> Iterator[Array]:
    """State feedbacks, as K: LQ regulators, and a Bessel pattern of poles."""
    A, B, C = _with_integrators(layout, layout.model, layout.estimated)
    size, m = len(A), layout.m
    tracked = np.eye(m, size, size - m) if layout.integrators else C
    B = B * (inputs := unit_inputs(response_sizes(A, B, tracked, speed)))

    def weight(rows: Array) -> Array:
        sizes = np.linalg.norm(response_sizes(A, B, rows, speed), axis=1)
        scaled = rows / np.where(sizes > 0, sizes, np.inf)[:, None]
        return scaled.T @ scaled

    gains, (main, outputs, states) = [], map(weight, (tracked, C, np.eye(size)))
    for on_outputs, on_states in _WEIGHTS:
        with suppress(np.linalg.LinAlgError):
            jitter = np.exp(rng.uniform(-0.3, 0.3))  # so that another seed tries other starts
            gains.append(regulator(A, B, jitter * (main + on_outputs * outputs + on_states * states)))
    if size <= _MOST_PLACED and layout.inputs == 1:
        with suppress(SpecificationError, ArithmeticError):
            gains.append(place(A - np.eye(size), B, np.expm1(speed * bessel(size))))
    for gain in gains:
        yield _with_feedforward(layout, inputs[:, None] * gain)


def _with_feedforward(layout: Layout, gain: Array) -> Array:
    """With Theorem 6's Kp or, where integrators will make up the rest, with half of it."""
    Kp, limit = layout.parts(layout.from_state_feedback(gain, None))[0], layout.limits()[:, : layout.m]
    return layout.from_state_feedback(gain, np.clip(Kp * (0.5 if layout.integrators else 1.0), -limit, limit))


def kalman_filters(layout: Layout, speed: float) -> Iterator[Array]:
    """Observers, as L. Their noise enters with the input, which recovers the margins of the state feedback."""
    n = layout.n
    A, B, C = _with_integrators(layout, layout.model, n)
    A, B, C = A[:n, :n], B[:n], C[:, :n]
    for faster, on_states in _OBSERVERS:
        own = min(faster * speed, 2.0)
        noise = B * unit_inputs(response_sizes(A, B, C, own))
        outputs, states = (np.linalg.norm(response_sizes(A, noise, rows, own), axis=1) for rows in (C, np.eye(n)))
        outputs = np.where(outputs > 0, outputs, 1.0)
        with suppress(np.linalg.LinAlgError):
            gain = regulator(A.T, C.T / outputs, noise @ noise.T + on_states * np.diag((own * states) ** 2))
            yield np.linalg.solve(layout.correction, gain.T / outputs)


def polytopic(layout: Layout, vertices: SampledPlant, speed: float, job: Job) -> tuple[Array, str] | None:
    """A state feedback that holds all the `vertices` at once, and the solver that found it."""
    A, B, _ = _with_integrators(layout, vertices, layout.n)
    nominal, drive, C = _with_integrators(layout, layout.model, layout.n)
    if len(nominal) > _MOST_IN_LMIS:
        return None
    A, B = (
        np.broadcast_to(M, (max(A.size // nominal.size, B.size // drive.size), *M.shape[-2:]))[:_MOST_VERTICES]
        for M in (A, B)
    )
    inputs = unit_inputs(response_sizes(nominal, drive, C, speed))
    scales = np.linalg.norm(response_sizes(nominal, drive * inputs, np.eye(len(nominal)), speed), axis=1)
    found = polytopic_gain(A, B, np.where(scales > 0, scales, 1.0), speed, job, layout.problem.design.solver)
    return found and (_with_feedforward(layout, found[0]), found[1])
