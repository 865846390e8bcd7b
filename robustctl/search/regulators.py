"""Gains for sampled plants that make good starts for a search. The sign convention is A − B K."""

import numpy as np

from ..job import Job
from ..proof.inequalities import Above
from ..proof.rounding import Array
from ..runtime.arithmetic import Numeric

_DOUBLINGS = 60  # each doubles the horizon, so this is enough for any pole that a double can tell from one


def regulator(A: Array, B: Array, Q: Array) -> Array:
    """The gain that makes Σ xᵀQx + uᵀu least.

    Riccati's equation is solved by doubling. SciPy's solver refuses the loops of a fast sampler, whose poles crowd
    around z = 1.
    """
    step, reach, cost, identity = A, B @ B.T, Q, np.eye(len(A))
    for _ in range(_DOUBLINGS):
        ahead, back = np.hsplit(np.linalg.solve(identity + reach @ cost, np.hstack([step, reach])), 2)
        added = step.T @ cost @ ahead
        step, reach, cost = step @ ahead, reach + step @ back @ step.T, cost + added
        if (abs(np.diag(added)) <= 1e-12 * abs(np.diag(cost))).all():
            break
    return np.linalg.solve(np.eye(B.shape[1]) + B.T @ cost @ B, B.T @ cost @ A)


def response_sizes(A: Array, B: Array, C: Array, speed: float) -> Array:
    """How far each row of C moves for each input at about `speed` rad per sample, clear of any pole or zero."""
    points = 1 + speed * np.array([0.3 + 0.6j, 0.4 + 0.9j, 0.6 + 1.3j])
    return abs(C @ np.linalg.solve(points[:, None, None] * np.eye(len(A)) - A, B + 0j)).mean(axis=0)


def unit_inputs(sizes: Array) -> Array:
    """Sizes for the inputs at which they all move the outputs about equally, and move them by one."""
    inputs = np.ones(sizes.shape[1])
    for _ in range(30):
        moved = sizes * inputs
        shares = (moved / np.maximum(moved.sum(axis=1, keepdims=True), 1e-300)).sum(axis=0)
        inputs = inputs / np.where(shares > 0, shares, 1.0)
    return inputs / np.linalg.norm(sizes * inputs, axis=1).max(initial=1e-300)


def polytopic_gain(A: Array, B: Array, scales: Array, speed: float, job: Job, solver: str) -> tuple[Array, str] | None:
    """One gain, and the solver that found it, under which the vertex plants share a Lyapunov function.

    The inequalities are those of the difference quotient (A − I)/speed in states divided by `scales`, which keeps them
    of order one. They also hold the poles within a hundred times that speed.
    """
    from .lmi import Variable, solve_inequalities, symmetric

    n, inputs = B.shape[-2:]
    rates, drives = (A - np.eye(n)) * scales / scales[:, None] / speed, B / scales[:, None] / speed
    units = 1 / np.maximum(abs(drives).max(axis=(0, 1)), 1e-300)
    radius = min(1 / speed, max(100.0, abs(np.linalg.eigvals(rates)).max()))

    def inequalities(Q: Numeric, Y: Numeric) -> list[Above]:
        Q, Y = Q[..., None, :, :], Y[..., None, :, :]
        moved = rates @ Q - (drives * units) @ Y
        return [Above(symmetric([[-moved - moved.mT - 0.02 * Q], [moved.mT * radius**-0.5, Q]]))]

    found = solve_inequalities(
        {"Q": Variable((n, n), symmetric=True), "Y": Variable((inputs, n))}, inequalities, job, solver=solver
    )
    if found is None:
        return None
    return units[:, None] * np.linalg.solve(found.values["Q"], found.values["Y"].T).T / scales, found.solver
