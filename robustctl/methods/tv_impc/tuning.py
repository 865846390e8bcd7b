"""Tunes the stabiliser, its observer and the ESO together, on the loop frozen at the mean coefficients."""

from dataclasses import dataclass

import numpy as np

from ...job import Job
from ...proof.linear import System, center, closed_loop_matrix
from ...proof.rounding import Array
from ...runtime.laws import tv_impc as law
from ...search.optimise import Optimum, minimax
from .model import columns, controller, delayed_plant, disturbance_band, error_system, eso_system
from .problem import Problem

_STARTS = 8  # from slow poles to fast ones; the cost has local minima
_REACH = 4.0  # of the variables; tanh(4) puts a pole within 0.1 % of the allowed radius
_AROUND_A_POLE = np.array([-1.0, -0.4, 0.4, 1.0])  # where a resonance is sampled, in units of its half-width
_POLE_WEIGHT, _POLE_ROOM = 10, 2e-3  # make stability weigh like the limit on sensitivity, and keep it strict


def stable_polynomials(x: Array, radius: float) -> Array:
    """Monic polynomials with all roots inside `radius`, from reflection coefficients tanh(x)."""
    result = np.ones((len(x), 1))
    for reflection in np.tanh(x).T:
        padded = np.pad(result, ((0, 0), (0, 1)))
        result = padded + reflection[:, None] * padded[:, ::-1]
    return result * radius ** np.arange(result.shape[1])


def _variables(poles: Array) -> Array:
    """The inverse of `stable_polynomials`, for poles given as fractions of the radius."""
    polynomial, reflections = np.atleast_1d(np.poly(poles)).real, []
    while len(polynomial) > 1:
        reflections.append(polynomial[-1])
        polynomial = (polynomial - reflections[-1] * polynomial[::-1])[:-1] / (1 - reflections[-1] ** 2)
    return np.atanh(reflections[::-1])


def placement_rows(A: Array, B: Array) -> Array:
    """Ackermann's formula is linear in the wanted polynomial: K = polynomial @ rows."""
    powers = [np.linalg.matrix_power(A, i) for i in range(len(A) + 1)]
    last = np.linalg.solve(np.hstack([power @ B for power in powers[:-1]]).T, np.eye(len(A))[-1])
    return np.array([last @ power for power in reversed(powers)])


@dataclass(frozen=True)
class Tuned:
    """A batch of candidates; L is (L1, L2)."""

    K: Array
    polynomial: Array  # of the error system's closed loop
    H: Array
    L: Array


class Tuner:
    """Minimises the RMS gain from a low-frequency disturbance to the error, under a limit on sensitivity."""

    def __init__(self, problem: Problem, model: law.Model, coefficients: Array, radius: float, job: Job) -> None:
        self.problem, self.model, self.coefficients, self.radius, self.job = (problem, model, coefficients, radius, job)
        design, box, n = problem.design, problem.box, problem.plant.model.sizes.states
        self.state_rows = -placement_rows(*error_system(model, coefficients))
        self.eso_rows = placement_rows(*(M.T for M in eso_system(model))) if design.eso else np.zeros((1, 0))
        self.eso_poles: Array | None = None
        if design.eso and design.eso_poles:
            self.eso_poles = np.array([complex(pole) for pole in design.eso_poles])
        elif design.eso and design.eso_bandwidth:
            self.eso_poles = np.full(n + 1, np.exp(-design.eso_bandwidth * problem.sample_time))
        self.sizes = [model.size, model.size - 1, n + 1 if design.eso and self.eso_poles is None else 0]

        points = box.landmarks()
        plant, entry = delayed_plant(problem, box.enclose(points, points))
        self.plant = plant.batched(len(points)).centers()
        self.disturbed = System(self.plant.A, center(entry), self.plant.C, self.plant.D)
        self.band = disturbance_band(problem)
        near_nyquist = np.pi - np.geomspace(3e-3, 0.3, 8)
        self.angles = np.concatenate([np.geomspace(0.01, 0.5, 16), np.linspace(0.55, np.pi, 36), near_nyquist])

    def gains(self, x: Array) -> Tuned:
        state, observer, eso = (
            stable_polynomials(part, self.radius) for part in np.split(x, np.cumsum(self.sizes[:2]), axis=1)
        )
        if self.eso_poles is not None:
            eso = np.tile(np.poly(self.eso_poles).real, (len(x), 1))
        return Tuned(state @ self.state_rows, state, observer[:, 1:], eso @ self.eso_rows)

    def controllers(self, x: Array) -> System:
        gains = self.gains(x)
        system = controller(
            self.model, columns(gains.K), columns(gains.H), columns(gains.L), self.coefficients.tolist(), exact=False
        )
        return system.map(lambda M: M[..., None, :, :])

    def optimum(self, limit: float, start: Array | None = None) -> Optimum:
        """From `start`, or else the best of several seeded starts."""
        points = np.exp(1j * np.concatenate([self.band, self.angles])) * (1 + 1e-12)
        plant = self.plant.response(points)
        disturbance = self.disturbed.response(points[: len(self.band)])[..., 0, 0]

        def evaluate(x: Array) -> tuple[Array, Array]:
            controllers = self.controllers(x)
            poles: Array = np.linalg.eigvals(closed_loop_matrix(self.plant, controllers))
            # Any fixed grid would let the optimiser hide a sharp resonance between two of its points.
            poles = np.take_along_axis(poles, abs(np.angle(poles)).argsort(), -1)[..., None]
            near = abs(np.angle(poles)) + np.minimum(abs(1 - abs(poles)), 0.1) * _AROUND_A_POLE
            near = np.exp(1j * near.reshape(*poles.shape[:2], -1)) * (1 + 1e-12)
            loop = [controllers.response(points) * plant, controllers.response(near) * self.plant.response(near)]
            sensitivity = 1 / abs(1 - np.concatenate(loop, axis=2)[..., 0, 0])
            error = np.linalg.norm(sensitivity[..., : len(self.band)] * abs(disturbance), axis=-1)
            limits = [np.log(sensitivity / limit), _POLE_WEIGHT * np.log(abs(poles).max(axis=2)) + _POLE_ROOM]
            return np.log(error), np.hstack([part.reshape(len(x), -1) for part in limits])

        bounds = np.full(sum(self.sizes), -_REACH), np.full(sum(self.sizes), _REACH)
        results = []
        for i, x in enumerate(self._starts() if start is None else [start]):
            self.job.show("tuning", i / _STARTS)
            results.append(minimax(evaluate, x, bounds, self.job, iterations=120, tolerance=3e-4, slack=1e-3))
        best = min(results, key=lambda result: result.rank)
        if not best.feasible:  # find out how low the peak can go, and start again from there
            nothing = np.zeros((len(best.x) + 1, 0))
            lowest = minimax(
                lambda x: (evaluate(x)[1], nothing[: len(x)]), best.x, bounds, self.job, iterations=200, enough=-0.01
            )
            best = min(best, minimax(evaluate, lowest.x, bounds, self.job, slack=1e-3), key=lambda result: result.rank)
        return best

    def _starts(self) -> list[Array]:
        """Poles near the plant's own ask for little gain, and so for little sensitivity."""
        rng = np.random.default_rng(self.problem.design.seed)
        own: Array = np.linalg.eigvals(np.array(self.model.plant.A))
        starts = []
        for speed in np.linspace(0.93, 0.3, _STARTS):
            state, observer = (speed * rng.uniform(0.6, 1.0, size) for size in self.sizes[:2])
            state[(self.model.order + 1) // 2 + 1 :] *= rng.uniform()
            observer[self.model.order // 2 :] *= rng.uniform()
            eso = np.append(own / np.maximum(abs(own), 1.0) * 0.97 * speed**0.5, speed**0.5)[: self.sizes[2]]
            starts.append(np.concatenate([_variables(poles) for poles in (state, observer, eso)]))
        return starts
