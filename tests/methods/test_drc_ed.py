import control
import numpy as np
import pytest

import robustctl
from robustctl import SpecificationError
from robustctl.methods.drc_ed.current_loop import Electrical, ed_coefficients
from robustctl.plants.motions import profiles
from robustctl.runtime.laws.forces import Friction
from robustctl.workflows.loading import problem_of
from tests.support import analysed, example, fixture, shipped, value

CAM = shipped("drc-ed-cam")
PLAIN = {"design.ed": False, "gains": {"k": 97, "psi1": 107, "psi0": 1900}}
PLAIN_PEAKS = np.array([25.5, 26.2, 24.7, 27.0]) * 1e-6
SMALL = example("drc-ed") | {"gains": {"k": 100, "psi1": 220, "psi0": 55000, "eta": 12}}


def peaks(file, **options):
    return np.array([run.peak[0] for run in robustctl.simulate(file, **options).runs])


def test_reference_values():
    file = analysed("drc-ed-cam")
    assert np.allclose(value(file, "T"), [[6.25e-6, -6.25e-6], [0, 6.25e-3]], atol=0)
    assert np.allclose(value(file, "P"), np.array([[1.92857, 1.19643], [1.19643, 3.04464]]) * 1e-3, atol=0)
    assert value(file, "K_e") == pytest.approx([3, 4.07143])
    assert value(file, "pid") == pytest.approx([23248, 1193400, 101.2])
    for name, expected in {"k_s": 32.7, "epsilon": 88.5, "w2": 123, "B_d": 2.09, "paper_error": 801e-6}.items():
        assert value(file, name) == pytest.approx(expected, rel=0.02) and file.figures[name].basis == "informative"
    assert value(file, "error_per_newton") == pytest.approx(1.87e-6, rel=0.005)
    assert peaks(file)[:4] == pytest.approx([2.4e-6, 3.5e-6, 4.6e-6, 5.6e-6], rel=0.025)
    shares = sum(figure.value for name, figure in file.figures.items() if name.startswith("error_from_"))
    assert shares <= value(file, "error_bound") <= 1.06 * shares


@pytest.mark.parametrize("seed", range(4))
def test_the_realisation_does_not_matter(seed):
    rng = np.random.default_rng(seed)
    system = control.similarity_transform(
        control.ss([[0, 400], [-400, -560]], [[0], [1]], [[400, 160]], 0), rng.normal(size=(2, 2)) * [[1e4], [1]]
    )
    changes = {"current_loop": {"A": system.A, "B": system.B, "C": system.C}, "simulation": {}}
    typed, own = (Electrical.of(ed_coefficients(problem_of(CAM, each, None))) for each in (changes, None))
    assert np.allclose(typed.P, own.P, rtol=1e-7, atol=0)
    assert np.allclose(typed.P, control.lyap(typed.A.T, np.eye(2)), atol=0)
    assert np.allclose(typed.T @ typed.A @ np.linalg.inv(typed.T), [[0, 1], [-16e4, -560]], atol=1e-6)


def test_the_design_meets_its_targets():
    file = robustctl.design(CAM)
    bound = value(file, "error_bound")
    assert bound <= 120e-6 and value(file, "command_bound") <= 7.5
    assert value(file, "sensitivity_bound") <= 2 and value(file, "command_noise") <= 0.1
    assert "design.noise_max" in value(file, "active_limits")
    assert (peaks(file)[:4] <= PLAIN_PEAKS / 3).all()
    quick = {"motion.cam.rpm": [15], "motion.cam.turns": 1}
    runs = robustctl.simulate(file, corners=True, samples=10, overrides=quick).runs
    assert len(runs) == 140
    runs += robustctl.simulate(file, worst_case=True).runs
    assert all(run.peak[0] <= bound and abs(run.u).max() <= value(file, "command_bound") for run in runs)
    assert bound < 1.3 * runs[-2].peak[0] and value(file, "command_bound") < 1.5 * abs(runs[-1].u).max()


def test_a_bound_beyond_the_current_limit_is_void():
    file = robustctl.analyze(CAM, overrides=PLAIN | {"drive.current_limit": 5})
    assert list(robustctl.verify(file)) == ["sampled_radius", "sensitivity_bound"]
    assert "above the limit of 5 A" in file.warnings[0]
    assert value(file, "peak_sensitivity") == pytest.approx(4.0, abs=0.01)
    assert peaks(file)[:4] == pytest.approx(PLAIN_PEAKS, rel=0.005)


def test_the_checker_voids_it_too():
    file = fixture("drc-ed")
    file.problem["drive"]["current_limit"] = file.runtime["current_limit"] = 0.9 * value(file, "command_bound")
    with pytest.raises(robustctl.CheckError, match="void"):
        robustctl.verify(file)


@pytest.mark.parametrize(
    "changes",
    [
        {"drive.delay": 0},
        {"current_loop.num": ["0.4*w", "0.9*w^2"]},
        {"cogging.polynomial": [1, 20, 300, -4000], "friction.feedforward": "none"},
        {"friction.maxwell": {"stiffness": [1e6, 1e5], "shares": [0.5, 0.5], "attraction": 500},
         "friction.feedforward": "maxwell-slip", "simulation.friction": "maxwell-slip"},
    ],
    ids=["no delay", "static gain", "polynomial", "maxwell"],
)  # fmt: skip
def test_variations_stay_within_their_bounds(changes):
    file = robustctl.analyze(SMALL, overrides=changes)
    assert peaks(file, samples=6).max() < peaks(file, worst_case=True)[0] <= value(file, "error_bound")


def test_a_csv_motion_is_covered_through_its_stop(tmp_path):
    t = np.linspace(0, 1, 101)
    np.savetxt(tmp_path / "path.csv", np.column_stack([t, 0.02 * t**3 * (4 - 3 * t)]), delimiter=",")
    exact = {
        "motor": {"mass": 8, "force_constant": 40, "pitch": 0.032},
        "friction": {},
        "cogging": {},
        "parameters.w": 600,
    }
    file = robustctl.analyze(
        SMALL, overrides=exact | {"motion": {"csv": str(tmp_path / "path.csv")}, "drive.current_noise": 0}
    )
    run = robustctl.simulate(file, duration=1.3).runs[0]
    assert run.r[2000, 0] == pytest.approx(0.02 * 0.125 * 2.5)
    assert run.peak[0] <= value(file, "error_bound") and abs(run.u).max() <= value(file, "command_bound")


def test_fixed_gains_stay_fixed():
    file = robustctl.design(SMALL, overrides={"design.epsilon": 8, "design.eta": 10})
    assert (value(file, "epsilon"), file.gains["eta"]) == pytest.approx((8, 10))
    assert value(file, "condition_38") > 1


def test_comparison_with_plain_drc():
    with_ed, plain = robustctl.simulate(fixture("drc-ed"), compare=True).runs
    assert plain.comparison and plain.bound is None and plain.peak[0] > 5 * with_ed.peak[0]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"current_loop.den": [1, -100, "w^2"]}, "current_loop: is unstable, with a pole at s = 50 ±"),
        ({"current_loop.num": ["0.4*w", "w^2 - 560^2"]}, "no positive gain at .*w = 540"),
        ({"motion.move": {"distance": 1, "speed": 5, "acceleration": 50, "jerk": 5000}}, "the motion needs 12.5 A"),
        ({"design.error_max": 1e-6}, "most of it from friction"),
        ({"design.k": 3000}, "free a gain that is fixed"),
    ],
)
def test_refusals(changes, words):
    with pytest.raises(SpecificationError, match=words):
        robustctl.design(SMALL, overrides=changes)


def test_the_cam_matches_the_papers_table_1():
    table = [[10.1, 29.9, 150.4], [15.1, 67.2, 504.4], [20.2, 119.4, 1185], [30.27, 268.6, 4077]]
    assert np.allclose(
        [1e3 * motion.peaks()[1:] for motion in profiles(problem_of(CAM, None, None).motion, 1e-3)], table, rtol=0.014
    )


@pytest.mark.parametrize("distance", [1e-4, 0.01, 1.0])
def test_a_move_keeps_its_limits_and_arrives(distance):
    (motion,) = profiles(problem_of(SMALL, {"motion.move.distance": distance}, None).motion, 1e-3)
    x, v, a = motion.at(t := np.linspace(0, motion.duration, 20_001)).T
    assert x.max() == pytest.approx(distance) and (motion.peaks()[1:] <= np.array([0.2, 2, 50]) * (1 + 1e-6)).all()
    assert np.allclose(np.gradient(x, t), v, atol=1e-4) and np.allclose(np.gradient(v, t), a, atol=0.02)


def test_maxwell_friction_sticks_then_slides():
    friction, state, forces = Friction(10, 10, 1, 2, 1, 0, [[1e6, 0.5], [1e5, 0.5]], 100), [0.0] * 4, []
    for v in [1e-3] * 100 + [-1e-3]:
        force, state = friction.force(state, v, v * 1e-3, 1e-3)
        forces.append(force)
    assert [forces[0], forces[9], forces[99], forces[100]] == pytest.approx([1.1, 6, 10, 8.9])
