"""TV-IMPC: a time-varying internal model, a scheduled stabiliser and an extended state observer.

This is the form of Cao and Zhang, and `regulator` has the other.
The model is y(k) + Σ aᵢ y(k−i) = Σ bᵢ u(k−i), its first non-zero bᵢ is b_d, and e = y − r.
The internal model makes the error obey Λ(k) e = Σ bᵢ u_st(k−i), which the stabiliser drives to zero.
"""

from dataclasses import dataclass
from typing import NamedTuple

from ..arithmetic import Numeric, Vector, added, dot, product, total
from ..document import Fields, Rows
from ..law import Law, Port, Status, Step, flag, limited, split
from . import regulator
from .exosystem import MAX_COUPLED, Exosystem, Polytope, blended, schedule

MAX_ORDER = 40


class NominalPlant(NamedTuple):
    """x⁺ = A x + B u + E d and y = C x, for the observer."""

    A: Rows
    B: list[float]
    E: list[float]
    C: list[float]
    cancel: float  # the input that cancels a unit disturbance


@dataclass(frozen=True)
class Model:
    """All of the law that follows from the problem."""

    a: list[float]
    b: list[float]
    order: int  # ρ, of the exosystem
    delay: int
    plant: NominalPlant
    inner: list[float] | None  # the inner loop's gains on y(k) and y(k−1)
    limits: Rows | None

    @staticmethod
    def read(constants: Fields) -> "Model":
        a, plant = constants.array("a", None), constants.table("plant")
        b, C = constants.array("b", len(a)), plant.array("C", None)
        order, n = len(constants.table("exosystem").array("Q", None, text=True)), len(C)
        if not any(b) or order > MAX_COUPLED or not order <= len(a) <= MAX_ORDER or n > MAX_ORDER:
            raise constants.error("b", f"a model of order {order} to {MAX_ORDER}")
        matrices = NominalPlant(
            plant.array("A", n, n), plant.array("B", n), plant.array("E", n), C, plant.number("cancel")
        )
        delay, limits = constants.count("delay", MAX_ORDER), constants.optional("input_limits", 1, 2)
        return Model(a, b, order, delay, matrices, constants.optional("inner", 2), limits)

    @property
    def degree(self) -> int:
        return 1 + next(i for i, b in enumerate(self.b) if b)

    @property
    def size(self) -> int:
        """The order of the error system."""
        return max(self.order, 1 + max(i for i, b in enumerate(self.b) if b))

    @property
    def scheduled(self) -> int:
        return self.order + min(self.degree - 1, self.order)

    def parts(self, observing: bool) -> tuple[int, ...]:
        """Lengths in the state: model copy, internal model, stabiliser, ESO, its past inputs, past y."""
        eso = (len(self.plant.C) + 1, self.delay) if observing else (0, 0)
        return len(self.a), len(self.a) - self.degree, self.size - 1, *eso, int(bool(self.inner))


def feedback(
    model: Model, K: Vector, H: Vector, L: Vector, coefficients: Vector, state: Vector, r: Numeric, y: Numeric
) -> Step:
    """The law at frozen coefficients. Without limits it is linear in the state and affine in (K, coefficients).

    L is (L1, L2), or empty to switch the ESO off.
    """
    a, b, d = model.a, model.b, model.degree
    copy, tail, z, eso, past_u, past_y = split(state, *model.parts(len(L) > 0))
    alpha = [*coefficients[: model.order], *[0.0] * len(a)]
    ahead = [*[*coefficients[model.order :], *[0.0] * d][: d - 1], alpha[d - 1]]  # λ₁ … λ_d at k + d
    e = y - r

    coming = [copy[0]]  # the copy's output now and, since no input can change them any more, up to k + d − 1
    for j in range(1, d):
        coming.append(copy[j] - dot(a[:j], coming[::-1]))
    wanted = total((a[i] - ahead[i]) * coming[d - 1 - i] for i in range(d))
    u_im = (wanted - [*tail, 0.0][0]) / b[d - 1]
    x = [e, *(z_i + h * e for z_i, h in zip(z, H))]
    u_st = dot(K, x)

    demand = u_im + u_st
    if eso:
        demand = demand - model.plant.cancel * eso[-1]
    if model.inner:
        demand = demand - dot(model.inner, [y, *past_y])
    (u,), status = limited([demand], model.limits)
    if model.limits:  # anti-windup: what the limit took away is charged to the stabiliser
        u_st = u_st + (u - demand)

    copy = [after - a_i * copy[0] + b_i * (u_im + u_st) for after, a_i, b_i in zip([*copy[1:], 0.0], a, b)]
    tail = [after + (alpha[i] - a[i]) * coming[0] + b[i] * u_im for i, after in zip(range(d, len(a)), [*tail[1:], 0.0])]
    next_x = [after - alpha_i * e + b_i * u_st for after, alpha_i, b_i in zip([*x[1:], 0.0], alpha, b)]
    z = [x_i - h * next_x[0] for x_i, h in zip(next_x[1:], H)]
    if eso:
        A, B, E, C, _ = model.plant
        *estimate, load = eso
        *past_u, acting = u, *past_u
        predicted = added(product(A, estimate), [entry * acting for entry in B], [entry * load for entry in E])
        innovation = y - dot(C, estimate)
        eso = [value + gain * innovation for value, gain in zip([*predicted, load], L)]
    return Step([u], [*copy, *tail, *z, *eso, *past_u, *[y][: len(past_y)]], status)


@dataclass(frozen=True)
class Gains:
    model: Model
    exosystem: Exosystem
    polytope: Polytope
    K: list[list[float]]  # one row per vertex
    H: list[float]
    L: list[float]

    @staticmethod
    def read(stored: Fields, constants: Fields, Ts: float) -> "Gains":
        exosystem, model = Exosystem.read(constants.table("exosystem"), Ts), Model.read(constants)
        polytope = Polytope.read(stored.table("polytope"), model.scheduled)
        K, H = stored.array("K", len(polytope.vertices), model.size), stored.array("H", model.size - 1)
        L = [*stored.array("L1", len(model.plant.C)), stored.number("L2")] if "L1" in stored else []
        return Gains(model, exosystem, polytope, K, H, L)


def build(stored: Fields, constants: Fields, Ts: float) -> Law:
    if "L" in stored:
        return regulator.build(stored, constants, Ts)
    gains = Gains.read(stored, constants, Ts)
    order, look_ahead = gains.model.order, max(gains.model.order, gains.model.degree)
    known = [x for k in range(1, look_ahead) for x in gains.exosystem.recursion(float(k))]
    inner = sum(gains.model.parts(bool(gains.L)))

    def step(state: Vector, r: Vector, y: Vector) -> Step:
        (k, left), *coming, rest = split(state, 2, *[order] * (look_ahead - 1), inner)
        coming.append(gains.exosystem.recursion(k + look_ahead))
        coefficients = schedule(coming, gains.model.degree)
        sigma, miss = gains.polytope.locate(coefficients)
        outside = flag(Status.OUTSIDE, (miss > gains.polytope.slack) | (left > 0.0))  # stays set until reset
        u, rest, status, _ = feedback(
            gains.model, blended(gains.K, sigma), gains.H, gains.L, coefficients, rest, r[0], y[0]
        )
        return Step(u, [k + 1.0, outside, *(x for row in coming[1:] for x in row), *rest], status + outside)

    ports = Port("r", 1, "the reference"), Port("y", 1, "the measured output")
    return Law(step, (0.0, 0.0, *known, *[0.0] * inner), ports, 1, clock=2 + len(known))
