"""The nonlinear motor that a stepper controller is simulated against."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from ...files.gain_file import GainFile, law_inputs
from ...plants.motions import profiles
from ...proof.rounding import Array
from ...runtime.arithmetic import Vector, cos, sin
from ...runtime.expression import parse
from ...runtime.laws.stepper import Gains
from ...search.margins import Loop
from ...simulation.integration import runge_kutta, substeps
from ...simulation.scenario import Scenario, SimulatedPlant, SimulationOptions, labelled
from ...simulation.signals import quantised, sample_times
from ...simulation.stepping import derivatives
from .at_rest import linear_loop
from .model import Motor, count_angle
from .problem import Problem

OPTIONS = ()


class Hardware(NamedTuple):
    """What a real drive does that a model leaves open."""

    delay: int
    shift: float = 0.0  # of the encoder's edges, in counts
    truncates: bool = False  # it reads the edge below, in place of the middle between two
    coarser: float = 1.0  # a factor on the count, to see whether a design has room to spare

    def describe(self, problem: Problem) -> str:
        encoder = f"the encoder's edges shifted by {self.shift:.2g} count{', truncating' * self.truncates}"
        parts = [encoder * bool(count_angle(problem)), f"counts {self.coarser:g} times as large" * (self.coarser != 1)]
        return labelled(*parts, f"{self.delay} sample{'s' * (self.delay != 1)} of delay")


def loop(problem: Problem, file: GainFile, point: Array) -> Loop:
    return linear_loop(problem, Gains.read(law_inputs(file)[0]), problem.box.values(point))


def trajectory(problem: Problem, duration: float | None = None) -> Array:
    """[sample, (r, ṙ, r̈, r⃛, t)]"""
    if problem.motion:
        fastest = profiles(problem.motion, problem.sample_time)[-1]
        t = sample_times(duration or fastest.duration, problem.sample_time, "motion")
        return np.column_stack([fastest.at(t), fastest.jerk(t), t])
    assert problem.trajectory is not None
    t = sample_times(duration or problem.trajectory.duration, problem.sample_time, "trajectory.duration")
    formula = parse(problem.trajectory.reference)
    reference = derivatives(lambda time: formula({"t": time}), t, 3)
    if not (finite := np.isfinite(reference).all(axis=1)).all():
        raise InputError(
            f"needs three finite derivatives, and lacks them at t = {t[finite.argmin()]:g} s",
            key="trajectory.reference",
        )
    return np.column_stack([reference, t])


def scenarios(problem: Problem, file: GainFile, options: SimulationOptions) -> list[Scenario]:
    signals, simulation = trajectory(problem, options.duration), problem.simulation
    hardware = Hardware(problem.drive.delay or 0, simulation.encoder_offset or 0.0, bool(simulation.truncate))
    return [
        Scenario(
            lambda values: motor_plant(problem, values, signals, hardware, simulation.initial_error),
            settle=simulation.settle,
            error_unit=("°", 180 / math.pi),
            input_unit="V",
        )
    ]


def motor_plant(
    problem: Problem, values: Mapping[str, float], signals: Array, hardware: Hardware, offset: float = 0.0
) -> SimulatedPlant:
    """The motor starts at rest, `offset` away from the reference."""
    m, Ts, teeth, shape = (
        Motor.at(problem, values),
        problem.sample_time,
        problem.motor.teeth,
        parse(problem.motor.load_shape),
    )
    electrical_speed = teeth * abs(signals[:, 1]).max()
    steps = substeps(Ts, m.gamma, m.k2, math.sqrt(m.k1 * m.k3), math.sqrt(4 * teeth * m.cogging), 4 * electrical_speed)

    def advance(x: Vector, w: Vector, u: Vector) -> Vector:
        *waiting, u1, u2 = *u, *x[4:]

        def rate(state: Vector, part: float) -> Vector:
            x1, x2, x3, x4 = state
            s, c = sin(teeth * x1), cos(teeth * x1)
            load = 4 * m.cogging * s * c * (c * c - s * s) + m.load * shape({"x": x1, "t": w[4] + part * Ts})
            emf = m.k3 * x2
            return [
                x2,
                m.k1 * (x4 * c - x3 * s) - m.k2 * x2 - load,
                u1 - m.gamma * x3 + emf * s,
                u2 - m.gamma * x4 - emf * c,
            ]

        return [*runge_kutta(rate, x[:4], Ts, steps), *waiting]

    count = count_angle(problem) * hardware.coarser
    shift, bias = hardware.shift * count, hardware.truncates * count / 2

    return SimulatedPlant(
        [signals[0, 0] + offset, 0.0, 0.0, 0.0, *[0.0] * 2 * hardware.delay],
        signals,
        lambda x, w: [w[:4], [quantised(x[0] - shift - bias, count) + shift]],
        advance,
        lambda x, w: (w[:1], x[:1]),
    )
