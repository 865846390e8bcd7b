"""The same jobs as robustctl's, done with python-control and plain cvxpy."""

from itertools import product
from typing import Any

import control
import cvxpy
import numpy as np

import robustctl
from robustctl.runtime.controller import compile_step
from robustctl.runtime.law import Law, Port, Step
from robustctl.simulation.scenario import SimulatedPlant


def impulse_grid(points: int) -> float:
    """The largest peak error of Example 2's gains on a grid over its five parameters. It proves nothing."""
    ranges = [(0.95, 1.05), (0.0095, 0.0105), (4.75, 5.25), (0.475, 0.525), (0.4, 0.6)]
    worst = 0.0
    for R, L, K, M, Ka in product(*(np.linspace(*ends, points) for ends in ranges)):
        A = [[(0.61 - R) / L, (3.839 - K) / L, -16 / L, 80 / L], [K / M, -Ka / M, 0, 0], [0, 1, 0, 0], [0, 0, -1, 0]]
        B = [[2.4 / L, 0], [0, -1 / M], [0, 0], [1, 0]]
        response = control.impulse_response(control.ss(A, B, [[0, 0, 0, 1]], 0))
        worst = max(worst, np.trapezoid(abs(response.outputs[0]), response.time) @ [1.2, 2.0])
    return worst


def plain_lmis(A: Any, B: Any, C: Any, rate: float, weight: float) -> str:
    """The stabiliser's N × N inequalities on robustctl's scaled data, one cvxpy constraint each."""
    count, n, _ = A.shape
    Q = [cvxpy.Variable((n, n), symmetric=True) for _ in A]
    M, T = [cvxpy.Variable((n, n)) for _ in A], [cvxpy.Variable((1, n)) for _ in A]
    square, zeros, constraints = cvxpy.Variable(), np.zeros, []
    for i, j in product(range(count), repeat=2):
        step, output = A[i] @ M[i] + B / weight @ T[i], C @ M[i] + np.eye(2, 1, -1) @ T[i]
        matrix = cvxpy.bmat(
            [
                [(M[i] + M[i].T - Q[i]) * rate**2, zeros((n, 1)), step.T, output.T],
                [zeros((1, n)), np.eye(1), B.T, zeros((1, 2))],
                [step, B, Q[j], zeros((n, 2))],
                [output, zeros((2, 1)), zeros((2, n)), square * np.eye(2)],
            ]
        )
        constraints.append(matrix >> 1e-3 * np.eye(2 * n + 3))
    problem = cvxpy.Problem(cvxpy.Minimize(square), constraints)
    problem.solve(solver="SCS")
    return problem.status


def _compiled(function: Any, *sizes: int) -> Any:
    """A plant's function as straight-line Python, as fast as one written by hand."""
    ports = tuple(Port(name, size, "") for name, size in zip("xwu", sizes))
    outputs = len(function(*([0.0] * size for size in sizes)))
    law = Law(lambda _, *vectors: Step(function(*vectors), []), (), ports, outputs)
    return compile_step(law, law.memory())


def control_loop(file: robustctl.GainFile, plant: SimulatedPlant) -> Any:
    """A simulation's loop, from its signals to the measured output, as two connected systems."""
    block, ports = robustctl.to_control(file), file.controller().inputs
    n, width = len(plant.initial), plant.signals.shape[1]
    advance = _compiled(plant.advance, n, width, block.noutputs)
    sense = _compiled(lambda x, w: [v for port in plant.sense(x, w)[: len(ports)] for v in port], n, width)
    signals = [f"w[{i}]" for i in range(width)]
    motor = control.nlsys(
        lambda t, x, u, _: advance(x=x.tolist(), w=u[:width].tolist(), u=u[width:].tolist()),
        lambda t, x, u, _: sense(x=x.tolist(), w=u[:width].tolist()),
        inputs=signals + block.output_labels,
        outputs=block.input_labels,
        states=n,
        dt=file.sample_time,
    )
    return control.interconnect([motor, block], inplist=signals, outlist=["y[0]"], check_unused=False)
