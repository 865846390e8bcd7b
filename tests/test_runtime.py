import copy
import json
import math
import subprocess
import sys

import numpy as np
import pytest
import scipy.signal

import robustctl
from robustctl import InputError
from robustctl.files.gain_file import control_law
from robustctl.runtime import Status, load
from scripts import by_hand
from tests.support import AXIS, METHODS, ROOT, analysed, fixture, fixture_path, value

each_method = pytest.mark.parametrize("method", METHODS)


def nudges(controller, count):
    """Small random inputs, from zero at the first step."""
    rng = np.random.default_rng(0)
    for k in range(count):
        yield {name: (1e-6 * bool(k) * rng.normal(size=size)).tolist() for name, size in controller.inputs.items()}


def follow_ramp(controller, Ka, speed, seconds, start=0.0):
    """Example 2's axis under a controller; returns errors and inputs."""
    A, B = [[-100, -500, 0], [10, -2 * Ka, 0], [0, 1, 0]], [[100], [0], [0]]
    Ad, Bd, *_ = scipy.signal.cont2discrete((np.array(A), np.array(B), np.eye(3), 0), controller.sample_time)
    x, log = np.array([0, 0, start]), []
    for t in np.arange(0, seconds, controller.sample_time):
        r = speed(t) if callable(speed) else start + speed * t
        u = controller.step(r=r, y=x[2], x=x)
        log.append((r - x[2], *u))
        x = Ad @ x + Bd @ u
    return np.array(log).T


@each_method
def test_the_runtime_needs_only_the_standard_library(method):
    code = f"from robustctl.runtime import load; c = load({str(fixture_path(method))!r})"
    code += "; print(c.step(**{k: [0] * n for k, n in c.inputs.items()}))"
    assert subprocess.check_output([sys.executable, "-S", "-c", code], cwd=ROOT, text=True).startswith("(")


@pytest.mark.parametrize(
    ("name", "written"),
    [
        ("pi-nu-example2-order1", by_hand.Axis),
        ("tv-impc-stage", by_hand.Stage),
        ("drc-ed-cam", by_hand.Cam),
        ("stepper-paper", by_hand.Stepper),
    ],
)
def test_the_law_matches_one_written_by_hand(name, written):
    file = analysed(name)
    ours, theirs = file.controller(), written(file.gains)
    for inputs in nudges(ours, 60):
        inputs = {key: x[0] if len(x) == 1 else x for key, x in inputs.items()}
        assert ours.step(**inputs) == pytest.approx(theirs.step(**inputs), rel=1e-7, abs=1e-12)


@each_method
def test_compiling_changes_no_bit(method):
    file = fixture(method)
    controller, plain = file.controller(), control_law(file)
    memory = plain.memory()
    for inputs in nudges(controller, 50):
        u, memory = plain.guarded(memory, *inputs.values())
        assert controller.step(**inputs) == tuple(u)


@each_method
def test_reset_and_copies(method):
    controller = load(fixture_path(method))
    inputs = list(nudges(controller, 20))
    first = [controller.step(**x) for x in inputs]
    assert all(type(u) is tuple and all(type(entry) is float for entry in u) for u in first)
    controller.reset()
    assert [controller.step(**x) for x in inputs[:10]] == first[:10]
    twin = copy.deepcopy(controller)
    assert [twin.step(**x) for x in inputs[10:]] == [controller.step(**x) for x in inputs[10:]] == first[10:]


@each_method
@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_non_finite_measurements(method, bad):
    controller = load(fixture_path(method))
    *_, (inputs, last) = ((x, controller.step(**x)) for x in nudges(controller, 5))
    skipped = controller.step(**inputs | {"y": bad})
    if method != "stepper":
        assert skipped == last and controller.status == Status.BAD_INPUT
        assert np.isfinite(controller.step(**inputs)).all() and controller.status == Status.OK
        skipped = [controller.step(**inputs | {"y": bad}) for _ in range(11)][-1]
    assert not any(skipped) and not any(controller.step(**inputs)) and Status.FAULT in controller.status
    controller.reset()
    assert any(controller.step(**inputs))


def test_a_singular_exosystem_is_a_skipped_sample():
    file = fixture("tv-impc")
    file.runtime["exosystem"]["S"] = [[1, "max(0, 5 - k)"], [0, 1]]
    controller = file.controller()
    assert np.isfinite([controller.step(r=0.0, y=0.1) for _ in range(30)]).all() and Status.FAULT in controller.status


def test_input_forms():
    controller = analysed("pi-nu-example2-order1").controller()
    outputs = set()
    for r, x in [
        (1, [0, 1, 2]),
        ([1.0], np.arange(3)),
        (np.array([1.0]), np.arange(3.0)[:, None]),
        (np.float32(1), range(3)),
    ]:
        controller.reset()
        outputs.add(controller.step(r=r, y=0, x=x))
    assert len(outputs) == 1
    for x in ([0, 1], [0, 1, 2, 3], None, 1.0):
        with pytest.raises(InputError, match="x: should be 3 numbers"):
            controller.step(r=0, y=0, x=x)


@pytest.mark.parametrize("Ka", [0.4, 0.6])
def test_a_designed_file_runs_within_its_bound(tmp_path, Ka):
    file = robustctl.design(AXIS, tmp_path / "gains.json")
    errors, _ = follow_ramp(load(tmp_path / "gains.json"), Ka, 1.2, 2.0)
    assert 0.95 * value(file, "error_bound")[0] < abs(errors).max() <= value(file, "error_bound")[0]


def test_a_bumpless_start():
    controller = analysed("pi-nu-example2-order1").controller()
    assert abs(follow_ramp(controller, 0.5, 0.0, 0.5, start=5.0)).max() < 1e-9
    controller.reset(u=3.0)
    assert controller.step(r=1, y=0, x=[1, 2, 3]) == pytest.approx((3.0,))
    textbook = robustctl.analyze(AXIS, overrides={"runtime.bumpless": False}).controller()
    assert textbook.step(r=5, y=5, x=[0, 0, 5]) == pytest.approx((-68.0,))


@pytest.mark.parametrize("order", [1, 2])
def test_anti_windup(order):
    problem = AXIS.with_name(f"pi-nu-example2-order{order}.toml")
    controller = robustctl.analyze(problem, overrides={"runtime.input_limits": [[-4, 5]]}).controller()
    errors, u = follow_ramp(controller, 0.5, lambda t: 3.0, 8.0)
    assert u.max() == 5 and u.min() >= -4 and errors.min() > -0.6 and abs(errors[-1]) < 1e-6


def test_the_reference_filter_is_a_bessel_filter():
    file = robustctl.analyze(
        AXIS, overrides={"runtime.reference_filter": 5, "simulation.reference": 1, "simulation.duration": 2}
    )
    run = robustctl.simulate(file).runs[0]
    assert np.allclose(run.r[:, 0], scipy.signal.step(scipy.signal.bessel(2, 5, analog=True), T=run.t)[1], atol=1e-9)
    assert np.allclose(follow_ramp(file.controller(), 0.5, lambda t: 1.0, 2.0)[1], run.u[:, 0], atol=1e-8)


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda d: d["gains"].update(Ks=[[1], [2]]), r"gains\.Ks: should be an array of 1 × n"),
        (lambda d: d["gains"].update(Kp=[["__import__('os')"]]), r"gains\.Kp"),
        (lambda d: d.update(sample_time=0), "sample_time: should be positive"),
        (lambda d: d.update(format_version=3), "upgrade robustctl"),
        (lambda d: d["gains"].update(Kp=[[math.nan]]), "NaN is not a finite number"),
    ],
)
def test_damaged_files(tmp_path, spoil, words):
    document = fixture("pi-nu").to_dict()
    spoil(document)
    (tmp_path / "g.json").write_text(json.dumps(document))
    with pytest.raises(InputError, match=f"g.json: .*{words}"):
        load(tmp_path / "g.json")
