"""Inverses, exponentials and definiteness of enclosed matrices."""

import math

import numpy as np

from .affine import Affine, choice
from .rounding import EPS, GROW, UNDERFLOW, Array, reachable, upper_product

_TAYLOR_ORDER = 12  # for a matrix of size ¼ the remainder is then below rounding
_SLOPED_ORDER = 7  # the later terms are below 10⁻⁹, so their slopes are not worth keeping


@np.errstate(all="ignore")
def neumann(M: Array) -> Array:
    """An upper bound on I + M + M² + … for M ≥ 0, or infinities where it is not shown to converge.

    Any N ≥ 0 with I + M N ≤ N bounds every partial sum, by induction.
    """
    identity = np.eye(M.shape[-1])
    total, power = identity + M, M
    for _ in range(11):
        power = power @ power
        power[power < 1e-200] = 0.0  # subnormal numbers are slow
        if not power.any():
            break
        total = total + total @ power
    N = total + 2.0**-28 * (total @ total)
    fed_back = M @ N
    holds = ((identity + fed_back) * GROW <= N).all(axis=(-2, -1), keepdims=True) & np.isfinite(N)
    if (small := identity + fed_back < UNDERFLOW).any() and (small * (paths := reachable(M))).any():
        # The test may be off by an underflow U. The series is then at most N (I − U)⁻¹, which this covers.
        N = N + UNDERFLOW * paths * N.max(axis=-1, keepdims=True)
    return np.where(holds.all(axis=(-2, -1), keepdims=True), N, np.inf)


def finite_or_identity(A: Array) -> tuple[Array, Array]:
    """Which matrices of a batch are finite, and the batch with the identity in place of the others."""
    finite = np.isfinite(A).all(axis=(-2, -1))
    return finite, np.where(finite[..., None, None], A, np.eye(A.shape[-1]))


def balanced_size(A: Array) -> Array:
    """The norm of each matrix after balancing, which does not depend on the units of the states."""
    return abs(np.linalg.eigvals(abs(A))).max(axis=-1)


def guessed_inverse(A: Array) -> Array:
    """The inverses of a batch in floating point, with the identity for those that have none."""
    _, A = finite_or_identity(A)
    try:
        return np.linalg.inv(A)
    except np.linalg.LinAlgError:
        return np.linalg.inv(np.where((np.linalg.slogdet(A).sign == 0)[..., None, None], np.eye(A.shape[-1]), A))


@np.errstate(all="ignore")
def inverse(A: Affine) -> Affine:
    """With a guess Y and E = I − A Y, the inverse is Y + Y E (I − E)⁻¹."""
    identity = np.eye(A.shape[-1])
    Y0 = guessed_inverse(A.center)
    Y = Affine(Y0, np.zeros(Y0.shape), {k: -Y0 @ slope @ Y0 for k, slope in A.slopes.items()})
    E = (identity - A @ Y).magnitude
    return Affine(Y0, upper_product(Y.magnitude, E, neumann(E)) * GROW, Y.slopes)


@np.errstate(all="ignore")
def exponential(A: Affine, *, alike: bool = False) -> Affine:
    """The matrix exponential, by a Taylor series with its remainder, then repeated squaring.

    With `alike`, all matrices of a batch are squared as often as the largest needs. Without it, a matrix's enclosure
    does not depend on its batch.
    """
    identity, squarings = np.eye(A.shape[-1]), _squarings(A, reach=0.25)
    squarings = squarings.max() if alike else squarings
    X = A * 2.0**-squarings
    result, coarse = Affine.of(identity), X.ball()
    for term in range(_TAYLOR_ORDER, 0, -1):
        factor = X if term <= _SLOPED_ORDER else coarse
        power = factor @ result if alike or term == 1 else factor.coarse_matmul(result)
        result = identity + power * Affine(np.array(1 / term), np.array(EPS / term))
    size = X.magnitude
    tail = upper_product(*[size] * (_TAYLOR_ORDER + 1), neumann(size / _TAYLOR_ORDER))
    result = result.widened(tail / math.factorial(_TAYLOR_ORDER + 1) * GROW)
    for done in range(squarings.max()):
        result = choice(done < squarings, result @ result, result)
    return result


@np.errstate(all="ignore")
def swept_exponential(A: Affine) -> Affine:
    """A ball that holds exp(A t) for every t from 0 to 1. It doubles the time that it covers at each step."""
    squarings = _squarings(A, reach=0.125)
    X = A.ball() * 2.0**-squarings
    size = X.magnitude
    swept = (np.eye(A.shape[-1]) + X * 0.5).widened(size / 2 + upper_product(size, size, neumann(size / 2)) / 2)
    step = exponential(X) if squarings.any() else X
    for done in range(squarings.max()):
        later, step = step @ swept, step @ step
        both = Affine.between(np.minimum(swept.low, later.low), np.maximum(swept.high, later.high))
        swept = choice(done < squarings, both, swept)
    return swept


def _squarings(A: Affine, reach: float) -> Array:
    """How often to halve each matrix to bring its size within `reach`."""
    size = balanced_size(finite_or_identity(A.magnitude)[1])
    return np.clip(np.ceil(np.log2(np.maximum(size, 1e-9) / reach)), 0, 200).astype(int)[..., None, None]


@np.errstate(all="ignore")
def positive_definite(M: Affine) -> Array:
    """Whether xᵀ M x > 0 for every x ≠ 0 and every matrix in the enclosure.

    The radius R is charged to the diagonal, as 2·|xᵢ xⱼ| ≤ xᵢ²·sⱼ/sᵢ + xⱼ²·sᵢ/sⱼ for any positive s. Where that
    fails, it is carried through the test as it is.
    """
    if M.slopes:
        return np.all(positive_definite(M.corners()), axis=0)
    M = M + M.mT
    diagonal = np.diagonal(M.center, axis1=-2, axis2=-1)
    scale = np.where(diagonal > 1e-290, diagonal, 1.0)[..., None] ** -0.5
    charge = (upper_product(M.radius, scale) / scale * GROW + UNDERFLOW) * np.eye(M.shape[-1])
    holds = np.array(_dominant_when_whitened(Affine.of(M.center) - charge, scale))
    if not holds.all():
        holds[~holds] = _dominant_when_whitened(M[~holds], scale[~holds])
    return holds


def _dominant_when_whitened(M: Affine, scale: Array) -> Array:
    """A floating-point factorisation only proposes a W that makes Wᵀ M W nearly the identity. The answer comes from
    that product in ball arithmetic being diagonally dominant, which no singular W allows."""
    values, vectors = np.linalg.eigh(finite_or_identity(scale * M.center * scale.mT)[1])
    W = scale * vectors / np.sqrt(np.maximum(values, EPS))[..., None, :]
    S = W.mT @ M @ W
    off_diagonal = np.where(np.eye(M.shape[-1], dtype=bool), 0.0, S.magnitude).sum(axis=-1) * GROW
    return (np.diagonal(S.low, axis1=-2, axis2=-1) > off_diagonal).all(axis=-1)


@np.errstate(all="ignore")
def largest_eigenvalue(S: Affine) -> Array:
    """An upper bound on xᵀ S x / xᵀx over a ball of matrices."""
    identity = np.eye(S.shape[-1])
    values = np.linalg.eigvalsh(finite_or_identity((S.center + S.center.mT) / 2)[1])
    margin = 8 * S.shape[-1] * (S.spread.sum(axis=(-2, -1)) + 16 * S.shape[-1] * EPS * abs(values).max(axis=-1))
    bound = values[..., -1] + margin + 1e-200
    return np.where(positive_definite(bound[..., None, None] * identity - S), bound, np.inf)


@np.errstate(all="ignore")
def largest_singular_value(M: Affine) -> tuple[Array, dict[int, Array]]:
    """An upper bound for each matrix of a batch, real or complex, and the slopes of its square.

    In the basis V of the center's singular vectors, Mᴴ M is nearly diagonal, so little is lost by taking the sizes of
    its entries.
    """
    if M.shape[-1] == 1:
        square = (M.conj().mT @ M)[..., 0, 0]
        bound, slopes = square.magnitude, square.slopes
    else:
        V = np.linalg.eigh(finite_or_identity(M.center.conj().mT @ M.center)[1])[1]
        skew = (Affine.of(V.conj().mT) @ V - np.eye(V.shape[-1])).magnitude.sum(axis=(-2, -1))
        turned = M @ V
        square = turned.conj().mT @ turned
        bound = largest_eigenvalue(Affine.of(square.magnitude)) / np.maximum(1 - skew, 0.0)
        slopes = square[..., -1, -1].slopes
    return np.where(np.isfinite(bound), np.sqrt(bound) * GROW, np.inf), {k: s.real for k, s in slopes.items()}
