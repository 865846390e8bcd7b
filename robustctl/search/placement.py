"""Pole placement, repeated poles included. The sign convention is A − B K."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from flint import fmpq_mat

from ..errors import SpecificationError
from ..files.wording import pole_text
from ..plants.exact import as_rationals
from ..proof.rounding import Array
from .structure import krylov, uncontrollable_modes


def state_scales(A: Array, B: Array, speed: float) -> Array:
    """How far each state moves under unit inputs at about `speed` rad/s. It has the units of the states."""
    points = speed * np.array([0.3 + 0.37j, 0.41 + 1.1j, 1.3 + 3.1j])
    sizes = abs(np.linalg.solve(points[:, None, None] * np.eye(len(A)) - A, B + 0j)).sum(axis=(0, 2))
    return np.where(sizes > 0, sizes, 1.0)


@dataclass(frozen=True)
class Assignment:
    """All gains that give A − B K the wanted poles, as a function of a free matrix W.

    The columns of X solve (A − B K₀) X − X Λ = B W, and K = K₀ + W X⁻¹. Poles that are equal or close share a
    Jordan-like chain in Λ, and K₀ moves the open loop's poles away from the wanted ones.
    """

    A: Array  # in scaled states, with K₀ applied
    B: Array
    K0: Array
    scales: Array
    poles: Array  # real ones, and the upper one of each pair

    @staticmethod
    def of(A: Array, B: Array, poles: Sequence[complex] | Array) -> "Assignment":
        wanted = np.array(sorted((p for p in poles if p.imag >= 0), key=lambda p: (p.imag > 0, p.real, p.imag)))
        speed = float(np.exp(np.log(np.maximum(abs(wanted), 1e-3 * abs(wanted).max() + 1e-12)).mean()))
        scales = state_scales(A, B, speed)
        A, B = A * scales / scales[:, None], B / scales[:, None]
        K0, rng = np.zeros(B.T.shape), np.random.default_rng(0)
        for _ in range(20):
            if abs(np.linalg.eigvals(A - B @ K0)[:, None] - wanted).min() > 1e-3 * speed:
                break
            K0 = rng.standard_normal(K0.shape) * speed / np.linalg.norm(B)
        return Assignment(A - B @ K0, B, K0, scales, wanted + 0j)

    def gain(self, W: Array) -> Array:
        """K for a batch of real matrices W of the shape of K."""
        columns: list[Array] = []
        previous, x = np.inf, np.zeros((len(self.A), 1))
        for pole in self.poles:
            at, paired = len(columns), pole.imag > 0
            w = W[..., at, None] + (1j * W[..., at + 1, None] if paired else 0j)
            chained = abs(pole - previous) <= 0.05 * abs(pole) and paired == (np.imag(previous) > 0)
            link = (abs(pole) or 1.0) * x if chained else 0.0
            x = np.linalg.solve(self.A - pole * np.eye(len(self.A)), self.B @ w + link)
            columns += [x.real, x.imag] if paired else [x.real]
            previous = pole
        X = np.concatenate(columns, axis=-1)
        return (self.K0 + np.linalg.solve(X.mT, W.mT).mT) / self.scales


def place(A: Array, B: Array, poles: Sequence[complex] | Array) -> Array:
    """A gain K with the given eigenvalues of A − B K. With several inputs, the smallest of a seeded few."""
    if lost := uncontrollable_modes(A, B):
        raise SpecificationError(f"the mode at {pole_text(lost[0])} cannot be moved, so the poles cannot be placed")
    if B.shape[1] == 1:
        return ackermann(A, B, poles)
    assignment = Assignment.of(A, B, poles)
    gains = assignment.gain(np.random.default_rng(0).standard_normal((200, *B.T.shape)))
    return gains[np.linalg.norm(gains * assignment.scales, axis=(1, 2)).argmin()]


def ackermann(A: Array, B: Array, poles: Sequence[complex] | Array) -> Array:
    """The gain for a single input. In rational arithmetic the formula is safe however stiff the plant is."""
    n, plant = len(A), as_rationals(A)
    row = krylov(plant, as_rationals(B)).transpose().solve(fmpq_mat(n, 1, [0] * (n - 1) + [1])).transpose()
    for pole in poles:
        real, imaginary = as_rationals(np.array([[pole.real, pole.imag]])).entries()
        shifted = row * plant - row * real
        if imaginary == 0:
            row = shifted
        elif imaginary > 0:
            row = shifted * plant - shifted * real + row * imaginary**2
    return np.array([[int(x.p) / int(x.q) for x in row.entries()]])
