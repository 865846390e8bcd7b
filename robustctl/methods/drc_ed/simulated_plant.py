"""The nonlinear motor that a DRC+ED controller is simulated against."""

import math
from collections.abc import Mapping

import numpy as np

from ...plants.sampling import zero_order_hold
from ...proof.linear import center
from ...proof.rounding import Array
from ...runtime.arithmetic import Numeric, Vector, dot, product, total
from ...runtime.document import Fields
from ...runtime.expression import parse
from ...runtime.law import split
from ...runtime.laws.forces import Cogging, Friction, harmonics
from ...simulation.integration import runge_kutta, substeps
from ...simulation.scenario import SimulatedPlant
from ...simulation.signals import quantised
from .model import friction_constants, harmonic_rows
from .problem import Problem
from .stage import amplifier_sampler, mechanics, mode_speeds

_MOST_FOR_THE_AMPLIFIER = 8  # steps a sample; its current is exact at their instants, however fast it is


def _current_rows(problem: Problem, values: Mapping[str, float], instants: Array) -> Array:
    """The current at instants within a sample [instant, …], from the sampled amplifier's state and the command."""
    model, Ts = (sampler := amplifier_sampler(problem)).model, problem.sample_time
    if model.discrete:
        return np.tile(np.append(center(sampler.enclosed(values).C), 0.0), (len(instants), 1))
    A, B, C, D, *_ = model.at(values)
    n, seconds = len(A), instants[:, None, None] * Ts
    rows = np.zeros((len(instants), n + sampler.waiting + 1))

    def place(age: int) -> int:
        return n + min(age, sampler.waiting) - 1 if age and sampler.waiting else -1

    for path, late in enumerate(model.dead_times.at(values)[0] / Ts + model.delay):
        whole, part = divmod(round(late, 9), 1)
        spans = np.array([seconds, np.maximum(seconds - part * Ts, 0.0)])
        free, forced = map(center, zero_order_hold(A * spans, B[:, [path]] * spans, 1.0))
        throughout, lately = (C @ forced)[..., 0, 0]
        rows[:, :n] = (C @ free[0])[:, 0]
        rows[:, place(int(whole) + 1)] += throughout - lately + D[0, path] * (instants < part)
        rows[:, place(int(whole))] += lately + D[0, path] * (instants >= part)
    return rows


def motor_plant(
    problem: Problem, values: Mapping[str, float], reference: Array, seed: int, drive: Array | None = None
) -> SimulatedPlant:
    """States: the stage's, the sampled amplifier's, and the Maxwell elements. Forces depend on the measured point.

    `drive` [sample, 3] is a further force and the two sensors' errors, in place of the usual ones.
    """
    Ts, motor, count = problem.sample_time, problem.motor, len(reference)
    body, amplifier = mechanics(problem).at(values), amplifier_sampler(problem).enclosed(values).centers()
    mass, ripple = values["mass"], harmonic_rows(motor.ripple)
    cogging = Cogging(motor.pitch, harmonic_rows(problem.cogging.harmonics), problem.cogging.polynomial)
    friction = Friction.read(Fields(friction_constants(problem, problem.simulation.friction)))
    disturbance = parse(problem.simulation.disturbance)

    mobility = 1 / mass * (1 + sum(max(map(abs, mode.share.range)) for mode in motor.modes or []))
    stiffness = values["friction"] * sum(k for k, _ in friction.elements)
    slope = values["friction"] * max(friction.coulomb, friction.static) * friction.sharpness * (not friction.elements)
    fastest = abs(np.linalg.eigvals(problem.current_loop.model.at(values).A)).max(initial=0.0)
    steps = substeps(
        Ts,
        slope * mobility,
        4 * math.sqrt(stiffness * mobility),
        min(1.4 * fastest, _MOST_FOR_THE_AMPLIFIER * 0.69 / Ts),
        *(2 * speed for speed in mode_speeds(problem, values)),
    )
    currents = _current_rows(problem, values, np.arange(2 * steps + 1) / (2 * steps)).tolist()
    moving, sensor = np.hstack([body.A, body.E[:, :1]]).tolist(), amplifier.C[0].tolist()
    stepping, speed_row = np.hstack([amplifier.transition, amplifier.drive]).tolist(), (body.C @ body.A)[0].tolist()
    sizes = len(moving), len(stepping), friction.states

    def position(state: Vector) -> Numeric:
        return total(state[: sizes[0] : 2])

    def speed(state: Vector) -> Numeric:
        return dot(speed_row, state[: sizes[0]])

    def advance(state: Vector, w: Vector, u: Vector) -> Vector:
        stage, electrical, elements = split(state, *sizes)

        def rate(now: Vector, part: float) -> Vector:
            x, v, current = position(now), speed(now), dot(currents[round(2 * steps * part)], [*electrical, *u])
            force = values["force_constant"] * (1 + harmonics(ripple, motor.pitch, x)) * current
            force -= values["cogging"] * cogging.force(x)
            force -= values["friction"] * friction.force(elements, v, x - position(stage), part * Ts)[0]
            force += w[4] + disturbance({**values, "t": w[3] + part * Ts, "x": x, "v": v})
            return product(moving, [*now, force])

        after = runge_kutta(rate, stage, Ts, steps)
        elements = friction.force(elements, speed(after), position(after) - position(stage), Ts)[1]
        return [*after, *product(stepping, [*electrical, *u]), *elements]

    # At the start, the amplifier holds the stage against the cogging.
    holding = values["cogging"] * cogging.force(float(reference[0, 0])) / values["force_constant"]
    steady = np.linalg.solve(np.eye(sizes[1]) - amplifier.transition, amplifier.drive)[:, 0]
    resolution = problem.drive.encoder_resolution * (drive is None)
    if drive is None:
        drive = np.outer(np.random.default_rng(seed).uniform(-1, 1, count), [0.0, 0.0, problem.drive.current_noise])
    return SimulatedPlant(
        [reference[0, 0], *[0.0] * (sizes[0] - 1), *(steady * holding / (steady @ sensor)), *[0.0] * friction.states],
        np.column_stack([reference, np.arange(count) * Ts, drive]),
        lambda x, w: [w[:3], [quantised(position(x), resolution) + w[5]], [dot(sensor, split(x, *sizes)[1]) + w[6]]],
        advance,
        lambda x, w: (w[:1], [position(x)]),
        lambda x, w, u: abs(disturbance({**values, "t": w[3], "x": position(x), "v": speed(x)})) > motor.disturbance,
    )
