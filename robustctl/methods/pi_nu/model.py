"""The loop that a PIν gain file runs, and the constants of its law."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ...files.gain_file import GainFile, law_inputs
from ...plants.filters import bessel
from ...plants.sampled import Sampler
from ...plants.sampling import zero_order_hold
from ...proof.loop import LinearLaw
from ...proof.rounding import Array
from ...proof.running import RunningLoop
from ...proof.signal_gains import Peak
from ...runtime.arithmetic import Numeric, Vector
from ...runtime.document import Json
from ...runtime.laws import pi_nu as law
from .problem import Problem


def constants(problem: Problem, gains: Mapping[str, Json]) -> dict[str, Json]:
    """What the law needs besides the gains."""
    runtime, signals, observed = problem.runtime, problem.signals, gains.get("L") is not None
    result: dict[str, Numeric] = {"bumpless": int(runtime.bumpless)}
    if not problem.plant.model.physical:
        result["measured"] = 0
    if runtime.input_limits:
        result["input_limits"] = runtime.input_limits
    if (quiet := signals.first_reading(problem.plant.model, problem.box, problem.design.order)).any():
        result["output_noise"] = quiet
    if signals.state_noise and not observed:
        result["state_noise"] = signals.state_noise
    if runtime.reference_filter:
        order = problem.design.order + 1
        companion = np.vstack([np.eye(order - 1, order, 1), -np.poly(bessel(order)).real[:0:-1]])
        transition, _ = zero_order_hold(companion * runtime.reference_filter, np.zeros((order, 0)), problem.sample_time)
        result["reference_filter"] = transition.center
    if observed:
        model = problem.nominal_plant.at(np.zeros(0))
        L = np.eye(len(model.B), model.states) @ held_correction(problem, np.array(gains["L"]))
        result["observer"] = {"A": model.transition, "B": model.drive, "L": L, "C": model.C}
    return result


def held_correction(problem: Problem, L: Array) -> Array:
    """What an observer's gain adds to its estimate over a sample, in which the output's miss is held."""
    model = problem.plant.model
    return (
        L
        if model.discrete
        else zero_order_hold(model.at(problem.box.nominal_values).A, L, problem.sample_time)[1].center
    )


def running_loop(problem: Problem, file: GainFile) -> RunningLoop:
    """The runtime's own law without its limits, on the problem's plant."""
    gains, order, (n, inputs, outputs) = (
        replace(law.read(*law_inputs(file)), limits=None),
        problem.design.order,
        problem.sizes,
    )
    measured = 0 if gains.observer or not problem.plant.model.physical else n

    def step(state: Vector, r: Vector, y: Vector, x: Vector) -> tuple[Vector, Vector]:
        return law.feedback(gains, state, r, y, x or [0.0] * n, [0.0] * inputs)[:2]

    # A nonlinearity or a sensor's error may jump, and the error's derivatives with it.
    smooth = not (problem.signals.nonlinearity or problem.signals.noisy)
    derivatives = [Peak("error", i) for i in range(1, 1 + smooth * max(order - 1, len(problem.signals.higher)))]
    return RunningLoop(
        Sampler(problem.plant.model, problem.sample_time, problem.box),
        LinearLaw(step, gains.states, outputs, measured, order),
        problem.signals.listed(problem.plant.model, order, measured),
        [Peak("input", order), *derivatives] if order else derivatives,
        problem.runtime.input_limits,
        problem.plant.weight,
    )
