"""Problems and independent oracles that several test files use."""

import copy
import os
import shutil
import subprocess
import sys
import tomllib
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
import scipy.signal

import robustctl
from robustctl.simulation.scenario import SimulationOptions
from robustctl.workflows.loading import problem_of, raw_problem
from robustctl.workflows.simulate import planned_scenarios
from tests.machine import plant_matrices

ROOT = Path(__file__).parents[1]
PROBLEMS = ROOT / "problems"
FIXTURES = ROOT / "tests" / "fixtures"
FORMAT_1 = ("pi-nu", "tv-impc", "drc-ed", "stepper")
METHODS = ("pid", *FORMAT_1)
LAWS = (*METHODS, "tv-impc-regulator", "drc-ed-notch")
AXIS = PROBLEMS / "pi-nu-example2-order1.toml"

CC = next(filter(shutil.which, ("cc", "gcc", "clang")), None)
needs_compiler = pytest.mark.skipif(CC is None, reason="needs GCC or Clang")
needs_posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
needs_make = pytest.mark.skipif(os.name != "posix" or not shutil.which("make"), reason="needs make and its shell")


def shipped(name):
    return tomllib.loads((PROBLEMS / f"{name}.toml").read_text("utf-8"))


def example(method):
    return tomllib.loads(robustctl.init(method))


@cache
def _analysed(name):
    return robustctl.analyze(PROBLEMS / f"{name}.toml")


def analysed(name):
    return copy.deepcopy(_analysed(name))


def fixture_path(name):
    """A gain file as it was released, in the oldest format that there is one of."""
    return min(FIXTURES.rglob(f"{name}.json"), key=lambda path: len(path.parts))


def fixture(name):
    return robustctl.GainFile.load(fixture_path(name))


def resolved(problem, **overrides):
    """A problem as a gain file would hold it."""
    raw, reading = raw_problem(problem)
    return problem_of(raw, overrides, reading).model_dump()


def value(file, figure):
    return file.figures[figure].value


def cli(*words, cwd=None, **options):
    command = [sys.executable, "-m", "robustctl", *map(str, words)]
    options.setdefault("env", os.environ | {"PYTHONIOENCODING": "utf-8"})
    result = subprocess.run(
        command, cwd=cwd, encoding="utf-8", **{"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | options
    )
    assert "Traceback" not in result.stderr, result.stderr
    return result


def pi_nu(A, B, C, parameters=None, *, E=None, gains=None, sample_time=1e-3, **design):
    """A PIν problem with all signal bounds at one."""
    plant, signals = {"A": A, "B": B, "C": C}, {"reference": [1.0] * len(C)}
    if E is not None:
        plant["E"], signals["disturbance"] = E, [1.0] * len(E[0])
    problem = {"method": "pi-nu", "sample_time": sample_time, "parameters": parameters or {}}
    return problem | {"plant": plant, "signals": signals, "design": design} | ({"gains": gains} if gains else {})


def pid(tf, sample_time, parameters=None, **design):
    return {
        "method": "pid",
        "sample_time": sample_time,
        "parameters": parameters or {},
        "plant": {"tf": tf},
        "design": design,
    }


def l1_norms(A, B, C):
    """∫|C exp(At) B| dt from the antiderivative on a dense grid. It is never above the true value."""
    poles, V = np.linalg.eig(A)
    slow, fast = -poles.real.max(), abs(poles).max()
    assert slow > 0
    even = np.linspace(0, 25 / slow, min(int(400 * abs(poles.imag).max() / slow) + 2000, 200_000))
    t = np.union1d(even, np.geomspace(1e-3 / fast, 25 / slow, 2000))
    if np.linalg.cond(V) > 1e7:  # repeated poles
        step, states = scipy.linalg.expm(A * even[1]), [np.linalg.solve(A, B)]
        for _ in even[1:]:
            states.append(step @ states[-1])
        return abs(np.diff(C @ np.array(states), axis=0)).sum(axis=0)
    primitive = np.einsum("om,tm,mi->toi", C @ V, np.exp(np.outer(t, poles)) / poles, np.linalg.solve(V, B)).real
    return abs(np.diff(primitive, axis=0)).sum(axis=0)


def pi_nu_peaks(file, values):
    """Peak errors of the sampled loop at one plant, for held loads, sharing no code with robustctl."""
    problem, gains, Ts, plant = file.problem, file.gains, file.sample_time, plant_matrices(file, values)
    C, F, (m, n), order = plant["C"], plant["F"], plant["C"].shape, len(gains["Ki"])
    A, held, *_ = scipy.signal.cont2discrete((plant["A"], np.hstack([plant["B"], plant["E"]]), C, 0), Ts)
    (B, E), Kp, z = np.hsplit(held, [plant["B"].shape[1]]), np.array(gains["Kp"]), order * m
    chain = scipy.linalg.expm(np.eye(z + m, k=-m) * Ts)[m:]
    feed, chain = chain[:, :m], chain[:, m:]
    loop = np.block([[A + B @ (gains["Ks"] - Kp @ C), B @ np.hstack(gains["Ki"])], [-feed @ C, chain]])
    states, rows = np.block([[B @ Kp, E - B @ Kp @ F], [feed, -feed @ F]]), -C @ np.eye(n, n + z)
    for _ in range(order):  # sums from here on, in place of sums so far
        states = np.linalg.solve(np.eye(n + z) - loop, states) * Ts
    width, step = states.shape[1], loop
    while abs(np.linalg.eigvals(step)).max() > 1e-5 and states.size < 4e6:
        states, step = np.hstack([states, step @ states]), step @ step
    gain = abs(rows @ states).reshape(m, -1, width).sum(axis=1)
    return gain @ (problem["signals"]["reference"] + problem["signals"]["disturbance"])


def dense_search(file, count, seed=0):
    """The largest of `pi_nu_peaks` at the corners and at random points."""
    ranges = {name: q["range"] for name, q in file.problem["parameters"].items() if q["range"][0] < q["range"][1]}
    low, high = np.array(list(ranges.values())).reshape(-1, 2).T
    corners = (np.arange(2 ** len(ranges))[:, None] >> np.arange(len(ranges))) & 1
    fractions = np.vstack([corners, np.random.default_rng(seed).random((count if ranges else 0, len(ranges)))])
    return np.max([pi_nu_peaks(file, dict(zip(ranges, low + f * (high - low)))) for f in fractions], axis=0)


def first_plant(file, count):
    problem = problem_of(file.problem, None, None)
    return planned_scenarios(file, problem, SimulationOptions(count * file.sample_time))[-1].plant(
        problem.box.nominal_values
    )


def close_loop(step, file, plant):
    x, log, names = plant.initial, [], file.controller().inputs
    for w in plant.signals.tolist():
        log.append(step(**dict(zip(names, plant.sense(x, w)))))
        x = plant.advance(x, w, log[-1])
    return np.array(log)
