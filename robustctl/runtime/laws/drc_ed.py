"""DRC+ED: a PID with feedforward that demands a current α, and a second stage that makes the amplifier follow it.

After Villegas, Hecker and Peña. The PID's ideal poles are (s + k)(s² + ψ1 s + ψ0). The second stage inverts the
nominal current loop and feeds back its two states through K_e = (η/2) BᵀP. Plain DRC has only the first stage.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from ..arithmetic import Numeric, Vector, where
from ..document import Fields
from ..law import Law, Port, Step, limited, split
from .filters import Biquad, filtered, read_filters
from .forces import Cogging, Friction


@dataclass(frozen=True)
class Amplifier:
    """ED's model of the current loop, b (s + z0)/(s² + a1 s + a0)."""

    b: float
    z0: float
    a34: float
    BP: list[float]  # BᵀP

    @staticmethod
    def read(constants: Fields) -> "Amplifier":
        return Amplifier(
            constants.positive("b"), constants.positive("z0"), constants.number("a34"), constants.array("BP", 2)
        )


@dataclass(frozen=True)
class Model:
    """All of the law that follows from the problem."""

    Ts: float
    mass: float
    force_constant: float
    amplifier: Amplifier | None
    inverse_gain: float  # the command per ampere at rest
    filters: list[float]  # time constants of the differentiators of the error and of α
    limit: float | None
    cogging: Cogging
    friction: Friction | None

    @staticmethod
    def read(constants: Fields, Ts: float) -> "Model":
        return Model(
            Ts=Ts,
            mass=constants.positive("mass"),
            force_constant=constants.positive("force_constant"),
            amplifier=Amplifier.read(constants) if "b" in constants else None,
            inverse_gain=constants.positive("inverse_gain"),
            filters=constants.array("filters", 2),
            limit=constants.positive("current_limit"),
            cogging=Cogging.read(constants.table("cogging")),
            friction=Friction.read(constants.table("friction")) if "friction" in constants else None,
        )


@dataclass(frozen=True)
class Gains:
    k: Numeric
    psi1: Numeric
    psi0: Numeric
    eta: Numeric = None  # None for plain DRC
    filters: Sequence[Biquad] = ()  # on the position error

    @staticmethod
    def read(table: Fields, Ts: float) -> "Gains":
        k, psi1, psi0 = map(table.positive, ("k", "psi1", "psi0"))
        return Gains(k, psi1, psi0, table.optional("eta"), read_filters(table, Ts))

    @property
    def states(self) -> int:
        return 2 * len(self.filters) + (3 if self.eta is None else 8)

    def pid(self, model: Model) -> tuple[Numeric, Numeric, Numeric]:
        """Kp, Ki and Kd, in amperes."""
        scale = model.mass / model.force_constant
        return (scale * (self.psi0 + self.k * self.psi1), scale * self.k * self.psi0, scale * (self.k + self.psi1))


def feedforward(model: Model, state: Vector, reference: Vector) -> tuple[Numeric, Vector]:
    """The current that the nominal motor needs. It uses the reference only, which keeps the feedback linear."""
    x, v, a = reference
    friction, state = model.friction.force(state, v, v * model.Ts, model.Ts) if model.friction else (0.0, state)
    return (model.cogging.force(x) + friction + model.mass * a) / model.force_constant, state


def at_rest(gains: Gains, error: Numeric, demand: Numeric, current: Numeric) -> list[Numeric]:
    """The state of `feedback` in which its differentiators see no change in these signals."""
    filters = [entry for each in gains.filters for entry in each.at_rest(error)]
    return [*filters, 0.0, error, 0.0, demand, 0.0, 0.0, current, 0.0][: gains.states]


def feedback(model: Model, gains: Gains, state: Vector, r: Numeric, error: Numeric, current: Numeric) -> Step:
    """From the feedforward r, the error y − x_d and the measured current. Linear without the limit."""
    Ts, (Kp, Ki, Kd) = model.Ts, gains.pid(model)
    pv, pa = (math.exp(-Ts / tau) for tau in model.filters)
    error, filters = filtered(gains.filters, state[: 2 * len(gains.filters)], error)
    old_integral, old_error, speed, *electrical = state[len(filters) :]
    integral = old_integral + Ts * error
    speed = pv * speed + (1 - pv) / Ts * (error - old_error)
    alpha = r - Ki * integral - Kp * error - Kd * speed
    demand = model.inverse_gain * alpha
    if gains.eta is not None and (amplifier := model.amplifier):
        old_alpha, slope, beta, old_current, x4 = electrical
        # x4 cannot be measured. It is the current through s/(s + z0), and β is α through the same filter.
        c1, c2 = (2 - amplifier.z0 * Ts) / (2 + amplifier.z0 * Ts), 2 / (2 + amplifier.z0 * Ts)
        slope = pa * slope + (1 - pa) / Ts * (alpha - old_alpha)
        beta = c1 * beta + c2 * (alpha - old_alpha)
        x4 = c1 * x4 + c2 * (current - old_current)
        k3, k4 = (gains.eta / 2 * entry for entry in amplifier.BP)
        demand = demand + (slope - amplifier.a34 * beta) / amplifier.b - k3 * (current - alpha) - k4 * (x4 - beta)
        electrical = [alpha, slope, beta, current, x4]
    u, status = limited([demand], [(-model.limit, model.limit)] if model.limit else None)
    return Step(u, [*filters, where(status > 0.0, old_integral, integral), error, speed, *electrical], status)


def build(table: Fields, constants: Fields, Ts: float) -> Law:
    model, gains = Model.read(constants, Ts), Gains.read(table, Ts)
    if gains.eta is not None and not model.amplifier:
        raise table.error("eta", "left out, as there is no model of the current loop")
    elements = model.friction.states if model.friction else 0

    def step(state: Vector, r: Vector, y: Vector, i: Vector) -> Step:
        (starting,), friction, inner = split(state, 1, elements, gains.states)
        (demand, friction), error = feedforward(model, friction, r), y[0] - r[0]
        inner = [where(starting > 0.0, a, b) for a, b in zip(at_rest(gains, error, demand, i[0]), inner)]
        result = feedback(model, gains, inner, demand, error, i[0])
        return result._replace(state=[0.0, *friction, *result.state])

    ports = (
        Port("r", 3, "the reference position, speed and acceleration", derivatives=True),
        Port("y", 1, "the measured position"),
        Port("i", 1, "the measured current"),
    )
    return Law(step, (1.0, *[0.0] * (elements + gains.states)), ports, 1)
