"""The continuous plant that a PIν controller is simulated against."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ...files.gain_file import GainFile, control_law
from ...plants.sampling import ramped, zero_order_hold
from ...proof.linear import center
from ...proof.rounding import Array
from ...runtime.arithmetic import Numeric, Vector, added, product, total, where
from ...runtime.expression import parse
from ...runtime.law import split
from ...runtime.laws.pi_nu import smoothed
from ...runtime.trace import trace
from ...search.margins import Loop
from ...simulation.scenario import Scenario, SimulatedPlant, SimulationOptions, figure_value, worst_point
from ...simulation.signals import MAX_VALUES, sample_times, sampled_signals
from ...simulation.stepping import ProgramRunner
from .model import sampled_controller, sampled_plant, signal_bounds
from .problem import Problem
from .sampling import error_responses

OPTIONS = ("worst_case",)

_SAMPLING = (
    "the bound is for the continuous loop, and sampling makes the error larger; design with a shorter sample_time"
)


def loop(problem: Problem, file: GainFile, point: Array) -> Loop:
    return Loop(sampled_plant(problem, problem.box.values(point)).centers(), sampled_controller(file).centers())


def scenarios(problem: Problem, file: GainFile, options: SimulationOptions) -> list[Scenario]:
    bound = figure_value(file, "error_bound", problem.sizes.outputs)
    tau = figure_value(file, "time_constant")
    if options.worst_case:
        return [_worst_case(problem, file, output, options.duration or 14 * tau, bound) for output in range(len(bound))]

    simulation, Ts, m = problem.simulation, problem.sample_time, problem.sizes.outputs
    table = np.array(simulation.csv.rows) if simulation.csv else None
    default = np.clip(8 * np.pi * tau, 200 * Ts, 2e6 * Ts) if table is None else table[-1, 0] - table[0, 0]
    default = min(default, MAX_VALUES // _width(problem) * Ts) if table is None else default
    t = sample_times(options.duration or simulation.duration or default, Ts, signals=_width(problem))
    signals = _signals(problem, np.append(t, t[-1] + Ts), table, max(tau, 10 * Ts))
    target = _filtered(problem, file, signals[:, :m])
    followed = np.hstack([target, signals[:, m:]])
    scenario = Scenario(
        lambda values: _plant(problem, values, signals, target, None, options.seed),
        settle=simulation.settle,
        bound=bound,
        # Nothing says when a transient has gone, so only a run from rest is held to the bound.
        covered=not _outside_the_proof(problem, followed, from_rest=True),
        exceeded="The bound does not cover this run: simulation.nonlinearity is larger than [signals] allows.",
        why_passed=_SAMPLING,
        warnings=_outside_the_proof(problem, followed, from_rest=not simulation.settle),
    )
    return [scenario]


def _width(problem: Problem) -> int:
    """About how many signals a run keeps."""
    (n, inputs, m), noisy = problem.sizes, problem.simulation.state_noise is not None
    return 2 * m + inputs + len(problem.signals.disturbance) + len(problem.signals.nonlinearity) + n * noisy


def _signals(problem: Problem, t: Array, table: Array | None, tau: float) -> Array:
    """References, then disturbances. By default each swings from rest, with its derivative at the bound."""
    simulation, order, m = problem.simulation, problem.design.order, problem.sizes.outputs
    bounds = np.array([*problem.signals.reference, *problem.signals.disturbance])
    phase = np.linspace(0, np.pi, 201)
    steepest = abs(np.diff(np.sin(phase) ** (2 * order), order)).max() / (phase[1] ** order)
    speeds = 1 / (4 * tau) * (1 + 0.37 * np.arange(len(bounds)))
    signals = 0.99 * bounds / (steepest * speeds**order) * np.sin(np.outer(t, speeds)) ** (2 * order)
    if table is not None or simulation.reference or simulation.disturbance:
        signals[:] = 0.0
    if table is not None:
        from scipy.interpolate import make_interp_spline

        spline = make_interp_spline(table[:, 0], table[:, 1:], k=min(order | 1, len(table) - 1))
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


def _outside_the_proof(problem: Problem, signals: Array, *, from_rest: bool) -> list[str]:
    simulation, order, Ts = problem.simulation, problem.design.order, problem.sample_time
    history = np.zeros((order if from_rest else 0, signals.shape[1]))
    peaks = abs(np.diff(np.vstack([history, signals]), order, axis=0)).max(axis=0, initial=0.0) / Ts**order
    rounding = 2**order * 4e-16 * abs(signals).max(axis=0) / Ts**order
    names = [
        f"{kind} {i + 1}" for kind in ("reference", "disturbance") for i in range(len(getattr(problem.signals, kind)))
    ]
    notes = [
        f"The bound does not cover this run: derivative {order} of {name} reaches {peak:.4g}, and [signals] "
        f"allows {limit:g}."
        for name, peak, limit in zip(names, peaks, signal_bounds(problem)[0])
        if peak > limit * (1 + 1e-6) + rounding[names.index(name)]
    ]
    if any(simulation.x0 or []) and from_rest:
        notes.append(
            "The bound does not cover the transient from simulation.x0; set simulation.settle to leave it out."
        )
    if any([*(simulation.output_noise or []), *(simulation.state_noise or [])]):
        notes.append("The bound does not cover sensor noise.")
    return notes


def _worst_case(problem: Problem, file: GainFile, output: int, duration: float, bound: list[float]) -> Scenario:
    """Each bounded signal follows the sign of the impulse response, backwards from the end of the run."""
    box, Ts, m = problem.box, problem.sample_time, problem.sizes.outputs
    point = worst_point(file, box, output)
    count = len(sample_times(duration, Ts, signals=(problem.sizes.states + m) * len(signal_bounds(problem)[0])))
    response = error_responses(problem, file, point, count)[output]
    pushes = np.sign(response[:, ::-1]).T * signal_bounds(problem)[0]
    signals, forces = np.hsplit(np.vstack([pushes, pushes[-1:]]), [m + len(problem.signals.disturbance)])
    for _ in range(problem.design.order):
        signals = np.cumsum(signals, axis=0) * Ts
    quiet = problem.model_copy(update={"simulation": type(problem.simulation)()})
    # The proof is for the reference that reaches the loop, from rest.
    unfiltered = control_law(replace(file, runtime={**file.runtime, "reference_filter": None, "bumpless": 0}))
    return Scenario(
        lambda values: _plant(quiet, values, signals, signals[:, :m], forces, 0),
        label=f"worst case of e{output + 1}" if m > 1 else "worst case",
        bound=bound,
        why_passed=_SAMPLING,
        point=point,
        law=unfiltered,
    )


def _plant(
    problem: Problem, values: Mapping[str, float], signals: Array, target: Array, forces: Array | None, seed: int
) -> SimulatedPlant:
    """Exact for an input held and a disturbance ramped over each sample. A nonlinearity is held."""
    simulation, Ts, (n, _, m) = problem.simulation, problem.sample_time, problem.sizes
    plant = problem.plant.model.at(values)
    transition, inputs = (center(M).tolist() for M in zero_order_hold(plant.A, np.hstack([plant.B, plant.N]), Ts))
    ramp = np.hstack(ramped(plant.A, plant.E, Ts)).tolist()
    C, F, count = plant.C.tolist(), plant.F.tolist(), len(signals) - 1
    t = np.arange(count) * Ts
    if forces is None:
        forces = np.sign(np.sin(8 * np.pi * t / t[-1]))[:, None] * problem.signals.nonlinearity
    deviations = np.array([*(simulation.output_noise or [0.0] * m), *(simulation.state_noise or [0.0] * n)])
    noisy = np.flatnonzero(deviations)
    noise = np.random.default_rng(seed).standard_normal((count, len(noisy))) * deviations[noisy]
    columns = [t[:, None], signals[:-1, :m], target[:-1], signals[:-1, m:], signals[1:, m:], forces[:count], noise]

    def parts(w: Vector) -> list[Vector]:
        return split(w, *(column.shape[1] for column in columns))

    def observe(x: Vector, w: Vector) -> tuple[Vector, Vector]:
        _, _, r, d, *_ = parts(w)
        return r, added(product(C, x), product(F, d))

    def sense(x: Vector, w: Vector) -> list[Vector]:
        errors = dict(zip(noisy.tolist(), parts(w)[-1]))
        measured = [value + errors.get(i, 0.0) for i, value in enumerate([*observe(x, w)[1], *x])]
        return [parts(w)[1], measured[:m], measured[m:]]

    def nonlinearity(x: Vector, w: Vector, u: Vector) -> Vector:
        (time,), *_, g, _ = parts(w)
        if not simulation.nonlinearity:
            return g
        names = {f"{letter}{i + 1}": value for letter, vector in (("x", x), ("u", u)) for i, value in enumerate(vector)}
        return [parse(entry)({**values, **names, "t": time}) for entry in simulation.nonlinearity]

    def exceeds(x: Vector, w: Vector, u: Vector) -> Numeric:
        pairs = zip(nonlinearity(x, w, u), problem.signals.nonlinearity)
        return total(where(abs(g) > limit, 1.0, 0.0) for g, limit in pairs) > 0.0

    def advance(x: Vector, w: Vector, u: Vector) -> Vector:
        _, _, _, d, d_next, _, _ = parts(w)
        forced = product(inputs, [*u, *nonlinearity(x, w, u)])
        return added(product(transition, x), forced, product(ramp, [*d, *d_next]))

    return SimulatedPlant(simulation.x0 or [0.0] * n, np.hstack(columns), sense, advance, observe, exceeds)
