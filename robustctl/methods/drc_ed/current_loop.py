"""The amplifier's current loop, and ED's model of it: G(s) = (b s + b0)/(s² + a1 s + a0), as in Proposition 1."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...errors import SpecificationError
from ...files.wording import pole_text
from ...proof.affine import Affine
from ...proof.blocks import block
from ...proof.expression_matrix import ExpressionMatrix
from ...proof.family import Family, Values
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
    """Of a loop of second order, in any form, so that nothing depends on the realisation typed."""
    loop, enclosing = problem.current_loop, any(isinstance(value, Affine) for value in values.values())
    if loop.num and loop.den and len(loop.den) == 3:  # taken directly, which gives tighter enclosures
        row = ExpressionMatrix.parsed([[*[0.0, *loop.num][-2:], *loop.den]])
        given = row.enclosed(values) if enclosing else row.at(values)
        return Coefficients(*(given[..., 0, k] / given[..., 0, 2] for k in (0, 1, 3, 4)))
    A, B, C, *_ = loop.model.enclosed(values) if enclosing else loop.model.at(values)
    trace, b = A[..., 0, 0] + A[..., 1, 1], (C @ B)[..., 0, 0]
    determinant = A[..., 0, 0] * A[..., 1, 1] - A[..., 0, 1] * A[..., 1, 0]
    return Coefficients(b, (C @ A @ B)[..., 0, 0] - trace * b, -trace, determinant)


def has_the_papers_form(problem: Problem) -> bool:
    """Second order, with one zero that can be inverted."""
    loop = problem.current_loop
    if loop.model.sizes.states != 2 or {feature for feature, _ in loop.features()} - {"unmodelled"}:
        return False
    b, b0, _, a0 = map(float, coefficients(problem, problem.linear_box.nominal_values))
    return b > 0 and b0 > 0 and b * abs(a0) ** 0.5 > 1e-12 * b0


def gain_and_lag(problem: Problem, values: Mapping[str, float]) -> tuple[float, float]:
    """The current per ampere of command at rest, and the seconds by which it trails a ramp."""
    model, Ts = problem.current_loop.model, problem.sample_time
    A, B, C, D, *_ = model.at(values)
    rest = np.eye(len(A)) * model.discrete - A
    steady = np.linalg.solve(rest, B)
    gains, lags = (C @ steady + D)[0], (C @ np.linalg.solve(rest, steady))[0] * (Ts if model.discrete else 1.0)
    late = model.dead_times.at(values)[0] + model.delay * Ts
    return float(gains.sum()), float((lags + gains * late).sum() / (gains.sum() or 1.0))


def require_usable(problem: Problem, points: Array) -> None:
    box, model = problem.linear_box, problem.current_loop.model
    for point in points:
        poles = np.linalg.eigvals(model.at(values := box.values(point)).A)
        where = f" at {box.describe(point)}" if (point != box.nominal).any() else ""
        if len(unstable := poles[(abs(poles) - 1 if model.discrete else poles.real) >= 0]):
            cause = f"is unstable, with a pole at {'sz'[model.discrete]} = {pole_text(unstable[0])}"
        elif gain_and_lag(problem, values)[0] <= 0:
            cause = "has no positive gain"
        else:
            continue
        raise SpecificationError(f"{cause}{where}; check its signs, or retune the amplifier", key="current_loop")


def ed_coefficients(problem: Problem) -> Coefficients | None:
    """The nominal loop, if it has the paper's form. Any other is fitted with a first-order lag, unless it has none."""
    nominal = problem.linear_box.nominal_values
    if has_the_papers_form(problem):
        return Coefficients(*map(float, coefficients(problem, nominal)))
    gain, lag = gain_and_lag(problem, nominal)
    # A zero and a second pole, both at the same speed, cancel.
    return Coefficients(gain / lag, gain / lag**2, 2 / lag, 1 / lag**2) if lag > 0 else None


def amplifier_family(problem: Problem) -> Family:
    """From each path's command to the current and its slope. The slope is that of a loop with no feedthrough."""

    def system(values: Values) -> System:
        A, B, C, D, *_ = problem.current_loop.model.enclosed(values)
        return System(A, B, block([[C], [C @ A]]), block([[D], [C @ B]]))

    return Family(problem.current_loop.box(problem.parameters), system)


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
    def of(loop: Coefficients) -> "Electrical":
        z0 = loop.b0 / loop.b
        a34 = loop.a0 / z0 - loop.a1 + z0
        A, identity = np.array([[-loop.a0 / z0, a34], [-loop.a0 / z0, a34 - z0]]), np.eye(2)
        # For two states the Lyapunov equation has a closed form in the trace −a1 and the determinant a0.
        adjugate = A + loop.a1 * identity
        P = (loop.a0 * identity + adjugate.T @ adjugate) / (2 * loop.a1 * loop.a0)
        return Electrical(
            loop, z0, A, np.array([loop.b, loop.b]), np.array([[1 / loop.b0, -1 / loop.b0], [0, 1 / loop.b]]), P
        )
