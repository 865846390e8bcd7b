import json
import os
import re
import subprocess
import sys

import numpy as np
import pytest

import robustctl
from tests.support import AXIS, FIXTURES, METHODS, PROBLEMS, cli, fixture


@pytest.mark.parametrize("method", METHODS)
def test_init_designs_as_it_stands(tmp_path, method):
    assert cli("init", method.upper(), "-o", "p.toml", cwd=tmp_path).returncode == 0
    result = cli("design", "p.toml", "-o", "g.json", "--json", cwd=tmp_path)
    assert result.returncode == 0 and result.stdout == (tmp_path / "g.json").read_text("utf-8")
    assert result.stdout == robustctl.design(tmp_path / "p.toml").to_json() and str(tmp_path) not in result.stdout
    assert robustctl.verify(tmp_path / "g.json")


def test_init_keeps_an_existing_file(tmp_path):
    (tmp_path / "p.toml").write_text("mine")
    assert cli("init", "pi-nu", "-o", tmp_path / "p.toml").returncode == 2
    assert (tmp_path / "p.toml").read_text() == "mine"


@pytest.mark.parametrize(
    ("setting", "status", "words"),
    [
        ("design.error_max=0.01", 1, "design.error_max"),
        ("design.kp_mx=2", 2, "design.kp_mx"),
        ("design.kp_max", 2, "KEY=VALUE"),
        ("design.time_limit=1e-9", 3, "design.time_limit"),
    ],
)
def test_a_failure_leaves_the_output_alone(tmp_path, setting, status, words):
    (tmp_path / "g.json").write_text("earlier")
    result = cli("design", AXIS, "-o", tmp_path / "g.json", "--set", setting, "--json")
    assert result.returncode == json.loads(result.stdout)["exit_status"] == status and words in result.stderr
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


def test_an_input_is_never_overwritten(tmp_path):
    robustctl.init("pi-nu", tmp_path / "p.toml")
    with pytest.raises(robustctl.InputError, match="also an input"):
        robustctl.design(tmp_path / "p.toml", tmp_path / "p.toml")
    with pytest.raises(robustctl.InputError, match="cannot be written"):
        robustctl.analyze(AXIS, tmp_path / "p.toml" / "g.json")


def test_the_summary_and_quiet():
    shown = cli("analyze", AXIS, "--set", "gains.Kp=4", "--set", "gains.Ks=[0.61 3.839 -12]").stdout
    assert re.search(r"peak error +0\.180\d +proved +error_bound", shown) and "majorant" not in shown
    assert "majorant_error_bound" in cli("analyze", AXIS, "--verbose").stdout
    shown = cli("analyze", AXIS, "--set", "runtime.input_limits=5", "--set", "plant.inputs=voltage (V)").stdout
    assert "only while no input saturates" in shown.splitlines()[0]
    assert re.search(r"peak input, voltage +6\.\d+ V +proved +5 V +not met", shown)
    quiet = cli("analyze", PROBLEMS / "tv-impc-stage.toml", "-q")
    assert (quiet.returncode, quiet.stdout, quiet.stderr) == (0, "", "")


def test_version():
    assert cli("--version").stdout == f"robustctl {robustctl.__version__}\n"


def test_simulate_writes_what_it_shows(tmp_path):
    words = "--corners", "--samples", 2, "--csv", "s.csv", "--plot", "s.png", "--duration", 0.5, "--json"
    runs = json.loads(cli("simulate", FIXTURES / "pi-nu.json", *words, cwd=tmp_path).stdout)["runs"]
    table = np.genfromtxt(tmp_path / "s.csv", delimiter=",", names=True, dtype=None, encoding="utf-8")
    assert len(runs) == 7 and table.dtype.names == ("run", "t", "r1", "y1", "e1", "u1")
    assert [abs(table["e1"][table["run"] == run["label"]]).max() for run in runs] == [
        run["peak_error"][0] for run in runs
    ]
    assert (tmp_path / "s.png").read_bytes().startswith(b"\x89PNG")


def test_a_diverging_simulation_exits_1():
    result = cli("simulate", FIXTURES / "stepper.json", "--set", "simulation.initial_error=1")
    assert result.returncode == 1 and "fault" in result.stdout


def test_noise_is_seeded():
    def errors(seed):
        changes = {"simulation.reference": 0, "simulation.output_noise": 1e-3}
        return robustctl.simulate(fixture("pi-nu"), seed=seed, overrides=changes, duration=0.2).runs[0].e

    assert errors(1).any() and np.array_equal(errors(1), errors(1)) and not np.array_equal(errors(1), errors(2))


@pytest.mark.parametrize(
    "options",
    [{"compare": True}, {"duration": 1e9}, {"plot": "a.xyz"}, {"overrides": {"gains.Kp": 1}},
     {"overrides": {"parameters.Q": 1}},
     {"overrides": {"simulation.reference": "log(t - 1)"}}, {"overrides": {"simulation.settle": 1e3}},
     {"overrides": {"plant": {"A": -1, "B": 1, "C": 1, "E": 1}}}],
)  # fmt: skip
def test_bad_simulation_requests(options):
    with pytest.raises(robustctl.InputError):
        robustctl.simulate(fixture("pi-nu"), **options)


@pytest.mark.parametrize("method", METHODS)
def test_a_template_is_ascii_so_that_no_shell_can_garble_it(method):
    printed = cli("init", method, env=os.environ | {"PYTHONIOENCODING": "cp1252"}).stdout
    assert printed == robustctl.init(method) and printed.isascii()


@pytest.mark.parametrize("code_page", ["cp1252", "cp437", "ascii"])
def test_symbols_are_spelt_out_for_a_console_that_lacks_them(code_page):
    words = "analyze", AXIS, "--verbose", "--set", "plant.outputs=θ (rad)"
    command, environment = [sys.executable, "-m", "robustctl", *words], os.environ | {"PYTHONIOENCODING": code_page}
    printed = subprocess.check_output(command, env=environment).decode(code_page)
    assert "peak error, theta" in printed and "\\" not in printed
    document = subprocess.check_output([*command, "--json"], env=environment)
    assert json.loads(document)["problem"]["plant"]["outputs"] == ["θ (rad)"]
