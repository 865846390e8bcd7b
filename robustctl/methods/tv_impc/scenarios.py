"""The plant and exosystem that a TV-IMPC controller is simulated against."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ...errors import InputError
from ...files.gain_file import GainFile, control_law
from ...files.names import names_used
from ...plants.sampled import Sampler
from ...proof.box import thinned
from ...proof.loop import ClosedLoop
from ...proof.rounding import Array
from ...runtime.arithmetic import Numeric, Vector, dot, product
from ...runtime.document import Fields, Json
from ...runtime.expression import parse
from ...runtime.law import split
from ...runtime.laws.exosystem import Exosystem
from ...search.margins import Loop
from ...simulation.closed_loop import run_loop
from ...simulation.scenario import Scenario, SimulatedPlant, SimulationOptions, figure_value
from ...simulation.signals import quantised, sample_times
from ...simulation.worst_signals import worst_signal
from .model import horizon_samples, shared_constants
from .problem import Problem, SimulationSection
from .scheduled import ScheduledLoop, disturbed, law_matrix

OPTIONS = ("compare", "worst_case")

_USUAL, _LONGEST = 20_000, 40_000  # samples in a run by default, and in one that `design` makes for its figures
_MOST_PLANTS = 9
_ENDS = 4  # instants at which the worst run may end
_SETTLED = 10  # time constants, by the proved rate


def loop(problem: Problem, file: GainFile, point: Array) -> Loop:
    scheduled = ScheduledLoop(problem, file)
    return Loop(
        scheduled.plant(problem.box.values(point)).centers(), scheduled.frozen(np.array(scheduled.polytope.center))
    )


def scenarios(problem: Problem, file: GainFile, options: SimulationOptions) -> list[Scenario]:
    simulation, Ts = problem.simulation, problem.sample_time
    if options.worst_case:
        if not problem.signals or "error_bound" not in file.figures:
            raise InputError("needs a design whose problem has [signals]", key="--worst-case")
        _, point, drive = worst_drive(ScheduledLoop(problem, file), file)
        quiet = problem.replaced(simulation=SimulationSection())
        still = [0.0] * len(problem.exosystem.matrices[1])
        bound = [figure_value(file, "error_bound")]
        return [Scenario(lambda values: _plant(quiet, values, still, drive), "worst case", bound=bound, point=point)]

    duration = options.duration or simulation.duration or min(problem.exosystem.horizon, _USUAL * Ts)
    drive = np.zeros((len(sample_times(duration, Ts)), 2))
    if (w0 := problem.exosystem.start) is None:
        raise InputError("is missing; a simulation needs it, so pass --set exosystem.w0=[…]", key="exosystem.w0")
    settle = duration / 4 if simulation.settle is None else simulation.settle
    scenario = Scenario(lambda values: _plant(problem, values, w0, drive), settle=settle)
    if not options.compare:
        return [scenario]
    without: dict[str, Json] = {"L1": None}
    if "L" in file.gains:
        without = {"L": [row[: len(file.gains["K"][0]) + len(w0)] for row in file.gains["L"]]}
    return [scenario, scenario.compared("no ESO", control_law(replace(file, gains=file.gains | without)))]


def _plant(problem: Problem, values: Mapping[str, float], w0: list[float], drive: Array) -> SimulatedPlant:
    """`drive` [sample, 2] adds to the disturbance, which is held over each sample, and to the sensor's reading."""
    simulation, Ts = problem.simulation, problem.sample_time
    plant = disturbed(Sampler(problem.plant.model, Ts, problem.box), values).centers()
    exosystem = Exosystem.read(Fields(shared_constants(problem)).table("exosystem"), Ts)
    step, (C,), F = np.hstack([plant.transition, plant.drive, plant.loads]).tolist(), plant.C.tolist(), plant.F.item()
    if F and names_used(simulation.disturbance) & {"y", "u"}:
        raise InputError("cannot use y or u, as it reaches the output at once", key="simulation.disturbance")

    def disturbance(x: Vector, signals: Vector, u: Numeric = 0.0) -> Numeric:
        names = {f"x{i + 1}": value for i, value in enumerate(x)} | {"y": dot(C, x), "u": u}
        return (
            parse(simulation.disturbance)({**names, "k": signals[0], "t": signals[0] * Ts, "Ts": Ts, **values})
            + signals[1]
        )

    def observe(state: Vector, signals: Vector) -> tuple[Vector, Vector]:
        x, w = split(state, len(step), len(w0))
        return [dot(exosystem.at(signals[0])[1], w)], [dot(C, x) + F * disturbance(x, signals) if F else dot(C, x)]

    def sense(state: Vector, signals: Vector) -> list[Vector]:
        r, (y,) = observe(state, signals)
        return [r, [quantised(y + signals[2], simulation.resolution)]]

    def advance(state: Vector, signals: Vector, u: Vector) -> Vector:
        x, w = split(state, len(step), len(w0))
        return [*product(step, [*x, u[0], disturbance(x, signals, u[0])]), *product(exosystem.at(signals[0])[0], w)]

    return SimulatedPlant(
        [*[0.0] * len(step), *w0], np.column_stack([np.arange(len(drive)), drive]), sense, advance, observe
    )


def _some_plants(problem: Problem) -> Array:
    points = problem.box.landmarks()
    return thinned(points, _MOST_PLANTS + 1)


def tracking_errors(problem: Problem, file: GainFile) -> list[float]:
    """With no disturbance, on the nominal plant and then some corners."""
    quiet = problem.replaced(simulation=SimulationSection())
    drive, law, errors = np.zeros((min(horizon_samples(problem), _LONGEST), 2)), control_law(file), []
    for point in _some_plants(problem):
        record = run_loop(law, _plant(quiet, problem.box.values(point), problem.exosystem.start or [], drive))
        errors.append(float(np.sqrt(np.mean((record.r - record.y)[len(drive) // 2 :] ** 2))))
    return errors


def worst_drive(scheduled: ScheduledLoop, file: GainFile) -> tuple[float, Array, Array]:
    """The largest error found, its plant, and the disturbance and noise [sample, 2] that cause it.

    The error at a run's end is linear in them. Its weights come from stepping the loop's transpose backwards.
    """
    problem, points = scheduled.problem, _some_plants(scheduled.problem)
    assert problem.signals is not None
    count, (size, rate) = min(horizon_samples(problem), _USUAL), problem.signals.size_and_rate
    length = min(count, int(_SETTLED / (1 - file.certificate["loop"]["rate"])) + 2, _USUAL // _ENDS)
    coefficients = np.vstack(list(scheduled.batches(count)))
    bounds = [[size, rate * problem.sample_time], problem.signals.output_noise or [0.0]]
    best = (-1.0, points[0], np.zeros((count, 2)))
    for end in np.unique(np.linspace(length, count, _ENDS).astype(int)):
        laws = law_matrix(scheduled.frozen(coefficients[end - length : end])) + np.zeros((length, 1, 1))
        for point in points:
            closed = ClosedLoop(scheduled.sampled(problem.box.values(point)).centers(), laws)
            row, responses = closed.error_rows[0], [closed.signals.error[0, 1:3]]
            for A, B in zip(closed.A[-2::-1], closed.signals.state[-2::-1, :, 1:3]):
                responses.append(row @ B)
                row = row @ A
            signals = np.column_stack(list(map(worst_signal, np.transpose(responses), bounds)))
            if (reached := float((signals[::-1] * responses).sum())) > best[0]:
                best = reached, point, np.pad(signals, ((end - length, 0), (0, 0)))
    return best
