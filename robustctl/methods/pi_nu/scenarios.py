"""The runs on which a PIν controller is tried."""

from dataclasses import replace
from functools import partial

import numpy as np

from ...files.gain_file import GainFile, control_law
from ...proof.rounding import Array
from ...runtime.laws.pi_nu import smoothed
from ...runtime.trace import trace
from ...search.margins import Loop
from ...simulation.linear_plant import Setting
from ...simulation.linear_scenarios import proved_scenario, stated_run, worst_case
from ...simulation.scenario import Scenario, SimulationOptions, figure_value
from ...simulation.stepping import ProgramRunner
from .model import running_loop
from .problem import Problem

OPTIONS = ("worst_case",)

_SAMPLING = "a format 1 bound is for the continuous loop; run `design` or `analyze` again for one on the loop that runs"


def loop(problem: Problem, file: GainFile, point: Array) -> Loop:
    return Loop.of(running_loop(problem, file).at(point))


def scenarios(problem: Problem, file: GainFile, options: SimulationOptions) -> list[Scenario]:
    Ts, outputs = problem.sample_time, problem.sizes.outputs
    setting = Setting(problem.plant.model, problem.box, Ts, problem.signals, problem.simulation, problem.design.order)
    tau, running = max(figure_value(file, "time_constant"), Ts), running_loop(problem, file)
    proved = replace(
        proved_scenario(file, setting),
        bound=figure_value(file, "error_bound", outputs),
        why_passed=_SAMPLING * (file.format_version == 1),
    )
    if not options.worst_case:
        return [stated_run(setting, proved, options, tau, partial(_filtered, problem, file))]
    # The proof is for the reference that reaches the loop.
    proved = replace(proved, law=control_law(replace(file, runtime={**file.runtime, "reference_filter": None})))
    return [worst_case(setting, file, running, proved, output, options.duration, tau) for output in range(outputs)]


def _filtered(problem: Problem, file: GainFile, reference: Array) -> Array:
    """The reference behind the runtime's filter, which is what the loop tracks."""
    if (A := file.runtime.get("reference_filter")) is None:
        return reference
    n, _, m = problem.sizes
    start = problem.plant.model.at(problem.box.nominal_values).C @ (problem.simulation.x0 or [0.0] * n)
    program = trace(lambda state, r: smoothed(A, state, r, r, False)[::-1], m * len(A), m)
    return ProgramRunner(program).run(np.outer(start, np.eye(len(A))[0]).ravel().tolist(), reference)
