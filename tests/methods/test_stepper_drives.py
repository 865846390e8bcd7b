"""The stepper on coarse encoders and late drives, against a motor that shares no code with robustctl."""

import math
import re
from functools import cache

import numpy as np
import pytest

import robustctl
from robustctl import CheckError, InputError, SpecificationError
from robustctl.methods.stepper.scenarios import trajectory
from robustctl.runtime import Status
from robustctl.workflows.loading import problem_of
from tests.support import value

WINDING = {"resistance": "1.5 ± 10 %", "inductance": "0.0028 ± 20 %", "damping": 1e-4}
NEMA_17 = {
    "method": "stepper",
    "sample_time": 1e-4,
    "motor": WINDING
    | {
        "step_angle": 1.8,
        "holding_torque": 0.45,
        "rated_current": 1.7,
        "inertia": 1e-4,
        "cogging": 0.018,
        "load": 0.05,
    },
    "drive": {"voltage": 24, "encoder_bits": 14, "delay": 1},
    "motion": {"move": {"distance": 1.5, "speed": 20, "acceleration": 300, "jerk": 20000, "dwell": 0.02}},
}
NEMA_23 = {
    "method": "stepper",
    "sample_time": 1e-4,
    "motor": {
        "teeth": 50,
        "resistance": "1.1 ± 10 %",
        "inductance": "0.0026 ± 20 %",
        "torque_constant": 0.556,
        "inertia": 0.002,
        "cogging": 0.07,
        "damping": 1e-4,
        "load": 0.5,
    },
    "drive": {"voltage": 48, "encoder_bits": 12},
    "trajectory": {
        "reference": "31.4*(max(t-0.02,0)^2 - max(t-0.12,0)^2 - max(t-0.22,0)^2 + max(t-0.32,0)^2)",
        "duration": 0.45,
    },
}
PROBLEMS = {"NEMA 17": (NEMA_17, 0.45 / 1.7 / 2**0.5), "NEMA 23": (NEMA_23, 0.556)}


@cache
def designed(name):
    return robustctl.design(PROBLEMS[name][0])


def driven(name, reference, edges, corner):
    """The errors and the peak current, with a truncating encoder and one sample of delay."""
    file, constant = designed(name), PROBLEMS[name][1]
    motor, count, controller = (
        file.problem["motor"],
        2 * math.pi / 2 ** file.problem["drive"]["encoder_bits"],
        file.controller(),
    )
    R, L = motor["resistance"]["range"][corner % 2], motor["inductance"]["range"][corner // 2 % 2]
    J, cogging, load = (motor[key]["nominal"] for key in ("inertia", "cogging", "load"))

    def rates(angle, speed, a, b):
        sine, cosine = math.sin(50 * angle), math.cos(50 * angle)
        torque = constant * (b * cosine - a * sine) - 1e-4 * speed - cogging * math.sin(200 * angle) - load
        return (
            speed,
            torque / J,
            (u[0] - R * a + constant * speed * sine) / L,
            (u[1] - R * b - constant * speed * cosine) / L,
        )

    x, waiting, errors, peak = (0.0,) * 4, (0.0, 0.0), [], 0.0
    for r in reference.tolist():
        u, waiting = waiting, controller.step(r=r[:4], y=(math.floor(x[0] / count - edges) + edges) * count)
        assert Status.FAULT not in controller.status
        errors.append(r[0] - x[0])
        peak = max(peak, abs(x[2]), abs(x[3]))
        for _ in range(2):
            middle = [value + 2.5e-5 * rate for value, rate in zip(x, rates(*x))]
            x = [value + 5e-5 * rate for value, rate in zip(x, rates(*middle))]
    return np.array(errors), peak


@pytest.mark.parametrize("name", PROBLEMS)
def test_holds_for_ten_encoder_offsets_and_a_delay(name):
    file = designed(name)
    reference = trajectory(problem_of(file.problem, None, None))
    runs = [driven(name, reference, offset / 10, offset) for offset in range(10)]
    assert max(abs(errors).max() for errors, _ in runs) == pytest.approx(value(file, "peak_error"), rel=0.2)
    assert max(current for _, current in runs) == pytest.approx(value(file, "peak_current"), rel=0.2)
    assert value(file, "rms_current") < value(file, "peak_current") <= file.problem["motor"].get("rated_current", 5)


def test_the_static_error_is_where_the_motor_comes_to_rest():
    fine = {"drive.encoder_bits": None, "motor.cogging": 0, "motor.resistance": 1.5, "motor.inductance": 0.0028}
    file = robustctl.analyze(NEMA_17 | {"gains": designed("NEMA 17").gains}, overrides=fine | {"motor.load": 0.01})
    run = robustctl.simulate(file, duration=0.6).runs[0]
    assert run.e[-1, 0] == pytest.approx(value(file, "static_error"), rel=0.02)


def test_the_rating_is_a_requirement():
    file = robustctl.design(NEMA_23, overrides={"motor.rated_current": 2.8})
    assert value(file, "peak_current") <= 2.8 < value(designed("NEMA 23"), "peak_current")
    file.problem["motor"]["rated_current"] = 1.0
    with pytest.raises(CheckError, match="rated_current"):
        robustctl.verify(file)
    with pytest.raises(SpecificationError, match="rated_current: a phase's current reaches"):
        robustctl.analyze(NEMA_23 | {"gains": designed("NEMA 23").gains}, overrides={"motor.rated_current": 2.8})


def test_a_coarse_encoder_is_told_how_many_bits_would_do():
    with pytest.raises(SpecificationError, match="bits would do") as refusal:
        robustctl.design(NEMA_17, overrides={"drive.encoder_bits": 8})
    bits = int(re.search(r"(\d+) bits", str(refusal.value))[1])
    assert robustctl.verify(robustctl.design(NEMA_17, overrides={"drive.encoder_bits": bits}))


def test_gains_that_hold_on_one_encoder_alone_are_not_written():
    with pytest.raises(SpecificationError, match=r"runs away.*leave out design\.bandwidth_hz"):
        robustctl.design(NEMA_23, overrides={"design.bandwidth_hz": 160})


def test_the_proof_covers_the_delay():
    file = robustctl.design(NEMA_17, overrides={"drive.delay": 0})
    file.problem["drive"]["delay"] = 4
    with pytest.raises(CheckError, match="sampled_radius"):
        robustctl.verify(file)


def test_a_table_in_degrees(tmp_path):
    t = np.linspace(0, 0.3, 61)
    np.savetxt(
        tmp_path / "path.csv",
        np.column_stack([t, 45 * (1 - np.cos(t / 0.3 * np.pi))]),
        delimiter=",",
        header="t (s),angle (deg)",
    )
    file = robustctl.design(NEMA_17, overrides={"motion": {"csv": str(tmp_path / "path.csv")}})
    assert robustctl.simulate(file).runs[0].y[-1, 0] == pytest.approx(np.pi / 2, abs=0.01)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"motor.rated_current": None}, "rated_current: is missing"),
        ({"motor.torque_constant": 0.2}, "exactly one"),
        ({"motor.teeth": 100}, "such as 0.9"),
        ({"motor.step_angle": None}, "teeth: is missing"),
        ({"trajectory": {"reference": 0, "duration": 1}}, "either it or"),
    ],
)
def test_refusals(changes, words):
    with pytest.raises(InputError, match=words):
        robustctl.design(NEMA_17, overrides=changes)
