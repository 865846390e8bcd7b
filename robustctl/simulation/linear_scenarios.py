"""The signals that a controller for a linear plant is tried on."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from ..files.gain_file import GainFile
from ..plants.experiment import SimulationSection
from ..plants.signals import derivative_name
from ..proof.responses import powers
from ..proof.rounding import GROW, Array
from ..proof.running import RunningLoop
from ..proof.signal_gains import Signal
from .linear_plant import Drive, Setting, simulated_plant
from .scenario import Scenario, SimulationOptions, figure_value, worst_point
from .signals import MAX_STEPS, MAX_VALUES, sample_times, sampled_signals
from .worst_signals import worst_signal

_SETTLED = 14  # time constants, after which a response has fallen by 10⁻⁶
_LONGEST = 2_000_000  # samples in a run whose length the user did not choose


def proved_scenario(file: GainFile, setting: Setting) -> Scenario:
    """With the file's bounds, and as yet with no plant."""
    _, inputs, outputs = setting.model.sizes
    bounds = (
        figure_value(file, name, size) if name in file.figures else None
        for name, size in (("error_bound", outputs), ("input_bound", inputs))
    )
    return Scenario(lambda values: NotImplemented, bound=next(bounds), input_bound=next(bounds))


def stated_run(
    setting: Setting,
    proved: Scenario,
    options: SimulationOptions,
    tau: float,
    filtered: Callable[[Array], Array] = lambda r: r,
) -> Scenario:
    """On the signals of `[simulation]`. `tau` is the loop's time constant, and `filtered` gives the reference it
    tracks."""
    m, simulation, Ts = setting.model.sizes.outputs, setting.simulation, setting.sample_time
    listed = setting.signals.listed(setting.model, setting.order, 0)
    # A swing that is too quick would reach only the bound on its highest derivative.
    leads = [a / b for signal in listed[:m] for a, b in list(pairwise(signal.bounds))[-1:] if b and a < np.inf]
    tau = max([tau, *(0.7 * lead for lead in leads)])
    table, width = np.array(simulation.csv.rows) if simulation.csv else None, _width(setting)
    default = (
        np.clip(8 * np.pi * tau, 200 * Ts, min(_LONGEST, MAX_VALUES // width) * Ts)
        if table is None
        else table[-1, 0] - table[0, 0]
    )
    t = sample_times(options.duration or simulation.duration or default, Ts, signals=width)
    smooth = listed[: m + setting.model.disturbances]
    signals = _signals(setting, smooth, np.append(t, t[-1] + Ts), table, max(tau, 10 * Ts))
    target = filtered(signals[:, :m])
    forces = np.sign(np.sin(8 * np.pi * t / t[-1]))[:, None] * setting.signals.nonlinearity
    drive = Drive(signals[:-1, :m], target[:-1], signals[:, m:], forces, sensor_errors(setting, len(t), options.seed))
    followed = np.hstack([target, signals[:, m:]])
    return replace(
        proved,
        plant=lambda values: simulated_plant(setting, values, drive),
        settle=simulation.settle,
        # Nothing says when a transient has gone, so only a run from rest is held to the bound.
        covered=not _outside_the_proof(setting, smooth, followed, from_rest=True),
        exceeded="The bound does not cover this run: simulation.nonlinearity is larger than [signals] allows.",
        warnings=_outside_the_proof(setting, smooth, followed, from_rest=not simulation.settle) if proved.bound else [],
    )


def _width(setting: Setting) -> int:
    """About how many signals a run keeps."""
    (n, inputs, m), model = setting.model.sizes, setting.model
    noisy = setting.simulation.state_noise or setting.signals.state_noise
    return 2 * m + inputs + model.disturbances + model.nonlinearities + n * bool(noisy)


def sensor_errors(setting: Setting, count: int, seed: int) -> Array:
    """Gaussian if `[simulation]` gives its deviation, and else spread evenly within the bounds of `[signals]`."""
    rng, columns = np.random.default_rng(seed), []
    for key, width in (("output_noise", setting.model.sizes.outputs), ("state_noise", setting.model.sizes.states)):
        if deviations := getattr(setting.simulation, key):
            columns.append(rng.standard_normal((count, width)) * deviations)
        elif bounds := getattr(setting.signals, key):
            columns.append(rng.uniform(-1, 1, (count, width)) * bounds)
        elif key == "output_noise":
            columns.append(np.zeros((count, width)))
    return np.hstack(columns)


def _swing(signal: Signal, t: Array, speed: float) -> Array:
    """A signal that starts from rest, and is as large as its bounds allow."""
    power, phase = 2 * max(len(signal.bounds) - 1, 1), np.linspace(0, np.pi, 201)
    peaks = [abs(np.diff(np.sin(phase) ** power, k)).max() * (speed / phase[1]) ** k for k in range(len(signal.bounds))]
    return 0.99 * np.divide(signal.bounds, peaks).min() * np.sin(speed * t) ** power


def _signals(setting: Setting, smooth: Sequence[Signal], t: Array, table: Array | None, tau: float) -> Array:
    """References, then disturbances. By default each swings at a speed of its own."""
    simulation, m = setting.simulation, setting.model.sizes.outputs
    signals = np.column_stack([_swing(signal, t, (1 + 0.37 * i) / (4 * tau)) for i, signal in enumerate(smooth)])
    if table is not None or simulation.reference or simulation.disturbance:
        signals[:] = 0.0
    if table is not None:
        from scipy.interpolate import make_interp_spline

        highest = max(setting.order, *(len(signal.bounds) - 1 for signal in smooth))
        spline = make_interp_spline(table[:, 0], table[:, 1:], k=min(highest | 1, len(table) - 1))
        signals[:, : table.shape[1] - 1] = spline(np.minimum(t + table[0, 0], table[-1, 0]))
    for name, columns in (("reference", slice(m)), ("disturbance", slice(m, None))):
        if entries := getattr(simulation, name):
            signals[:, columns] = sampled_signals(entries, t, setting.box.nominal_values, f"simulation.{name}")
    return signals


def _outside_the_proof(setting: Setting, smooth: Sequence[Signal], values: Array, *, from_rest: bool) -> list[str]:
    simulation, Ts, notes = setting.simulation, setting.sample_time, []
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


def worst_case(
    setting: Setting,
    file: GainFile,
    running: RunningLoop,
    proved: Scenario,
    output: int,
    duration: float | None,
    tau: float,
) -> Scenario:
    """Each signal, the sensors' noise too, drives one output's error as far as it can at the end of the run."""
    Ts, m, model, point = (
        setting.sample_time,
        setting.model.sizes.outputs,
        setting.model,
        worst_point(file, setting.box, output),
    )
    closed, active = running.at(point), [place for place, signal in enumerate(running.signals) if not signal.absent]
    width = closed.size * len(active) + len(running.signals)
    # A signal with several bounds also needs the time to reach each from the next.
    leads = [
        a / b for signal in running.signals for a, b in pairwise(signal.bounds[setting.order :]) if b and a < np.inf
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
    quiet = replace(setting, simulation=SimulationSection())
    return replace(
        proved,
        plant=lambda values: simulated_plant(quiet, values, drive),
        label=f"worst case of e{output + 1}" if m > 1 else "worst case",
        point=point,
    )
