"""The bounds on the error and the input, against the runtime itself on an independent machine."""

import copy
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import robustctl
from robustctl import InputError, SpecificationError
from robustctl.methods.contract import unproved_file
from robustctl.methods.pi_nu.model import constants, running_loop
from robustctl.search.running_proof import slowest_decay
from robustctl.workflows.loading import problem_of
from tests.machine import SUBSTEPS, Machine
from tests.support import example, pi_nu, value

LAG = ([[-1]], [["b"]], [[1]], {"b": {"range": [0.5, 1.95]}})
MOTOR = ([[0, 1], [0, "-c"]], [[0], ["b"]], [[1, 0]], {"c": "1 ± 50 %", "b": "1 ± 20 %"})
MOTOR_GAINS = {"Kp": 8, "Ki": 8, "Ks": [0, -4]}


def largest_pole(problem):
    parsed = problem_of(problem, None, None)
    gains = parsed.gains.model_dump(exclude_none=True)
    return np.exp(slowest_decay(running_loop(parsed, unproved_file(parsed, gains, constants)))[1])


def random_problem(seed):
    """Each seed has another mix of features, and a sample time from a third of the edge of stability to the edge."""
    rng = np.random.default_rng(seed)
    n, m, order = int(rng.integers(2, 4)), 1 + (seed % 4 == 3), (1, 2, 1, 0, 1)[seed % 5]
    discrete, observed = seed % 7 == 6, seed % 3 == 1

    def uncertain(M):
        return [
            [f"{x:.3f}*{rng.choice(['p', 'q', '1/p'])}" if rng.random() < 0.4 else round(x, 3) for x in row]
            for row in M
        ]

    B = np.eye(n, m) + 0.15 * rng.normal(size=(n, m))
    A, E = 0.4 * rng.normal(size=(n, n)) - 1.5 * np.eye(n), rng.normal(size=(n, 1))
    gains = {"Kp": 2 * np.eye(m), "Ki": [3 * np.eye(m), np.eye(m)][:order], "Ks": -0.2 * B.T}
    problem = pi_nu(
        uncertain(A), uncertain(B), uncertain(B.T), {"p": "1 ± 5 %", "q": "1 ± 8 %"}, E=uncertain(E), order=order
    )
    problem["gains"] = gains | ({"L": 0.3 * B} if observed else {})
    problem["plant"] |= {"F": uncertain(0.3 * rng.normal(size=(m, 1))), "delay": seed % 3}
    problem["signals"] |= {"output_noise": 0.05 * (seed % 2), "state_noise": 0.1 * (seed % 2 and not observed)}
    if seed % 4 == 2:
        problem["plant"]["D"] = uncertain(0.1 * rng.normal(size=(m, m)))
    if seed % 6 == 5:
        problem["plant"]["N"], problem["signals"]["nonlinearity"] = uncertain(E), 0.2
    if discrete:
        problem["plant"] |= {
            "A": uncertain(0.2 * A + 0.9 * np.eye(n)),
            "B": uncertain(0.15 * B),
            "time": "discrete",
            "delay": 1,
        }
        return problem | {"sample_time": 0.1}

    def sampled_every(period):
        late = {"dead_time": period * (seed % 11) / SUBSTEPS} if seed % 2 else {}
        return problem | {"sample_time": period, "plant": problem["plant"] | late}

    period = 0.05
    while largest_pole(sampled_every(1.05 * period)) < 0.985 and period < 5:
        period *= 1.05
    return sampled_every(period * (1.0, 1.0, 0.6, 0.35)[seed % 4])


def bounds_and_orders(file, machine):
    signals, order = file.problem["signals"], file.problem["design"]["order"]
    smooth = [*signals["reference"], *signals["disturbance"]]
    rough = [
        *signals["nonlinearity"],
        *signals.get("output_noise", [0] * machine.m),
        *signals.get("state_noise", [0] * machine.n),
    ]
    return np.array([*smooth, *rough]), [order] * len(smooth) + [0] * len(rough)


@pytest.mark.parametrize("seed", range(21))
def test_no_run_passes_a_bound_and_one_comes_near(seed):
    file = robustctl.analyze(random_problem(seed))
    Ts, order, rng = file.sample_time, file.problem["design"]["order"], np.random.default_rng(seed)
    samples = int(9 * value(file, "time_constant") / Ts) + 20
    bound = np.array(value(file, "error_bound"))

    def held_to_the_bounds(machine, signals):
        errors, commands = machine.run(signals)
        errors, commands = abs(errors[:: machine.substeps]).max(axis=0), commands[:: machine.substeps]
        assert (errors <= bound).all()
        effort = abs(np.diff(commands, order, axis=0)).max(axis=0) / Ts**order
        assert (effort <= value(file, "effort_bound" if order else "input_bound")).all()
        return errors

    for output, values in enumerate(value(file, "worst_parameters")):
        machine = Machine(file, values)
        held = machine.worst_signals(*bounds_and_orders(file, machine), samples, output)
        reached = held_to_the_bounds(machine, held)[output]
        if reached < 0.98 * bound[output]:  # at a long sample time, a load can do more between the samples
            reached = held_to_the_bounds(
                machine, machine.with_flowing_loads(held, *bounds_and_orders(file, machine), output)
            )[output]
        # At order 0 a load may even jump just after it is sensed, which this machine cannot play.
        assert reached >= (0.98 if order else 0.95) * bound[output]

    machine = Machine(file, {name: rng.choice(q["range"]) for name, q in file.problem["parameters"].items()})
    bounds, orders = bounds_and_orders(file, machine)
    # Smooth signals whose highest derivative switches anywhere within the samples.
    signals = (
        np.sign(np.sin(np.cumsum(rng.exponential(0.2, (samples * machine.substeps, machine.width)), axis=0))) * bounds
    )
    for channel in np.flatnonzero(orders):
        for _ in range(order):
            signals[:, channel] = (np.cumsum(signals[:, channel]) - signals[:, channel]) * Ts / machine.substeps
    held_to_the_bounds(machine, signals)
    if "error_bound_between_samples" in file.figures:
        assert (abs(machine.run(signals)[0]).max(axis=0) <= value(file, "error_bound_between_samples")).all()
    for output, run in enumerate(robustctl.simulate(file, worst_case=True).runs):
        assert 0.85 * bound[output] < run.peak[output] <= bound[output]


def test_a_load_that_changes_sign_within_a_sample():
    """The plant turns half a cycle in each sample, so a held load does little and a quick one much."""
    problem = pi_nu([[-1, 6], [-6, -1]], [[1], [0]], [[1, 0]], E=[[1], [0]], gains={"Kp": 0.1}, sample_time=1, order=0)
    file = robustctl.analyze(problem | {"signals": {"disturbance": 1}})
    machine, samples = Machine(file), 12
    responses = [
        machine.run(np.outer(np.eye(samples * SUBSTEPS)[t], np.eye(machine.width)[1]))[0][-SUBSTEPS, 0]
        for t in range(samples * SUBSTEPS)
    ]
    assert 3 * abs(machine.impulse_responses(1, samples)[:, 0]).sum() < np.abs(responses).sum()
    assert np.abs(responses).sum() <= value(file, "error_bound")[0] <= 1.15 * np.abs(responses).sum()


@pytest.mark.parametrize(
    ("plant", "gains", "low", "high"),
    [
        (LAG, {"Kp": 100, "Ki": 100}, 0.16732, 0.169),
        (([[-0.0005]], [[1]], [[1]]), {"Kp": 150, "Ki": 0.075}, 0.02, 0.0202),
    ],
    ids=["worst at the other corner", "a pole that lasts millions of samples"],
)
def test_loops_whose_continuous_bound_is_far_too_small(plant, gains, low, high):
    file = robustctl.analyze(pi_nu(*plant, gains=gains, sample_time=0.01))
    assert low <= value(file, "error_bound")[0] <= high
    assert value(file, "continuous_error_attained")[0] < low / 2.9
    assert all(
        sum(int(part.split(":")[1]) for part in grid.split()) < 200 for grid in file.certificate["peak"]["grids"]
    )


def test_the_effort_is_that_of_the_runtime():
    problem = pi_nu(
        [[0, 1], [0, "-6.25/J"]],
        [0, "125/J"],
        [[1, 0]],
        {"J": {"nominal": 1, "range": [0.336, 1]}},
        sample_time=0.005,
        poles="bessel",
        scale=57,
        kp_max=80,
    )
    file = robustctl.design(problem | {"signals": {"reference": 5}})
    changes = abs(Machine(file, {"J": 0.336}).impulse_responses(0, 500)[:, 1]).sum() * 5
    assert 5000 < changes <= value(file, "effort_bound")[0] <= 1.11 * changes


def test_the_bound_between_samples_is_given_only_where_it_is_finite():
    problem = pi_nu([[-100]], [[100]], [[1]], sample_time=0.002, order=2, poles="bessel", scale=40, kp_max=0.5)
    file = robustctl.design(problem)
    assert "at the samples" in file.figures["error_bound"].meaning and "error_bound_between_samples" not in file.figures
    file = robustctl.analyze(problem | {"gains": file.gains, "signals": {"reference": {"rate": 2, "acceleration": 1}}})
    machine = Machine(file)
    t = np.arange(1000 * SUBSTEPS) * 0.002 / SUBSTEPS
    reached = abs(machine.run(np.outer(t**2 / 2, np.eye(machine.width)[0]))[0]).max()
    assert reached <= value(file, "error_bound_between_samples")[0] <= 1.5 * value(file, "error_bound")[0]


AS_BUILT = {"signals.output_noise": 1.92e-4, "signals.state_noise": [1.92e-4, 0.5]}


def test_the_motor_as_built():
    file = robustctl.analyze(
        example("pi-nu"), overrides=AS_BUILT | {"gains": {"Kp": 3932.07, "Ki": 535142, "Ks": [0, -7.64106]}}
    )
    assert 0.00543 <= value(file, "error_bound")[0] <= 0.0056 and 23.6 <= value(file, "input_bound")[0] <= 24
    assert 1.6 <= value(file, "sensitivity_bound") <= 1.62 and robustctl.verify(file)
    assert [text[:47] for text in file.warnings] == ["design.sensitivity_max = 1.6 is narrowly missed"]
    with pytest.raises(SpecificationError, match="sensitivity_max: the sensitivity peaks"):
        robustctl.analyze(file.problem, overrides={"design.sensitivity_max": 1.58})
    with pytest.raises(robustctl.CheckError, match="sensitivity_max: requires"):
        robustctl.verify(replace(file, provenance={"command": "design"}))
    assert "saturation" not in file.figures["error_bound"].assumes
    shares = [value(file, f"error_from_{source}")[0] for source in ("reference", "load", "noise")]
    assert sum(shares) == pytest.approx(value(file, "error_attained")[0])
    (run,) = robustctl.simulate(file, worst_case=True).runs
    assert 0.97 * run.bound[0] < run.peak[0] <= run.bound[0] and not run.status


@pytest.mark.parametrize("seed", range(6))
def test_signals_with_several_bounds_keep_the_input_within_its_bound(seed):
    rng = np.random.default_rng(seed)
    bounds = dict(zip(("size", "rate", "acceleration", "jerk"), np.cumprod(rng.uniform(1, 6, 4)).tolist()))
    problem = pi_nu(*MOTOR, E=[[0], [1]], gains=MOTOR_GAINS, sample_time=0.05)
    problem["plant"] |= {"A": [[0, 1], [-(seed % 2), "-c"]], "dead_time": 0.05 * seed / SUBSTEPS}
    file = robustctl.analyze(problem | {"signals": {"reference": bounds, "disturbance": bounds}})
    machine, t = Machine(file, {"c": 0.5, "b": 0.8}), np.arange(400 * SUBSTEPS) * 0.05 / SUBSTEPS
    peaks = []
    for speed in (0.1, 0.5, 1.0, 2.0):
        shape = np.sin(speed * t) ** 4
        scale = min(limit / abs(np.diff(shape, k)).max() * t[1] ** k for k, limit in enumerate(bounds.values()))
        errors, commands = machine.run(np.outer(0.999 * scale * shape, [1, -1, 0, 0, 0]))
        peaks.append([abs(errors).max(), abs(commands).max()])
    proved = [value(file, name)[0] for name in ("error_bound_between_samples", "input_bound")]
    assert (np.max(peaks, axis=0) <= proved).all() and (np.max(peaks, axis=0) > 0.1 * np.array(proved)).all()


@pytest.mark.parametrize(
    ("plant", "finite"),
    [
        ({"A": [[0, 1], [0, "-c"]], "B": [0, "b"], "C": [1, 0]}, True),
        ({"A": [[0, 1], [-1e-30, "-c"]], "B": [0, "b"], "C": [1, 0]}, False),
        ({"A": [[0, 1], ["(1 - b)^2*1e-9", "-c"]], "B": [0, "b"], "C": [1, 0]}, False),
        ({"A": [["-c", "c"], ["b", "-b"]], "B": [1, 0], "C": ["b", 0]}, True),
        ({"tf": "b/(s*(s + sqrt(c)))"}, True),
    ],
    ids=["integrator", "almost one", "one at the nominal plant", "by cancellation", "transfer function"],
)
def test_a_bounded_rate_bounds_the_input_only_behind_an_exact_integrator(plant, finite):
    file = robustctl.analyze(pi_nu(*MOTOR, gains={"Kp": 0.3, "Ki": 0.02}, sample_time=0.05) | {"plant": plant})
    assert ("input_bound" in file.figures) == finite


def test_a_conditional_guarantee_names_the_signal_to_blame():
    problem = pi_nu(*MOTOR, E=[[0], [1]], gains=MOTOR_GAINS) | {"runtime": {"input_limits": 6}}
    file = robustctl.analyze(problem)
    assert "disturbance can drive it without limit" in file.warnings[0] and "bound its size" in file.warnings[0]
    assert file.figures["error_bound"].assumes.endswith("no saturation")
    file = robustctl.analyze(problem, overrides={"signals.disturbance": {"size": 4, "rate": 1}})
    assert "the load is most to blame" in file.warnings[0]
    assert not robustctl.analyze(problem, overrides={"signals.disturbance": {"size": 0.4, "rate": 1}}).warnings


def test_plain_state_feedback():
    problem = pi_nu(*MOTOR, gains={"Kp": 4, "Ki": 0, "Ks": [0, -2]}, sample_time=0.02)
    with pytest.raises(InputError, match=r"gains\.Ki: is zero.*design\.order = 0"):
        robustctl.analyze(problem)
    file = robustctl.analyze(problem, overrides={"design.order": 0, "signals.reference": {"rate": 1}})
    assert file.gains["Ki"] == [] and file.controller().step(r=0, y=0, x=[0, 1]) == (-2.0,)
    lag = (1.5 / 0.8 + 2) / 4  # behind a ramp, at the slowest corner
    assert lag <= value(file, "error_bound")[0] <= 1.03 * lag
    with pytest.raises(InputError, match=r"signals\.reference: .*bound its size too, or set design\.order = 1"):
        robustctl.analyze(
            problem, overrides={"design.order": 0, "signals.reference": {"rate": 1}, "gains.Ks": [-1, -2]}
        )


def test_noise_in_the_first_sample_leaves_no_bias():
    problem = pi_nu(*MOTOR, gains=MOTOR_GAINS) | {"signals": {"reference": 1, "state_noise": 0.1}}
    controller = robustctl.analyze(problem).controller()
    assert controller.step(r=0, y=0, x=[0, 0.1]) == (-0.4,) and controller.step(r=0, y=0, x=[0, 0]) == (0.0,)
    controller.reset()
    assert controller.step(r=0, y=0, x=[0, 3]) == (0.0,)  # a real motion is still taken over without a bump


def test_an_uncertain_dead_time_of_twenty_samples():
    problem = pi_nu(
        [["-1/T"]],
        [["1/T"]],
        [[1]],
        {"T": "5 ± 10 %", "L": {"range": [1.5, 2.2]}},
        gains={"Kp": 1, "Ki": 0.2},
        sample_time=0.1,
    )
    file = robustctl.analyze(problem, overrides={"plant.dead_time": "L"})
    reached = []
    for values in ({"T": 4.5, "L": 2.2}, {"T": 5.5, "L": 2.2}, {"T": 4.5, "L": 1.8375}):
        reached.append(abs(np.cumsum(Machine(file, values).impulse_responses(0, 500)[:, 0])).sum() * 0.1)
    assert max(reached) <= value(file, "error_bound")[0] <= 1.011 * max(reached)


def test_a_stiff_plant_with_a_load_on_its_fast_state():
    problem = pi_nu(
        [["-1e4*a", 0], [1, -1]],
        [1e4, 0],
        [[0, 1]],
        {"a": "1 ± 10 %"},
        E=[[1e4], [0]],
        gains={"Kp": 5, "Ki": 10},
        sample_time=0.02,
    )
    file = robustctl.analyze(problem | {"signals": {"disturbance": {"size": 1}}})
    reached = abs(Machine(file, {"a": 0.9}).impulse_responses(1, 400)[:, 0]).sum()
    assert reached <= value(file, "error_bound")[0] <= 1.02 * reached


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"plant.time": "discrete", "plant.D": 1}, r"plant: feeds the input straight through.*plant\.delay = 1"),
        ({"plant.D": 1, "plant.dead_time": "b/100"}, "whose range holds a whole number of samples"),
        ({"plant.dead_time": 5}, "late by 500 samples.*longer sample_time"),
        ({"signals.reference": {"speed": 1}}, r"signals\.reference\.speed: unknown key"),
        ({"signals.reference": {}}, r"signals\.reference: is empty"),
        ({"signals.reference": {"rate": [1, 2]}}, r"signals\.reference\.rate: has length 2"),
        ({"signals.reference": {"rate": -1}}, r"signals\.reference\.rate\[0\]"),
        ({"signals.disturbance": {"size": 1}}, "has no way into the plant"),
        ({"signals.reference": {"jerk": 1}}, "bound its rate too, or set design.order = 3"),
        ({"plant.unmodelled": "sqrt(s)"}, r"plant\.unmodelled: may use s only"),
        ({"gains.Ku": 1}, "needs an observer"),
    ],
)
def test_what_cannot_be_proved_is_refused(changes, words):
    with pytest.raises(InputError, match=words):
        robustctl.analyze(pi_nu(*LAG, gains={"Kp": 1, "Ki": 1}, sample_time=0.01), overrides=changes)


def test_a_delay_that_makes_the_loop_unstable():
    with pytest.raises(SpecificationError, match=r"unstable at b = 1\.95"):
        robustctl.analyze(pi_nu(*LAG, gains={"Kp": 100, "Ki": 100}, sample_time=0.01), overrides={"plant.delay": 1})


def test_a_load_at_the_output_from_the_first_sample_on():
    problem = pi_nu([[0]], [[1]], [[1]], gains={"Kp": 0.1, "Ks": -2, "L": 0.01}, sample_time=0.1, order=0)
    changes = {"plant.F": 1, "signals": {"disturbance": {"size": 1}}, "runtime.input_limits": 1}
    file = robustctl.analyze(problem, overrides=changes)
    machine = Machine(file)
    assert (
        abs(machine.run(np.outer(np.ones(800), np.eye(machine.width)[1]))[1]).max() <= value(file, "input_bound")[0] < 1
    )


def test_freedom_from_saturation_cannot_be_kept_under_tighter_limits():
    problem = pi_nu([[-1]], [[1]], [[1]], gains={"Kp": 1, "Ki": 1}, sample_time=0.1)
    file = robustctl.analyze(
        problem, overrides={"signals.reference": {"size": 1, "rate": 0.01}, "runtime.input_limits": 10}
    )
    file.runtime["input_limits"] = file.problem["runtime"]["input_limits"] = [[-0.1, 0.1]]
    with pytest.raises(robustctl.CheckError, match="without the assumption"):
        robustctl.verify(file)
    assert (
        "leave rate out"
        in robustctl.analyze(problem, overrides={"signals.reference": {"size": 1, "rate": 0}}).warnings[0]
    )


@cache
def with_a_weakly_seen_state():
    """A zero at −1.05 nearly hides the pole at −1, so the observer's gains are large and cancel."""
    A, C = [["-a", 0, 0], [1, -1, 0], [0, 0.25, -1 / 3]], [[0, 1, 2.8667]]
    problem = pi_nu(A, [["k*a"], [0], [0]], C, {"k": "1 ± 15 %", "a": "9 ± 10 %"}, sample_time=0.006)
    problem["signals"] = {"reference": [2.0], "output_noise": 0.002}
    observed = {"observer": {"poles": [-60, -80, -100]}, "design": {"poles": [-1.05, -20, -25, -30]}}
    return robustctl.design(problem | observed)


def test_an_observer_whose_gains_cancel_is_proved_tightly_in_another_basis():
    file = with_a_weakly_seen_state()
    assert "basis" in file.certificate and len(file.certificate["peak"]["cells"]) < 100
    machine, (bound,) = Machine(file, value(file, "worst_parameters")[0]), value(file, "error_bound")
    errors, _ = machine.run(machine.worst_signals(*bounds_and_orders(file, machine), 1200, 0))
    assert 0.98 * bound < abs(errors[::SUBSTEPS]).max() <= bound


@pytest.mark.parametrize(
    ("basis", "words"),
    [
        (np.ones((4, 4)), "singular"),
        (np.eye(3), "4 × 4"),
        (np.eye(4), "not shown|not bounded|gives only"),
        (0 * np.eye(4), "singular"),
    ],
)
def test_a_wrong_basis_is_rejected(basis, words):
    file = copy.deepcopy(with_a_weakly_seen_state())
    file.certificate["basis"] = basis.tolist()
    with pytest.raises(robustctl.RobustctlError, match=words):
        robustctl.verify(file)
