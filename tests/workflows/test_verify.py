import contextlib
import copy
import random
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

import robustctl
from robustctl import CheckError, Figure, GainFile, RobustctlError
from robustctl.files.writing import json_text
from tests.files.test_problem_file import keys_of
from tests.support import FIXTURES, FORMAT_1, METHODS, analysed, cli, fixture, pid

each_method = pytest.mark.parametrize("method", METHODS)
MAIN = {
    "pid": "sensitivity_bound",
    "pi-nu": "error_bound",
    "tv-impc": "decay_rate",
    "drc-ed": "error_bound",
    "stepper": "sampled_radius",
}


def scale(table, key, factor):
    table[key] = (np.array(table[key]) * factor).tolist()


@pytest.mark.parametrize("method", FORMAT_1)
def test_format_1_still_opens_whole(method):
    file = fixture(method)
    assert MAIN[method] in robustctl.verify(file)
    assert file.to_json() == (FIXTURES / f"{method}.json").read_text("utf-8")
    assert not robustctl.simulate(file).runs[0].failed


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("format-2/*.json")), ids=lambda path: path.stem)
def test_format_2_still_opens_whole(path):
    file = GainFile.load(path)
    assert MAIN[file.method] in robustctl.verify(file) and file.to_json() == path.read_text("utf-8")
    assert not robustctl.simulate(file).failures()


def test_a_format_1_bound_is_said_to_be_for_the_continuous_loop():
    assert "continuous loop" in cli("verify", FIXTURES / "pi-nu.json").stdout
    assert "note" not in cli("verify", FIXTURES / "format-2" / "pi-nu.json").stdout
    file = fixture("pi-nu")
    file.problem["plant"]["delay"] = 1
    with pytest.raises(CheckError, match="format 1 certificate does not cover"):
        robustctl.verify(file)


def test_no_solver_or_optimiser_is_imported():
    code = "import sys, robustctl; [robustctl.verify(f) for f in sys.argv[1:]]; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code, *FIXTURES.rglob("*.json")], text=True).split()
    assert not {name.split(".")[0] for name in loaded} & {"scipy", "cvxpy", "scs", "clarabel", "casadi"}
    assert not [name for name in loaded if name.startswith("robustctl.search") or name.endswith(".design")]


@each_method
def test_every_lowered_bound_is_named(method):
    for name, true in robustctl.verify(fixture(method)).items():
        file = fixture(method)
        file.figures[name] = Figure(
            (np.array(true) * (1 - 1e-7 if file.figures[name].side == "upper" else 1 + 1e-7)).tolist(),
            "proved",
            unit=file.figures[name].unit,
            side=file.figures[name].side,
        )
        with pytest.raises(CheckError, match=f"figures.{name}: claims"):
            robustctl.verify(file)


@pytest.mark.parametrize(
    ("method", "spoil"),
    [
        ("pi-nu", lambda f: scale(f.gains, "Ki", 0.9)),
        ("pi-nu", lambda f: scale(f.gains, "Ks", -1)),
        ("pi-nu", lambda f: scale(f.problem["parameters"]["J"], "range", 1.1)),
        ("pi-nu", lambda f: scale(f.problem["signals"], "reference", 1.05)),
        ("pi-nu", lambda f: f.certificate["peak"]["cells"].pop()),
        ("pi-nu", lambda f: f.certificate["sampled"]["cells"].pop()),
        ("pi-nu", lambda f: f.certificate["sampled"].update(radius=0.9)),
        ("pi-nu", lambda f: f.certificate["majorant"]["bases"].pop()),
        ("pi-nu", lambda f: f.certificate["majorant"]["bases"].__setitem__(0, np.zeros((3, 3)).tolist())),
        ("pi-nu", lambda f: f.certificate.pop("majorant")),
        ("pi-nu", lambda f: f.certificate.clear()),
        ("pi-nu", lambda f: f.problem.update(sample_time=0.1)),
        ("pi-nu", lambda f: f.figures.update(time_constant=Figure(1.0, "proved"))),
        ("pi-nu", lambda f: f.figures.clear()),
        ("tv-impc", lambda f: scale(f.gains, "K", 3)),
        ("tv-impc", lambda f: scale(f.gains, "L2", -1)),
        ("tv-impc", lambda f: f.certificate["loop"]["vertices"].pop()),
        ("tv-impc", lambda f: f.certificate["loop"].update(rate=0.9)),
        ("tv-impc", lambda f: scale(f.certificate["loop"]["functions"][0], "P", -1)),
        ("tv-impc", lambda f: f.certificate["stabiliser"]["P"].pop()),
        ("tv-impc", lambda f: scale(f.certificate["stabiliser"], "gain", 0.5)),
        ("tv-impc", lambda f: f.gains["polytope"]["vertices"].pop()),
        ("tv-impc", lambda f: scale(f.gains["polytope"]["factors"], 0, [1, 2, 2])),
        ("tv-impc", lambda f: f.problem["parameters"]["w"].update(range=[150, 400])),
        ("tv-impc", lambda f: f.problem["plant"].update(delay=1)),
        ("tv-impc", lambda f: scale(f.runtime, "a", 1.0001)),
        ("drc-ed", lambda f: scale(f.gains, "k", 0.8)),
        ("drc-ed", lambda f: scale(f.gains, "eta", 5)),
        ("drc-ed", lambda f: scale(f.problem["friction"], "percent", 1.5)),
        ("drc-ed", lambda f: scale(f.problem["motion"]["move"], "acceleration", 1.5)),
        ("drc-ed", lambda f: f.certificate["peak"]["cells"].pop()),
        ("drc-ed", lambda f: f.figures.update(error_bound=Figure(1.0, "proved", unit="nm"))),
        ("stepper", lambda f: scale(f.gains, "L", 100)),
        ("stepper", lambda f: scale(f.gains, "c3", 10)),
        ("stepper", lambda f: scale(f.gains, "sigma", -1)),
        ("stepper", lambda f: f.problem["motor"]["inertia"].update(range=[1e-6, 1])),
    ],
)
def test_a_broken_claim_is_rejected(method, spoil):
    file = fixture(method)
    spoil(file)
    with pytest.raises(CheckError, match=r"^figures\.\w+: "):
        robustctl.verify(file)


@pytest.mark.parametrize(
    ("method", "key", "figure"),
    [
        ("pi-nu", "error_max", "error_bound"),
        ("pi-nu", "effort_max", "effort_bound"),
        ("pi-nu", "time_constant_max", "majorant_time_constant"),
        ("tv-impc", "decay_max", "decay_rate"),
        ("drc-ed", "error_max", "error_bound"),
        ("stepper", "error_max", "peak_error"),
    ],
)
def test_requirements_are_checked_again(method, key, figure):
    file = fixture(method)
    file.problem["design"][key] = file.figures[figure].value
    assert robustctl.verify(file)
    scale(file.problem["design"], key, 0.98)
    with pytest.raises(CheckError, match=f"problem.design.{key}: requires"):
        robustctl.verify(file)


@pytest.mark.parametrize("method", ["pi-nu", "drc-ed"])
def test_a_run_that_passes_its_bound_exits_1(tmp_path, method):
    file = fixture(method)
    file.figures["error_bound"] = Figure((np.array(file.figures["error_bound"].value) / 1000).tolist(), "proved")
    file.save(tmp_path / "g.json")
    result = cli("simulate", tmp_path / "g.json")
    assert result.returncode == 1 and "above the proved" in result.stderr
    outside = {"pi-nu": "simulation.reference=100*t", "drc-ed": "simulation.disturbance=30"}[method]
    result = cli("simulate", tmp_path / "g.json", "--set", outside)
    assert result.returncode == 0 and "does not cover" in result.stderr


def test_lookalike_names_in_a_gain_file():
    file = fixture("pi-nu")
    file.problem["plant"]["E"][1][0] = "-1/𝐽"
    with pytest.raises(robustctl.InputError, match="'J' and '𝐽' are the same name"):
        robustctl.verify(file)


def test_a_time_constant_proof_is_checked():
    problem = analysed("pi-nu-example2-order1").problem
    file = robustctl.analyze(problem, overrides={"design.time_constant_max": 0.103})
    assert robustctl.verify(file)["time_constant_bound"] == 0.103
    file.certificate["decay"]["time_constant"] = 0.102
    with pytest.raises(CheckError, match="time_constant_bound"):
        robustctl.verify(file)


@pytest.mark.parametrize("method", ["pid", "pi-nu", "tv-impc", "stepper"])
def test_random_damage_never_crashes(tmp_path, method):
    rng, document, rejected = random.Random(0), fixture(method).to_dict(), 0
    for key in rng.sample([key for key in keys_of(document) if key.count(".") < 4], 40):
        place = damaged = copy.deepcopy(document)
        *parents, last = (int(part) if part.isdigit() else part for part in key.split("."))
        for part in parents:
            place = place[part]
        place[last] = rng.choice([None, "x", [], {}, -1, 1e200, [[0]]])
        (tmp_path / "g.json").write_text(json_text(damaged))
        rejected += 1
        with contextlib.suppress(RobustctlError):
            robustctl.verify(GainFile.load(tmp_path / "g.json"))
            rejected -= 1
    assert rejected > 15


def test_exit_statuses(tmp_path):
    good = FIXTURES / "stepper.json"
    text = good.read_text("utf-8")
    (tmp_path / "cut.json").write_text(text[:500], "utf-8")
    (tmp_path / "new.json").write_text(text.replace('"format_version": 1', '"format_version": 3'), "utf-8")
    (tmp_path / "low.json").write_text(text.replace('"value": 0.9', '"value": 0.8', 1), "utf-8")
    results = [cli("verify", good, *tmp_path.glob(f"{name}.json")) for name in ("none", "low", "cut", "new")]
    assert [result.returncode for result in results] == [0, 1, 2, 2]
    assert "low.json: figures.sampled_radius" in results[1].stderr and "verified" in results[1].stdout


def test_a_threshold_or_a_cogging_term_must_be_exact():
    problem = pid("1/(s + 1)", 0.1) | {"signals": {"reference": 1, "output_noise": 0.2}, "gains": {"Kp": 1, "Ki": 1}}
    file = robustctl.analyze(problem)
    file.runtime["output_noise"] = [0.2 - 1e-12]
    other = fixture("drc-ed-notch")
    other.runtime["cogging"]["pitch"] *= 1 + 1e-13
    for spoilt in (file, other):
        with pytest.raises(CheckError, match="do not follow"):
            robustctl.verify(spoilt)


def test_a_needed_assumption_cannot_be_left_out_with_all_the_others():
    file = fixture("pid")
    file.figures["sensitivity_bound"] = replace(file.figures["sensitivity_bound"], assumes="")
    with pytest.raises(CheckError, match="no saturation"):
        robustctl.verify(file)
