"""How far sampling moves the peak error at single plants. The proved bound is for the continuous loop."""

import numpy as np

from ...files.gain_file import GainFile
from ...plants.sampling import ramped, zero_order_hold
from ...proof.linear import center, closed_loop_matrix, matrices_of
from ...proof.responses import powers
from ...proof.rounding import Array
from ...runtime.laws import pi_nu as law
from .model import linear_law, sampled_controller, sampled_plant, signal_bounds
from .problem import Problem

_MAX_NUMBERS = 8_000_000


def error_responses(problem: Problem, file: GainFile, point: Array, count: int) -> Array:
    """The sampled error [output, channel, sample] after each of r⁽ᵛ⁾, d⁽ᵛ⁾ and g is one for a single sample."""
    values, Ts, (n, inputs, m) = problem.box.values(point), problem.sample_time, problem.sizes
    plant, controller = problem.plant.model.at(values), sampled_controller(file).centers()
    discrete = sampled_plant(problem, values).centers()
    F, size = closed_loop_matrix(discrete, controller), n + len(controller.A)
    g = linear_law(file)
    u, state = matrices_of(
        lambda r: law.feedback(g, [0.0] * g.states, r, [0.0] * m, [0.0] * n, [0.0] * inputs)[:2], m, exact=False
    )
    now, later = ramped(plant.A, plant.E, Ts)
    pad = np.eye(size, n)
    sensed = np.vstack([discrete.B @ controller.D[:, :m], controller.B[:, :m]]) @ plant.F
    B = np.hstack(
        [
            np.vstack([discrete.B @ u, state]),
            sensed + pad @ now + F @ pad @ later,
            pad @ center(zero_order_hold(plant.A, plant.N, Ts)[1]),
        ]
    )
    C = -plant.C @ pad.T
    direct = np.hstack([np.eye(m), -plant.F - plant.C @ later, np.zeros((m, plant.N.shape[1]))])
    states = powers([F[None, None]], B[None, None], count - 1)[0, 0]
    response = np.concatenate([direct[..., None], np.tensordot(C, states, 1)], axis=-1)
    smooth = m + plant.E.shape[1]
    for _ in range(problem.design.order):
        response[:, :smooth] = np.cumsum(response[:, :smooth], axis=-1) * Ts
    return response


def sampled_peaks(problem: Problem, file: GainFile, points: Array, time_constant: float) -> list[float] | None:
    """The peak of output j at points[j]; None if the response is too long to sum."""
    count, bounds = int(16 * time_constant / problem.sample_time) + 50, signal_bounds(problem)[0]
    if count * len(bounds) * 3 * problem.sizes.states > _MAX_NUMBERS:
        return None
    return [
        float(abs(error_responses(problem, file, point, count)[j]).sum(axis=-1) @ bounds)
        for j, point in enumerate(points)
    ]
