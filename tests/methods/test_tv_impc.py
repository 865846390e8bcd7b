import numpy as np
import pytest

import robustctl
from robustctl import SpecificationError
from robustctl.files.gain_file import law_inputs
from robustctl.methods.tv_impc.model import coefficient_batches
from robustctl.methods.tv_impc.polytope import Cloud, enclose
from robustctl.runtime import Status
from robustctl.runtime.laws.exosystem import Polytope
from robustctl.runtime.laws.tv_impc import Gains
from tests.support import PROBLEMS, analysed, example, shipped, value

STAGE = PROBLEMS / "tv-impc-stage.toml"
LOW_GAIN = {"gains.L1": [96.71, 114.20], "gains.L2": 2.75e4}
PAPER = {"design.form": "paper"}
MASS = {"plant.num": [100], "plant.den": [1, 5, 0]}


def rms(file, **options):
    return robustctl.simulate(file, **options).runs[0].rms[0]


def undisturbed(file):
    return robustctl.simulate(file, overrides={"simulation.disturbance": 0}).runs[0].peak[0]


@pytest.mark.parametrize(("changes", "error"), [({}, 1.619e-6), (LOW_GAIN, 6.36e-6), ({"design.eso": False}, 1.51e-5)])
def test_the_published_gains(changes, error):
    file = robustctl.analyze(STAGE, overrides=changes)
    assert rms(file) == pytest.approx(error, rel=0.005)
    assert undisturbed(file) < 1e-12


def test_figures_of_the_published_gains():
    file = analysed("tv-impc-stage")
    assert value(file, "peak_sensitivity") == pytest.approx(3.21, abs=0.005)
    assert value(file, "eso_disturbance_gain") == pytest.approx(4.540, abs=0.001)
    assert value(file, "eso_state_gains")[0] == pytest.approx(6.8e-6, rel=0.01)
    assert 0.0098 / 0.0099 < value(file, "decay_rate") < 1
    assert "z = -0.9899 will make the input ring" in file.warnings[0]
    assert robustctl.simulate(file, compare=True).runs[1].rms[0] == pytest.approx(1.51e-5, rel=0.005)


def test_the_gain_margin_is_where_the_loop_fails():
    file = analysed("tv-impc-stage")
    for factor, fails in ((0.97, False), (1.03, True)):
        changes = {"plant.B": [0, factor * value(file, "gain_margin")], "simulation.disturbance": 0}
        assert robustctl.simulate(file, overrides=changes).runs[0].failed == fails


def test_the_coefficients_match_their_closed_form():
    g = Gains.read(*law_inputs(analysed("tv-impc-stage")))
    t = np.arange(30_000) * 1e-3
    before, now, after = (1 + 0.5 * np.sin(2 * np.pi * (t + shift)) for shift in (-1e-3, 0, 1e-3))
    expected = np.column_stack([-1 - now / before, after / now - 1e-6 * after * (-1 + 0.5 * np.sin(5 * t))])
    assert np.allclose(np.vstack(list(coefficient_batches(g.exosystem, 1, len(t)))), expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize(("changes", "radius"), [({}, "1.33"), (LOW_GAIN, "1.2[23]")])
def test_the_published_gains_fail_with_a_delay(changes, radius):
    with pytest.raises(SpecificationError, match=f"unstable, with spectral radius {radius}"):
        robustctl.analyze(PROBLEMS / "tv-impc-delay.toml", overrides=changes)


@pytest.mark.parametrize(("limit", "target"), [(2.0, 1e-6), (3.2, 5e-7)])
def test_the_design_beats_the_paper(limit, target):
    file = robustctl.design(STAGE, overrides={"design.sensitivity_max": limit})
    assert value(file, "peak_sensitivity") <= limit and rms(file) <= target
    again = robustctl.analyze(shipped("tv-impc-stage") | {"gains": file.gains})
    assert value(again, "peak_sensitivity") == pytest.approx(value(file, "peak_sensitivity"))


@pytest.mark.parametrize(("name", "solver"), [("stage", "scs"), ("delay", "clarabel"), ("two-tones", "scs")])
def test_every_shipped_problem(name, solver):
    file = robustctl.design(PROBLEMS / f"tv-impc-{name}.toml", overrides={"design.solver": solver})
    assert file.provenance["solver"] == solver
    assert {"decay_rate", "stabiliser_gain", "sensitivity_bound"} <= robustctl.verify(file).keys()
    assert undisturbed(file) < 1e-10


@pytest.mark.parametrize(
    "changes",
    [
        MASS | {"inner_loop": {"kp": 200, "kd": 2}},
        {"plant.num": [50], "plant.den": [1, 50], "plant.delay": 2},
        {"exosystem": {"S": 1, "Q": "1 + 0.5*sin(t)", "w0": 1, "horizon": 10}},
        {"exosystem": {"S": 1, "Q": 1, "w0": 1, "horizon": 10}, "design.eso": False},
    ],
    ids=["inner loop", "long delay", "varying Q", "constant"],
)
def test_other_plants_and_exosystems(changes):
    file = robustctl.design(example("tv-impc"), overrides=changes)
    assert undisturbed(file) < 1e-10 and value(file, "peak_sensitivity") <= 2


@pytest.mark.parametrize("choice", [{"design.eso_bandwidth": 200}, {"design.eso_poles": [np.exp(-0.2)] * 3}])
def test_given_eso_poles(choice):
    file = robustctl.design(example("tv-impc"), overrides=choice)
    plant, L = file.runtime["plant"], [*file.gains["L1"], file.gains["L2"]]
    A = np.block([[np.array(plant["A"]), np.array(plant["E"])[:, None]], [np.zeros(2), 1]]) - np.outer(
        L, [*plant["C"], 0]
    )
    assert np.poly(A) == pytest.approx(np.poly([np.exp(-0.2)] * 3), rel=1e-6)


def test_a_plant_with_tolerances():
    changes = {"parameters.w": "150 ± 4 %", "parameters.zeta": "0.15 ± 20 %", "signals": None}
    file = robustctl.design(example("tv-impc"), overrides=PAPER | changes)
    assert "eso_disturbance_gain" not in robustctl.verify(file)
    assert max(run.peak[0] for run in robustctl.simulate(file, corners=True, samples=4).runs) < 1e-4
    file.certificate["loop"]["functions"][0]["cells"].pop()
    with pytest.raises(robustctl.CheckError, match="do not cover"):
        robustctl.verify(file)


def test_eso_bounds_need_the_true_delay():
    gains = robustctl.design(example("tv-impc"), overrides=PAPER | {"design.sensitivity_max": 1.15}).gains
    file = robustctl.analyze(example("tv-impc") | {"gains": gains}, overrides={"plant.delay": 1})
    assert not [name for name in robustctl.verify(file) if name.startswith("eso")]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (MASS, r"pole at z = 1 .*inner_loop"),
        (MASS | {"inner_loop": {"kp": -1}}, "inner_loop: the plant is not stable"),
        ({"plant.num": [1000], "plant.den": [1, 30, 300, 1000]}, r"zero at z = -3\.70"),
        ({"plant": {"time": "discrete", "num": [1, 1], "den": [1, 0, 0.25]}}, "zero at z = -1,"),
        ({"exosystem.S": [[1, "Ts*cos(t)"], ["-Ts", 1]]}, r"loses observability at t = 1\.57"),
        ({"exosystem.Q": [[0, 0]]}, "loses observability at t = 0 s"),
        ({"exosystem.S": "[0 30; -30 0]"}, "grows by a factor of 30"),
        ({"design.decay_max": 0.9}, r"pole of modulus 0\.985"),
    ],
)
def test_refusals_of_the_papers_form(changes, words):
    with pytest.raises(SpecificationError, match=words):
        robustctl.design(example("tv-impc"), overrides=PAPER | changes)


def test_the_runtime_reports_leaving_the_polytope(caplog):
    controller = robustctl.analyze(STAGE, overrides={"exosystem.horizon": 0.1}).controller()
    statuses = []
    for _ in range(1100):
        controller.step(r=0.0, y=0.0)
        statuses.append(controller.status)
    assert set(statuses[:101]) == {Status.OK} and set(statuses[300:]) == {Status.OUTSIDE}
    assert len(caplog.records) == 1


def test_limits_and_an_encoder():
    file = robustctl.analyze(STAGE, overrides={"runtime.input_limits": 1.5, "simulation.resolution": 1e-6})
    run = robustctl.simulate(file, overrides={"simulation.disturbance": "1e5*exp(-((t - 1)/0.2)^2)"}).runs[0]
    assert run.status == Status.SATURATED and abs(run.u).max() == 1.5 and 1e-7 < run.peak[0] < 1e-5


@pytest.mark.parametrize(("intervals", "vertices"), [(0, 5), (1, 8), (2, 12), (4, 16)])
def test_the_polytope_holds_its_cloud(intervals, vertices):
    rng = np.random.default_rng(0)
    cloud = rng.normal(size=(500, 4)) * [1, 0.1, 1e-3, 1e-4] @ rng.normal(size=(4, 5))
    polytope = Polytope(**enclose(Cloud(cloud), intervals))
    sigma, miss = polytope.locate(list(cloud.T))
    assert len(sigma) == vertices and np.min(sigma) >= 0 and miss.max() < 1e-9
    assert np.allclose(np.transpose(sigma) @ polytope.vertices, cloud, rtol=0, atol=1e-9)
    assert polytope.locate((30 * cloud[0]).tolist())[1] > polytope.slack
