"""The amplifier's current loop, G(s) = (b s + b0)/(s² + a1 s + a0), and the paper's Proposition 1."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...errors import SpecificationError
from ...files.wording import pole_text
from ...plants.parameters import evaluate_matrix
from ...proof.blocks import matrix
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
    """From either form. Everything else is built on these, so nothing depends on the realisation typed."""
    given = {name: evaluate_matrix(rows, values) for name, rows in problem.current_loop.entries().items()}
    if "den" in given:
        num, den = given["num"][..., 0, :], given["den"][..., 0, :]
        return Coefficients(*(part / den[..., 0] for part in (num[..., 0], num[..., 1], den[..., 1], den[..., 2])))
    A, B, C = (given[name] for name in "ABC")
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
