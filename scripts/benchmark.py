"""Measures robustctl beside its baselines, and prints the tables of docs/performance.md.

Run all of it with `make benchmark`, or name some parts: python scripts/benchmark.py startup proof
"""

import os

os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1", MKL_NUM_THREADS="1")

import sys
import tempfile
import time
from functools import cache, partial
from pathlib import Path
from typing import Any

import baselines
import by_hand
import campaign
import control
import numpy as np
import tomlkit
from measure import PROBLEMS, ROBUSTCTL, Cost, call, heading, process, row

import robustctl
from robustctl.files.gain_file import law_inputs
from robustctl.job import Job
from robustctl.methods.pi_nu.model import running_loop
from robustctl.methods.tv_impc import polytope, synthesis
from robustctl.methods.tv_impc.model import coefficient_batches, error_system
from robustctl.methods.tv_impc.tuning import placement_rows
from robustctl.runtime.laws import tv_impc
from robustctl.search.running_proof import Aims, PeakSearch
from robustctl.simulation.scenario import SimulationOptions
from robustctl.workflows.loading import problem_of
from robustctl.workflows.simulate import planned_scenarios

sys.path.insert(0, str(PROBLEMS.parent))
from tests import planted

AXIS = PROBLEMS / "pi-nu-example2-order1.toml"
HEATER, COLUMN = PROBLEMS / "pid-heater.toml", PROBLEMS / "pid-wood-berry.toml"
EXAMPLES = {
    "pi-nu-example2-order1": (by_hand.Axis, {"r": 0.1, "y": 0.1, "x": [0.0, 0.0, 0.0]}),
    "tv-impc-stage": (by_hand.Stage, {"r": 0.0, "y": 0.0}),
    "drc-ed-cam": (by_hand.Cam, {"r": (0.0, 0.001, 0.0), "y": 0.0, "i": 0.7}),
    "stepper-paper": (by_hand.Stepper, {"r": (0.1, 0.0, 0.0, 0.0), "y": 0.1}),
}


@cache
def analysed(name: str) -> robustctl.GainFile:
    return robustctl.analyze(PROBLEMS / f"{name}.toml")


def at_most(work: str, ours: Cost, theirs: Cost, target: float) -> None:
    ratio = ours.seconds / theirs.seconds
    row(work, ours, theirs, f"{ratio:.2g}× the time", f"≤ {target:g}×", "yes" if ratio <= target else "**no**")


def faster(work: str, ours: Cost, theirs: Cost, target: float) -> None:
    ratio = theirs.seconds / ours.seconds
    row(work, ours, theirs, f"{ratio:.3g}× faster", f"≥ {target:g}×", "yes" if ratio >= target else "**no**")


@cache
def import_control() -> Cost:
    return process(sys.executable, "-c", "import control", repeats=7)


def whole(command: str, problem: dict[str, Any], *words: object) -> Cost:
    """A whole process of `robustctl COMMAND` on the problem."""
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "problem.toml").write_text(tomlkit.dumps(problem), "utf-8")
        return process(*ROBUSTCTL, command, path, *words, "-q", repeats=2)


def startup() -> None:
    at_most("`robustctl --version`", process(*ROBUSTCTL, "--version", repeats=7), import_control(), 0.15)
    for name, path, target in (("Example 2", AXIS, 1), ("the heater's PID", HEATER, 2), ("Wood–Berry", COLUMN, 15)):
        at_most(f"`design` of {name}", process(*ROBUSTCTL, "design", path, "-q", repeats=5), import_control(), target)


def hydraulic_servo() -> dict[str, Any]:
    """Example 2.4 of SLICOT's benchmark collection CTDSX (BSD-3-Clause). The sample time and the limits are assumed."""
    nominal = [14000, 0.1287, 0.15, 0.01, 0.002, 0.24, 10.75]
    ranges = [[9000, 16000], [0.05, 0.3], [0.05, 5], [0, 0.05], [0.000103, 0.0035], [0.001, 15], [10.5, 11.1]]
    A = [[0, 1, 0], [0, "-(p3 + 4*p4/pi)/p2", "p7/p2"], [0, "-4*p7*p1/874", "-4*p1*(p6 + p5)/874"]]
    return {
        "method": "pi-nu",
        "sample_time": 1e-4,
        "parameters": {f"p{i + 1}": {"nominal": nominal[i], "range": ranges[i]} for i in range(len(ranges))},
        "plant": {"A": A, "B": [0, 0, "-4*p1/874"], "C": [1, 0, 0]},
        "signals": {"reference": [1.0]},
        "design": {"gain_max": 100},
    }


def search() -> None:
    """On seeded plants of the sizes of the public benchmarks, and on one of those with many wide ranges."""
    jobs = [
        ("design", "8 states", campaign.large_plant(8, inputs=2), 6),
        ("design", "12 states", campaign.large_plant(12, inputs=2), 6),
        ("design", "9 states and an observer", campaign.large_plant(9, inputs=2) | {"observer": {}}, 6),
        ("design", "3 states and 7 wide ranges", hydraulic_servo(), 6),
        ("design", "30 states, 3 inputs", campaign.large_plant(30, inputs=3), 20),
        ("analyze", "55 states", campaign.with_lqg_gains(campaign.large_plant(55, inputs=2)), 30),
    ]
    for command, size, problem, target in jobs:
        at_most(f"PIν `{command}`, {size}", whole(command, problem), import_control(), target)


def stages() -> None:
    """TV-IMPC's regulator form, at 5 kHz."""
    sweep_tone, harmonics = {"frequency_hz": "10 + 4*t"}, {"frequency_hz": "20 + 2*sin(t)", "harmonics": 3}
    jobs = [
        ("an amplifier's lag", "157^2/(s^2 + 31.4*s + 157^2)/(s/6283 + 1)", {}, sweep_tone),
        ("two tolerances", "g*w^2/(s^2 + 0.2*w*s + w^2)", {"w": "157 ± 5 %", "g": "1 ± 5 %"}, sweep_tone),
        ("three harmonics", "600^2/(s^2 + 360*s + 600^2)", {}, harmonics),
    ]
    for name, tf, parameters, tones in jobs:
        problem = {"method": "tv-impc", "sample_time": 2e-4, "parameters": parameters}
        problem |= {"plant": {"tf": tf, "delay": int(bool(parameters))}, "exosystem": {"tones": tones, "horizon": 5}}
        at_most(f"TV-IMPC `design`, {name}", whole("design", problem), import_control(), 10)


@cache
def fitted(rows: int) -> Cost:
    """A whole `fit` of a gain, a lag and a dead time to a noisy log."""
    random, t = np.random.default_rng(0), np.arange(rows) * 5000 / rows
    u = planted.steps(random, rows)
    y = planted.response([2.0], [120, 1], 17.3, t, u) + 0.02 * planted.noise(random, rows)
    problem = planted.problem("K*exp(-L*s)/(T*s + 1)", K=(0.05, 20), T=(1, 1000), L=(0, 100))
    with tempfile.TemporaryDirectory() as folder:
        return whole("fit", problem, planted.write(Path(folder) / "log.csv", "time (s),u,y", t, u, y), "-o", "fit.toml")


def fit() -> None:
    at_most("`fit`, 5,000 rows and three unknowns", fitted(5000), import_control(), 3)


def proof() -> None:
    file = analysed("pi-nu-five-parameters")
    problem = problem_of(file.problem, None, None)
    loop, aims = running_loop(problem, file), Aims(gap=0.01, cells=3000)

    def prove() -> None:
        found = PeakSearch(loop, aims, Job()).found
        assert found.upper[0] <= 1.01 * found.attained[0]

    grid = call(partial(baselines.impulse_grid, 5), 2, traced=partial(baselines.impulse_grid, 2))
    faster("1 % proof, five parameters", call(prove, 5), grid, 10)


def lmis() -> None:
    file = robustctl.design(PROBLEMS / "tv-impc-two-tones.toml")
    g = tv_impc.Gains.read(*law_inputs(file))
    cloud = np.vstack(list(coefficient_batches(g.exosystem, g.model.degree, 70_000)))
    F, G = error_system(g.model, np.array(polytope.enclose(polytope.Cloud(cloud), 2)["vertices"]))
    assert len(F) == 16
    wanted = np.poly(error_system(g.model, np.array(g.polytope.vertices[0]))[0] + G @ [g.K[0]])
    K0, rate = np.array([-wanted[None] @ placement_rows(vertex, G) for vertex in F]), 0.98

    def solve() -> None:
        assert synthesis.synthesise(F, G, K0, rate, Job(), "clarabel")

    plain = partial(baselines.plain_lmis, *synthesis.scaled(F, G, K0, rate)[2:], rate, synthesis.WEIGHT)
    faster("TV-IMPC LMIs, 16 vertices", call(solve), call(plain, 1), 3)


def simulation() -> None:
    for name in EXAMPLES:
        file, count = analysed(name), 5000
        # One run of 100,000 samples.
        changes = {"motion.cam.rpm": [5], "simulation.plant": {}} if file.method == "drc-ed" else {}
        run = partial(robustctl.simulate, file, duration=100_000 * file.sample_time, overrides=changes)
        problem = problem_of(file.problem, changes, None)
        plant = planned_scenarios(file, problem, SimulationOptions(count * file.sample_time))[-1].plant(
            problem.box.nominal_values
        )
        ours, t = call(run).per(100_000), np.arange(count) * file.sample_time
        loop = baselines.control_loop(file, plant)
        start = np.pad(plant.initial, (0, loop.nstates - len(plant.initial)))
        respond = partial(control.input_output_response, loop, t, plant.signals.T, start)
        assert np.allclose(respond().outputs, run().runs[0].y[:count, 0], atol=1e-4), name
        faster(f"a simulated sample, {file.method}", ours, call(respond, 1).per(count), 20)


def runtime() -> None:
    for name, (written, inputs) in EXAMPLES.items():
        file, count = analysed(name), 50_000
        loop = f"for _ in range({count}): step({', '.join(f'{key}={key}' for key in inputs)})"
        steps = file.controller().step, written(file.gains).step
        ours, theirs = (call(partial(exec, loop, {"step": step, **inputs}), 5).per(count) for step in steps)
        at_most(f"a runtime step, {file.method}", ours, theirs, 3)


def sweep() -> None:
    grid = ("--vary", "design.kp_max=1:4:10", "--vary", "design.scale=5:24:20")
    ours = process(*ROBUSTCTL, "sweep", AXIS, *grid, "-j", 2, "-o", "out", "-q")
    each = [
        process(*ROBUSTCTL, "design", AXIS, f"--set=design.kp_max={kp}", f"--set=design.scale={g}", "-qo", "a.json")
        for kp in np.linspace(1, 4, 10)
        for g in range(5, 25)
    ]
    total = Cost(sum(cost.seconds for cost in each), max(cost.megabytes for cost in each))
    faster("200-point sweep, two workers", ours, total, 5)


def memory() -> None:
    heading("`design` of", "time, peak memory")
    for path in sorted(PROBLEMS.glob("*.toml")):
        row(path.stem, process(*ROBUSTCTL, "design", path, "-q"))


def chain(states: int, uncertain: int) -> dict[str, Any]:
    """Equal lags in series, the first few of whose rates are known to 10 %. Each matters as much as the others."""
    rates = [f"{states}*c{i}" if i < uncertain else f"{states}" for i in range(states)]
    A = [[f"-{rate}" if j == i else rate if j == i - 1 else 0 for j in range(states)] for i, rate in enumerate(rates)]
    return {
        "method": "pi-nu",
        "sample_time": 0.001,
        "parameters": {f"c{i}": "1 ± 10 %" for i in range(uncertain)},
        "plant": {"A": A, "B": [rates[0], *[0] * (states - 1)], "C": np.eye(states)[-1]},
        "signals": {"reference": [1]},
        "design": {"time_limit": 100},
        "gains": {"Kp": 0.3, "Ki": 0.7, "Ks": np.zeros(states)},
    }


def growth() -> None:
    heading("job", "usual", "ten times as large", "time grows")

    def compare(job: str, small: Cost, large: Cost) -> None:
        row(job, small, large, f"{large.seconds / small.seconds:.1f}×")

    compare("`analyze`, 4 and 40 states", *(call(partial(robustctl.analyze, chain(n, 1)), 1) for n in (4, 40)))
    axis = analysed("pi-nu-example2-order1")
    compare(
        "`simulate`, 0.2 and 2 million samples",
        *(call(partial(robustctl.simulate, axis, duration=t)) for t in (100, 1000)),
    )
    sweeps = (("sweep", AXIS, "--vary", f"design.scale=5:24:{n}", "-j", 2, "-qo", "out") for n in (40, 400))
    compare("`sweep`, 40 and 400 points", *(process(*ROBUSTCTL, *words) for words in sweeps))
    compare("`fit`, 5,000 and 50,000 rows", fitted(5000), fitted(50_000))

    heading("uncertain parameters, 10 states", "`analyze`", "cells", "gap")
    for count in (1, 2, 4, 6, 8, 10):
        start = time.perf_counter()
        file = robustctl.analyze(chain(10, count))
        cells, gap = len(file.certificate["peak"]["cells"]), file.figures["error_gap"].value
        row(count, Cost(time.perf_counter() - start, 0), cells, f"{100 * gap:.2f} %")


if __name__ == "__main__":
    ratios = [startup, search, stages, fit, proof, lmis, simulation, runtime, sweep]
    chosen = [part for part in (*ratios, memory, growth) if part.__name__ in sys.argv or len(sys.argv) == 1]
    if set(chosen) & set(ratios):
        heading("work", "robustctl", "baseline", "ratio", "target", "met")
    for part in chosen:
        part()
