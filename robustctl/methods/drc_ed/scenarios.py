"""The runs on which a DRC+ED controller is tried."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from ...files.gain_file import GainFile, control_law
from ...plants.motions import Profile, profiles
from ...proof.linear import growth_rate
from ...proof.loop import ClosedLoop
from ...proof.responses import powers
from ...proof.rounding import Array
from ...runtime.arithmetic import Numeric
from ...search.margins import Loop
from ...simulation.closed_loop import run_loop
from ...simulation.scenario import Scenario, SimulatedPlant, SimulationOptions, figure_value, labelled, worst_point
from ...simulation.signals import sample_times
from .model import law_matrix, read_law
from .problem import Problem, SimulationSection
from .simulated_plant import motor_plant
from .stage import Stage

OPTIONS = ("worst_case", "compare")
_TIME_CONSTANTS = 10  # of the slowest mode, over which the worst force builds up


def _closed(problem: Problem, file: GainFile, values: Mapping[str, float]) -> ClosedLoop:
    return ClosedLoop(Stage(problem).plant(values).centers(), law_matrix(*read_law(file), exact=False))


def loop(problem: Problem, file: GainFile, point: Array) -> Loop:
    return replace(Loop.of(_closed(problem, file, problem.box.values(point))), tracking=None)


def scenarios(problem: Problem, file: GainFile, options: SimulationOptions) -> list[Scenario]:
    """Every speed on the given plant, or the nominal one; the fastest also on the plants that are asked for."""
    bound = [figure_value(file, "error_bound")] if "error_bound" in file.figures else None
    scenario = partial(
        Scenario,
        bound=bound,
        input_bound=[figure_value(file, "command_bound")] if bound else None,
        exceeded="The bound does not cover this run: simulation.disturbance is larger than motor.disturbance.",
        error_unit=("µm", 1e6),
        input_unit="A",
    )
    if options.worst_case:
        return [_worst_case(problem, file, scenario, options, name) for name in ("error", "command")]
    box, given, Ts = problem.box, problem.simulation.plant, problem.sample_time

    def following(profile: Profile, changes: Mapping[str, float], name: str = "", **rest: Numeric) -> Scenario:
        reference = profile.at(sample_times(options.duration or profile.duration, Ts))
        settle = problem.simulation.settle
        if settle is None:  # half of the opening dwell, for the start-up
            settle = 0.0 if profile.pieces[0, 1:].any() else min(profile.breaks[1], len(reference) * Ts) / 2

        def plant(values: Mapping[str, float]) -> SimulatedPlant:
            return motor_plant(problem, {**values, **changes}, reference, options.seed)

        return scenario(plant, label=labelled(profile.label, name), settle=settle, **rest)

    *slower, fastest = profiles(problem.motion, problem.sample_time)
    point = np.array([given.get(name, box.nominal_values[name]) for name in box.names])
    outside = [] if box.contains(given) else ["simulation.plant is outside the box, so the bound does not cover it."]
    speeds, name = ([*slower, fastest], "given plant") if given else (slower, "nominal")
    result = [following(speed, given, name, point=point, covered=not outside, warnings=outside) for speed in speeds]
    result.append(following(fastest, {}))
    if not options.compare:
        return result
    plain = control_law(replace(file, gains={**file.gains, "eta": None}))
    return [each for with_ed in result for each in (with_ed, with_ed.compared("plain DRC", plain))]


def _worst_case(
    problem: Problem, file: GainFile, scenario: Callable[..., Scenario], options: SimulationOptions, name: str
) -> Scenario:
    """The fastest motion, with dry friction, the disturbance and the sensors' errors at their bounds.

    They switch with the signs of their impulse responses, so as to add to the error, or the command, at the instant
    where the motion alone makes it largest.
    """
    box, Ts, friction = problem.box, problem.sample_time, problem.friction
    figure = "worst_command_parameters" if name == "command" and file.format_version > 1 else "worst_parameters"
    values = box.values(box.high) | problem.linear_box.values(worst_point(file, problem.linear_box, 0, figure))
    force = max(friction.coulomb, friction.static or 0.0) * values["friction"] + problem.motor.disturbance
    smooth = problem.replaced(simulation=SimulationSection(), friction=friction.replaced(coulomb=0.0, static=0.0))
    closed, motion = _closed(problem, file, values), profiles(problem.motion, Ts)[-1]
    memory = int(_TIME_CONSTANTS / max(-float(growth_rate(closed.A, discrete=True)), 1e-9)) + 10
    lead = len(sample_times(2 * memory * Ts, Ts))  # the start-up dies out in the first half of it
    reference = motion.at(sample_times(options.duration or motion.duration, Ts))
    reference = np.vstack([np.tile(reference[0] * [1, 0, 0], (lead, 1)), reference])
    drive = np.zeros((len(reference), 3))
    alone = run_loop(control_law(file), motor_plant(smooth, values, reference, options.seed, drive))

    signals, entering = closed.signals, [2, -2, -1]  # the force and the two sensors' errors
    sizes = [force, problem.drive.encoder_resolution / 2, problem.drive.current_noise]
    signal, row, direct = (
        (alone.u, closed.input_rows, signals.input)
        if name == "command"
        else (alone.r - alone.y, closed.error_rows, signals.error)
    )
    states = powers([closed.A[None, None]], signals.state[None, None][..., entering], memory)[0, 0]
    responses = np.vstack([direct[0, entering], np.tensordot(row[0], states, 1).T])
    end = lead + int(abs(signal[lead:, 0]).argmax())
    drive[end - memory : end + 1] = np.sign(responses[::-1] * signal[end, 0]) * sizes
    run = partial(motor_plant, smooth, reference=reference[: end + memory], seed=0, drive=drive[: end + memory])
    return scenario(run, label=f"worst {name}", point=np.array([values[key] for key in box.names]), settle=memory * Ts)
