"""Tunes the regulator form: an LQG design whose four weights are chosen on the frozen loop."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...job import Job
from ...plants.sampled import Sampler
from ...proof.box import thinned
from ...proof.inequalities import Above
from ...proof.linear import System, closed_loop_matrix, growth_rate
from ...proof.rounding import Array
from ...runtime.arithmetic import Numeric
from ...runtime.expression import evaluate
from ...runtime.law import split
from ...runtime.laws.regulator import Block
from ...search.lmi import Variable, solve_inequalities, symmetric
from ...search.lyapunov import fitting_coordinates
from ...search.optimise import Optimum, minimax_in_steps
from ...search.regulators import regulator, response_sizes
from ...search.structure import loses_rank
from .model import disturbance_band
from .polytope import Cloud
from .problem import Problem

_SPEEDS = 2.0 ** -np.arange(0.0, 10.0)  # of the starts, in radians per sample
# Of the four speeds, at the starts. The last leaves a stable plant nearly alone.
_RATIOS = ([1, 1, 0.1, 0.1], [1, 1, 0.01, 0.01], [1, 4, 0.03, 0.03], [0.03, 4, 0.1, 0.2])
_WORTHWHILE = 0.03  # the part of the cost that a step of the search must save
_SLOWEST, _FASTEST = 1e-6, 3.0
_FASTEST_WITH_RANGES = 1.0  # the huge gains of a faster observer defeat the enclosures
_SETTLING = 1.0  # the weight of the time constant, beside that of the disturbance's gain
_PENALTY = 10.0  # of a start, for each unit of its excess
_MOST_PLANTS = 8
_UNSTABLE = 30.0  # the excess of a loop on the edge of stability


class Tuned(NamedTuple):
    K: Array
    L: Array  # [frozen point, state]


class RegulatorTuner:
    """The variables are the logs of four speeds: of the feedback, the observer, the internal model and the load."""

    def __init__(self, problem: Problem, plant: System, blocks: Sequence[Block], cloud: Cloud, job: Job) -> None:
        self.problem, self.plant, self.blocks, self.job = problem, plant, blocks, job
        self.mean = cloud.mean
        self.poles = [np.linalg.eigvals(S) for S, _ in self._matrices(cloud.mean)]
        # An offset in the exosystem, or a zero of the plant at z = 1, leaves a load's estimate nothing to do.
        static = any(abs(poles - 1).min() < 1e-12 for poles in self.poles)
        blocked = loses_rank(np.block([[plant.A - np.eye(len(plant.A)), plant.B], [plant.C, 0.0]]))
        self.loaded = problem.design.eso and not (static or blocked)
        self.frozen = cloud.points[cloud.ends]

        points = problem.box.landmarks()
        points = thinned(points, _MOST_PLANTS + 2)
        sampled = Sampler(problem.plant.model, problem.sample_time, problem.box).at(points)
        self.plants = (
            System(sampled.transition, sampled.drive, sampled.C, np.zeros((1, 1))).batched(len(points)).centers()
        )
        self.band, tones = (
            disturbance_band(problem),
            np.concatenate([abs(np.angle(np.linalg.eigvals(self.observed(c)[0]))) for c in self.frozen]),
        )
        tones = np.unique(np.round(np.log(tones[tones > 1e-6]), 2))
        near = np.exp(tones)[:, None] * [0.8, 0.88, 0.94, 0.98, 1.02, 1.06, 1.13, 1.25]
        self.angles = np.unique(
            np.minimum(
                np.concatenate(
                    [
                        np.geomspace(self.band[0], np.pi, 110),
                        np.linspace(0.1, np.pi, 20 + 2 * len(plant.A)),
                        near.ravel(),
                    ]
                ),
                np.pi,
            )
        )
        self.circle = np.exp(1j * np.concatenate([self.band, self.angles])) * (1 + 1e-12)
        self.responses = self.plants.response(self.circle)[..., 0, 0]
        self.weights: Numeric = 0.0
        if (weight := problem.plant.weight) is not None:
            values = {name: np.reshape(column, (-1, 1)) for name, column in problem.box.columns(points).items()}
            self.weights = abs(evaluate(weight, {"s": np.log(self.circle) / problem.sample_time, **values}))

    def _matrices(self, coefficients: Array) -> list[tuple[Array, Array]]:
        parts = split(coefficients, *(block.scheduled for block in self.blocks))
        return [(np.array(S), np.array(Q)) for S, Q in map(Block.matrices, self.blocks, parts)]

    def models(self, coefficients: Array) -> list[tuple[Array, Array]]:
        return self._matrices(coefficients) + [(np.eye(1), np.ones(1))] * self.loaded

    def observed(self, coefficients: Array) -> tuple[Array, Array]:
        """The state matrix of (x, v, load) without the input, and the row that gives the input to cancel."""
        from scipy.linalg import block_diag

        S, Q = zip(*self.models(coefficients))
        F, n = block_diag(self.plant.A, *S), len(self.plant.A)
        cancel = np.concatenate([np.zeros(n), *Q])[None]
        F[:n] -= self.plant.B @ cancel
        return F, cancel

    @property
    def sensor(self) -> Array:
        return np.pad(self.plant.C, ((0, 0), (0, sum(block.size for block in self.blocks) + self.loaded)))

    def gains(self, x: Array, frozen: Array) -> Tuned:
        """With a Kalman filter for each row of coefficients."""
        (A, B, C), (feedback, observer, model, load) = (self.plant.A, self.plant.B, self.plant.C), np.exp(x)
        size, states = response_sizes(A, B, C, feedback).item(), response_sizes(A, B, np.eye(len(A)), feedback).ravel()
        damping = np.diag(1e-6 / np.where(states > 0, states, np.inf) ** 2)
        K = -regulator(A, B, C.T @ C / size**2 + damping)

        # Each internal state gets the noise at which its estimate settles at about the wanted speed.
        sensor, noises = response_sizes(A, B, C, observer).item(), []
        for (S, Q), speed in zip(self.models(self.mean), [model] * len(self.blocks) + [load]):
            z = max(np.linalg.eigvals(S), key=np.imag) * (1 + speed) + 0j
            gain, reach = (
                abs(self.plant.response(np.array([z])).item()),
                abs(np.linalg.solve(z * np.eye(len(S)) - S.T, Q)),
            )
            noises.append((1 + (sensor / gain) ** 2) / np.where(reach > 0, reach, np.inf) ** 2)
        covariance = np.diag(np.concatenate([np.zeros(len(A)), *noises]))
        covariance[: len(A), : len(A)] = B @ B.T
        filters = [regulator(self.observed(c)[0].T, self.sensor.T / sensor, covariance)[0] / sensor for c in frozen]
        return Tuned(K, np.array(filters))

    def controllers(self, tuned: Tuned, frozen: Array) -> System:
        F, cancel = map(np.array, zip(*map(self.observed, frozen)))
        rows = cancel + np.pad(tuned.K, ((0, 0), (0, F.shape[-1] - tuned.K.shape[1])))
        B = np.eye(F.shape[-1], len(self.plant.A)) @ self.plant.B
        return System(F + B @ rows - tuned.L[..., None] @ self.sensor, tuned.L[..., None], rows, np.zeros((1, 1)))

    def _judged(self, x: Array, limit: float) -> tuple[Array, Array]:
        """Costs and excesses."""
        controllers = self.controllers(self.gains(x, self.frozen), self.frozen)
        growth = growth_rate(
            closed_loop_matrix(self.plants, controllers.map(lambda M: M[..., None, :, :])), discrete=True
        ).ravel()
        L = controllers.response(self.circle)[:, None, :, 0, 0] * self.responses
        S, band = abs(1 / (1 - L)), len(self.band)
        error = np.linalg.norm(S[..., :band] * abs(self.responses[..., :band]), axis=-1).max()
        excesses = [
            np.log(S / limit).max(axis=(0, 1)),
            np.log(1.03 * self.weights * S * abs(L) + 1e-9).max(axis=(0, 1)),
        ]
        slowest = np.minimum(growth, -1e-9)
        excesses.append(np.log(-1.7 * np.log(self.problem.design.decay_max or 1 - 1e-12) / -slowest))
        unstable = 2 * _UNSTABLE * (1 + growth.max()) * (growth.max() >= 0)
        return np.log(error) - _SETTLING * np.log(-slowest), np.concatenate(excesses) + unstable

    def loads(self, x: Array) -> tuple[float, str]:
        """The peak sensitivity, infinite for an unstable loop, and the key of any other limit that is missed."""
        sensitivity, unmodelled, decay = np.split(self._judged(x, 1.0)[1], [len(self.circle), 2 * len(self.circle)])
        other = "plant.unmodelled" if unmodelled.max() > 0 else "design.decay_max" * bool(decay.max() > 0)
        return (float(np.exp(sensitivity.max())) if sensitivity.max() < _UNSTABLE else np.inf), other

    def optimum(self, limit: float, start: Array | None = None) -> Optimum:
        """From `start`, or else the best of a grid."""

        def evaluate(candidates: Array) -> tuple[Array, Array]:
            costs, excesses = zip(*(self._judged(x, limit) for x in candidates))
            return np.array(costs), np.array(excesses)

        def promise(x: Array) -> float:
            try:
                costs, excesses = self._judged(x, limit)
            except np.linalg.LinAlgError:
                return np.inf
            return float(np.nan_to_num(costs.max() + _PENALTY * max(excesses.max(), 0.0), nan=np.inf))

        fastest = _FASTEST_WITH_RANGES if self.problem.box.ranges else _FASTEST
        bounds = np.full(4, np.log(_SLOWEST)), np.full(4, np.log(fastest))

        def descend(x: Array) -> Optimum:
            return minimax_in_steps(evaluate, x, bounds, self.job, worthwhile=_WORTHWHILE, slack=2e-3)

        starts = [start] if start is not None else []
        if not starts:
            families = (
                [np.log(np.minimum(speed * np.array(ratios), fastest)) for speed in _SPEEDS] for ratios in _RATIOS
            )
            starts = sorted((min(family, key=promise) for family in families), key=promise)[:2]
        best = min(map(descend, starts), key=lambda optimum: optimum.rank)
        if best.feasible or start is not None:
            return best
        timid = np.full(4, np.log(_SPEEDS[-1]))  # a stable plant is hardly disturbed by such a loop
        return min(best, descend(timid), key=lambda optimum: optimum.rank)


def scheduled_observer(F: Array, C: Array, L: Array, job: Job, solver: str) -> tuple[Array, str] | None:
    """Gains at the vertices F that are as near to `L` as they can be, with the observer decaying however they move.

    These are the dual of the stabiliser's inequalities, with one Lyapunov matrix: rate²·P ≻ (F − L C)ᵀ P (F − L C).
    """
    errors = F - L[..., None] @ C
    if not (frozen := float(np.exp(growth_rate(errors, discrete=True).max()))) < 1:
        return None
    for share in (0.5, 0.9):
        rate = frozen + share * (1 - frozen)
        if not (coordinates := fitting_coordinates(errors, rate) or fitting_coordinates(errors.mean(axis=0), rate)):
            continue
        sensor, (count, n, _) = coordinates.outputs(C), F.shape
        unit, step = float(np.linalg.norm(sensor)), 1 - frozen
        # Written for the change over a sample, which keeps the entries of order one however slow the loop is.
        change = (coordinates.matrix(errors) / rate - np.eye(n)) / step

        def inequalities(
            P: Numeric,
            Y: Numeric,
            square: Numeric,
            change: Array = change,
            step: float = step,
            row: Array = sensor / unit,
        ) -> list[Above]:
            P, square = P[..., None, :, :], square[..., None, :, :]
            moved = P @ change - Y @ row
            return [
                Above(symmetric([[-moved - moved.mT], [moved * step**0.5, P]])),
                Above(symmetric([[square], [Y, P]])),
                Above(P, 1.0),
            ]

        variables = {"P": Variable((n, n), symmetric=True), "Y": Variable((count, n, 1)), "square": Variable((1, 1))}
        found = solve_inequalities(
            variables, inequalities, job, solver=solver, margin=1e-3,
            minimise=lambda P, square, **_: square[..., 0, 0] + 1e-2 * np.trace(P, axis1=-2, axis2=-1) / P.shape[-1],
        )  # fmt: skip
        if found:
            shift = coordinates.T @ np.linalg.solve(found.values["P"], found.values["Y"]) * step * rate / unit
            return L + shift[..., 0], found.solver
    return None
