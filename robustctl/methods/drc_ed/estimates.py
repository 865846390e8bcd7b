"""DRC+ED's figures at single plants, in plain floating point, for many gains at once."""

from dataclasses import dataclass

import numpy as np

from ...proof.linear import System, growth_rate
from ...proof.rounding import Array
from ...runtime.expression import evaluate, parse
from ...runtime.laws import drc_ed as law
from .budget import Budget
from .model import COMMAND, error_loop, law_matrix
from .problem import Problem
from .stage import Stage, mode_speeds

_TIME_CONSTANTS = 8  # of the slowest mode, over which a response is summed
_LONGEST = 2**15  # samples of an impulse response
_AROUND_A_MODE = np.sinh(np.linspace(-3.5, 3.5, 29))  # frequencies, in units of its damping


@dataclass(frozen=True)
class Estimate:
    """Arrays [candidate, plant]."""

    rate: Array  # the log of the spectral radius
    error: Array
    sensitivity: Array  # the larger of the peaks at the command and at the position sensor
    noise: Array  # RMS, in the command
    command: Array
    unmodelled: Array


def _steady(system: System) -> Array:
    return system.C @ np.linalg.solve(np.eye(system.A.shape[-1]) * (1 + 1e-14) - system.A, system.B)


class Estimator:
    def __init__(self, problem: Problem, constants: law.Model, budget: Budget, points: Array, frequencies: int) -> None:
        self.problem, self.constants, self.budget, self.points = problem, constants, budget, points
        box, Ts, stage = problem.linear_box, problem.sample_time, Stage(problem)
        self.stage, self.columns = stage.over(box.enclose(points, points)).centers(), stage.columns
        values = {name: np.reshape(column, (-1, 1)) for name, column in box.columns(points).items()}
        near = [
            speed * Ts * np.exp(values[f"mode{j}_damping"] * _AROUND_A_MODE) + np.zeros((len(points), 1))
            for j, speed in enumerate(mode_speeds(problem, values), start=1)
        ]
        angles = np.hstack([np.tile(np.geomspace(1e-3, np.pi, frequencies), (len(points), 1)), *near])
        self.circle, plant = np.exp(1j * angles), self.stage.plant
        self.response = System(plant.transition, plant.drive, plant.C, np.zeros((2, 1))).response(self.circle)[..., 0]
        s = {"s": 1j * abs(np.angle(self.circle)) / Ts}
        weights = (problem.motor.unmodelled, problem.current_loop.unmodelled)
        self.weights = [abs(evaluate(parse(weight or 0.0).tree, s | values)) for weight in weights]
        self.variances = np.array([problem.drive.encoder_resolution**2 / 12, problem.drive.current_noise**2 / 3])

    def __call__(self, gains: law.Gains) -> Estimate:
        """For gains whose entries are columns [candidate, 1]."""
        matrix = law_matrix(self.constants, gains, exact=False)
        matrix = matrix.reshape(-1, 1, *matrix.shape[-2:])
        position, current = np.moveaxis(self._law_response(matrix) * self.response, -1, 0)
        inverse = 1 / abs(1 - position - current)
        sensitivity = (np.maximum(1, abs(1 - current)) * inverse).max(axis=-1)
        unmodelled = np.maximum(self.weights[0] * abs(position), self.weights[1] * abs(position + current)) * inverse

        loop = error_loop(self.stage, matrix, gains, once=self.problem.motion.csv is not None, static=_steady)
        rate = growth_rate(loop.A, True) + np.zeros(sensitivity.shape)
        peak_gains, noise = np.full((*rate.shape, *loop.D.shape[-2:]), np.inf), np.full(rate.shape, np.inf)
        A, B, C, D = (np.broadcast_to(M, rate.shape + M.shape[-2:]) for M in (loop.A, loop.B, loop.C, loop.D))
        sensors = [self.columns.position_noise, self.columns.current_noise]
        # All candidates share a length, or its steps would show in the differences between them.
        slowest = np.where(rate < -_TIME_CONSTANTS / _LONGEST, rate, -1.0).max(axis=0)
        for index in zip(*np.nonzero(rate < -_TIME_CONSTANTS / _LONGEST)):
            response = _impulse_response(A[index], B[index], C[index], int(_TIME_CONSTANTS / -slowest[index[1]]) + 20)
            energy = (response[:, COMMAND, sensors] ** 2).sum(axis=0) + D[index][COMMAND, sensors] ** 2
            peak_gains[index] = abs(response).sum(axis=0) + abs(D[index])
            noise[index] = np.sqrt(energy @ self.variances)
        error, command, _ = np.moveaxis(self.budget.peaks(peak_gains[:, :, None])[:, :, 0], -1, 0)
        return Estimate(rate, error, sensitivity, noise, command, unmodelled.max(axis=-1))

    def _law_response(self, matrix: Array) -> Array:
        """From the two sensors to the command, as a quotient of polynomials, which is quick on many frequencies."""
        responses = []
        for (each,) in matrix:
            A, B, C, D = each[:-1, :-4], each[:-1, -2:], each[-1:, :-4], each[-1, -2:]
            shifted, steps = A - np.eye(len(A)), self.circle - 1  # the poles crowd around z = 1
            below = np.poly(shifted)
            markov = [D, *((C @ np.linalg.matrix_power(shifted, k) @ B)[0] for k in range(len(A)))]
            above = [np.convolve(below, column)[: len(below)] for column in np.transpose(markov)]
            responses.append(
                np.stack([np.polyval(top, steps) for top in above], -1) / np.polyval(below, steps)[..., None]
            )
        return np.array(responses)


def _impulse_response(A: Array, B: Array, C: Array, count: int) -> Array:
    """[sample, row, column]"""
    rows, outputs = C, len(C)
    while len(rows) < count * outputs:
        rows, A = np.vstack([rows, rows[: count * outputs - len(rows)] @ A]), A @ A
    return (rows @ B).reshape(count, outputs, -1)
