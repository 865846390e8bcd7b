"""Quick estimates of what a candidate's proof would give, at a few parameter points."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from ...plants.model import Matrices
from ...plants.sampling import zero_order_hold
from ...proof.blocks import block
from ...proof.linear import center, growth_rate
from ...proof.matrix_functions import finite_or_identity
from ...proof.responses import time_grid
from ...proof.rounding import Array
from ...search.estimates import estimated_gains
from .bases import eigenvector_bases, lyapunov_basis
from .majorant import grid_cells
from .model import BoundedSignals, Feedback, error_dynamics, error_rows, signal_bounds
from .problem import Problem
from .spaces import kp_limit

_MAX_PANELS = 4000
_PENALTY = 30.0  # cost per unit of log excess over a requirement


@dataclass(frozen=True)
class Estimate:
    """Arrays [candidate, point, …]."""

    error: Array
    effort: Array
    size: Array  # of the whole error vector
    time_constant: Array


class Costs:
    def __init__(self, problem: Problem, points: Array) -> None:
        self.problem, self.points, self.bounded = problem, points, BoundedSignals(problem)
        self.channels, self.limit = self.bounded.channels, kp_limit(problem)
        self.plant = self._plants(points)
        # Where the search sets the speed, the loop must stay stable at a longer period. That keeps the sampled
        # loop close to the continuous one that the error bound is for.
        stretch = 6.0 if not problem.design.placed else 2.0 if problem.design.scale_range else 1.0
        self.period = problem.sample_time * stretch
        self.sampled = [center(M) for M in zero_order_hold(self.plant.A, self.plant.B, self.period)]
        if problem.design.bound == "majorant":
            box = problem.box
            count = problem.design.cells or max(1, int(32 ** (1 / max(len(box.ranges), 1)) + 0.01))
            low, high = grid_cells(box, [count] * len(box.ranges))
            ends = np.array(list(product((False, True), repeat=len(box.ranges))), dtype=bool)
            self.centers = self._plants((low + high) / 2)
            self.corners = self._plants(np.where(ends[:, None], high, low).reshape(len(ends) * len(low), -1))

    def _plants(self, points: Array) -> Matrices:
        plant = self.problem.plant.model.at(self.problem.box.columns(points))
        return Matrices(*(M + np.zeros((len(points), 1, 1)) for M in plant))

    @staticmethod
    def _spread(K: Feedback) -> Feedback:
        return Feedback(K.Kp[:, None], K.Ki[:, None], K.Ks[:, None], K.observer)

    def growth_rate(self, K: Feedback) -> Array:
        """The slowest pole's real part [candidate, point]."""
        return growth_rate(error_dynamics(self.plant, self._spread(K))[0], False)

    def sampled_growth(self, K: Feedback) -> Array:
        """The same for the sampled loop, nearly enough: the controller's states take Euler steps."""
        K, (transition, inputs), n = self._spread(K), self.sampled, self.problem.sizes.states
        step = self.plant._replace(A=(transition - np.eye(n)) / self.period, B=inputs / self.period)
        if K.observer:
            A, B, C, L = K.observer
            transition, both = map(center, zero_order_hold(A, np.hstack([B, L]), self.period))
            B, L = np.hsplit(both / self.period, [B.shape[1]])
            K = Feedback(K.Kp, K.Ki, K.Ks, ((transition - np.eye(n)) / self.period, B, C, L))
        rate = error_dynamics(step, K)[0]
        return growth_rate(np.eye(rate.shape[-1]) + self.period * rate, True) / self.period

    def excess(self, K: Feedback) -> Array:
        """By what fraction each gain is over its limit [candidate, gain]."""
        parts = [abs(K.Kp) / np.maximum(self.limit, 1e-300)] if self.problem.design.kp == "cancel" else []
        parts.append(abs(block([[K.Ki, K.Ks]])) / (self.problem.design.gain_max or np.inf))
        return np.hstack([part.reshape(len(part), -1) for part in parts]) - 1

    def estimate(self, K: Feedback) -> Estimate:
        system = self.bounded.system(self.plant, self._spread(K), self.channels)
        batch = system.A.shape[:2]
        system = system.map(lambda M: np.broadcast_to(M, batch + M.shape[-2:]).reshape(np.prod(batch), *M.shape[-2:]))
        finite, A = finite_or_identity(system.A)
        poles = np.linalg.eigvals(A)
        rate = poles.real.max(axis=1)
        # An almost undamped candidate would take too long to integrate, and is no good anyway.
        stable = finite & ((-poles.real / abs(poles)).min(axis=1) > 4 / _MAX_PANELS)
        gains = np.full(system.D.shape, np.inf)
        if stable.any() and len(self.channels) and (grid := time_grid(poles[stable], decay=13.0, fineness=0.4)):
            length = sum(panels for _, panels in grid) * A[0].size
            for part in np.array_split(np.flatnonzero(stable), min(stable.sum(), 1 + stable.sum() * length // 100_000)):
                gains[part] = estimated_gains(A[part], system.B[part], system.C[part], grid) + abs(system.D[part])
        peaks = np.nan_to_num(self.bounded.peaks(gains), nan=np.inf, posinf=np.inf)
        error, effort, _ = self.bounded.parts(peaks.reshape(*batch, -1))
        time_constant = np.where(rate < 0, -1 / rate, np.inf).reshape(batch)
        return Estimate(error, effort, np.linalg.norm(error, axis=-1), time_constant)

    def majorant_rates(self, K: Feedback) -> tuple[Array, Array]:
        """The majorant's α and c·β [candidate, cell], taken at the cells' plain corners."""
        K = self._spread(K)
        A = finite_or_identity(error_dynamics(self.centers, K)[0])[1]
        Z, crowded = eigenvector_bases(A)
        if crowded.any():
            Z[crowded] = [lyapunov_basis(M) for M in A[crowded]]
        Ac, G = (M.reshape(len(Z), -1, Z.shape[1], *M.shape[-2:]) for M in error_dynamics(self.corners, K))
        W = np.linalg.inv(Z)[:, None]
        moved = finite_or_identity(W @ Ac @ Z[:, None])[1]
        alpha = np.linalg.eigvalsh((moved + moved.mT) / 2)[..., -1].max(axis=1)
        inputs = np.array(list(product(*({b, -b} for b in signal_bounds(self.problem)[0])))).T
        beta = np.linalg.norm(W @ G @ inputs, axis=-2).max(axis=(1, 3))
        return alpha, beta * np.linalg.norm(error_rows(self.problem, Z.shape[-1]) @ Z, 2, axis=(-2, -1))

    def costs(self, K: Feedback) -> Array:
        """The objective (70)–(72) on a log scale [candidate, term], with penalties for missed requirements."""
        design, found = self.problem.design, self.estimate(K)
        size, tau = found.size, found.time_constant
        if design.bound == "majorant":
            alpha, reach = self.majorant_rates(K)
            tau = np.where(alpha < 0, -1 / alpha, np.inf)
            size = tau * reach
        worst, slowest = size.max(axis=1, keepdims=True), tau.max(axis=1, keepdims=True)
        error, time = np.log(size + 1e-150), np.log(slowest)

        if design.objective == "weighted":
            misses = (worst - design.error_target) ** 2, (slowest - design.time_constant_target) ** 2
            terms = np.log(design.weights[0] * misses[0] + design.weights[1] * misses[1] + 1e-150) / 2
        elif design.objective == "time-constant":
            # The time constant leaves Kp free, so the error breaks the tie.
            terms = _towards(np.log(tau), design.time_constant_target) + 0.02 * error.max(axis=1, keepdims=True)
        else:
            terms = _towards(error, design.error_target)
            if not design.placed or not len(self.channels):
                terms = terms + 0.02 * time  # keeps modes that the error does not see away from the axis

        # Requirements bind the proved figures, which lie a little above these estimates.
        required = [
            (found.error * (1 + design.gap), design.error_max),
            (found.effort * 1.02, design.effort_max),
            (found.time_constant * 1.02, design.time_constant_max),
        ]
        missed = [np.log(value / limit + 1e-9).reshape(len(value), -1) for value, limit in required if limit]
        return np.hstack([terms, *(terms.max(axis=1, keepdims=True) + _PENALTY * miss for miss in missed)])


def _towards(logs: Array, target: float) -> Array:
    """Terms whose largest is least when the largest of `logs` meets the target."""
    if not target:
        return logs
    return np.hstack([logs - np.log(target), np.log(target) - logs.max(axis=1, keepdims=True)])
