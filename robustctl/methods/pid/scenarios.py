"""The runs on which a PID controller is tried."""

from dataclasses import dataclass

import numpy as np

from ...errors import InputError
from ...files.gain_file import GainFile
from ...plants.signals import Signals
from ...proof.rounding import Array
from ...search.margins import Curves, Steps
from ...simulation.linear_plant import Drive, Setting, simulated_plant
from ...simulation.linear_scenarios import proved_scenario, sensor_errors, stated_run, worst_case
from ...simulation.scenario import Scenario, SimulationOptions, figure_value
from ...simulation.signals import MAX_STEPS, sample_times
from .model import linear_law, running_loop
from .problem import Problem
from .responses import LateLoop, Plants, inverse, largest_gain, times

OPTIONS = ("worst_case",)


@dataclass(frozen=True)
class _Curves:
    loop: LateLoop
    plant: Plants

    def poles(self) -> Array:
        try:
            return np.linalg.eigvals(running_loop(self.loop.problem, self.loop.law).at(self.plant.points[0]).A)
        except InputError:  # the dead time is too long to have a state for each sample
            return np.zeros(0)

    def angles(self) -> Array:
        angles = self.plant.angles(150)
        return angles[max(30, (self.sensitivity(angles) > 1e-3).argmax()) :]

    def open_loop(self, angles: Array) -> Array:
        return times(self.plant.response(angles)[0], self.loop.controller(angles)[1])

    def sensitivity(self, angles: Array) -> Array:
        return largest_gain(inverse(np.eye(self.loop.law.outputs) + self.open_loop(angles)))

    def steps(self, samples: int | None = None) -> Steps:
        (instants, *responses), _ = self.loop.step_responses(self.plant)
        shown = np.append(instants[instants < (samples or np.inf)], samples or instants[-1])
        reference, load = (
            np.asarray(each)[0, np.minimum(np.arange(len(shown)), len(instants) - 1)] for each in responses
        )
        return Steps(shown, reference, load)


def loop(problem: Problem, file: GainFile, point: Array) -> Curves:
    return _Curves(LateLoop(problem, problem.late_plant, linear_law(file)), Plants(problem.late_plant, point[None]))


def scenarios(problem: Problem, file: GainFile, options: SimulationOptions) -> list[Scenario]:
    model, Ts, simulation, law = problem.plant.model, problem.sample_time, problem.simulation, linear_law(file)
    signals = problem.signals or Signals(reference=[1.0] * problem.loops, disturbance=[0.0] * model.disturbances)
    setting = Setting(model, problem.box, Ts, signals, simulation, law.integrators)
    proved, settling = proved_scenario(file, setting), max(figure_value(file, "settling_time"), 20 * Ts)
    if options.worst_case:
        if not proved.bound:
            raise InputError(
                "needs a design with an error_bound, for which the problem needs [signals]", key="--worst-case"
            )
        running = running_loop(problem, law)
        tau = -Ts / running.rates(problem.box.landmarks()).max()
        return [
            worst_case(setting, file, running, proved, output, options.duration, tau) for output in range(problem.loops)
        ]
    if proved.bound or simulation.reference or simulation.disturbance or simulation.csv:
        return [stated_run(setting, proved, options, settling / 4)]
    return [_steps(setting, file, options, settling)]


def _steps(setting: Setting, file: GainFile, options: SimulationOptions, settling: float) -> Scenario:
    """A unit step of each reference in turn, and then of each load. They push the inputs towards their roomier side."""
    model, Ts, m = setting.model, setting.sample_time, setting.model.sizes.outputs
    events = m + model.disturbances
    usual = min(1.5 * settling * (events + 0.1), 0.99 * MAX_STEPS * Ts / m)
    t = sample_times(options.duration or setting.simulation.duration or usual, Ts, signals=4 * events)
    leading = np.array(file.gains["Ki"] if np.any(file.gains["Ki"]) else file.gains["Kp"])
    side = np.where(np.sum(file.runtime.get("input_limits", [[0.0]] * m), axis=1) < 0, -1.0, 1.0)
    one_sided = any(0 in pair for pair in file.runtime.get("input_limits", []))
    sizes = np.where(one_sided & (side @ leading < 0), -1.0, 1.0)
    # A load that the proportional gain alone would turn into about half a step.
    load = -0.5 * side[0] * (abs(np.array(file.gains["Kp"])).max() or abs(leading).max() * settling / 4)
    load = 1.0 if model.physical else load
    on = np.append(t, t[-1])[:, None] >= (np.arange(events) + 0.1) / (events + 0.1) * t[-1]
    reference, forces = on[:-1, :m] * sizes, np.zeros((len(t), model.nonlinearities))
    drive = Drive(
        reference, reference, on[:, m:] * load, forces, sensor_errors(setting, len(t), options.seed), ramped=False
    )
    return Scenario(lambda values: simulated_plant(setting, values, drive), settle=setting.simulation.settle)
