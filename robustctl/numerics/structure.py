"""Controllability and transmission zeros, judged so that units and stiffness do not matter."""

from fractions import Fraction
from typing import Any

import numpy as np
from flint import fmpq, fmpq_mat

from .affine import Array

TOLERANCE = 1e-11


def exact(M: Array) -> Any:
    """A matrix of rationals, each the shortest decimal that rounds to the entry: what the user typed."""
    entries = (Fraction(repr(x)) for x in M.ravel().tolist())
    return fmpq_mat(*M.shape, [fmpq(x.numerator, x.denominator) for x in entries])


def krylov(A: Any, B: Any) -> Any:
    """[B, A B, A² B, …] for exact matrices."""
    columns = []
    for _ in range(A.nrows()):
        columns += B.transpose().tolist()
        B = A * B
    return fmpq_mat(columns).transpose()


def nearness_to_rank_loss(M: Array, sizes: Array) -> float:
    """The least singular value of a wide `M`, with rows and columns scaled to bring `sizes` near one.

    `sizes` holds the magnitudes that went into each entry, so that a cancellation is not scaled back up.
    """
    if not sizes.any(axis=1).all():
        return 0.0
    rows, columns = np.nonzero(sizes)
    # Least squares on the logarithms (Curtis and Reid) removes any diagonal scaling exactly.
    pattern = np.hstack([np.eye(M.shape[0])[rows], np.eye(M.shape[1])[columns]])
    logs = np.linalg.lstsq(pattern.T @ pattern, -pattern.T @ np.log(sizes[rows, columns]))[0]
    scale = np.exp(logs[: len(M), None] + logs[len(M) :])
    for _ in range(20):
        for axis in (0, 1):
            largest = (sizes * scale).max(axis=axis, keepdims=True)
            scale = scale / np.sqrt(np.where(largest > 0, largest, 1.0))
    return float(np.linalg.svd(M * scale, compute_uv=False)[-1])


def uncontrollable_modes(A: Array, B: Array) -> list[complex]:
    """The eigenvalues that `B` cannot move, least stable first.

    The exact rank finds repeated modes, which rounding scatters. The Hautus test finds modes that are
    controllable only through the rounding of the data.
    """
    n, identity = len(A), np.eye(len(A))
    poles = np.linalg.eigvals(A)
    poles[abs(poles) < 1e-14 * abs(poles).max()] = 0.0
    nearness = np.array(
        [
            nearness_to_rank_loss(
                np.hstack([A - pole * identity, B]), np.hstack([abs(A) + abs(pole) * identity, abs(B)])
            )
            for pole in poles
        ]
    )
    reach = krylov(exact(A), exact(B))
    lost = _unreached(exact(A), reach) if reach.rank() < n else poles[nearness < TOLERANCE].tolist()
    return sorted(map(complex, lost), key=lambda pole: -pole.real)


def _unreached(A: Any, reach: Any) -> list[complex]:
    """The eigenvalues of A outside the invariant subspace spanned by the columns of `reach`."""
    polynomial = A.charpoly()
    echelon, rank = reach.transpose().rref()
    if rank:
        basis = fmpq_mat(echelon.tolist()[:rank])
        inside = (basis * basis.transpose()).solve(basis * A * basis.transpose())
        polynomial = polynomial // inside.charpoly()
    return [complex(root) for root, _ in polynomial.complex_roots()]


def loses_rank(M: Array) -> bool:
    """Whether the rows of M are dependent, exactly or to within the rounding of the data."""
    return len(M) > M.shape[1] or exact(M).rank() < len(M) or nearness_to_rank_loss(M, abs(M)) < TOLERANCE


def transfer_function(A: Array, B: Array, C: Array) -> tuple[Array, Array]:
    """(b, a) with C (zI − A)⁻¹ B = Σ bᵢ z⁻ⁱ / (1 + Σ aᵢ z⁻ⁱ), i = 1…n, each coefficient rounded only once."""
    open_loop = exact(A).charpoly()
    numerator = (exact(A) - exact(B) * exact(C)).charpoly() - open_loop
    b, a = ([int(p[i].p) / int(p[i].q) for i in reversed(range(len(A)))] for p in (numerator, open_loop))
    return np.array(b), np.array(a)
