"""The plant and exosystem that a TV-IMPC controller is simulated against."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ...errors import InputError
from ...files.gain_file import GainFile, control_law, law_inputs
from ...proof.linear import center
from ...proof.rounding import Array
from ...runtime.arithmetic import Vector, added, dot, product
from ...runtime.expression import parse
from ...runtime.law import split
from ...runtime.laws.tv_impc import Gains
from ...search.margins import Loop
from ...simulation.scenario import Scenario, SimulatedPlant, SimulationOptions
from ...simulation.signals import quantised, sample_times
from .certify import frozen_loop
from .model import delayed_plant
from .problem import Problem

OPTIONS = ("compare",)


def loop(problem: Problem, file: GainFile, point: Array) -> Loop:
    gains = Gains.read(*law_inputs(file))
    return frozen_loop(problem, gains, np.array(gains.polytope.center), point)


def scenarios(problem: Problem, file: GainFile, options: SimulationOptions) -> list[Scenario]:
    simulation, Ts, horizon = problem.simulation, problem.sample_time, problem.exosystem.horizon
    duration = options.duration or simulation.duration or min(horizon, 20_000 * Ts)
    count, exosystem = len(sample_times(duration, Ts)), Gains.read(*law_inputs(file)).exosystem
    if (w0 := problem.exosystem.w0) is None:
        raise InputError("is missing; a simulation needs it, so pass --set exosystem.w0=[…]", key="exosystem.w0")
    if problem.exosystem.model_dump(include={"S", "Q"}) != {key: file.problem["exosystem"][key] for key in "SQ"}:
        rows = [[parse(entry) for entry in row] for row in (*problem.exosystem.S, *problem.exosystem.Q)]
        exosystem = replace(exosystem, S=rows[:-1], Q=rows[-1], constants=dict(problem.box.nominal_values))

    def plant(values: Mapping[str, float]) -> SimulatedPlant:
        system, entry = delayed_plant(problem, values)
        A, inputs, (C,) = (
            center(M).tolist() for M in (system.A, np.hstack([center(system.B), center(entry)]), system.C)
        )

        def observe(state: Vector, signals: Vector) -> tuple[Vector, Vector]:
            x, w = split(state, len(A), len(w0))
            return [dot(exosystem.at(signals[0])[1], w)], [dot(C, x)]

        def sense(state: Vector, signals: Vector) -> list[Vector]:
            r, (y,) = observe(state, signals)
            return [r, [quantised(y, simulation.resolution)]]

        def advance(state: Vector, signals: Vector, u: Vector) -> Vector:
            (x, w), (k,) = split(state, len(A), len(w0)), signals
            names = {f"x{i + 1}": value for i, value in enumerate(x)} | {"y": dot(C, x), "u": u[0]}
            d = parse(simulation.disturbance)({**names, "k": k, "t": k * Ts, "Ts": Ts, **values})
            return [*added(product(A, x), product(inputs, [u[0], d])), *product(exosystem.at(k)[0], w)]

        return SimulatedPlant([*[0.0] * len(A), *w0], np.arange(float(count))[:, None], sense, advance, observe)

    scenario = Scenario(plant, settle=duration / 4 if simulation.settle is None else simulation.settle)
    if not options.compare:
        return [scenario]
    without = control_law(replace(file, gains={**file.gains, "L1": None}))
    return [scenario, scenario.compared("no ESO", without)]
