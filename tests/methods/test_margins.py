"""The proof over frequency, against python-control and against machines with other gains and dead times."""

import copy
from functools import cache

import control
import numpy as np
import pytest

import robustctl
from robustctl import CheckError, SpecificationError
from tests.machine import SUBSTEPS, Machine, plant_matrices
from tests.support import pi_nu, value

MOTOR = ([[0, 1], [0, "-c"]], [[0], ["b"]], [[1, 0]], {"c": "1 ± 50 %", "b": "1 ± 20 %"})


def sensitivities(file, values, angles):
    """S at the input [angle, input, input], for one integrator and measured states."""
    plant, Ts = plant_matrices(file, values), file.sample_time
    sampled = control.c2d(control.ss(plant["A"], plant["B"], np.eye(len(plant["A"])), 0), Ts)
    z = np.exp(1j * angles)[:, None, None]
    states = (
        np.linalg.solve(z * np.eye(sampled.nstates) - sampled.A, sampled.B + 0j) / z ** file.problem["plant"]["delay"]
    )
    Kp, (Ki,), Ks = (np.array(file.gains[name]) for name in ("Kp", "Ki", "Ks"))
    return np.linalg.inv(np.eye(len(Kp)) + ((Kp + Ki * Ts / (z - 1)) @ plant["C"] - Ks) @ states)


def dense_peak(file, grid, angles):
    scales = np.array(file.certificate["frequency"]["scaling"])
    return max(
        np.linalg.norm(scales[:, None] * sensitivities(file, values, angles) / scales, 2, axis=(1, 2)).max()
        for values in grid
    )


def grid_of(file, count):
    ranges = {name: np.linspace(*q["range"], count) for name, q in file.problem["parameters"].items()}
    return [dict(zip(ranges, point)) for point in np.stack(np.meshgrid(*ranges.values()), -1).reshape(-1, len(ranges))]


def coupled(seed, units=1.0):
    rng = np.random.default_rng(seed)
    m = 1 + seed % 2
    A, B = rng.normal(size=(3, 3)) * 0.5 - 1.5 * np.eye(3), np.eye(3, m) + 0.3 * rng.normal(size=(3, m))
    scales = np.array([1.0, units])[:m]
    uncertain = [
        [f"{x:.4f}*(1 + (p - 1.07)^2)" if i == j else x for j, x in enumerate(row)] for i, row in enumerate(A.round(4))
    ]
    gains = {"Kp": 3 * np.diag(1 / scales), "Ki": [8 * np.diag(1 / scales)]}
    driven = [[f"{x!r}*q" for x in row] for row in (B * scales).tolist()]
    problem = pi_nu(uncertain, driven, B.T, {"p": "1 ± 40 %", "q": "1 ± 20 %"}, gains=gains, sample_time=0.04)
    problem["plant"]["delay"] = seed % 3
    return problem


@pytest.mark.parametrize("seed", range(6))
def test_the_bound_is_within_a_percent_of_a_dense_search(seed):
    file = robustctl.analyze(coupled(seed))
    searched = dense_peak(file, grid_of(file, 7), np.geomspace(1e-3, np.pi, 1500))
    assert searched <= value(file, "sensitivity_bound") <= 1.01 * searched
    assert value(file, "peak_sensitivity") == pytest.approx(searched, rel=0.01)


def test_the_units_of_the_inputs_do_not_matter():
    bounds = [value(robustctl.analyze(coupled(1, units)), "sensitivity_bound") for units in (1.0, 1e6)]
    assert bounds[0] == pytest.approx(bounds[1], rel=0.01)


@pytest.mark.parametrize(
    "gains", [{"Kp": 0, "Ki": 2, "Ks": [0, -0.1]}, {"Kp": 0, "Ki": 0.008}], ids=["damped by the loop", "left ringing"]
)
def test_a_resonance_with_damping_of_a_thousandth_that_moves(gains):
    plant = [[0, 1], ["-w^2", "-0.002*w"]], [0, 100], [[1, 0]], {"w": {"range": [9.9, 10.1]}}
    file = robustctl.analyze(pi_nu(*plant, gains=gains, sample_time=0.01))
    angles = np.union1d(np.linspace(0.098, 0.102, 3000), np.geomspace(1e-6, np.pi, 1000))
    searched = dense_peak(file, grid_of(file, 21), angles)
    assert searched <= value(file, "sensitivity_bound") <= 1.01 * searched


@cache
def _motor():
    problem = pi_nu(
        *MOTOR, gains={"Kp": 8, "Ki": 8, "Ks": [0, -4]}, sample_time=0.05, range_margin=True, time_constant_max=3
    )
    return robustctl.analyze(
        problem,
        overrides={"plant.delay": 1, "plant.unmodelled": "0.1 + s/20", "plant.E": [0, 1], "signals.disturbance": 1},
    )


def motor():
    return copy.deepcopy(_motor())


def test_machines_within_the_margins_are_stable():
    file = motor()
    substep = file.sample_time / SUBSTEPS
    bearable = value(file, "delay_margin") // substep * substep
    for values in grid_of(file, 2):
        assert not Machine(file, values, extra_dead_time=bearable).diverges(300)
        assert not any(
            Machine(file, values, gain=value(file, f"gain_margin_{way}")).diverges(300) for way in ("up", "down")
        )
    assert any(Machine(file, values, extra_dead_time=3 * bearable).diverges(300) for values in grid_of(file, 2))
    loops = 1 / sensitivities(file, {"c": 0.5, "b": 0.8}, np.geomspace(1e-3, 3, 4000))[:, 0, 0] - 1
    assert 0 < value(file, "phase_margin") < np.degrees(np.angle(-loops[abs(abs(loops) - 1).argmin()]))


def test_the_delay_margin_is_for_a_real_delay():
    """The hold leaves a zero near −1, which hides a gain that the least fractional delay brings out."""
    problem = pi_nu([[0, 1], [0, 0]], [0, 1], [[1, 0]], gains={"Kp": 90, "Ks": [0, -18]}, sample_time=0.1, order=0)
    file = robustctl.analyze(problem)
    assert 0 < value(file, "delay_margin") < 0.05 and Machine(file, extra_dead_time=0.05).diverges()
    assert not Machine(file, extra_dead_time=value(file, "delay_margin") // 0.0125 * 0.0125).diverges()


def test_unmodelled_dynamics():
    file, angles = motor(), np.geomspace(1e-3, np.pi, 2000)
    weight = abs(0.1 + 1j * angles / file.sample_time / 20)
    searched = max(
        (weight * abs(1 - sensitivities(file, values, angles)[:, 0, 0])).max() for values in grid_of(file, 3)
    )
    assert searched <= value(file, "unmodelled_gain") <= 1.11 * searched
    with pytest.raises(SpecificationError, match=r"plant\.unmodelled: may make the loop unstable"):
        robustctl.analyze(file.problem, overrides={"plant.unmodelled": "exp(-0.5*s) - 1"})


def test_the_range_margin_and_the_plant_that_fails():
    file = motor()
    proved, attained = value(file, "range_margin"), value(file, "range_margin_attained")
    assert 0.99 * attained <= proved <= attained and file.figures["range_margin"].side == "lower"
    failing = value(file, "range_margin_parameters")
    assert Machine(file, {name: 1 + 1.05 * (x - 1) for name, x in failing.items()}).diverges(1500)
    assert not Machine(file, {name: 1 + 0.9 * (x - 1) for name, x in failing.items()}).diverges(1500)


def test_an_island_of_instability():
    """s³ + (a + b + 1)s² + (a + b + 3)s + 1.01 + 6a + 6b + 2ab is unstable on a small disc, reached at 3/11."""
    A = [[0, 1, 0], [0, 0, 1], ["-(1.01 + 6*a + 6*b + 2*a*b)", "-(a + b + 3)", "-(a + b + 1)"]]
    parameters = {"a": "1.4 ± 0.011", "b": "0.85 ± 0.0085"}
    problem = pi_nu(
        A, [0, 0, 1], [[1, 0, 0]], parameters, gains={"Kp": 0}, sample_time=0.05, order=0, range_margin=True, gap=0.01
    )
    file = robustctl.analyze(problem | {"signals": {"reference": 1}})
    assert (
        0.99 * 300 / 11 <= value(file, "range_margin") <= 300 / 11 <= value(file, "range_margin_attained") * (1 + 1e-9)
    )


@pytest.mark.parametrize(
    ("figure", "spoil"),
    [
        ("error_bound", lambda f: f.certificate["peak"]["cells"].pop()),
        ("error_bound", lambda f: f.certificate["peak"].update(instants=[])),
        ("error_bound", lambda f: f.certificate["peak"].update(instants=[0, 0.5])),
        ("error_bound", lambda f: f.certificate["peak"].update(instants=[0, 0.1, 1])),
        ("error_bound", lambda f: f.certificate["peak"].update(instants=[0, 0.75, 0.5, 1])),
        ("error_bound", lambda f: f.certificate["peak"].update(grids=["-1:50"] * len(f.certificate["peak"]["cells"]))),
        ("error_bound", lambda f: f.problem["plant"].update(delay=9)),
        ("error_bound", lambda f: f.problem["plant"].update(dead_time=0.41)),
        ("error_bound", lambda f: f.problem["plant"].update(D=[[0.3]])),
        ("error_bound", lambda f: f.problem["signals"].update(reference={"acceleration": 1}, disturbance={"jerk": 1})),
        (
            "error_bound",
            lambda f: (f.problem["signals"].update(output_noise=[0.1]), f.runtime.update(output_noise=[0.1])),
        ),
        ("error_bound", lambda f: object.__setattr__(f, "format_version", 1)),
        ("sensitivity_bound", lambda f: f.certificate["frequency"].update(tree=".")),
        (
            "sensitivity_bound",
            lambda f: f.certificate["frequency"].update(tree=f.certificate["frequency"]["tree"][:-1]),
        ),
        (
            "sensitivity_bound",
            lambda f: f.certificate["frequency"].update(tree=f.certificate["frequency"]["tree"] + "."),
        ),
        ("sensitivity_bound", lambda f: f.certificate["frequency"].update(tree="z..")),
        ("sensitivity_bound", lambda f: f.certificate["frequency"].update(scaling=[1, 1])),
        ("sensitivity_bound", lambda f: f.certificate.pop("frequency")),
        ("unmodelled_gain", lambda f: f.problem["plant"].update(unmodelled="0.2 + s/10")),
        ("range_margin", lambda f: f.certificate["range"].update(factor=f.certificate["range"]["factor"] * 1.02)),
        (
            "time_constant_bound",
            lambda f: f.certificate["decay"].update(time_constant=0.99 * value(f, "time_constant")),
        ),
        ("delay_margin", lambda f: object.__setattr__(f.figures["delay_margin"], "side", "upper")),
    ],
)
def test_a_broken_claim_is_rejected(figure, spoil):
    file = motor()
    spoil(file)
    with pytest.raises(CheckError, match=f"figures.{figure}: "):
        robustctl.verify(file)


def test_no_figure_can_be_moved_past_what_is_proved():
    for name, true in robustctl.verify(motor()).items():
        file = motor()
        factor = 1 + (1e-7 if file.figures[name].side == "lower" else -1e-7)
        object.__setattr__(file.figures[name], "value", (np.array(true) * factor).tolist())
        with pytest.raises(CheckError, match=f"figures.{name}: claims"):
            robustctl.verify(file)


def test_a_fragile_loop_always_draws_a_warning():
    file = robustctl.analyze(pi_nu(*MOTOR, gains={"Kp": 8, "Ki": 8, "Ks": [0, -1.5]}))
    assert value(file, "sensitivity_bound") > 2.5 and "fragile" in file.warnings[-1]


def test_a_weight_that_peaks_above_half_the_sample_rate_draws_a_warning():
    problem = pi_nu([[-1]], [[1]], [[1]], gains={"Kp": 5, "Ki": 1}, sample_time=0.1)
    assert "near 7.9" in robustctl.analyze(problem, overrides={"plant.unmodelled": "s^2/(s^2 + s + 2500)"}).warnings[0]
    assert not motor().warnings
