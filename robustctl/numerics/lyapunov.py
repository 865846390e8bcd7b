"""Poly-quadratic Lyapunov functions for x⁺ = A(σ) x, where σ may jump anywhere in a simplex at any sample."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .affine import Affine, Array
from .enclosures import inverse
from .job import Job
from .lmi import Above, Variable, holds, solve


@dataclass(frozen=True)
class Coordinates:
    """x = T ξ. A solver works on ξ, in which a good Lyapunov function is close to the identity."""

    T: Array

    @staticmethod
    def fitting(vertices: Array, rate: float) -> "Coordinates | None":
        """From mean-square stability under random switching, without which no certificate exists.

        The scatter of the vertices is exaggerated as far as it can be, which leaves room for the worst case.
        """
        from scipy.linalg import matrix_balance

        n = vertices.shape[-1]
        vertices = vertices.reshape(-1, n, n) / rate
        _, (scales, _) = matrix_balance(abs(vertices).max(axis=0) + 1e-9, permute=False, separate=True)
        T, mean = np.diag(scales), vertices.mean(axis=0)
        found = None
        for stretch in (0.0, 1.0, 2.0, 4.0, 8.0):
            A = np.linalg.solve(T, (mean + stretch * (vertices - mean)) @ T)
            operator = np.einsum("vki,vlj->ijkl", A, A).reshape(n * n, n * n) / len(A)
            P = np.linalg.solve(np.eye(n * n) - operator, np.eye(n).ravel()).reshape(n, n)
            values, vectors = np.linalg.eigh((P + P.T) / 2)
            if not values[0] > 0:
                break
            if stretch:
                found = Coordinates(T @ vectors / np.sqrt(values))
            else:
                T = T @ vectors / values**0.25
        return found

    def matrix(self, A: Any) -> Any:
        """T⁻¹ A T; enclosed if A is."""
        if isinstance(A, Affine):
            return inverse(Affine.of(self.T)) @ A @ self.T
        return np.linalg.solve(self.T, A @ self.T)

    def inputs(self, B: Any) -> Any:
        return inverse(Affine.of(self.T)) @ B if isinstance(B, Affine) else np.linalg.solve(self.T, B)

    def outputs(self, C: Any) -> Any:
        return C @ self.T

    def original_gain(self, K: Array) -> Array:
        """The gain on x that equals the gain K on ξ."""
        return np.linalg.solve(self.T.T, K.mT).mT


def decrease(A: Any, P: Any, rate: float) -> list[Above]:
    """Pⱼ ≻ 0 and rate²·Pᵢ ≻ Aᵢᵀ Pⱼ Aᵢ for all i, j; then V = xᵀ P(σ) x falls by rate² at every sample.

    As a Schur complement the inequality is linear in σ(k) and in σ(k+1), so the vertices suffice.
    A is [plant, vertex] and P is [vertex], or a stack of one for a common P.
    """
    now, later, A = P[..., None, :, None, :, :], P[..., None, None, :, :, :], A[:, :, None]
    return [Above(P), Above(now * rate * rate - A.mT @ (later @ A))]


def decays(A: Affine, T: Array, P: Array, rate: float) -> bool:
    """Whether P, in the coordinates T, proves the rate for a stack of enclosed vertices."""
    if not np.array_equal(P, P.mT):
        return False
    vertices = Coordinates(T).matrix(A).corners()
    return holds(lambda P: decrease(vertices, P, rate), {"P": P})


def find_certificate(A: Affine, rate: float, job: Job, solver: str, *, thorough: bool) -> tuple[Array, Array] | None:
    """(T, P) for `decays`: the cheapest of the identity, a common P and, if `thorough`, one P per vertex."""
    coordinates = Coordinates.fitting(A.corners().center, rate)
    if coordinates is None:
        return None
    count, n, _ = A.shape
    if decays(A, coordinates.T, identity := np.eye(n)[None], rate):
        return coordinates.T, identity
    vertices = coordinates.matrix(A).corners().center
    if not np.isfinite(vertices).all():
        return None
    affordable = len(vertices) * count**2 * n**4 < 2e7
    for stack in (1, count) if thorough and count > 1 and affordable else (1,):
        variables = {"P": Variable((stack, n, n), symmetric=True)}
        found = solve(variables, lambda P: decrease(vertices, P, rate), job, solver=solver)
        if found and decays(A, coordinates.T, found.values["P"], rate):
            return coordinates.T, found.values["P"]
    return None
