"""PID: published optima, the law against its formula, and what `design` does without hints."""

import copy
import re
from functools import cache

import control
import numpy as np
import pytest

import robustctl
from robustctl import InputError, SpecificationError
from robustctl.runtime import Status
from tests.support import PROBLEMS, cli, example, pid, shipped, value

SIGNALS = {"reference": {"size": 1, "rate": 0.1}, "disturbance": {"size": 0.2}, "output_noise": 0.01}


@cache
def _designed(name):
    return robustctl.design(PROBLEMS / f"pid-{name}.toml")


def designed(name):
    return copy.deepcopy(_designed(name))


def gain(file, name):
    return np.array(file.gains[name]).item()


def test_the_heater():
    file = designed("heater")
    assert gain(file, "Ki") >= 0.99 * 0.09409 and gain(file, "Kp") == pytest.approx(5.239, rel=0.03)
    proved = robustctl.verify(file)
    assert proved["sensitivity_bound"] <= 1.6 and proved["complementary_bound"] <= 1.6
    assert value(file, "standard_form")["Ti"] == pytest.approx(gain(file, "Kp") / gain(file, "Ki"))


def test_the_column_of_wood_and_berry():
    file = designed("wood-berry")
    objective = np.linalg.norm(np.linalg.inv([[12.8, -18.9], [6.6, -19.4]] @ np.array(file.gains["Ki"])), 2)
    assert value(file, "integral_objective") == pytest.approx(objective) and objective <= 2.3
    assert robustctl.verify(file)["noise_gain_bound"] <= 0.738
    assert abs(robustctl.simulate(file).runs[0].e[-1]).max() < 0.01


@pytest.mark.parametrize(
    ("tf", "Ki"), [("1/(s + 1)^3", 0.3253), ("exp(-15*s)/(s + 1)^3", 0.0266), ("1/(s*(s + 1)^2)", 0.0119)]
)
def test_the_published_optima(tf, Ki):
    assert 0.985 * Ki <= gain(robustctl.design(pid(tf, 0.001, sensitivity_max=1.4)), "Ki") <= 1.005 * Ki


@pytest.mark.parametrize(
    ("tf", "sample_time", "settings"),
    [
        ("-3*exp(-2*s)/(10*s + 1)", 0.1, {}),
        ("2*exp(-1.03*s)/s", 0.05, {}),
        ("exp(-0.2*s)/(s - 1)", 0.01, {}),
        ("5/s^2/(0.01*s + 1)", 0.001, {}),
        ("2*exp(-5*s)", 0.1, {}),
        ("(1 - 2*s)/(s + 1)^3", 0.02, {"structure": "pid"}),
        ("0.1/(z - 0.9)/z^3", 1, {}),
        ("exp(-s)/(s + 1)", 0.05, {"structure": "i"}),
        ("1e-9*exp(-1e-5*s)/(1e-3*s + 1)", 1e-6, {}),
        (
            "1e4/(s*(0.1*s + 1)*(s^2 + 2*s + 1e4))",
            0.001,
            {"structure": "pid", "notches": {"frequency_hz": 16}, "filter": "1/(0.002*s + 1)"},
        ),
        ([["2/(s + 1)", "exp(-s)/(3*s + 1)"], ["1/(2*s + 1)", "-3*exp(-0.5*s)/(s + 1)"]], 0.1, {"diagonal": True}),
    ],
)
def test_it_settles_without_hints(tf, sample_time, settings):
    file = robustctl.design(pid(tf, sample_time, **settings))
    run = robustctl.simulate(file).runs[0]
    assert robustctl.verify(file)["sensitivity_bound"] <= 2 and abs(run.e[-1]).max() < 0.05
    if settings.get("diagonal"):
        assert not file.gains["Ki"][0][1] and len(value(file, "standard_form")["Ti"]) == 2


@pytest.mark.parametrize("structure", ["p", "pd"])
def test_without_an_integral_an_error_remains(structure):
    file = robustctl.design(pid("1/(s + 1)^3", 0.02, structure=structure))
    assert not gain(file, "Ki") and value(file, "steady_error") == pytest.approx(1 / (1 + gain(file, "Kp")), rel=0.01)


@pytest.mark.parametrize("most", [0.02, "10 %"])
def test_the_step_figures_are_those_of_a_run(most):
    file = robustctl.design(shipped("pid-heater"), overrides={"design.overshoot_max": most, "runtime": {}})
    runs = robustctl.simulate(
        file, corners=True, overrides={"simulation": {"reference": "sign(t)", "duration": 1500}}
    ).runs
    assert max(run.y.max() for run in runs) - 1 == pytest.approx(value(file, "overshoot"), abs=1e-3)
    assert value(file, "overshoot") <= file.problem["design"]["overshoot_max"]
    settled = max(run.t[abs(run.y[:, 0] - 1) > 0.02].max() for run in runs)
    assert settled == pytest.approx(value(file, "settling_time"), abs=3)


def test_a_dead_time_of_thousands_of_samples_is_simulated():
    file = robustctl.design(pid("exp(-30.005*s)/(2*s + 1)", 0.01))
    run = robustctl.simulate(file, overrides={"simulation": {"reference": "sign(t)", "duration": 60}}).runs[0]
    assert not run.y[:3002].any() and run.y[3002, 0] == pytest.approx(run.u[1, 0] * (1 - np.exp(-0.0025)))


GAINS = {"Kp": 2, "Ti": 0.5, "Td": 0.1, "b": 0.6, "c": 0.3, "derivative_filter": 0.02}
FILTERS = {"notches": {"frequency_hz": 20}, "filter": "2*(0.05*s + 1)/(0.1*s + 1)"}


@cache
def filtered_pid():
    return robustctl.analyze(pid("0.2/(s + 1)", 0.01) | {"gains": GAINS | FILTERS, "runtime": {"input_limits": 50}})


def test_the_law_is_its_formula():
    controller, (r, y) = (
        filtered_pid().controller(),
        np.random.default_rng(0).normal(size=(2, 100)) * np.sign(np.arange(100)) / 10,
    )
    s, z, w = control.tf("s"), control.tf([1, 0], 1, 0.01), 40 * np.pi
    back = (z - 1) / (0.01 * z)
    series = control.c2d(2 * (0.05 * s + 1) / (0.1 * s + 1), 0.01, "tustin")
    series *= control.c2d((s**2 + 0.1 * w * s + w**2) / (s**2 + w * s + w**2), 0.01, "tustin", prewarp_frequency=w)
    terms = ((2, 0.6 * r - y), (4 * 0.01 / (z - 1), r - y), (0.2 * back / (1 + 0.02 * back), 0.3 * r - y))
    expected = sum(control.forced_response(series * term, None, signal).outputs for term, signal in terms)
    assert [controller.step(r=a, y=b)[0] for a, b in zip(r, y)] == pytest.approx(expected, abs=1e-9)


def test_it_starts_and_takes_over_without_a_bump():
    controller = filtered_pid().controller()
    assert [controller.step(r=80.0, y=80.0) for _ in range(3)] == [(0.0,)] * 3
    controller.reset(u=7.0)
    assert controller.step(r=81.0, y=80.0) == pytest.approx((7.0,))
    controller.reset(u=7.0)
    assert [controller.step(r=80.0, y=80.0)[0] for _ in range(20)] == pytest.approx([7.0] * 20)


def test_the_integral_does_not_wind_up():
    controller = designed("heater").controller()
    for _ in range(2000):
        (u,) = controller.step(r=100.0, y=20.0)
    assert u == 100 and controller.status == Status.SATURATED
    assert controller.step(r=100.0, y=100.0) == (0.0,)


def test_both_forms_are_printed():
    printed = cli("analyze", PROBLEMS / "pid-de-gaston.toml").stdout
    assert re.search(r"Ki +\[2\]|Ki +2", printed) and "Ti = 0.5" in printed


def test_signals_give_bounds_that_a_run_comes_near():
    problem = pid("k*exp(-1.1*s)/(5*s + 1)", 0.25, {"k": "2 ± 10 %"}) | {
        "signals": SIGNALS,
        "runtime": {"input_limits": 5},
    }
    file = robustctl.design(problem)
    (run,) = robustctl.simulate(file, worst_case=True).runs
    assert 0.85 * value(file, "error_bound")[0] < run.peak[0] <= robustctl.verify(file)["error_bound"][0]
    assert (
        abs(run.u).max() <= value(file, "input_bound")[0] < 5 and not robustctl.simulate(file, corners=True).failures()
    )
    assert "longer sample_time" in robustctl.design(problem, overrides={"sample_time": 0.01}).warnings[0]


def test_the_advice_on_limits_works():
    problem = pid("exp(-0.5*s)/(s - 1)", 0.01, sensitivity_max=1.4)
    with pytest.raises(SpecificationError, match=r"raise design\.sensitivity_max to") as refusal:
        robustctl.design(problem)
    assert robustctl.design(problem, overrides={"design.sensitivity_max": float(str(refusal.value).split()[-1])})
    assert "usual peak sensitivity" in robustctl.design(problem, overrides={"design.sensitivity_max": None}).warnings[0]


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"plant.tf": "K*s/(T*s + L)^2"}, SpecificationError, "no PI was found that makes every plant stable"),
        ({"parameters.K": "0.5 ± 1"}, SpecificationError, "keeps one sign"),
        ({"plant": {"tf": [["K/(T*s + L)", "1/s"]]}}, InputError, "as many of each"),
        ({"design.overshoot_max": 5}, InputError, 'write "5 %"'),
        ({"design.filter": "1/s"}, InputError, "design.filter: should be stable"),
        ({"design.filter": "s/(s + 1)"}, InputError, "blocks a constant"),
        ({"gains": {"Kp": 1, "Ki": 1, "Ti": 1}}, InputError, "in place of Ki"),
        ({"design.error_max": 1}, InputError, r"needs \[signals\]"),
    ],
)
def test_refusals(changes, error, words):
    with pytest.raises(error, match=words):
        robustctl.design(example("pid"), overrides=changes)


@pytest.mark.parametrize(
    ("tf", "warned"),
    [("(s - 1)/(10*s + 1) * 1/(s - 1)", True), ("exp(-s)*s/(s + 2)/s", True), ("(s + 1)/(10*s + 1)/(s + 1)", False)],
)
def test_an_unstable_pole_that_cancels_in_a_product_draws_a_warning(tf, warned):
    file = robustctl.analyze(pid(tf, 0.1) | {"gains": {"Kp": 0.3, "Ki": 0.1}})
    assert any("cancel" in warning for warning in file.warnings) == warned
