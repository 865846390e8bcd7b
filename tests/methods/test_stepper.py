from dataclasses import replace

import numpy as np
import pytest

import robustctl
from robustctl import SpecificationError
from robustctl.files.gain_file import control_law
from robustctl.methods.stepper.model import Motor, linear_controller
from robustctl.methods.stepper.tuning import placed
from robustctl.runtime import Status
from robustctl.runtime.laws.stepper import Gains, demand
from tests.support import analysed, example, fixture, shipped, value

PAPER = shipped("stepper-paper")
SMALL = Gains(a1=4, sigma=0.5, c1=0.7, c2=3, c3=5, c4=6, L=1.5)
VARIANT = replace(SMALL, gamma2=0.3, gamma_zeta=0.2, sigma2=0.1, sigma_zeta=0.4)


@pytest.mark.parametrize(
    ("gains", "motor", "inputs", "expected"),
    [
        (Gains(400, 2000, 1e-5, 800, 1500, 1500, 18), (50, 1 / 0.0007),
         ([1e-4, 2e-3, -1e-3, 5e-5, 0, 0], 0.501, [0.5, 3, -8, -48]),
         (0.05399449801, -123.7582636, -5.840455624, -32.75180037, 0.7114153843, 0, 0)),
        (SMALL, (3, 2), ([-0.2, 0.3, 0.1, 0.25, 0, 0], 0.4, [0.3, 0.5, -0.6, 0.7]),
         (0.003856912979, -6.341190223, -10.56565651, 1.551529602, 3.96298832, 0, 0)),
        (VARIANT, (3, 2), ([-0.2, 0.3, 0.1, 0.25, -0.15, 0.35], 0.4, [0.3, 0.5, -0.6, 0.7]),
         (-0.5228998165, -61.80210905, -68.14812903, 23.71945916, 24.55058224, 0.033, -0.155)),
    ],
)  # fmt: skip
def test_vectors(gains, motor, inputs, expected):
    d = demand(gains, *motor, *inputs)
    assert (d.b3, d.b5, d.u1, d.u2, d.dbeta, d.dalpha, d.dzeta) == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("seed", range(25))
def test_the_lyapunov_identity(seed):
    rng = np.random.default_rng(seed)
    a1, sigma, c1, c2, c3, c4, L, gamma, k1, k2, target = rng.uniform(0.5, 2, 11)
    g, Nr, M = Gains(a1, sigma, c1, c2, c3, c4, L), 3, 1 + L
    point, speed = rng.uniform(-0.3, 0.3, 9), rng.uniform(-1, 1)  # x1, x̂2, x̂3, x̂4, β, r, ṙ, r̈, r⃛

    def errors(p):
        b3, z1 = demand(g, Nr, gamma, [*p[1:5], 0, 0], p[0], p[5:]).b3, p[0] - p[5]
        return z1, p[1] + (c1 + M * p[4]) * z1, p[2] - b3 * np.sin(Nr * p[0]), p[3] + b3 * np.cos(Nr * p[0]), b3

    def energy(p):
        z1, z2, z3, z4, _ = errors(p)
        return (L * z1**2 / k1 + z2**2 + z3**2 + z4**2 + (p[4] - target) ** 2) / 2

    x1, x2, x3, x4, beta, _, r1, r2, r3 = point
    d, (z1, z2, z3, z4, b3) = demand(g, Nr, gamma, [x2, x3, x4, beta, 0, 0], x1, point[5:]), errors(point)
    flow = np.array([speed, d.dx2, d.u1 - gamma * x3, d.u2 - gamma * x4, d.dbeta, r1, r2, r3, 0])
    h = 1e-6 / np.linalg.norm(flow)
    D = (errors(point + 1e-6 * np.eye(9)[0])[4] - errors(point - 1e-6 * np.eye(9)[0])[4]) / 2e-6
    s, c, a2 = np.sin(Nr * x1), np.cos(Nr * x1), (a1 - k2) / k1
    b6, b7, e2 = D * s + Nr * b3 * c, D * c - Nr * b3 * s, x2 - speed / k1 + a2 * x1
    identity = (
        -L * c1 * z1**2 - c2 * z2**2 - (c3 + gamma) * z3**2 - (c4 + gamma) * z4**2 - sigma * beta * (beta - target)
        - target * (d.dbeta + sigma * beta) + speed * ((c1 + M * beta) * z2 - b6 * z3 + b7 * z4)
        + L * z1 * (a2 * x1 - e2 - r1 / k1)
    )  # fmt: skip
    assert (energy(point + h * flow) - energy(point - h * flow)) / (2 * h) == pytest.approx(
        identity, rel=1e-6, abs=1e-6
    )


def test_the_papers_case():
    file = analysed("stepper-paper")
    run = robustctl.simulate(file, overrides={"drive.encoder_bits": None}).runs[0]
    assert np.degrees([run.peak[0], run.rms[0]]) == pytest.approx([0.089, 0.056], abs=5e-4)
    assert abs(run.u).max() == pytest.approx(4.23, abs=0.02)
    corners = max(run.peak[0] for run in robustctl.simulate(file, corners=True).runs)
    assert (
        np.degrees(corners) == pytest.approx(0.094, abs=5e-4) and corners <= value(file, "peak_error") < 1.04 * corners
    )
    assert value(file, "lambda_max") == pytest.approx(7.5e-6)
    assert value(file, "ultimate_bound") == pytest.approx(1.2e16, rel=0.03)
    assert value(file, "voltage_per_count") == pytest.approx((1 / 0.0007 + 1500) * 18 * 2 * np.pi / 2**16, rel=1e-3)
    assert 0.5 < value(file, "resistance_tolerance")[0] < 0.8 and 2e-3 < value(file, "sample_time_max") < 3e-3
    assert [name for name, figure in file.figures.items() if figure.basis == "proved"] == ["sampled_radius"]
    assert {file.figures[name].basis for name in ("ultimate_bound", "remark8_tolerance")} == {"informative"}


def test_the_variant():
    adapting = {"gamma2": 1e-3, "gamma_zeta": 1e-3, "sigma2": 0.01, "sigma_zeta": 0.01}
    changes = {
        "gains": PAPER["gains"] | adapting,
        "motor.inertia": 0.0733,
        "motor.resistance": 1,
        "drive": {"delay": 0},
    }
    file = robustctl.analyze(PAPER, overrides=changes)
    assert np.degrees([value(file, "peak_error"), value(file, "rms_error")]) == pytest.approx(
        [0.0314, 0.0047], rel=0.04
    )
    assert value(file, "sampled_damping") == pytest.approx(0.088, abs=0.01)
    assert "angle zero only" in file.figures["sampled_radius"].assumes


def test_the_closed_form():
    g = placed(2 * np.pi * 20, 0.75, 8000, Motor(4872.34, 0, 0.25, 1 / 0.0007, 0, 0))
    assert (g.c2, g.L, g.a1) == pytest.approx((318.49, 8.149, 50.00), rel=1e-4)


@pytest.mark.long
@pytest.mark.parametrize(("variant", "target"), [(False, 0.04), (True, 0.025)])
def test_tuning_reaches_its_target(variant, target):
    file = robustctl.design(PAPER, overrides={"design.variant": variant})
    assert np.degrees(value(file, "peak_error")) <= target and value(file, "sampled_damping") >= 0.2
    other = {"trajectory": {"reference": "(1 - exp(-t^2))*(0.5*sin(2.3*t) + 0.25*sin(7*t))", "duration": 8}}
    assert all(np.degrees(run.peak[0]) < 0.1 for run in robustctl.simulate(file, corners=True, overrides=other).runs)


def test_tuning_is_seeded_and_shows_progress():
    shown, changes = [], {"design.evaluations": 15, "trajectory.duration": 0.6}
    problem = shipped("stepper-nema17")
    first = robustctl.design(problem, overrides=changes, progress=lambda text, done: shown.append(text))
    assert first.to_json() == robustctl.design(problem, overrides=changes).to_json()
    assert value(first, "peak_error") < value(
        robustctl.design(problem, overrides=changes | {"design.tune": False}), "peak_error"
    )
    assert any("tuning by simulation (best" in text for text in shown)


def test_the_linearisation_is_that_of_the_law():
    file = fixture("stepper")
    file.gains.update(c3=700.0, c1=0.3)
    step, linear = (
        control_law(file).step,
        linear_controller(Gains(**file.gains), file.runtime["gamma"], file.sample_time).centers(),
    )

    def response(nudge):  # of (x̂2, x̂4, x̂3, angle), to (x̂2, x̂4, x̂3, u2)
        u, state, *_ = step([nudge[0], nudge[2], nudge[1], 0.0, 0.0, 0.0], [0.0] * 4, [nudge[3]])
        return [state[0], state[2], state[1], u[1]]

    jacobian = np.transpose([response(1e-13 * row) for row in np.eye(4)]) / 1e-13
    assert np.allclose(jacobian, np.block([[linear.A, linear.B], [linear.C, linear.D]]), rtol=1e-6, atol=1e-6)


def test_the_recoverable_error_is_where_recovery_ends():
    file = analysed("stepper-paper")
    edge = value(file, "recoverable_error")
    still = {"trajectory": {"reference": 0, "duration": 1}, "motor.inertia": 0.0733 / 2, "motor.resistance": 0.8}
    near, far = (
        robustctl.simulate(file, overrides=still | {"simulation.initial_error": x}).runs[0] for x in (0.7 * edge, 0.2)
    )
    assert abs(near.e[-1, 0]) < 1e-3 and abs(near.u).max() <= 24
    assert far.failed and not far.u.any()


def test_a_large_error_is_clipped_and_reported():
    changes = {"trajectory.reference": 0, "simulation.initial_error": 0.05}
    run = robustctl.simulate(fixture("stepper"), overrides=changes).runs[0]
    assert Status.OUTSIDE in run.status and abs(run.e[-1, 0]) < 1e-3


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"design.bandwidth_hz": 2000}, "needs a current loop faster"),
        ({"design.c3": 3e4}, "sampled loop is unstable"),
        ({"drive.voltage": 0.2, "design.c3": 8000}, "runs away"),
        ({"design.error_max": 1e-5}, "simulated peak error"),
    ],
)
def test_refusals(changes, words):
    with pytest.raises(SpecificationError, match=words):
        robustctl.design(example("stepper"), overrides=changes)


def test_a_bare_rotor_gets_a_bandwidth_that_works():
    light = {"motor.inertia": 1.2e-5, "design.bandwidth_hz": None, "drive.encoder_bits": 14}
    file = robustctl.design(example("stepper"), overrides=light)
    assert value(file, "bandwidth_hz") > 100 and value(file, "peak_error") < file.runtime["error_clip"]
