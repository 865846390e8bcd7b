"""Designs from requirements alone."""

import re
import sys

import numpy as np
import pytest

import robustctl
from robustctl import SpecificationError
from robustctl.job import Job
from robustctl.methods.contract import unproved_file
from robustctl.methods.pi_nu import design as designer
from robustctl.methods.pi_nu.layout import Layout
from robustctl.methods.pi_nu.model import constants, running_loop
from robustctl.methods.pi_nu.starts import polytopic
from robustctl.methods.pi_nu.tuning import Search
from robustctl.proof.linear import growth_rate
from robustctl.proof.loop import ClosedLoop
from robustctl.search.branch import Unproved
from robustctl.search.estimates import Estimate
from robustctl.workflows.loading import problem_of
from tests.machine import Machine
from tests.support import ROOT, example, pi_nu, value

sys.path.append(str(ROOT / "scripts"))
import campaign

MOTOR = ([[0, 1], [0, "-c"]], [[0], ["b"]], [[1, 0]], {"c": "1 ± 50 %", "b": "1 ± 20 %"})
SERVO = ([[0, 1], [0, "-1/T"]], [0, "K/T"], [[1, 0]], {"K": {"range": [160.15, 365]}, "T": {"range": [0.14, 0.32]}})
CUBIC = ([[0, 0, -1], [1, 0, 0], [0, 1, 0]], [1, 0, 0], [[0, 0, 1]])
FLYWHEEL = ([["-kV/kA"]], ["1/kA"], [[1]], {"kV": "1 ± 10 %", "kA": "1.5 ± 10 %"})
OBSERVED = {"observer": {}}


def test_the_motor_as_built():
    file = robustctl.design(example("pi-nu"))
    assert value(file, "error_bound")[0] <= 0.006 and value(file, "input_bound")[0] <= 24
    assert value(file, "sensitivity_bound") <= 1.6 and not file.warnings and robustctl.verify(file)
    assert "design.sensitivity_max" in value(file, "active_limits")


# The targets are 5 to 13 % above what Nelder–Mead reaches on the sampled loop.
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    ("problem", "target"),
    [
        (pi_nu(*SERVO, sample_time=0.01, gain_max=10) | OBSERVED, 0.058),
        (pi_nu(*CUBIC, sample_time=0.05, gain_max=300, sensitivity_max=4.2) | OBSERVED, 0.36),
        (pi_nu(*FLYWHEEL, sample_time=0.02, gain_max=100), 0.027),
    ],
    ids=["servo", "cubic", "flywheel"],
)
def test_plants_from_the_field(problem, target, seed):
    file = robustctl.design(problem, overrides={"design.seed": seed})
    assert value(file, "error_bound")[0] <= target and value(file, "error_gap") <= 0.02
    assert value(file, "sensitivity_bound") <= problem["design"].get("sensitivity_max", 2)


@pytest.mark.parametrize("seed", [1, 2, 10, 11])
def test_never_worse_than_lqg(seed):
    problem = campaign.random_plant(seed)
    assert campaign.error_of(robustctl.design(problem)) <= next(campaign.lqg_errors(problem))


def test_never_worse_than_the_gains_that_are_given():
    problem = pi_nu(*MOTOR, sample_time=0.02)
    first = robustctl.design(problem)
    again = robustctl.design(problem | {"gains": first.gains}, overrides={"design.seed": 5})
    assert value(again, "error_attained")[0] <= value(first, "error_attained")[0] * 1.001
    assert robustctl.design(problem).gains == first.gains


def test_units_of_states_inputs_and_time_do_not_matter():
    def designed(state, input_, time):
        A, B = [[0, f"{1 / state / time}"], [0, f"-c/{time}"]], [0, f"b*{state / input_ / time}"]
        problem = pi_nu(A, B, *MOTOR[2:], sample_time=0.02 * time)
        return robustctl.design(problem | {"signals": {"reference": 1 / time, "output_noise": 1e-3}} | OBSERVED)

    errors = [value(designed(*units), "error_bound")[0] for units in ((1, 1, 1), (1e5, 1e-4, 1e-3))]
    assert errors[0] == pytest.approx(errors[1], rel=0.02)


@pytest.mark.parametrize(
    "plant",
    [
        {"tf": "K*exp(-1.5*s)/(4*s + 1)"},
        {"tf": "K*(1 - s)/((s + 1)*(2*s + 1))", "unmodelled": "0.1 + 0.3*s"},
        {"tf": "K*(s + 2)/(s + 0.5)", "delay": 1},
        {"tf": "0.1*K/(z - 0.9)", "delay": 2},
        {"A": [[-1, 0], [1, -2]], "B": ["K", 0], "C": [1, 0]},
    ],
    ids=["dead time", "zero on the right", "feedthrough", "discrete", "a hidden stable mode"],
)
def test_a_plant_and_its_signals_are_enough(plant):
    problem = {"method": "pi-nu", "sample_time": 0.2, "parameters": {"K": "1 ± 10 %"}, "plant": plant, "observer": {}}
    file = robustctl.design(problem | {"signals": {"reference": {"size": 1, "rate": 0.1}, "output_noise": 0.001}})
    assert value(file, "sensitivity_bound") <= 2 and value(file, "error_gap") <= 0.02 and not file.warnings
    assert not robustctl.simulate(file, corners=True).failures() and robustctl.verify(file)


def test_the_default_sensitivity_gives_way_and_says_so():
    """A pole at 1 and a zero at 2 force a peak of at least (2 + 1)/(2 − 1)."""
    problem = pi_nu([[0]], [1], [[1]], sample_time=0.02) | {"plant": {"tf": "(2 - s)/((s - 1)*(s + 5))"}}
    file = robustctl.design(problem)
    assert 3 <= value(file, "sensitivity_bound") <= 4.2 and "default peak sensitivity" in file.warnings[0]
    with pytest.raises(SpecificationError, match=r"design\.sensitivity_max: .*raise design\.sensitivity_max") as caught:
        robustctl.design(problem, overrides={"design.sensitivity_max": 2})
    assert "ranges" not in str(caught.value) and "gain_max" not in str(caught.value)


def test_the_advice_on_a_conflict_works():
    problem = pi_nu(*MOTOR, sample_time=0.02, sensitivity_max=1.3)
    least = value(robustctl.design(problem), "error_bound")[0]
    problem["design"]["error_max"] = 0.3 * least
    with pytest.raises(SpecificationError, match=r"design\.error_max: .*limited by design\.sensitivity_max") as caught:
        robustctl.design(problem)
    advice = re.findall(r"raise (design\.\w+) to ([\d.]*\d)", str(caught.value))
    assert [key for key, _ in advice] == ["design.error_max", "design.sensitivity_max"]
    for key, limit in advice:
        assert robustctl.verify(robustctl.design(problem, overrides={key: float(limit)}))
    eased = robustctl.design(problem, overrides={"design.sensitivity_max": None, "design.error_max": 0.45 * least})
    assert value(eased, "sensitivity_bound") > 2 and "together with design.error_max" in eased.warnings[0]


@pytest.mark.long
def test_input_limits_are_kept_where_they_can_be():
    problem = pi_nu(*MOTOR, E=[[0], [1]], sample_time=0.02)
    problem["signals"] = {"reference": {"rate": 1, "acceleration": 2}, "disturbance": {"size": 1, "rate": 0.1}}
    assert value(robustctl.design(problem, overrides={"runtime.input_limits": 7}), "input_bound")[0] <= 7
    assert "saturates" in robustctl.design(problem, overrides={"runtime.input_limits": 1}).warnings[0]


def test_an_observer_too_fast_for_its_samples_is_placed_on_them():
    file = robustctl.design(pi_nu(*MOTOR, sample_time=0.02, poles="bessel", scale=3) | {"observer": {"scale": 90}})
    assert "placed on the sampled observer" in file.warnings[0] and not Machine(file).diverges()


def test_a_gentler_design_stands_in_where_the_proof_fails(monkeypatch):
    honest, tried = designer.certify, []

    def fails_at_first(problem, gains, *arguments, **options):
        tried.append(gains)
        if len(tried) == 1:
            raise Unproved("no certificate found")
        return honest(problem, gains, *arguments, **options)

    monkeypatch.setattr(designer, "certify", fails_at_first)
    file = robustctl.design(pi_nu(*MOTOR, sample_time=0.02))
    assert "gentler" in file.warnings[0] and value(file, "sensitivity_bound") < 1.95 and robustctl.verify(file)


def test_a_polytopic_start_holds_every_vertex():
    problem = problem_of(
        pi_nu([[0, 1], ["g", 0]], [0, "b"], [[1, 0]], {"g": {"range": [-20, 40]}, "b": {"range": [0.1, 3]}}), None, None
    )
    search = Search(problem, Job())
    vertices = search.loop.plant.at(problem.box.corners())
    K, _ = polytopic(search.layout, vertices, 2**-8, Job())
    assert growth_rate(ClosedLoop(vertices, search.layout.law(K, None)).A, discrete=True).max() < 0


@pytest.mark.parametrize("observed", [False, True])
def test_the_search_uses_the_runtime_s_law_and_true_slopes(observed):
    problem = campaign.random_plant(0) | {"design": {"order": 2}} | (OBSERVED if observed else {})
    problem = problem_of(problem, {"plant.unmodelled": "0.1 + s/1e4"}, None)
    layout, rng = Layout(problem, observed=observed), np.random.default_rng(0)
    K, L = rng.normal(size=(layout.inputs, layout.width)), rng.normal(size=(layout.n, layout.m))
    runtime = running_loop(problem, unproved_file(problem, layout.gains(K, L), constants)).law.matrix.center
    assert np.allclose(layout.law(K, L), runtime, rtol=1e-9, atol=1e-12)

    search = Search(problem, Job())
    goal = search.goal(search.limits)
    start = search.promising(goal)[0]
    estimator, law = search.tuner._fitted_estimator(start, goal), start.law
    here, step = Estimate(estimator, law, start.logs), 1e-7 * rng.normal(size=law.size + 2) * np.append(law, [1, 1])
    step[: layout.integrators * law.shape[1]] = 0.0
    there = Estimate(estimator, law + step[:-2].reshape(law.shape), start.logs + step[-2:])
    for name in ("sensitivity", "unmodelled", "growth"):
        change = getattr(there, name).values - getattr(here, name).values
        assert np.allclose(getattr(here, name).slopes() @ step, change, rtol=0.02, atol=0.01 * abs(change).max())
    mixes = np.tile(np.eye(here.peaks.shape[1]), (estimator.plants, 1, 1))
    assert np.allclose(here.peak_slopes(mixes) @ step, there.peaks - here.peaks, rtol=0.02)


VALVE = {
    "method": "pi-nu",
    "sample_time": 0.002,
    "plant": {"tf": "3/(s*(s/25 + 1))", "delay": 1},
    "signals": {"reference": {"rate": 5, "acceleration": 20}, "output_noise": 0.005},
    "design": {"sensitivity_max": 1.7},
    "runtime": {"input_limits": 10},
}


def test_the_search_does_not_stop_at_an_observers_poorer_optimum():
    # Following each of the starts to its end gives optima of 0.0105, 0.0136, 0.022, 0.037 and 0.070.
    assert value(robustctl.design(VALVE), "error_bound")[0] < 0.011


@pytest.mark.long
def test_an_error_limit_is_not_bought_by_saturating_and_the_advice_works():
    with pytest.raises(SpecificationError, match=r"limited by .*runtime\.input_limits") as conflict:
        robustctl.design(VALVE, overrides={"design.error_max": 0.009})
    advice = dict(re.findall(r"raise (\S+) to \[?([\d.]*\d)", conflict.value.message))
    assert advice.keys() == {"design.error_max", "runtime.input_limits"}
    for key, limit in advice.items():
        assert not robustctl.design(VALVE, overrides={"design.error_max": 0.009, key: float(limit)}).warnings


def test_an_input_limit_out_of_reach_is_passed_by_little(caplog):
    file = robustctl.design(VALVE, overrides={"runtime.input_limits": 1})  # the fastest move needs 5/3
    assert 5 / 3 < value(file, "input_bound")[0] < 4
    robustctl.verify(file)
    assert "only while no input saturates" in caplog.text


@pytest.mark.long
def test_a_mode_that_the_input_hardly_reaches_does_not_stop_the_proof():
    bold, modest = (
        robustctl.design(campaign.random_plant(38), overrides={"design.gain_max": most}) for most in (1e5, 4e4)
    )
    assert "another computer" in bold.warnings[0] and not modest.warnings
    assert max(value(file, "error_bound")[0] for file in (bold, modest)) < 15  # LQG designs prove 24.3 at best


def test_a_proved_design_is_kept_when_a_later_round_fails(monkeypatch):
    certify, proved = designer.certify, []

    def only_once(*arguments, **options):
        if proved:
            raise Unproved("no certificate found")
        proved.append(certified := certify(*arguments, **options))
        certified.attained["sensitivity"].upper[:] = 2.02  # as if it missed the default, which starts another round
        return certified

    monkeypatch.setattr(designer, "certify", only_once)
    assert robustctl.verify(robustctl.design(campaign.random_plant(2)))["sensitivity_bound"] <= 2
