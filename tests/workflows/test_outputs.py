"""No command loses a file, contradicts one, or ends in a traceback when it cannot write."""

import json
import os
import shutil
import subprocess

import numpy as np
import pytest

import robustctl
from robustctl import InputError, SolverError
from robustctl.files import gain_file
from robustctl.files.depfile import depfile_text
from tests.support import AXIS, FIXTURES, PROBLEMS, cli, example, fixture, needs_make

PROBLEM, TABLE = "pi-nu-observer.toml", "pi-nu-observer-path.csv"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    for path in (PROBLEMS / PROBLEM, PROBLEMS / TABLE, FIXTURES / "pi-nu.json"):
        shutil.copy(path, tmp_path)
    monkeypatch.chdir(tmp_path)
    return tmp_path


WRITERS = {
    "design": lambda path: robustctl.design(PROBLEM, path),
    "depfile": lambda path: robustctl.design(PROBLEM, "g.json", depfile=path),
    "sweep": lambda path: robustctl.sweep(PROBLEM, {"design.seed": [0]}, "out", depfile=path),
    "simulate": lambda path: robustctl.simulate("pi-nu.json", csv=path),
    "export": lambda path: robustctl.export("pi-nu.json", path, to="npz"),
    "report": lambda path: robustctl.report("pi-nu.json", path),
    "init": lambda path: robustctl.init("pi-nu", path),
}


@pytest.mark.parametrize("command", WRITERS)
@pytest.mark.parametrize("target", [PROBLEM, f"./{TABLE}", ".", "n" * 300, "new/" + "n" * 300], ids=lambda x: x[:16])
def test_every_output_is_guarded(folder, command, target):
    before = {path: path.read_bytes() for path in folder.iterdir()}
    with pytest.raises(InputError):
        WRITERS[command](target)
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


@pytest.mark.parametrize(("command", "name"), [("simulate", "run.csv"), ("export", "g.npz")])
def test_a_command_may_replace_its_own_output(folder, command, name):
    WRITERS[command](name)
    first = (folder / name).read_bytes()
    WRITERS[command](name)
    assert (folder / name).read_bytes() == first


def test_two_outputs_cannot_share_a_path(folder):
    with pytest.raises(InputError, match="two outputs"):
        robustctl.design(PROBLEM, "g.json", depfile="./g.json")


def test_a_gain_file_that_could_not_be_opened_is_not_written(folder, monkeypatch):
    monkeypatch.setattr(gain_file, "MAX_GAIN_FILE_BYTES", 1000)
    with pytest.raises(InputError, match="could not be opened again"):
        robustctl.analyze(AXIS, "g.json")
    assert not (folder / "g.json").exists()


@needs_make
@pytest.mark.parametrize("name", ["kp=4", "a;b", "a|b", "5%", "a b", "a#b", "$a", "a:b", "a*", "[a]"])
def test_make_rebuilds_whatever_the_names(tmp_path, name):
    target, sources = tmp_path / f"{name}.json", [tmp_path / f"{name}.toml", tmp_path / f"{name}.csv"]
    rules = depfile_text(target.name, [source.name for source in sources])
    (tmp_path / "Makefile").write_text("%.json:\n\t@echo rebuilt\n" + rules)

    def rebuilt(newest):
        for path in (target, *sources):
            path.touch()
            os.utime(path, (1e9 + 100 * (path == newest) + 10 * (path == target),) * 2)
        (tmp_path / "goal").write_text("all: " + depfile_text("x", [target.name]).removeprefix("x: "))
        return b"rebuilt" in subprocess.check_output(["make", "-f", "goal", "-f", "Makefile"], cwd=tmp_path)

    assert [rebuilt(path) for path in (target, *sources)] == [False, True, True]


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
@pytest.mark.parametrize("words", [["init", "pi-nu"], ["schema", "stepper"], ["verify", FIXTURES / "stepper.json"]])
def test_standard_output_full_or_closed(words):
    with open("/dev/full", "w") as full:
        results = cli(*words, stdout=full), cli(*words, preexec_fn=lambda: os.close(1))
    assert all(result.returncode == 2 and "standard output: cannot be" in result.stderr for result in results)


def test_deep_nesting(tmp_path):
    document = json.dumps(fixture("pi-nu").to_dict()).replace('"provenance": {', '"provenance": {"a": DEEP, ')
    (tmp_path / "g.json").write_text(document.replace("DEEP", "[" * 900 + "]" * 900))
    (tmp_path / "p.toml").write_text("a" + ".a" * 900 + " = 1")
    for result in (cli("verify", tmp_path / "g.json"), cli("design", tmp_path / "p.toml")):
        assert result.returncode == 2 and "nested" in result.stderr


def test_a_run_too_long_to_hold_is_refused():
    with pytest.raises(InputError, match=r"duration: 1900 s .* choose from"):
        robustctl.design(example("stepper"), overrides={"trajectory.duration": 1900})
    with pytest.raises(InputError, match=r"9999 s .* choose from"):
        robustctl.simulate(fixture("pi-nu"), duration=9999)


def test_verify_has_a_limit_on_work():
    file, shown = fixture("pi-nu"), []
    assert robustctl.verify(file, progress=lambda activity, done: shown.append(done)) and shown
    with pytest.raises(SolverError, match="--work-limit inf"):
        robustctl.verify(file, work_limit=1e-4)
    assert robustctl.verify(file, work_limit=np.inf)
    peak = file.certificate["peak"]
    peak.update(cells=peak["cells"] * 100, grids=["-20:49000"] * 100 * len(peak["cells"]))
    with pytest.raises(SolverError, match="units of work"):
        robustctl.verify(file)


def test_a_long_horizon_obeys_the_time_limit():
    shown = []
    with pytest.raises(SolverError, match="time ran out while following the exosystem"):
        robustctl.design(
            example("tv-impc"),
            overrides={"exosystem.horizon": 4999, "design.time_limit": 1e-3},
            progress=lambda activity, done: shown.append(done),
        )
    assert len(shown) <= 1
