"""Adaptive control of a voltage-fed permanent-magnet stepper from its angle alone.

After Krishnamurthy and Khorrami (2004), with Λ₁(z²) = L z² and linear damping terms. The law knows only the
number of teeth Nr and γ = R/L₀. With γ₂ = γζ = 0 the states α and ζ stay zero, which is the base law.
Names follow the paper; a leading d is a time derivative.
"""

import math
from dataclasses import dataclass, fields
from typing import NamedTuple

from ..arithmetic import Numeric, Vector, clip, cos, divide, maximum, sin
from ..document import Fields
from ..law import Law, Port, Status, Step, flag


@dataclass(frozen=True)
class Gains:
    a1: float
    sigma: float
    c1: float
    c2: float
    c3: float
    c4: float
    L: float
    gamma2: float = 0.0
    sigma2: float = 0.0
    gamma_zeta: float = 0.0
    sigma_zeta: float = 0.0

    @staticmethod
    def read(table: Fields) -> "Gains":
        return Gains(*(table.number(entry.name) for entry in fields(Gains)))


class Demand(NamedTuple):
    u1: Numeric
    u2: Numeric
    dx2: Numeric
    dbeta: Numeric
    dalpha: Numeric
    dzeta: Numeric
    b3: Numeric  # the torque-producing flux that is wanted
    b5: Numeric  # the part of db3 that does not involve the unmeasured speed


def demand(gains: Gains, Nr: float, gamma: float, state: Vector, x1: Numeric, reference: Vector) -> Demand:
    """The continuous-time law. The state is (x̂2, x̂3, x̂4, β, α, ζ); the reference has three derivatives."""
    x2, x3, x4, beta, alpha, zeta = state
    r, r1, r2, r3 = reference
    s, c, L, M = sin(Nr * x1), cos(Nr * x1), gains.L, 1 + gains.L

    z1 = x1 - r
    p = gains.c1 + M * beta
    b1 = p + alpha
    z2 = x2 + p * z1 + alpha * x1 - zeta * r1
    adapted = 1 + alpha * alpha + zeta * zeta
    W = adapted + M * M * beta * beta
    G = p + b1 * b1 * W  # the paper's b1 + b1² W can go negative, and the proof then fails
    H = adapted + (1 + L * L) * beta * beta
    b2, b4 = L * M * z1 * z1 + G * z2 * z2, M * z1 * z2
    A = L * (1 + gains.gamma2 * x1 * x1 + gains.gamma_zeta * r1 * r1) - gains.sigma * M * beta
    lag = gains.sigma_zeta * r1 - r2
    b3 = A * z1 + L * M * M * z1 * z1 * z1 + (gains.c2 + (beta + b4) * G) * z2 - gains.a1 * x2 - p * r1
    b3 = b3 - gains.sigma2 * alpha * x1 + zeta * lag

    z3, z4 = x3 - b3 * s, x4 + b3 * c
    B1 = A + 3 * L * M * M * z1 * z1 + M * G * z2 * z2
    B2 = gains.c2 + (beta + 2 * b4) * G
    D = B1 + b1 * B2 + 2 * gains.gamma2 * L * z1 * x1 - gains.sigma2 * alpha
    b6, b7 = D * s + Nr * b3 * c, D * c - Nr * b3 * s
    b8 = H * (z3 * z3 * (b6 * b6) + z4 * z4 * (b7 * b7))

    dbeta = b2 + b8 - gains.sigma * beta
    dalpha = gains.gamma2 * L * z1 * x1 - gains.sigma2 * alpha
    dzeta = -gains.gamma_zeta * L * z1 * r1 - gains.sigma_zeta * zeta
    dx2, dp = x4 * c - x3 * s - gains.a1 * x2, M * dbeta
    w = dx2 + dp * z1 - p * r1 + dalpha * x1 - dzeta * r1 - zeta * r2
    dG = dp + 2 * b1 * (dp + dalpha) * W + 2 * b1 * b1 * (M * beta * dp + alpha * dalpha + zeta * dzeta)
    b5 = B2 * w - B1 * r1 - gains.a1 * dx2 - p * r2 - dp * (r1 + gains.sigma * z1) + z2 * (G * dbeta + (beta + b4) * dG)
    b5 = (
        b5
        + 2 * gains.gamma_zeta * L * z1 * r1 * r2
        - gains.sigma2 * dalpha * x1
        + dzeta * lag
        + zeta * (gains.sigma_zeta * r2 - r3)
    )

    v = z2 + gamma * b3 + b5
    u1 = v * s - (gains.c3 + (beta + b4) * H * (b6 * b6)) * z3
    u2 = -v * c - (gains.c4 + (beta + b4) * H * (b7 * b7)) * z4
    return Demand(u1, u2, dx2, dbeta, dalpha, dzeta, b3, b5)


def exponential_step(rate: float, Ts: float) -> float:
    """φ in y += φ·dy: exact for a state that decays at `rate` under a held input."""
    return -math.expm1(-rate * Ts) / rate if rate else Ts


def build(table: Fields, constants: Fields, Ts: float) -> Law:
    gains = Gains.read(table)
    Nr, gamma, reach, runaway = (constants.positive(key) for key in ("teeth", "gamma", "error_clip", "fault_error"))
    supply = constants.positive("voltage") if "voltage" in constants else None
    steps = [
        exponential_step(rate, Ts) for rate in (gains.a1, gamma, gamma, gains.sigma, gains.sigma2, gains.sigma_zeta)
    ]

    def step(state: Vector, r: Vector, y: Vector) -> Step:
        error = y[0] - r[0]
        # The law's gain grows steeply with the error, so a far reference is drawn in to within reach.
        excess = error - clip(error, -reach, reach)
        state = [*state[:4], state[4] if gains.gamma2 else 0.0, state[5] if gains.gamma_zeta else 0.0]
        d = demand(gains, Nr, gamma, state, y[0], [r[0] + excess, *r[1:]])
        u, status = [d.u1, d.u2], flag(Status.OUTSIDE, abs(excess) > 0.0)
        if supply:  # scaled together, which keeps the direction of the field
            largest = maximum(abs(d.u1), abs(d.u2))
            u = [clip(phase * divide(supply, maximum(largest, supply)), -supply, supply) for phase in u]
            status = status + flag(Status.SATURATED, largest > supply)
        rates = d.dx2, u[0] - gamma * state[1], u[1] - gamma * state[2], d.dbeta, d.dalpha, d.dzeta
        return Step(u, [x + phi * rate for x, phi, rate in zip(state, steps, rates)], status, abs(error) > runaway)

    ports = (
        Port("r", 4, "the reference angle and its first three derivatives", derivatives=True),
        Port("y", 1, "the measured angle"),
    )
    return Law(step, (0.0,) * 6, ports, 2, patience=0)
