"""TV-IMPC on stages that the paper's form cannot take, against a plant that is simulated independently."""

import copy
from functools import cache

import numpy as np
import pytest
import scipy.linalg
import scipy.signal

import robustctl
from robustctl import CheckError, InputError, SpecificationError
from tests.support import PROBLEMS, example, value

SWEEP = {"tones": {"frequency_hz": "10 + 4*t"}, "horizon": 5}
WOBBLE = {"tones": {"frequency_hz": "10 + 3*sin(2*t)"}, "horizon": 6}
HARMONICS = {"tones": {"frequency_hz": "20 + 2*sin(t)", "harmonics": 3}, "horizon": 7}
FLEXURE, STIFF = "157^2/(s^2 + 31.4*s + 157^2)", "600^2/(s^2 + 360*s + 600^2)"
SIGNALS = {"signals": {"disturbance": {"size": 1, "rate": 10}, "output_noise": 1e-4}}
TOLERANCES = {"parameters": {"w": "157 ± 5 %", "g": "1 ± 5 %"}}


def stage(tf, exosystem, sample_time=1e-3, delay=0, **tables):
    plant = {"tf": tf, "delay": delay}
    return {"method": "tv-impc", "sample_time": sample_time, "plant": plant, "exosystem": exosystem, **tables}


# Each with its nominal numerator, denominator and dead time.
STAGES = {
    "amplifier lag": (
        stage(f"{FLEXURE}/(s/6283 + 1)", SWEEP, 2e-4),
        [157**2],
        np.polymul([1, 31.4, 157**2], [1 / 6283, 1]),
        0,
    ),
    "pure mass": (stage("50/s^2", SWEEP, 2e-4), [50], [1, 0, 0], 0),
    "tolerances": (
        stage("g*w^2/(s^2 + 0.2*w*s + w^2)", SWEEP, 2e-4, 1, **TOLERANCES),
        [157**2],
        [1, 31.4, 157**2],
        2e-4,
    ),
    "three harmonics": (stage(STIFF, HARMONICS), [600**2], [1, 360, 600**2], 0),
    "five and an offset": (
        stage(STIFF, HARMONICS | {"tones": HARMONICS["tones"] | {"harmonics": 5}, "offset": True}),
        [600**2],
        [1, 360, 600**2],
        0,
    ),
    "dead time": (stage("200*exp(-0.0034*s)/(s + 200)", WOBBLE, **SIGNALS), [200], [1, 200], 0.0034),
    "unstable": (stage("3000/(s^2 - 900)", WOBBLE, delay=1, **SIGNALS), [3000], [1, 0, -900], 1e-3),
    "right-half-plane zero": (
        stage("(900 - s)*100/(s^2 + 100*s + 9e4)", WOBBLE, **SIGNALS),
        [-100, 9e4],
        [1, 100, 9e4],
        0,
    ),
    "ramp": (
        stage("1e6/(s + 100)^3", {"tones": {"frequency_hz": 5}, "ramp": True, "horizon": 6}),
        [1e6],
        np.poly([-100] * 3),
        0,
    ),
    "template": (
        example("tv-impc")
        | {"exosystem": WOBBLE | {"tones": {"frequency": "10 + 3*sin(2*t)"}}, "design": {"form": "regulator"}},
        [150**2],
        [1, 45, 150**2],
        0,
    ),
}


@cache
def _designed(name):
    return robustctl.design(STAGES[name][0])


def designed(name):
    return copy.deepcopy(_designed(name))


def errors(file, name, reference, disturbance=0.0, noise=0.0, extra_delay=0.0):
    """Of the runtime on the nominal plant, whose input may be late by any part of a sample."""
    _, num, den, dead_time = STAGES[name]
    A, B, (C,), _ = scipy.signal.tf2ss(num, den)
    Ts, controller, x = file.sample_time, file.controller(), np.zeros(len(A))
    whole, part = divmod((dead_time + extra_delay) / Ts + 1e-12, 1)
    step, late = (scipy.linalg.expm(np.block([[A, B], [np.zeros(len(A) + 1)]]) * Ts * t)[:-1] for t in (1, 1 - part))
    inputs, result = [0.0] * (int(whole) + 1), []
    for r, d, n in np.broadcast(reference, disturbance, noise):
        result.append(r - C @ x)
        inputs += controller.step(r=r, y=C @ x + n)
        older, newer = inputs[-2 - int(whole)], inputs[-1 - int(whole)]
        x = step @ [*x, older + d] + late[:, -1] * (newer - older)
    return np.array(result)


def tones(file):
    """The reference, from the problem's own words."""
    table, Ts = file.problem["exosystem"], file.sample_time
    t, (tone,) = np.arange(round(table["horizon"] / Ts)) * Ts, table["tones"]
    speed = eval(str(tone.get("frequency") or f"2*pi*({tone['frequency_hz']})"), {"t": t, **vars(np)}) + 0 * t
    phase = np.cumsum(speed * Ts) - speed * Ts
    polynomial = 0.3 * bool(table.get("offset")) + 0.1 * t * bool(table.get("ramp"))
    return sum(np.sin(n * phase + n) / n**2 for n in tone["harmonics"]) + polynomial


def rms(error):
    return np.sqrt(np.mean(error[len(error) // 2 :] ** 2))


@pytest.mark.parametrize("name", STAGES)
def test_tracks_exactly_and_bears_the_delay_that_it_reports(name):
    file = designed(name)
    assert value(file, "form") == "regulator" and robustctl.verify(file)["sensitivity_bound"] <= 2.1
    assert value(file, "tracking_error") < 1e-10 and rms(errors(file, name, tones(file))) < 1e-10
    kick = np.eye(1, len(tones(file)))[0]
    late = abs(errors(file, name, 0.0, kick, extra_delay=0.9 * value(file, "delay_margin")))
    assert value(file, "delay_margin") > 0.2 * file.sample_time and late[-500:].max() < 1e-2 * late.max()


def test_three_harmonics_at_five_kilohertz_with_the_other_solver():
    file = robustctl.design(STAGES["three harmonics"][0], overrides={"sample_time": 2e-4, "design.solver": "scs"})
    assert file.provenance["solver"] == "scs" and rms(errors(file, "three harmonics", tones(file))) < 1e-9


def test_off_the_nominal_plant_tracking_is_not_exact():
    assert 1e-6 < value(designed("tolerances"), "tracking_error_corners") < 4e-3


def test_the_papers_form_owns_up_to_its_delay_margin():
    changes = {"design.form": "paper", "parameters": {"w": 157, "g": 1}}
    file = robustctl.design(STAGES["tolerances"][0], overrides=changes)
    assert value(file, "delay_margin") < 2e-6 and "real delay" in " ".join(file.warnings)
    late = abs(errors(file, "tolerances", 0.0, np.eye(1, 5000)[0], extra_delay=4e-6))
    assert late[-100:].max() > late[:100].max()


def test_the_template_keeps_the_papers_form_and_bears_its_delay():
    file = robustctl.design(example("tv-impc"))
    late = abs(errors(file, "template", 0.0, np.eye(1, 5000)[0], extra_delay=0.9 * value(file, "delay_margin")))
    assert value(file, "form") == "paper" and late[-500:].max() < 1e-2 * late.max()


@pytest.mark.parametrize("name", ["dead time", "unstable", "right-half-plane zero", "template"])
def test_no_run_passes_the_error_bound(name):
    file, rng = designed(name), np.random.default_rng(0)
    bound, signals, count = value(file, "error_bound"), file.problem["signals"], 3000
    (size,), (rate,), (noise,) = *signals["disturbance"].values(), signals["output_noise"]
    for period in (2, 7, 30, 150, 700):
        signs = np.repeat(rng.choice([-1.0, 1.0], (count, 2)), period, axis=0)[:count]
        load = [0.0]
        for sign in signs[1:, 0]:
            load.append(np.clip(load[-1] + sign * rate * file.sample_time, -size, size))
        assert (
            abs(errors(file, name, 0.0, np.array(load), signs[:, 1] * noise)).max()
            <= value(file, "error_attained") * 1.2
        )
    (run,) = robustctl.simulate(file, worst_case=True).runs
    assert run.peak[0] == pytest.approx(value(file, "error_attained"), rel=1e-6) and run.peak[0] <= bound


def test_the_bound_is_tight_on_the_papers_stage():
    changes = {"signals": {"disturbance": {"size": 1, "rate": 20}, "output_noise": 1e-7}, "exosystem.horizon": 20}
    file = robustctl.design(PROBLEMS / "tv-impc-stage.toml", overrides=changes)
    peak = robustctl.simulate(file, worst_case=True).runs[0].peak[0]
    assert peak <= value(file, "error_bound") <= 3 * peak


def test_the_frozen_sensitivity_of_a_law_that_does_not_vary():
    file = designed("ramp")
    response = np.fft.rfft(np.diff(errors(file, "ramp", np.ones(20_000)), prepend=0.0))
    assert abs(response).max() <= value(file, "sensitivity_bound") <= 1.015 * abs(response).max()


@pytest.fixture(scope="module")
def two_tones():
    """Its law varies too much for the small-gain bound."""
    exosystem = {
        "tones": [{"frequency_hz": "10 + sin(t)"}, {"frequency_hz": "31 + 2*cos(3*t)"}],
        "offset": True,
        "horizon": 6,
    }
    return robustctl.design(stage(STIFF, exosystem, **SIGNALS))


def _mixed(file):
    P = file.certificate["ellipsoid"]["functions"][0]["P"][0]
    P[-1][0] = P[0][-1] = 1e-30


@pytest.mark.parametrize(
    "spoil",
    [
        lambda f: f.certificate["ellipsoid"].update(rate=0.9),
        lambda f: f.certificate["ellipsoid"].update(by_steps=not f.certificate["ellipsoid"]["by_steps"]),
        lambda f: f.certificate.pop("ellipsoid"),
        lambda f: f.problem["signals"].update(output_noise=[1e-2]),
        lambda f: f.certificate["frequency"].update(tree="."),
        lambda f: f.gains["taps"][0].update(first=f.gains["taps"][0]["first"] + 500),
        lambda f: f.gains.update(L=(3 * np.array(f.gains["L"])).tolist()),
        _mixed,
    ],
)
def test_a_broken_claim_is_rejected(two_tones, spoil):
    assert value(two_tones, "error_attained") < robustctl.verify(two_tones)["error_bound"]
    spoil(file := copy.deepcopy(two_tones))
    with pytest.raises(CheckError):
        robustctl.verify(file)


def test_a_small_gain_certificate_cannot_hide_the_variation():
    file = designed("template")
    file.certificate["gain"]["shares"] = (0 * np.array(file.certificate["gain"]["shares"])).tolist()
    with pytest.raises(CheckError, match="error_bound"):
        robustctl.verify(file)


def test_unmodelled_dynamics_slow_the_design():
    problem = STAGES["pure mass"][0]
    file = robustctl.design(problem, overrides={"plant.unmodelled": "s/1000"})
    assert robustctl.verify(file)["unmodelled_gain"] < 1
    with pytest.raises(SpecificationError, match=r"plant\.unmodelled"):
        robustctl.analyze(problem | {"gains": designed("pure mass").gains}, overrides={"plant.unmodelled": "s/1000"})


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"plant.tf": "(s^2 + 3948)*100/(s + 100)^3"}, "zero near 10"),
        ({"exosystem.tones": [{"frequency_hz": "10 + t"}, {"frequency_hz": 12}]}, "same frequency near t = 1.9"),
        ({"plant.tf": "g*3000/(s^2 - 900)", "parameters.g": "1 ± 150 %"}, "no gains were found"),
        ({"plant.tf": "s/(s + 100)^2", "exosystem.offset": True}, "z = 1"),
        ({"exosystem.tones": {"frequency_hz": "10 + 50*floor(t)"}}, "jumps"),
    ],
)
def test_refusals(changes, words):
    with pytest.raises(SpecificationError, match=words):
        robustctl.design(stage("50/s^2", WOBBLE), overrides=changes)


def test_a_slow_zero_costs_exactness_and_says_so():
    file = robustctl.design(stage("(s + 10)*1e6/(s + 100)^4", WOBBLE))
    assert value(file, "tracking_error") < 1e-2 and "not exact" in file.warnings[0]


def test_the_advice_on_sensitivity_works():
    problem = stage("3000/(s^2 - 900)", WOBBLE | {"tones": {"frequency_hz": "2 + 0.1*sin(t)"}}, 0.005, delay=2)
    with pytest.raises(SpecificationError, match="raise it to") as refusal:
        robustctl.design(problem)
    limit = float(str(refusal.value).split("raise it to ")[1].split(",")[0])
    assert value(robustctl.design(problem, overrides={"design.sensitivity_max": limit}), "peak_sensitivity") <= limit


def test_keys_of_the_other_form_are_refused():
    with pytest.raises(InputError, match="inner_loop: belongs to the paper's form"):
        robustctl.design(STAGES["pure mass"][0], overrides={"design.form": "regulator", "inner_loop.kp": 1})


@pytest.mark.parametrize("plant", [{"tf": "(s + 330)/(s + 300)"}, {"A": -300, "B": 1, "C": 30, "D": 1}])
def test_a_load_at_the_input_also_takes_the_feedthrough(plant):
    slow = {"tones": {"frequency_hz": "10 + 0.1*t"}, "horizon": 1}
    file = robustctl.design(stage("", slow, signals={"disturbance": {"size": 1}}) | {"plant": plant | {"delay": 1}})
    controller, pole, x, u, response = file.controller(), np.exp(-0.3), 0.0, 0.0, []
    for load in np.eye(500)[1]:
        response.append(30 * x + u + load)
        x, (u,) = pole * x + (1 - pole) / 300 * (u + load), controller.step(r=0.0, y=response[-1])
    assert 2 < np.abs(response).sum() <= value(file, "error_bound")


def test_a_load_on_two_dead_times_needs_its_own_way_and_the_advice_works():
    slow = {"tones": {"frequency_hz": "10 + 0.1*t"}, "horizon": 1}
    problem = stage("(1 - 0.8*exp(-0.005*s))*1000/(s + 1000)", slow, signals={"disturbance": {"size": 1}})
    with pytest.raises(InputError, match="disturbance_tf"):
        robustctl.design(problem)
    assert value(robustctl.design(problem, overrides={"plant.disturbance_tf": "1000/(s + 1000)"}), "error_bound") > 1
