"""The amplifier's current loop, G(s) = (b s + b0)/(s² + a1 s + a0), and the paper's Proposition 1."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...errors import SpecificationError
from ...files.wording import pole_text
from ...proof.affine import Affine
from ...proof.blocks import matrix
from ...proof.expression_matrix import ExpressionMatrix
from ...proof.linear import System
from ...proof.rounding import Array
from ...runtime.arithmetic import Numeric
from .problem import Problem


class Coefficients(NamedTuple):
    b: Numeric
    b0: Numeric
    a1: Numeric
    a0: Numeric


def coefficients(problem: Problem, values: Mapping[str, Numeric]) -> Coefficients:
    """From any form. Everything else is built on these, so nothing depends on the realisation typed."""
    loop, enclosing = problem.current_loop, any(isinstance(value, Affine) for value in values.values())
    if loop.num and loop.den and len(loop.den) == 3:  # taken directly, which gives tighter enclosures
        row = ExpressionMatrix.parsed([[*[0.0, *loop.num][-2:], *loop.den]])
        given = row.enclosed(values) if enclosing else row.at(values)
        return Coefficients(*(given[..., 0, k] / given[..., 0, 2] for k in (0, 1, 3, 4)))
    A, B, C, *_ = loop.model.enclosed(values) if enclosing else loop.model.at(values)
    trace, b = A[..., 0, 0] + A[..., 1, 1], (C @ B)[..., 0, 0]
    determinant = A[..., 0, 0] * A[..., 1, 1] - A[..., 0, 1] * A[..., 1, 0]
    return Coefficients(b, (C @ A @ B)[..., 0, 0] - trace * b, -trace, determinant)


def amplifier_system(problem: Problem, values: Mapping[str, Numeric]) -> System:
    b, b0, a1, a0 = coefficients(problem, values)
    return System(matrix([[-a1, 1], [-a0, 0]]), matrix([[b], [b0]]), np.eye(1, 2), np.zeros((1, 1)))


def require_usable(problem: Problem, points: Array) -> None:
    box = problem.linear_box
    for point in points:
        b, b0, a1, a0 = map(float, coefficients(problem, box.values(point)))
        where = f" at {box.describe(point)}" if len(points) > 1 and (point != box.nominal).any() else ""
        if not np.isfinite([b, b0, a1, a0]).all():
            cause = "is not of second order"
        elif a1 <= 0 or a0 <= 0:
            cause = f"is unstable, with a pole at s = {pole_text(max(np.roots([1, a1, a0]), key=np.real))}"
        elif abs(b) * np.sqrt(a0) <= 1e-12 * abs(b0):
            cause = "has no finite zero, and the method needs one"
        elif b * b0 <= 0:
            cause = f"is not minimum phase: its zero at s = {-b0 / b + 0:.5g} cannot be inverted"
        elif b < 0:
            cause = "has a negative gain"
        else:
            continue
        raise SpecificationError(f"{cause}{where}; check its signs, or retune the amplifier", key="current_loop")


@dataclass(frozen=True)
class Electrical:
    """The nominal loop in the states x3 = current and x4 = s/(s + z0)·x3.

    Proposition 1 leaves the scale of x4 to the starting realisation, and P and η with it; this choice fixes it.
    """

    loop: Coefficients
    z0: float
    A: Array
    B: Array
    T: Array  # the companion form's state is T (x3, x4)
    P: Array  # P A + Aᵀ P = −I

    @staticmethod
    def of(problem: Problem) -> "Electrical":
        require_usable(problem, problem.linear_box.nominal[None])
        loop = Coefficients(*map(float, coefficients(problem, problem.linear_box.nominal_values)))
        z0 = loop.b0 / loop.b
        a34 = loop.a0 / z0 - loop.a1 + z0
        A, identity = np.array([[-loop.a0 / z0, a34], [-loop.a0 / z0, a34 - z0]]), np.eye(2)
        # For two states the Lyapunov equation has a closed form in the trace −a1 and the determinant a0.
        adjugate = A + loop.a1 * identity
        P = (loop.a0 * identity + adjugate.T @ adjugate) / (2 * loop.a1 * loop.a0)
        return Electrical(
            loop, z0, A, np.array([loop.b, loop.b]), np.array([[1 / loop.b0, -1 / loop.b0], [0, 1 / loop.b]]), P
        )
