"""The nonlinear motor that a DRC+ED controller is simulated against."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from ...files.gain_file import GainFile, control_law
from ...plants.motions import Profile, profiles
from ...proof.responses import powers
from ...proof.rounding import Array
from ...runtime.arithmetic import Numeric, Vector
from ...runtime.document import Fields
from ...runtime.expression import parse
from ...runtime.law import split
from ...runtime.laws.forces import Cogging, Friction, harmonics
from ...search.margins import Loop
from ...simulation.integration import runge_kutta, substeps
from ...simulation.scenario import Scenario, SimulatedPlant, SimulationOptions, figure_value, labelled, worst_point
from ...simulation.signals import quantised, sample_times
from . import model
from .budget import Budget
from .check import family, read_law
from .current_loop import coefficients
from .problem import Problem, SimulationSection

OPTIONS = ("worst_case", "compare")


def loop(problem: Problem, file: GainFile, point: Array) -> Loop:
    control = model.feedback_part(model.controller(*read_law(file), exact=False))
    return Loop(model.SampledMotor(problem, problem.box.values(point)).rounded().system, control)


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
        return [_worst_case(problem, file, scenario, options)]
    box, given, Ts = problem.box, problem.simulation.plant, problem.sample_time

    def following(profile: Profile, changes: Mapping[str, float], name: str = "", **rest: Numeric) -> Scenario:
        reference = profile.at(sample_times(options.duration or profile.duration, Ts))
        settle = problem.simulation.settle
        if settle is None:  # half of the opening dwell, for the start-up
            settle = 0.0 if profile.pieces[0, 1:].any() else min(profile.breaks[1], len(reference) * Ts) / 2

        def plant(values: Mapping[str, float]) -> SimulatedPlant:
            return _plant(problem, {**values, **changes}, reference, options.seed)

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
    problem: Problem, file: GainFile, scenario: Callable[..., Scenario], options: SimulationOptions
) -> Scenario:
    """The whole force budget, switched by the sign of the impulse response, on a motor at rest."""
    (constants, gains), box = read_law(file), problem.linear_box
    point = worst_point(file, box, 0)
    budget = Budget.of(problem, constants, single_steps=problem.motion.csv is not None)
    system = family(problem, constants, gains, budget).at(point[None])
    slowest = -np.log(abs(np.linalg.eigvals(system.A[0])).max())
    count = len(sample_times(options.duration or (14 / slowest + 10) * problem.sample_time, problem.sample_time))
    entry = system.B[..., :2].sum(axis=-1, keepdims=True)
    response = powers([system.A[None]], entry[None], count)[0, 0, model.ERROR, 0]
    force = np.roll(np.sign(response[::-1]), -1) * budget.force
    values = {**box.values(point), "friction": 0.0, "cogging": 0.0}
    quiet = problem.model_copy(update={"simulation": SimulationSection()})
    no_cogging = {**file.runtime["cogging"], "harmonics": [], "polynomial": []}
    return scenario(
        lambda _: _plant(quiet, values, np.zeros((count, 3)), options.seed, force),
        label="worst-case force",
        point=np.array([values[name] for name in problem.box.names]),
        law=control_law(replace(file, runtime={**file.runtime, "cogging": no_cogging})),
    )


def _plant(
    problem: Problem, values: Mapping[str, float], reference: Array, seed: int, push: Array | None = None
) -> SimulatedPlant:
    """States: position, speed, current, the amplifier's second state, delayed commands, Maxwell elements."""
    Ts, motor, drive, count = problem.sample_time, problem.motor, problem.drive, len(reference)
    b, b0, a1, a0 = map(float, coefficients(problem, values))
    mass, ripple = values["mass"], model.harmonic_rows(motor.ripple)
    cogging = Cogging(motor.pitch, model.harmonic_rows(problem.cogging.harmonics), problem.cogging.polynomial)
    friction = Friction.read(Fields(model.friction_constants(problem, problem.simulation.friction)))
    disturbance = parse(problem.simulation.disturbance)
    stiffness = values["friction"] * sum(k for k, _ in friction.elements)
    slope = (
        0.0 if friction.elements else values["friction"] * max(friction.coulomb, friction.static) * friction.sharpness
    )
    steps = substeps(Ts, slope / mass, a1, math.sqrt(a0), 4 * math.sqrt(stiffness / mass))

    def advance(state: Vector, w: Vector, u: Vector) -> Vector:
        x, waiting, elements = split(state, 4, drive.delay, friction.states)
        *waiting, command = *u, *waiting

        def rate(now: Vector, part: float) -> Vector:
            position, speed, current, q = now
            force = values["force_constant"] * (1 + harmonics(ripple, motor.pitch, position)) * current
            force -= values["cogging"] * cogging.force(position)
            force -= values["friction"] * friction.force(elements, speed, position - x[0], part * Ts)[0]
            force += w[5] + disturbance({**values, "t": w[3] + part * Ts, "x": position, "v": speed})
            return [speed, force / mass, q - a1 * current + b * command, b0 * command - a0 * current]

        after = runge_kutta(rate, x, Ts, steps)
        return [*after, *waiting, *friction.force(elements, after[1], after[0] - x[0], Ts)[1]]

    noise = np.random.default_rng(seed).uniform(-1, 1, count) * drive.current_noise
    holding = values["cogging"] * cogging.force(float(reference[0, 0])) / values["force_constant"]
    command = holding * a0 / b0
    return SimulatedPlant(
        [reference[0, 0], 0.0, holding, a1 * holding - b * command, *[command] * drive.delay, *[0.0] * friction.states],
        np.column_stack([reference, np.arange(count) * Ts, noise, np.zeros(count) if push is None else push]),
        lambda x, w: [w[:3], [quantised(x[0], drive.encoder_resolution)], [x[2] + w[4]]],
        advance,
        lambda x, w: (w[:1], x[:1]),
        lambda x, w, u: abs(disturbance({**values, "t": w[3], "x": x[0], "v": x[1]})) > motor.disturbance,
    )
