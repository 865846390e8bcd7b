import control
import numpy as np
import pytest

import robustctl
from robustctl import SpecificationError
from robustctl.job import Job
from tests.support import AXIS, PROBLEMS, analysed, dense_search, l1_norms, pi_nu, shipped, value

# With the paper's gains: true and majorant time constants, the majorant's bound, each output's worst error.
PAPER = {
    "pi-nu-example1-order1": (2.7620, 2.8975, 28.621, [9.4057, 7.5533]),
    "pi-nu-example1-order2": (3.3675, 3.5918, 23.932, [4.5712, 4.7916]),
    "pi-nu-example2-order1": (0.1019, 0.1026, 0.42227, [0.20446]),
    "pi-nu-example2-order2": (0.1020, 0.1031, 0.431722, [0.06611]),
}
MOTOR = ([[0, 1], [0, "-c"]], [[0], ["b"]], [[1, 0]], {"c": "1 ± 50 %", "b": "1 ± 20 %"})


def assert_tight(file, points=25):
    bound, attained = (np.array(value(file, name)) for name in ("error_bound", "error_attained"))
    assert (dense_search(file, points) <= bound).all() and (bound <= 1.01 * attained).all()


def closed_loop_poles(file, A, B, C):
    Kp, Ki, Ks = (np.array(file.gains[name]) for name in ("Kp", "Ki", "Ks"))
    return np.linalg.eigvals(np.block([[A + B @ (Ks - Kp @ C), B @ Ki[0]], [-C, np.zeros((len(C), len(C)))]]))


@pytest.mark.parametrize("name", PAPER)
def test_the_papers_gains(name):
    file, (tau, majorant_tau, majorant, worst) = analysed(name), PAPER[name]
    assert value(file, "continuous_time_constant") == pytest.approx(tau, abs=6e-5)
    assert value(file, "majorant_time_constant") == pytest.approx(majorant_tau, abs=6e-5)
    assert np.linalg.norm(worst) < value(file, "majorant_error_bound") <= majorant
    assert value(file, "continuous_error_attained") == pytest.approx(worst, rel=1e-4)
    assert value(file, "error_attained") == pytest.approx(worst, rel=0.02)
    assert_tight(file)


def test_theorem_1s_peak_gains():
    expected = [[3.6950, 2.1380, 2.0030], [1.3902, 2.8692, 1.4874]]
    assert np.allclose(value(analysed("pi-nu-example1-order1"), "peak_gains"), expected, rtol=2e-4)


def test_five_parameters():
    file = analysed("pi-nu-five-parameters")
    assert value(file, "continuous_error_attained") == pytest.approx([0.22287], rel=1e-4)
    assert_tight(file, 100)


def test_example_3_has_the_papers_poles():
    file = analysed("pi-nu-example3")
    poles = closed_loop_poles(file, *(np.array(file.problem["plant"][name]) for name in "ABC"))
    assert poles.real == pytest.approx([-3] * 6, abs=5e-3)
    assert sorted(poles.imag)[3:] == pytest.approx([0.8038, 3, 11.1962], abs=5e-3)


@pytest.mark.parametrize(
    ("name", "target"),
    [("example1-order1", 8.45), ("example1-order2", 5.25), ("example2-order1", 0.183), ("example2-order2", 0.0645),
     ("example3", 0.01), ("five-parameters", 0.203)],
)  # fmt: skip
def test_designs_beat_the_paper_with_no_larger_gain(name, target):
    problem = shipped(f"pi-nu-{name}")
    file = robustctl.design(problem)
    worst = file.figures.get("error_norm_attained", file.figures["error_bound"]).value
    assert np.max(worst) <= target
    largest = [max(abs(np.array(gains[key])).max() for key in ("Ki", "Ks")) for gains in (file.gains, problem["gains"])]
    assert largest[0] <= 1.002 * largest[1]
    assert abs(np.array(file.gains["Kp"])).max() <= problem["design"].get("kp_max", 577)
    assert_tight(file)


@pytest.mark.parametrize("seed", range(16))
def test_no_plant_or_input_exceeds_a_proved_bound(seed):
    rng = np.random.default_rng(seed)
    n, m = rng.integers(2, 4), 1 + seed % 2
    shapes = ["p", "q", "p*q", "1/p"] + ["p^2", "sin(2*q)", "sqrt(p)", "exp(p - q)", "p/(p + q)"] * (seed >= 4)

    def uncertain(M):
        return [
            [
                f"{x:.3f} + {0.15 * rng.normal():.3f}*{rng.choice(shapes)}" if rng.random() < 0.4 else round(x, 3)
                for x in row
            ]
            for row in M
        ]

    B = np.eye(n, m) + 0.15 * rng.normal(size=(n, m))
    problem = pi_nu(
        uncertain(0.5 * rng.normal(size=(n, n)) - 1.5 * np.eye(n)), uncertain(B), uncertain(B.T),
        {"p": "1 ± 15 %", "q": "1 ± 20 %"},
        E=uncertain(rng.normal(size=(n, 1))), order=1 + (seed % 3 == 0),
    )  # fmt: skip
    problem["plant"]["F"] = uncertain(0.3 * rng.normal(size=(m, 1)))
    integrators = [2 * np.eye(m), 0.5 * np.eye(m)][: problem["design"]["order"]]
    problem["gains"] = {"Kp": 1.5 * np.eye(m), "Ki": integrators, "Ks": -0.2 * B.T}
    file = robustctl.analyze(problem)
    assert_tight(file)
    if "majorant_error_bound" in file.figures:
        assert value(file, "majorant_error_bound") >= max(value(file, "continuous_error_attained"))
        assert value(file, "majorant_time_constant") >= value(file, "continuous_time_constant")
    for output, run in enumerate(robustctl.simulate(file, worst_case=True).runs):
        assert 0.98 * run.bound[output] < run.peak[output] <= run.bound[output]


@pytest.mark.parametrize("entry", ["0.50001 - 10*(p - 0.537)^2", "-0.5 + 1.2*exp(-((p - 0.537)/0.0001)^2)"])
def test_a_thin_band_of_instability(entry):
    problem = pi_nu(
        [[entry]], [[1]], [[1]], {"p": {"nominal": 0.1, "range": [0, 1]}}, gains={"Kp": 0.5, "Ki": 1, "Ks": 0}
    )
    with pytest.raises(SpecificationError, match=r"unstable at p = 0\.53"):
        robustctl.analyze(problem)


@pytest.mark.parametrize(
    "problem",
    [
        pi_nu(*MOTOR, poles=[-2, -2, -2], kp_max=20),
        pi_nu(
            [[0, 1], ["-k", -0.02]],
            [[0], [1]],
            [[1, 0]],
            {"k": "100 ± 5 %"},
            poles=["-0.1 ± 10j", -1],
            kp_max=1,
            sample_time=1e-4,
        ),
        pi_nu(
            [["-1e5*a", -1e3], [1, "-c"]],
            [[1e5], [0]],
            [[0, 1]],
            {"a": "1 ± 10 %", "c": "1 ± 30 %"},
            poles=[-1e5, -2, -1],
            kp_max=5,
        ),
    ],
    ids=["repeated", "lightly damped", "stiff"],
)
def test_hard_loops(problem):
    assert_tight(robustctl.design(problem), 8)


@pytest.mark.parametrize(
    "plant",
    [
        ([[0, 1], ["g", 0]], [[0], ["b"]], [[1, 0]], {"g": "9.81 ± 20 %", "b": "1 ± 20 %"}),
        ([[0, 1], ["-k/m", 0]], [[0], ["1/m"]], [[1, 0]], {"k": "4 ± 30 %", "m": "1 ± 20 %"}),
        (
            [[0, 0, 1, 0], [0, 0, 0, 1], ["-k", "k", 0, 0], ["k", "-k", 0, 0]],
            [[0], [0], [1], [0]],
            [[0, 1, 0, 0]],
            {"k": {"range": [0.5, 2]}},
        ),
        ([[0, 1], ["a", -1]], [[1, 0], [0, "b"]], [[1, 0]], {"a": "2 ± 30 %", "b": "1 ± 20 %"}),
    ],
    ids=["pendulum", "undamped", "two masses", "more inputs"],
)
def test_free_gains(plant):
    file = robustctl.design(pi_nu(*plant, gain_max=50))
    assert max(abs(np.array(gain)).max() for gain in file.gains.values()) <= 50
    assert_tight(file, 8)


def test_units_do_not_matter():
    metres = robustctl.design(pi_nu(*MOTOR, poles="bessel", scale=3, kp_max=10))
    problem = pi_nu([[0, 1e6], [0, "-c"]], *MOTOR[1:], poles="bessel", scale=3, kp_max=10e-6)
    micrometres = robustctl.design(problem, overrides={"signals.reference": [1e6]})
    assert micrometres.gains["Ki"][0][0][0] * 1e6 == pytest.approx(metres.gains["Ki"][0][0][0])
    assert value(micrometres, "error_bound")[0] / 1e6 == pytest.approx(value(metres, "error_bound")[0], rel=1e-3)


def test_poles_typed_with_rounding():
    file = robustctl.design(pi_nu(*MOTOR, poles=["-20+10j", "-20.000001-9.99999j", -5], kp_max=1))
    poles = closed_loop_poles(file, np.array([[0, 1], [0, -1]]), np.eye(2, 1, -1), np.eye(1, 2))
    assert np.sort_complex(poles) == pytest.approx([-20 - 10j, -20 + 10j, -5], rel=1e-5)


@pytest.mark.parametrize(
    ("plant", "extra", "words"),
    [
        (([[4, 3], [-4.5, -3.5]], [[1], [-1]], [[1, 0]]), {}, r"plant\.B: the mode at s = -0\.5 is uncontrollable"),
        (([[0, 1], [-2, -3]], [[0], [1]], [[0, 1]]), {}, "transmission zero at s = 0"),
        (([[0, 1], [-2, -3]], [[0], [1]], [[1, 0], [0, 1]]), {}, "1 input cannot steer 2 outputs"),
        (([[-1, 0], [0, -2]], [[1, 0], [0, 1]], [[1, 1], [2, 2]]), {}, "not independent"),
        (([[-1, 0], [1, 2]], [[1], [0]], [[1, 0]]), {"observer": {"scale": 5}}, "s = 2 is unobservable"),
    ],
)
def test_rank_conditions(plant, extra, words):
    with pytest.raises(SpecificationError, match=words):
        robustctl.design(pi_nu(*plant, poles="bessel", scale=1) | extra)


def test_the_three_objectives():
    def designed(**keys):
        return robustctl.design(pi_nu(*MOTOR, poles="bessel", scale={"range": [1, 10]}, kp_max=200, **keys))

    assert value(designed(error_target=0.5), "error_attained")[0] == pytest.approx(0.5, rel=5e-3)
    assert value(designed(objective="time-constant", time_constant_target=0.5), "time_constant") == pytest.approx(
        0.5, rel=5e-3
    )
    both = designed(objective="weighted", error_target=0.7, time_constant_target=0.4)
    assert (value(both, "error_attained")[0], value(both, "time_constant")) == pytest.approx((0.7, 0.4), rel=0.02)


def test_each_bound_is_best_for_its_own_design():
    peak, majorant = (robustctl.design(AXIS, overrides={"design.bound": bound}) for bound in ("peak", "majorant"))
    assert majorant.gains["Kp"][0][0] == pytest.approx(2.4, abs=0.01)  # as in the paper
    assert value(majorant, "majorant_error_bound") < value(peak, "majorant_error_bound")
    assert value(peak, "error_bound") < value(majorant, "error_bound")


def test_majorant_cells_refine():
    problem = shipped("pi-nu-example1-order1")
    assert "majorant_error_bound" not in robustctl.analyze(problem, overrides={"design.cells": 1}).figures
    with pytest.raises(SpecificationError, match="no certificate found"):
        robustctl.analyze(problem, overrides={"design.cells": 1, "design.bound": "majorant"})
    assert value(robustctl.analyze(problem, overrides={"design.cells": None}), "majorant_error_bound") < 29


def test_theorem_6_removes_the_lag_behind_a_ramp():
    file = robustctl.design(pi_nu(*MOTOR, poles="butterworth", scale=3, kp="cancel"))
    run = robustctl.simulate(file, duration=20, overrides={"simulation.reference": "t"}).runs[0]
    assert abs(run.e[-1, 0]) < 1e-8 < run.peak[0]
    parabola = robustctl.simulate(file, duration=20, overrides={"simulation.reference": "t^2/2"}).runs[0]
    assert 0.8 < parabola.peak[0] / value(file, "next_order_gains")[0][0] < 1.01


@pytest.mark.parametrize(
    ("key", "limit", "words"),
    [
        ("design.error_max", 0.1, r"bound reached is 0\.18.*limited by design\.kp_max and design\.scale.*Doubling"),
        ("design.time_constant_max", 0.05, r"time constant reached is 0\.10.*design\.scale"),
        ("design.gain_max", 50, r"need a gain of 79\.99"),
        ("design.effort_max", 1, "bound on the effort reached"),
        ("sample_time", 0.05, "sample_time: the sampled loop is unstable"),
    ],
)
def test_a_missed_requirement_says_what_was_reached(key, limit, words):
    with pytest.raises(SpecificationError, match=words):
        robustctl.design(AXIS, overrides={key: limit})


def test_met_requirements_are_proved():
    file = robustctl.design(pi_nu(*MOTOR, gain_max=100, effort_max=10, time_constant_max=0.47))
    assert value(file, "effort_bound")[0] <= 10
    assert (
        min(
            figure.value
            for name, figure in file.figures.items()
            if "time_constant" in name and figure.basis == "proved"
        )
        <= 0.47
    )
    run = robustctl.simulate(file, worst_case=True).runs[0]
    assert abs(np.diff(run.u[:, 0])).max() / file.sample_time <= 10


def test_effort_and_derivative_bounds_match_python_control():
    problem = pi_nu([[-1]], [[1]], [[1]], order=2, gains={"Kp": 2, "Ki": [4, 2], "Ks": 0})
    problem["signals"]["higher"] = [{"reference": [0.01]}, {"reference": [3]}]
    file, s = robustctl.analyze(problem), control.tf("s")
    error = (s + 1) / (s**3 + 3 * s**2 + 4 * s + 2) + 0  # from r̈

    def norm(transfer):
        system = control.ss(transfer)
        return l1_norms(system.A, system.B, system.C).item() + abs(system.D.item())

    assert value(file, "error_bound")[0] == pytest.approx(norm(error), rel=0.01)
    assert value(file, "effort_bound")[0] == pytest.approx(norm(error * (2 * s**2 + 4 * s + 2)), rel=0.01)
    assert np.ravel(value(file, "error_derivative_bounds")) == pytest.approx(
        [0.01 * norm(error), 3 * norm(error)], rel=0.01
    )
    assert value(robustctl.analyze(problem, overrides={"signals.higher": []}), "error_derivative_bounds")[0][
        0
    ] == pytest.approx(norm(s * error), rel=0.01)


@pytest.mark.parametrize("order", [1, 2])
def test_observer_and_nonlinearity(order):
    changes = {
        "design.order": order,
        "design.poles": "bessel",
        "design.scale": 20,
        "signals.nonlinearity": 5,
        "sample_time": 1e-4,
    }
    file = robustctl.design(PROBLEMS / "pi-nu-observer.toml", overrides=changes)
    assert file.controller().inputs == {"r": 1, "y": 1}
    worst = robustctl.simulate(file, worst_case=True).runs[0]
    assert 0.98 * worst.bound[0] < worst.peak[0] <= worst.bound[0]


def test_the_shipped_observer_case():
    file = robustctl.design(PROBLEMS / "pi-nu-observer.toml")
    assert value(file, "error_gap") <= 0.01
    result = robustctl.simulate(file, corners=True)
    assert not result.warnings and all(0.1 < run.peak[0] <= run.bound[0] for run in result.runs)


def test_a_proof_cut_short_is_sound_and_says_so(monkeypatch):
    file = robustctl.analyze(PROBLEMS / "pi-nu-five-parameters.toml", overrides={"design.proof_cells": 1})
    assert value(file, "error_gap") > 0.01 and "stopped at a gap" in " ".join(file.warnings)
    monkeypatch.setattr(Job, "share", lambda job, fraction: Job(0.0))
    file = robustctl.analyze(pi_nu(*MOTOR, gains={"Kp": 8, "Ki": 8, "Ks": [-4, -5]}))
    assert value(file, "error_gap") > 0.01 and "stopped at a gap" in " ".join(file.warnings)
    assert dense_search(file, 10)[0] <= robustctl.verify(file)["error_bound"][0]


def test_what_the_bound_leaves_out_is_said():
    filtered = robustctl.analyze(AXIS, overrides={"runtime.reference_filter": 3})
    assert "filtered reference" in filtered.figures["error_bound"].assumes and "0.577 s late" in filtered.warnings[0]
    assert (
        "reaches 2"
        in robustctl.simulate(analysed("pi-nu-example2-order1"), overrides={"simulation.reference": "2*t"}).warnings[0]
    )
