"""The loop that a PID gain file runs, and the constants of its law."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ...files.gain_file import GainFile, law_inputs
from ...plants.late import LatePlant
from ...plants.sampled import Sampler
from ...proof.late_loop import LateSpectrum
from ...proof.loop import LinearLaw
from ...proof.running import RunningLoop
from ...runtime.document import Json
from ...runtime.laws import pid as law
from .problem import Problem
from .series import series_constants


def constants(problem: Problem, gains: Mapping[str, Json]) -> dict[str, Json]:
    """What the law needs besides the gains."""
    result: dict[str, Json] = {}
    if problem.runtime.input_limits:
        result["input_limits"] = problem.runtime.input_limits
    order = int(np.any(gains["Ki"]))
    if problem.signals and (quiet := problem.signals.first_reading(problem.plant.model, problem.box, order)).any():
        result["output_noise"] = quiet
    if gains.get("filter") is not None:
        result["filter"] = series_constants(gains["filter"], problem.sample_time, "gains.filter")
    return result


def linear_law(file: GainFile) -> LinearLaw:
    """The runtime's own law without its limits."""
    gains = replace(law.Gains.read(*law_inputs(file)), limits=None)
    loops = len(gains.Kp)
    return LinearLaw(
        lambda state, r, y, _: law.feedback(gains, state, r, y, [0.0] * loops)[:2],
        sum(gains.sizes),
        loops,
        0,
        int(gains.integrates),
    )


def spectrum(problem: Problem, plant: LatePlant, linear: LinearLaw, *, peaks: bool) -> LateSpectrum:
    """Without `peaks`, it only shows that no pole is on the unit circle."""
    scaling = np.ones(problem.loops) if peaks else None
    return LateSpectrum(
        plant.box, NotImplemented, problem.sample_time, scaling, problem.plant.weight, plant=plant, law=linear.matrix
    )


def running_loop(problem: Problem, linear: LinearLaw) -> RunningLoop:
    """With a state for each sample of delay, for the bounds on the error and the input."""
    model, signals = problem.plant.model, problem.signals
    return RunningLoop(
        Sampler(model, problem.sample_time, problem.box),
        linear,
        signals.listed(model, linear.integrators, 0) if signals else [],
        limits=problem.runtime.input_limits,
        unmodelled=problem.plant.weight,
    )
