"""The signals that a PIν controller is tried on."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from ...files.gain_file import GainFile, control_law
from ...plants.signals import derivative_name
from ...proof.responses import powers
from ...proof.rounding import GROW, Array
from ...proof.running import RunningLoop
from ...proof.signal_gains import Signal
from ...runtime.laws.pi_nu import smoothed
from ...runtime.trace import trace
from ...search.margins import Loop
from ...simulation.scenario import Scenario, SimulationOptions, figure_value, worst_point
from ...simulation.signals import MAX_STEPS, MAX_VALUES, sample_times, sampled_signals
from ...simulation.stepping import ProgramRunner
from ...simulation.worst_signals import worst_signal
from .model import running_loop
from .problem import Problem
from .simulated_plant import Drive, simulated_plant

OPTIONS = ("worst_case",)

_SAMPLING = "a format 1 bound is for the continuous loop; run `design` or `analyze` again for one on the loop that runs"
_SETTLED = 14  # time constants, after which a response has fallen by 10⁻⁶
_LONGEST = 2_000_000  # samples in a run whose length the user did not choose


def loop(problem: Problem, file: GainFile, point: Array) -> Loop:
    return Loop.of(running_loop(problem, file).at(point))


def scenarios(problem: Problem, file: GainFile, options: SimulationOptions) -> list[Scenario]:
    (_, inputs, m), simulation, Ts = problem.sizes, problem.simulation, problem.sample_time
    tau, running = max(figure_value(file, "time_constant"), Ts), running_loop(problem, file)
    proved = Scenario(
        lambda values: simulated_plant(problem, values, drive),
        bound=figure_value(file, "error_bound", m),
        input_bound=figure_value(file, "input_bound", inputs) if "input_bound" in file.figures else None,
        why_passed=_SAMPLING * (file.format_version == 1),
    )
    if options.worst_case:
        return [_worst_case(problem, file, running, proved, output, options.duration, tau) for output in range(m)]

    # A swing that is too quick would reach only the bound on its highest derivative.
    leads = [a / b for signal in running.signals[:m] for a, b in list(pairwise(signal.bounds))[-1:] if b and a < np.inf]
    tau = max([tau, *(0.7 * lead for lead in leads)])
    table, width = np.array(simulation.csv.rows) if simulation.csv else None, _width(problem)
    default = (
        np.clip(8 * np.pi * tau, 200 * Ts, min(_LONGEST, MAX_VALUES // width) * Ts)
        if table is None
        else table[-1, 0] - table[0, 0]
    )
    t = sample_times(options.duration or simulation.duration or default, Ts, signals=width)
    smooth = running.signals[: m + problem.plant.model.disturbances]
    signals = _signals(problem, smooth, np.append(t, t[-1] + Ts), table, max(tau, 10 * Ts))
    target = _filtered(problem, file, signals[:, :m])
    forces = np.sign(np.sin(8 * np.pi * t / t[-1]))[:, None] * problem.signals.nonlinearity
    drive = Drive(signals[:-1, :m], target[:-1], signals[:, m:], forces, _noise(problem, len(t), options.seed))
    followed = np.hstack([target, signals[:, m:]])
    scenario = replace(
        proved,
        settle=simulation.settle,
        # Nothing says when a transient has gone, so only a run from rest is held to the bound.
        covered=not _outside_the_proof(problem, smooth, followed, from_rest=True),
        exceeded="The bound does not cover this run: simulation.nonlinearity is larger than [signals] allows.",
        warnings=_outside_the_proof(problem, smooth, followed, from_rest=not simulation.settle),
    )
    return [scenario]


def _width(problem: Problem) -> int:
    """About how many signals a run keeps."""
    (n, inputs, m), model = problem.sizes, problem.plant.model
    noisy = problem.simulation.state_noise or problem.signals.state_noise
    return 2 * m + inputs + model.disturbances + model.nonlinearities + n * bool(noisy)


def _noise(problem: Problem, count: int, seed: int) -> Array:
    """Gaussian if `[simulation]` gives its deviation, and else spread evenly within the bounds of `[signals]`."""
    rng, columns = np.random.default_rng(seed), []
    for key, width in (("output_noise", problem.sizes.outputs), ("state_noise", problem.sizes.states)):
        if deviations := getattr(problem.simulation, key):
            columns.append(rng.standard_normal((count, width)) * deviations)
        elif bounds := getattr(problem.signals, key):
            columns.append(rng.uniform(-1, 1, (count, width)) * bounds)
        elif key == "output_noise":
            columns.append(np.zeros((count, width)))
    return np.hstack(columns)


def _swing(signal: Signal, t: Array, speed: float) -> Array:
    """A signal that starts from rest, and is as large as its bounds allow."""
    power, phase = 2 * max(len(signal.bounds) - 1, 1), np.linspace(0, np.pi, 201)
    peaks = [abs(np.diff(np.sin(phase) ** power, k)).max() * (speed / phase[1]) ** k for k in range(len(signal.bounds))]
    return 0.99 * np.divide(signal.bounds, peaks).min() * np.sin(speed * t) ** power


def _signals(problem: Problem, smooth: Sequence[Signal], t: Array, table: Array | None, tau: float) -> Array:
    """References, then disturbances. By default each swings at a speed of its own."""
    simulation, m = problem.simulation, problem.sizes.outputs
    signals = np.column_stack([_swing(signal, t, (1 + 0.37 * i) / (4 * tau)) for i, signal in enumerate(smooth)])
    if table is not None or simulation.reference or simulation.disturbance:
        signals[:] = 0.0
    if table is not None:
        from scipy.interpolate import make_interp_spline

        highest = max(problem.design.order, *(len(signal.bounds) - 1 for signal in smooth))
        spline = make_interp_spline(table[:, 0], table[:, 1:], k=min(highest | 1, len(table) - 1))
        signals[:, : table.shape[1] - 1] = spline(np.minimum(t + table[0, 0], table[-1, 0]))
    for name, columns in (("reference", slice(m)), ("disturbance", slice(m, None))):
        if entries := getattr(simulation, name):
            signals[:, columns] = sampled_signals(entries, t, problem.box.nominal_values, f"simulation.{name}")
    return signals


def _filtered(problem: Problem, file: GainFile, reference: Array) -> Array:
    """The reference behind the runtime's filter, which is what the loop tracks."""
    if (A := file.runtime.get("reference_filter")) is None:
        return reference
    n, _, m = problem.sizes
    start = problem.plant.model.at(problem.box.nominal_values).C @ (problem.simulation.x0 or [0.0] * n)
    program = trace(lambda state, r: smoothed(A, state, r, r, False)[::-1], m * len(A), m)
    return ProgramRunner(program).run(np.outer(start, np.eye(len(A))[0]).ravel().tolist(), reference)


def _outside_the_proof(problem: Problem, smooth: Sequence[Signal], values: Array, *, from_rest: bool) -> list[str]:
    simulation, Ts, notes = problem.simulation, problem.sample_time, []
    for signal, column in zip(smooth, values.T):
        for order, limit in enumerate(signal.bounds):
            peak = abs(np.diff(np.pad(column, (order * from_rest, 0)), order)).max(initial=0.0) / Ts**order
            if peak > limit * (1 + 1e-6) + 2**order * 4e-16 * abs(column).max() / Ts**order:
                notes.append(
                    f"The bound does not cover this run: the {derivative_name(order)} of {signal.kind} "
                    f"{signal.channel + 1} reaches {peak:.4g}, and [signals] allows {limit:g}."
                )
                break
    if any(simulation.x0 or []) and from_rest:
        notes.append(
            "The bound does not cover the transient from simulation.x0; set simulation.settle to leave it out."
        )
    if any([*(simulation.output_noise or []), *(simulation.state_noise or [])]):
        notes.append("The bound does not cover the Gaussian noise of [simulation], which has no largest value.")
    return notes


def _worst_case(
    problem: Problem,
    file: GainFile,
    running: RunningLoop,
    proved: Scenario,
    output: int,
    duration: float | None,
    tau: float,
) -> Scenario:
    """Each signal, the sensors' noise too, drives one output's error as far as it can at the end of the run."""
    Ts, m, model, point = (
        problem.sample_time,
        problem.sizes.outputs,
        problem.plant.model,
        worst_point(file, problem.box, output),
    )
    closed, active = running.at(point), [place for place, signal in enumerate(running.signals) if not signal.absent]
    width = closed.size * len(active) + len(running.signals)
    # A signal with several bounds also needs the time to reach each from the next.
    leads = [
        a / b
        for signal in running.signals
        for a, b in pairwise(signal.bounds[problem.design.order :])
        if b and a < np.inf
    ]
    default = min(
        _SETTLED * tau + 2 * max(leads, default=0.0) + closed.size * Ts, min(MAX_STEPS, MAX_VALUES // width) * Ts * 0.99
    )
    count = len(sample_times(duration or default, Ts, signals=width))
    states = powers([closed.A[None, None]], closed.signals.state[None, None][..., active], count - 1)[0, 0]
    later = np.tensordot(closed.error_rows[output], states, 1)
    values = np.zeros((count + 1, len(running.signals)))
    for place, response in zip(active, np.column_stack([closed.signals.error[output, active], later])):
        values[:-1, place] = worst_signal(response, running.signals[place].per_sample(0, Ts)) / GROW**2
    reference, loads, forces, noise = np.hsplit(values, np.cumsum([m, model.disturbances, model.nonlinearities]))
    drive = Drive(reference[:-1], reference[:-1], loads, forces[:-1], noise[:-1], ramped=False)
    quiet = problem.replaced(simulation=type(problem.simulation)())
    return replace(
        proved,
        plant=lambda values: simulated_plant(quiet, values, drive),
        label=f"worst case of e{output + 1}" if m > 1 else "worst case",
        point=point,
        # The proof is for the reference that reaches the loop.
        law=control_law(replace(file, runtime={**file.runtime, "reference_filter": None})),
    )
