"""The motor's constants, and its loop linearised at rest."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ...plants.sampling import with_input_delay, zero_order_hold
from ...proof.affine import Affine
from ...proof.blocks import matrix
from ...proof.linear import System
from ...runtime.arithmetic import Numeric
from ...runtime.document import Json
from ...runtime.laws import stepper as law
from .problem import Problem


@dataclass(frozen=True)
class Motor:
    """ẋ2 = k1 (x4 c − x3 s) − k2 x2 − load;  ẋ3 = −γ x3 + k3 x2 s + u1;  ẋ4 = −γ x4 − k3 x2 c + u2.

    x1 and x2 are angle and speed, x3 and x4 the phases' fluxes L₀·i, and s and c the sine and cosine of Nr·x1.
    """

    k1: Numeric
    k2: Numeric
    k3: Numeric
    gamma: Numeric
    cogging: Numeric  # amplitudes of torque over inertia
    load: Numeric

    @staticmethod
    def at(problem: Problem, p: Mapping[str, Numeric]) -> "Motor":
        teeth, field, J = problem.motor.teeth, problem.motor.field_current, p["inertia"]
        if "holding_torque" in p:  # with the rated current in both phases
            k3 = p["holding_torque"] / (math.sqrt(2) * (problem.motor.rated_current or math.nan))
        else:
            k3 = p["torque_constant"] if "torque_constant" in p else p["mutual_inductance"] * field * teeth
        cogging = p.get("cogging", p.get("cogging_inductance", 0.0) * 2 * teeth * field**2)
        return Motor(
            k3 / J / p["inductance"],
            p["damping"] / J,
            k3,
            p["resistance"] / p["inductance"],
            cogging / J,
            p["load"] / J,
        )

    @staticmethod
    def nominal(problem: Problem) -> "Motor":
        return Motor.at(problem, problem.box.nominal_values)


def error_clip(problem: Problem, stored: Mapping[str, Json]) -> float:
    """A quarter of an electrical radian, or what a soft loop needs to call on a fifth of the supply.

    A wider clip allows more torque, but recovers from less.
    """
    teeth, volts_per_radian = (
        problem.motor.teeth,
        Motor.nominal(problem).gamma * stored["L"] * stored["a1"] / stored["c2"],
    )
    needed = (problem.drive.voltage or 0.0) / 5 / volts_per_radian
    return problem.runtime.error_clip or min(max(0.25 / teeth, needed), math.pi / teeth)


def constants(problem: Problem, stored: Mapping[str, Json]) -> dict[str, Json]:
    """What the law needs besides the gains. By default a fault is an error of one electrical turn."""
    teeth = problem.motor.teeth
    return {
        "teeth": teeth,
        "gamma": Motor.nominal(problem).gamma,
        "error_clip": error_clip(problem, stored),
        "fault_error": problem.runtime.fault_error or 2 * math.pi / teeth,
    } | ({"voltage": problem.drive.voltage} if problem.drive.voltage else {})


def count_angle(problem: Problem) -> float:
    return 2 * math.pi / 2**problem.drive.encoder_bits if problem.drive.encoder_bits else 0.0


def linear_plant(problem: Problem, values: Mapping[str, Numeric], Ts: float) -> System:
    """From u2 to the angle, at rest at angle zero with no load or cogging. The fourth state is the idle phase's."""
    motor, delay = Motor.at(problem, values), problem.drive.delay or 0
    A = matrix([[0, 1, 0, 0], [0, -motor.k2, motor.k1, 0], [0, -motor.k3, -motor.gamma, 0], [0, 0, 0, -motor.gamma]])
    A, B = with_input_delay(*zero_order_hold(A, np.eye(4, 1, -2), Ts), delay)
    return System(A, B, np.eye(1, 4 + delay), np.zeros((1, 1)), discrete=True)


def linear_controller(gains: law.Gains, gamma: float, Ts: float) -> System:
    """The sampled law linearised there, from the angle to u2, with the states x̂2, x̂4 and x̂3.

    The idle phase gets u1 = −c3 x̂3 whatever the motor does, so it adds poles but no feedback. β, α and ζ only
    leak away there, at their own rates, and are left out.
    """
    a1, c1, c2, c3, c4, L = map(Affine.of, (gains.a1, gains.c1, gains.c2, gains.c3, gains.c4, gains.L))
    total = c4 + gamma
    C = matrix([[-(1 + (total - a1) * (c2 - a1)), -(c4 + c2 - a1), 0]])
    D = matrix([[-(total * (L + c1 * c2) + c1)]])
    steps, applied = np.diag([law.exponential_step(rate, Ts) for rate in (gains.a1, gamma, gamma)]), np.eye(3, 1, -1)
    rates = matrix([[-a1, 1, 0], [0, -gamma, 0], [0, 0, -(c3 + gamma)]]) + applied @ C
    return System(np.eye(3) + steps @ rates, steps @ applied @ D, C, D, discrete=True)
