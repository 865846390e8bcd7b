"""Poly-quadratic Lyapunov functions for x⁺ = A(σ) x, where σ may jump anywhere in a simplex at any sample."""

from dataclasses import dataclass

import numpy as np

from ..runtime.arithmetic import Numeric
from .affine import Affine
from .inequalities import Above
from .matrix_functions import inverse, positive_definite
from .rounding import Array


@dataclass(frozen=True)
class Coordinates:
    """x = T ξ. A solver works on ξ, in which a good Lyapunov function is close to the identity."""

    T: Array

    def matrix(self, A: Numeric) -> Numeric:
        """T⁻¹ A T; enclosed if A is."""
        if isinstance(A, Affine):
            return inverse(Affine.of(self.T)) @ A @ self.T
        return np.linalg.solve(self.T, A @ self.T)

    def inputs(self, B: Numeric) -> Numeric:
        return inverse(Affine.of(self.T)) @ B if isinstance(B, Affine) else np.linalg.solve(self.T, B)

    def outputs(self, C: Numeric) -> Numeric:
        return C @ self.T

    def original_gain(self, K: Array) -> Array:
        """The gain on x that equals the gain K on ξ."""
        return np.linalg.solve(self.T.T, K.mT).mT


def decrease(A: Numeric, P: Numeric, rate: float) -> list[Above]:
    """Pⱼ ≻ 0 and rate²·Pᵢ ≻ Aᵢᵀ Pⱼ Aᵢ for all i, j; then V = xᵀ P(σ) x falls by rate² at every sample.

    As a Schur complement the inequality is linear in σ(k) and in σ(k+1), so the vertices suffice.
    A is [plant, vertex] and P is [vertex], or a stack of one for a common P.
    """
    now, later, A = P[..., None, :, None, :, :], P[..., None, None, :, :, :], A[:, :, None]
    return [Above(P), Above(now * rate * rate - A.mT @ (later @ A))]


def decays(A: Affine, T: Array, P: Array, rate: float) -> bool:
    """Whether P, in the coordinates T, proves the rate for a stack of enclosed vertices."""
    return bool(decays_on_each(A[None], T, P, rate)[0])


def decays_on_each(A: Affine, T: Array, P: Array, rate: float) -> Array:
    """The same for each of a batch [cell, vertex]."""
    if not np.array_equal(P, P.mT):
        return np.zeros(A.shape[0], dtype=bool)
    corners = Coordinates(T).matrix(A).corners()
    plants = corners.rearranged(lambda part: part.reshape(-1, *part.shape[2:]))
    positive, falling = (positive_definite(each.excess) for each in decrease(plants, Affine.of(P), rate))
    return np.asarray(positive.all() & falling.reshape(*corners.shape[:2], -1).all(axis=(0, 2)))
