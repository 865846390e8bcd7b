"""Functions of enclosures, and matrix inequalities decided on them."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..runtime.expression import MAX_EXPONENT
from .affine import EPS, GROW, UNDERFLOW, Affine, Array, joined, reachable, upper_product

LIBRARY_ERROR = 16 * EPS  # relative error allowed to NumPy's elementary functions

Curvature = Callable[[Array, Array], tuple[Any, Any]]


def _monotone(second: Callable[[Array], Array]) -> Curvature:
    return lambda low, high: (np.minimum(second(low), second(high)), np.maximum(second(low), second(high)))


def _wave(second: Callable[[Array], Array]) -> Curvature:
    """A second derivative that lies within ±1 and changes no faster than its argument."""
    return lambda low, high: (np.maximum(second(low) - (high - low), -1), np.minimum(second(low) + (high - low), 1))


# name: (function, derivative, range of the second derivative on an interval)
_SMOOTH: dict[str, tuple[Callable[[Array], Array], Callable[[Array], Array], Curvature]] = {
    "reciprocal": (np.reciprocal, lambda x: -1 / x**2, _monotone(lambda x: 2 / x**3)),
    "sqrt": (np.sqrt, lambda x: 0.5 / np.sqrt(x), _monotone(lambda x: -0.25 / np.sqrt(x) ** 3)),
    "exp": (np.exp, np.exp, _monotone(np.exp)),
    "log": (np.log, np.reciprocal, _monotone(lambda x: -1 / x**2)),
    "sin": (np.sin, np.cos, _wave(lambda x: -np.sin(x))),
    "cos": (np.cos, lambda x: -np.sin(x), _wave(lambda x: -np.cos(x))),
    "tanh": (np.tanh, lambda x: np.cosh(x) ** -2, lambda low, high: (-0.77, 0.77)),
    "atan": (np.atan, lambda x: 1 / (1 + x**2), lambda low, high: (-0.65, 0.65)),
    "asin": (np.asin, lambda x: ((1 - x) * (1 + x)) ** -0.5, _monotone(lambda x: x * ((1 - x) * (1 + x)) ** -1.5)),
}

_COMPOSED: dict[str, Callable[..., Affine]] = {
    "divide": lambda a, b: a * b.reciprocal,
    "pow": lambda a, b: _power(a, b),
    "tan": lambda x: elementary("sin", x) / elementary("cos", x),
    "acos": lambda x: Affine(np.array(math.pi / 2), np.array(EPS)) - elementary("asin", x),
    "sinh": lambda x: (elementary("exp", x) - elementary("exp", -x)) * 0.5,
    "cosh": lambda x: (elementary("exp", x) + elementary("exp", -x)) * 0.5,
    "minimum": lambda a, b: (a + b - abs(a - b)) * 0.5,
    "maximum": lambda a, b: (a + b + abs(a - b)) * 0.5,
    "sign": lambda x: Affine.between(np.sign(x.low), np.sign(x.high)),
    "floor": lambda x: Affine.between(np.floor(x.low), np.floor(x.high)),
}


def elementary(name: str, *operands: Affine) -> Affine:
    """An elementary function, by its tangent at the center and Lagrange's remainder."""
    if name in _COMPOSED:
        return _COMPOSED[name](*operands)
    (x,) = operands
    value, derivative, curvature = _SMOOTH[name]
    low, high = x.low, x.high
    least, most = curvature(low, high)
    reach = x.spread**2 / 2 * GROW
    # The absolute term covers the error of a curvature that was itself computed by subtraction.
    slack = LIBRARY_ERROR * np.maximum(abs(least), abs(most))
    remainder = Affine.between(np.minimum(least - slack, 0) * reach, np.maximum(most + slack, 0) * reach)
    at_center, slope = (Affine(y, LIBRARY_ERROR * abs(y)) for y in (value(x.center), derivative(x.center)))
    result = at_center + slope * Affine(np.zeros(x.shape), x.radius, x.slopes) + remainder
    singular = (name in ("reciprocal", "log")) & (low <= 0) & ((high >= 0) | (name == "log"))
    # Beyond 1e100 the powers in the curvatures overflow, and the remainder would be lost.
    radius = result.radius + (UNDERFLOW if name == "exp" else 0.0)
    result = Affine(result.center, np.where(singular | (x.magnitude > 1e100), np.inf, radius), result.slopes)
    if name == "sqrt":
        return _at_the_edge(result, Affine.between(0.0, np.sqrt(np.maximum(high, 0.0)) * GROW), _may_be_positive(x))
    if name == "asin":
        ends = Affine.between(*np.asin(np.clip([low, high], -1.0, 1.0)))
        coarse = Affine(ends.center, ends.radius + LIBRARY_ERROR * ends.magnitude)
        return _at_the_edge(result, coarse, _may_be_positive(1.0 - x) & _may_be_positive(1.0 + x))
    return result


def _power(base: Affine, exponent: Affine) -> Affine:
    """A power whose exponent is not a whole number typed as such. It may still be one, such as a parameter n = 2."""
    smooth = elementary("exp", exponent * elementary("log", base))
    whole = float(np.round(exponent.center.flat[0]))
    if not exponent.spread.any() and (exponent.center == whole).all() and abs(whole) <= MAX_EXPONENT:
        repeated = math.prod([base] * abs(int(whole)), start=Affine.of(np.ones(smooth.shape)))
        return _choice(np.isfinite(smooth.radius), smooth, repeated if whole >= 0 else repeated.reciprocal)
    top = np.maximum(base.high, 0.0)
    coarse = Affine.between(0.0, np.maximum(top**exponent.low, top**exponent.high) * GROW + UNDERFLOW)
    return _at_the_edge(smooth, coarse, _may_be_positive(base) & (exponent.low > 0))


def _may_be_positive(x: Affine) -> Array:
    """False where x is certainly negative at some corner of its cell."""
    return x.low + 2 * x.radius + 4 * (GROW - 1) * x.magnitude >= 0


def _at_the_edge(tangent: Affine, coarse: Affine, may_be_defined: Array) -> Affine:
    """At the edge of its domain a function such as √x has no useful tangent, but its values still have a range.

    That range, `coarse`, holds wherever the function is defined. It is not used on a cell where the function is
    known to be undefined somewhere, so such a cell gets no enclosure.
    """
    return _choice((tangent.radius <= coarse.radius) | ~may_be_defined, tangent, coarse)


def _choice(condition: Array, chosen: Affine, other: Affine) -> Affine:
    return joined(lambda parts: np.where(condition, *parts), [chosen, other])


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


def usable(A: Array) -> tuple[Array, Array]:
    """Which matrices of a batch are finite, and the batch with the identity in place of the others."""
    finite = np.isfinite(A).all(axis=(-2, -1))
    return finite, np.where(finite[..., None, None], A, np.eye(A.shape[-1]))


@np.errstate(all="ignore")
def inverse(A: Affine) -> Affine:
    """With a guess Y and E = I − A Y, the inverse is Y + Y E (I − E)⁻¹."""
    identity = np.eye(A.shape[-1])
    _, center = usable(A.center)
    singular = np.linalg.slogdet(center).sign == 0
    Y0 = np.linalg.inv(np.where(singular[..., None, None], identity, center))
    Y = Affine(Y0, np.zeros(Y0.shape), {k: -Y0 @ slope @ Y0 for k, slope in A.slopes.items()})
    E = (identity - A @ Y).magnitude
    return Affine(Y0, upper_product(Y.magnitude, E, neumann(E)) * GROW, Y.slopes)


@np.errstate(all="ignore")
def exponential(A: Affine) -> Affine:
    """The matrix exponential, by a Taylor series with its remainder, then repeated squaring."""
    order, identity = 12, np.eye(A.shape[-1])
    reach = abs(np.linalg.eigvals(usable(A.magnitude)[1])).max()
    squarings = int(np.clip(np.ceil(np.log2(max(reach, 1e-9) / 0.25)), 0, 200))
    X = A * 2.0**-squarings
    result = Affine.of(identity)
    for term in range(order, 0, -1):
        result = identity + (X @ result) * Affine(np.array(1 / term), np.array(EPS / term))
    size = X.magnitude
    tail = upper_product(*[size] * (order + 1), neumann(size / order)) / math.factorial(order + 1)
    result = result + Affine(np.zeros(tail.shape), tail * GROW)
    for _ in range(squarings):
        result = result @ result
    return result


@np.errstate(all="ignore")
def positive_definite(M: Affine) -> Array:
    """Whether xᵀ M x > 0 for every x ≠ 0 and every matrix in the enclosure.

    A floating-point factorisation only proposes a W that makes Wᵀ M W nearly the identity. The answer
    comes from that product in ball arithmetic being diagonally dominant, which no singular W allows.
    """
    if M.slopes:
        return np.all(positive_definite(M.corners()), axis=0)
    _, center = usable((M.center + M.center.mT) / 2)
    diagonal = np.diagonal(center, axis1=-2, axis2=-1)
    scale = np.where(diagonal > 1e-290, diagonal, 1.0) ** -0.5
    values, vectors = np.linalg.eigh(usable(scale[..., :, None] * center * scale[..., None, :])[1])
    W = scale[..., :, None] * vectors / np.sqrt(np.maximum(values, EPS))[..., None, :]
    S = W.mT @ (M + M.mT) @ W
    off_diagonal = np.where(np.eye(M.shape[-1], dtype=bool), 0.0, S.magnitude).sum(axis=-1) * GROW
    return (np.diagonal(S.low, axis1=-2, axis2=-1) > off_diagonal).all(axis=-1)


@np.errstate(all="ignore")
def largest_eigenvalue(S: Affine) -> Array:
    """An upper bound on xᵀ S x / xᵀx over a ball of matrices."""
    identity = np.eye(S.shape[-1])
    values = np.linalg.eigvalsh(usable((S.center + S.center.mT) / 2)[1])
    margin = 8 * S.shape[-1] * (S.spread.sum(axis=(-2, -1)) + 16 * S.shape[-1] * EPS * abs(values).max(axis=-1))
    bound = values[..., -1] + margin + 1e-200
    return np.where(positive_definite(bound[..., None, None] * identity - S), bound, np.inf)
