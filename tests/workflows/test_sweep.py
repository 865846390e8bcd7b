import csv
import os
import shutil
import signal
import subprocess
import sys
import time

import distributed
import numpy as np
import pytest

import robustctl
from robustctl import InputError
from robustctl.workflows import executors, worker
from robustctl.workflows.grid import axis
from robustctl.workflows.results import pareto_front
from tests.support import AXIS, PROBLEMS, cli, needs_make, needs_posix

GRID = {"design.scale": "6:16:6", "design.kp_max": "1,4"}
WORDS = [f"--vary={key}={values}" for key, values in GRID.items()]


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.suffix in (".json", ".csv")}


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    folder = tmp_path_factory.mktemp("one-worker")
    robustctl.sweep(AXIS, GRID, folder)
    assert len(contents(folder)) == 13 and (folder / "trade-off.png").exists()
    return contents(folder)


@pytest.mark.parametrize(
    ("text", "values"),
    [("1,2.5,.5", [1, 2.5, 0.5]), ("0:0.3:4", [0, 0.1, 0.2, 0.3]), ("1:100:3:log", [1, 10, 100]),
     ("[1,2],[3,4]", [[1, 2], [3, 4]]),
     ("bessel, 'a,b',true", ["bessel", "a,b", True])],
)  # fmt: skip
def test_axes(text, values):
    assert axis(text) == values


@pytest.mark.parametrize(
    "grid",
    [
        {"design.kpmax": "1,2"},
        {"design.scale": "1:2"},
        {"design.scale": "5:5:20"},
        {"design.scale": "0:2:3:log"},
        {"design.scale": "1,,2"},
        dict.fromkeys(GRID, "1:2:1000"),
    ],
)
def test_a_bad_grid_is_refused_at_once(tmp_path, grid):
    with pytest.raises(InputError):
        robustctl.sweep(AXIS, grid, tmp_path / "out")
    assert not list(tmp_path.iterdir())


def test_the_pareto_front_matches_brute_force():
    x, y = np.random.default_rng(0).random((2, 100))
    assert pareto_front(x, y).tolist() == [not ((x < a) & (y < b)).any() for a, b in zip(x, y)]


def test_two_workers_and_design_give_the_same_files(tmp_path, reference):
    points = robustctl.sweep(AXIS, GRID, tmp_path, jobs=2)
    assert contents(tmp_path) == reference
    assert reference[points[3].file] == robustctl.design(AXIS, overrides=points[3].values).to_json().encode()

    (tmp_path / points[0].file).unlink()
    (tmp_path / points[1].file).write_text("damaged")
    assert [point.reused for point in robustctl.sweep(AXIS, GRID, tmp_path)] == [False] * 2 + [True] * 10
    assert contents(tmp_path) == reference
    changed = robustctl.sweep(AXIS, GRID | {"design.scale": [6]}, tmp_path, overrides={"design.error_max": 1e-3})
    assert [(point.status, point.reused) for point in changed] == [("infeasible", False)] * 2
    assert not (tmp_path / points[0].file).exists()


@needs_posix
@pytest.mark.parametrize("stop", ["SIGKILL", "SIGINT"])
def test_a_stopped_sweep_loses_nothing(tmp_path, reference, stop):
    command = [sys.executable, "-m", "robustctl", "sweep", AXIS, *WORDS, "-o", tmp_path]
    process = subprocess.Popen(
        command, stderr=subprocess.PIPE, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    )
    while len(list(tmp_path.glob(".points/s*"))) < 2 and process.poll() is None:
        time.sleep(0.01)
    process.send_signal(signal.Signals[stop])
    assert b"Traceback" not in process.communicate(timeout=60)[1] and process.returncode
    assert not (tmp_path / "results.csv").exists()
    assert 2 <= sum(point.reused for point in robustctl.sweep(AXIS, GRID, tmp_path)) < 12
    assert contents(tmp_path) == reference


def test_a_cluster_that_loses_a_worker(tmp_path, reference):
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster, set_as_default=False) as client:
        victims = list(client.run(os.getpid).values())

        def kill_one(activity, done):
            if activity.startswith("2 of"):
                os.kill(victims.pop(), getattr(signal, "SIGKILL", signal.SIGTERM))

        robustctl.sweep(AXIS, GRID, tmp_path, scheduler=cluster.scheduler_address, progress=kill_one)
    assert len(victims) == 1 and contents(tmp_path) == reference


def test_each_failure_is_one_row(tmp_path):
    result = cli(
        "sweep", AXIS, "--vary", "design.time_limit=1e-9,60", "--vary", "design.error_max=0.01,1,=A1", "-o", tmp_path
    )
    rows = list(csv.DictReader((tmp_path / "results.csv").read_text("utf-8").splitlines()))
    assert result.returncode == 0 and [row["status"] for row in rows] == [
        "timeout",
        "timeout",
        "invalid",
        "infeasible",
        "ok",
        "invalid",
    ]
    assert (
        rows[2]["design.error_max"] == "'=A1"
        and float(rows[4]["error_bound"]) < 0.181
        and "limited by" in rows[3]["reason"]
    )


@needs_posix
@pytest.mark.parametrize(("stop", "status"), [("SIGKILL", "crashed"), ("SIGSTOP", "timeout")])
def test_a_crash_or_a_hang_costs_one_point(tmp_path, monkeypatch, stop, status):
    honest, stops = worker.Worker.solve, [signal.Signals[stop]]

    def sabotaged(self, task):
        if not stops:
            return honest(self, task)
        self.process.send_signal(stops.pop())
        with monkeypatch.context() as patch:
            patch.setattr(worker, "GRACE_FACTOR", 0)
            patch.setattr(worker, "GRACE_SECONDS", 2)
            return honest(self, task)

    monkeypatch.setattr(worker.Worker, "solve", sabotaged)
    assert [point.status for point in robustctl.sweep(AXIS, {"gains.Kp": [2, 3]}, tmp_path)] == [status, "ok"]
    assert [(point.status, point.reused) for point in robustctl.sweep(AXIS, {"gains.Kp": [2, 3]}, tmp_path)] == [
        ("ok", False),
        ("ok", True),
    ]


@needs_make
def test_make_rebuilds_only_what_changed(tmp_path):
    """With the two quickest problems; .ci/run has no time to design them all twice."""
    for path in [PROBLEMS / "Makefile", AXIS, *PROBLEMS.glob("pi-nu-observer*")]:
        shutil.copy(path, tmp_path)
    robustctl.init("drc-ed", tmp_path / "motor.drc")

    def make(*targets):
        words = [
            "make",
            "-j2",
            f"ROBUSTCTL={sys.executable} -m robustctl",
            "SWEPT=motor.drc",
            "EPSILON=8",
            "ETA=9,10",
            *targets,
        ]
        lines = subprocess.check_output(words, cwd=tmp_path, text=True).splitlines()
        return sorted(" ".join(line.split()[3:5]) for line in lines if "-m robustctl" in line)

    assert make() == ["design pi-nu-example2-order1.toml", "design pi-nu-observer.toml", "sweep motor.drc"]
    assert make() == []
    (tmp_path / "pi-nu-observer-path.csv").touch()
    assert make() == ["design pi-nu-observer.toml"]
    (tmp_path / AXIS.name).touch()
    assert make() == ["design pi-nu-example2-order1.toml"]
    assert len(make("verify")) == 1


def test_a_folder_takes_one_sweep_at_a_time(tmp_path):
    refusals = []

    def intrude(activity, done):
        with pytest.raises(InputError, match="in use by another sweep") as refusal:
            robustctl.sweep(AXIS, {"gains.Kp": [3]}, tmp_path)
        refusals.append(refusal)

    robustctl.sweep(AXIS, {"gains.Kp": [2]}, tmp_path, progress=intrude)
    assert refusals


def test_an_interrupted_rerun_leaves_no_table_that_its_files_contradict(tmp_path):
    def interrupt(activity, done):
        if activity.startswith("1 of"):
            raise KeyboardInterrupt

    robustctl.sweep(AXIS, {"gains.Kp": [2, 3]}, tmp_path)
    with pytest.raises(KeyboardInterrupt):
        robustctl.sweep(AXIS, {"gains.Kp": [2, 3]}, tmp_path, overrides={"signals.reference": 2}, progress=interrupt)
    (row,) = csv.DictReader((tmp_path / "results.partial.csv").read_text("utf-8").splitlines())
    assert [float(row["error_bound"])] == robustctl.GainFile.load(tmp_path / row["file"]).figures["error_bound"].value
    assert not (tmp_path / "results.csv").exists() and not (tmp_path / "trade-off.png").exists()


@pytest.mark.parametrize(
    ("loss", "words"), [("workers", "has no workers"), ("scheduler", "no longer answers"), ("package", "robustctl 9")]
)
def test_a_broken_cluster_is_an_error(tmp_path, monkeypatch, loss, words):
    monkeypatch.setattr(executors, "RESTART_SECONDS", 0.5)
    monkeypatch.setattr(executors, "ANSWER_SECONDS", 3.0)
    options = {"n_workers": 1, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(**options) as cluster:
        if loss == "package":
            with distributed.Client(cluster, set_as_default=False) as client:
                client.run(lambda: setattr(robustctl, "__version__", "9"))

        def sabotage(activity, done):
            if activity.startswith("1 of"):
                cluster.scale(0) if loss == "workers" else cluster.close()

        with pytest.raises(robustctl.SolverError, match=words):
            robustctl.sweep(AXIS, GRID, tmp_path, scheduler=cluster.scheduler_address, progress=sabotage)
