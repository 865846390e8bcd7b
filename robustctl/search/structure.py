"""Controllability and transmission zeros, judged so that units and stiffness do not matter."""

import numpy as np
from flint import fmpq_mat

from ..plants.exact import as_rationals
from ..proof.rounding import Array
from ..runtime.arithmetic import Numeric

TOLERANCE = 1e-11


def krylov(A: Numeric, B: Numeric) -> Numeric:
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
    reach = krylov(as_rationals(A), as_rationals(B))
    lost = _unreached(as_rationals(A), reach) if reach.rank() < n else poles[nearness < TOLERANCE].tolist()
    return sorted(map(complex, lost), key=lambda pole: -pole.real)


def _unreached(A: Numeric, reach: Numeric) -> list[complex]:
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
    return len(M) > M.shape[1] or as_rationals(M).rank() < len(M) or nearness_to_rank_loss(M, abs(M)) < TOLERANCE
