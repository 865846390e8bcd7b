"""Linear systems whose matrices are arrays or enclosures, one system or a batch."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..runtime.expression import parse
from .affine import Affine, Array, block, matrix, stacked
from .enclosures import exponential


@dataclass(frozen=True)
class System:
    """ẋ = A x + B u, or x⁺ = A x + B u if `discrete`; y = C x + D u."""

    A: Any
    B: Any
    C: Any
    D: Any
    discrete: bool = False

    def map(self, change: Callable[[Any], Any]) -> "System":
        return replace(self, A=change(self.A), B=change(self.B), C=change(self.C), D=change(self.D))

    def batched(self, count: int) -> "System":
        """As enclosures with one leading axis of length `count`."""
        return self.map(lambda M: batch_of(M, count))

    def centers(self) -> "System":
        return self.map(center)

    def response(self, points: Array) -> Array:
        """C (zI − A)⁻¹ B + D at complex points, whose last axis goes before the matrix axes."""
        A, B, C, D = (M[..., None, :, :] for M in (self.A, self.B, self.C, self.D))
        return C @ np.linalg.solve(points[..., None, None] * np.eye(A.shape[-1]) - A, B + 0j) + D


def center(M: Any) -> Array:
    return M.center if isinstance(M, Affine) else np.asarray(M, dtype=float)


def batch_of(M: Any, count: int) -> Affine:
    return Affine.of(M).rearranged(lambda part: np.broadcast_to(part, (count, *part.shape[-2:])))


@np.errstate(all="ignore")
def evaluated(entries: Sequence[Sequence[float | str]], values: Mapping[str, Any]) -> Any:
    """A matrix of expressions, at numbers, arrays of numbers or enclosures."""
    lift = Affine.of if any(isinstance(value, Affine) for value in values.values()) else float
    return matrix([[parse(x)(values, lift) if isinstance(x, str) else x for x in row] for row in entries])


def held(A: Any, B: Any, period: float) -> tuple[Affine, Affine]:
    """The zero-order-hold discretisation (Φ, Γ), enclosed."""
    n, inputs = B.shape[-2:]
    both = exponential(Affine.of(block([[A, B], [np.zeros((inputs, n + inputs))]])) * period)
    return both[..., :n, :n], both[..., :n, n:]


def delayed(A: Any, B: Any, samples: int) -> tuple[Any, Any]:
    """A sampled plant with one input, behind a delay. The waiting inputs are further states, newest first."""
    if not samples:
        return A, B
    n = A.shape[-1]
    waiting = [np.zeros((samples, n)), np.eye(samples, k=-1)]
    return block([[A, B @ np.eye(1, samples, samples - 1)], waiting]), np.eye(n + samples, 1, -n)


def matrices_of(function: Callable[..., Sequence[Sequence[Any]]], *sizes: int, exact: bool = True) -> list[Any]:
    """The matrices of a linear function from vectors of `sizes` to vectors, one per result.

    The function is run on the rows of the identity, so the matrices are those of the code itself. If
    `exact`, they are enclosures that allow for its rounding. Their columns follow the arguments in order.
    """
    identity = np.eye(sum(sizes))
    rows = iter(map(Affine.of, identity) if exact else identity)
    results = function(*([next(rows) for _ in range(size)] for size in sizes))
    zero = np.zeros(len(identity))
    return [stacked([zero + x for x in result], -2) if len(result) else identity[:0] for result in results]


def closed(plant: System, controller: System) -> Any:
    """The state matrix of a strictly proper plant whose input is the controller's output, and vice versa."""
    return block(
        [[plant.A + plant.B @ (controller.D @ plant.C), plant.B @ controller.C], [controller.B @ plant.C, controller.A]]
    )


def growth(A: Array, discrete: bool) -> Array:
    """The largest real part of the poles, or the log of their largest modulus: negative if stable."""
    finite = np.isfinite(A).all(axis=(-2, -1))
    poles = np.linalg.eigvals(np.where(finite[..., None, None], A, 0.0))
    worst = np.log(np.maximum(abs(poles).max(axis=-1), 1e-300)) if discrete else poles.real.max(axis=-1)
    return np.where(finite, worst, np.inf)


def pole_text(pole: complex) -> str:
    if abs(pole.imag) <= 1e-7 * abs(pole):
        return f"{pole.real + 0.0:.5g}"
    return f"{pole.real + 0.0:.5g} ± {abs(pole.imag):.5g}j"
