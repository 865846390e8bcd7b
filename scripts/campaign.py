"""Designs for seeded random plants, and compares each design with a plain LQG one that meets the same requirements.

Usage: python scripts/campaign.py [COUNT [FIRST_SEED]]. It exits with 1 if any design fails or is worse.
"""

import sys
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.linalg

import robustctl

Problem = dict[str, Any]


def _problem(A: np.ndarray, B: np.ndarray, C: np.ndarray, sample_time: float, percent: float) -> Problem:
    """The gain of each of the first two inputs is uncertain."""
    gains = {f"g{j + 1}": f"1 ± {percent:g} %" for j in range(min(B.shape[1], 2))}
    columns = [[f"{x!r}*g{j + 1}" if j < 2 and x else x for j, x in enumerate(row)] for row in B.tolist()]
    return {
        "method": "pi-nu",
        "sample_time": sample_time,
        "parameters": gains,
        "plant": {"A": A.tolist(), "B": columns, "C": C.tolist()},
        "signals": {"reference": [1.0] * len(C), "output_noise": [1e-3] * len(C)},
        "design": {"sensitivity_max": 2.0},
    }


def random_plant(seed: int) -> Problem:
    """Two to six states, one or two loops, in odd units. Some are unstable; those of odd seeds have an observer."""
    rng = np.random.default_rng(seed)
    n, m, speed = int(rng.integers(2, 7)), 1 + (seed % 3 == 0), 10 ** rng.uniform(-1, 3)
    A = rng.normal(size=(n, n))
    A -= (np.linalg.eigvals(A).real.max() + rng.uniform(-0.15, 0.7)) * np.eye(n)
    units = 10 ** rng.uniform(-2, 2, n)
    A, B, C = (
        speed * A * units[:, None] / units,
        speed * rng.normal(size=(n, m)) * units[:, None],
        rng.normal(size=(m, n)) / units,
    )
    problem = _problem(A, B, C, 0.02 / speed, 10)
    problem["plant"]["delay"] = int(seed % 5 == 0)
    problem["signals"]["reference"] = [speed] * m
    return problem | ({"observer": {}} if seed % 2 else {})


def large_plant(states: int, inputs: int) -> Problem:
    """Coupled lags and resonances from 1 to 300 rad/s, with one output."""
    rng = np.random.default_rng(states)
    speeds = np.geomspace(1, 300, (states + 1) // 2)
    blocks = [speed * np.array([[-rng.uniform(0.1, 1), 1], [-1, -rng.uniform(0.1, 1)]]) for speed in speeds]
    A = scipy.linalg.block_diag(*blocks)[:states, :states]
    A += np.tril(rng.normal(size=A.shape) * (rng.random(A.shape) < 0.2), -2)
    B = rng.normal(size=(states, inputs)) * np.repeat(speeds, 2)[:states, None] ** 0.5
    return _problem(A, B, rng.normal(size=(1, states)), 1e-3, 10)


def lqg_gains(problem: Problem, effort: float) -> dict[str, Any]:
    """The textbook design on the nominal plant: weights on the outputs and their integrals, and noise at the input."""
    A, B, C = (np.array([[float(str(x).split("*")[0]) for x in row] for row in problem["plant"][key]]) for key in "ABC")
    (m, n), inputs, speed = C.shape, B.shape[1], 0.02 / problem["sample_time"]
    augmented = np.block([[A, np.zeros((n, m))], [-C, np.zeros((m, m))]]), np.vstack([B, np.zeros((m, inputs))])
    weight = scipy.linalg.block_diag(C.T @ C, speed**2 * np.eye(m))
    K = augmented[1].T @ scipy.linalg.solve_continuous_are(*augmented, weight, effort * np.eye(inputs)) / effort
    gains = {"Kp": np.zeros((inputs, m)).tolist(), "Ki": [(-K[:, n:]).tolist()], "Ks": (-K[:, :n]).tolist()}
    if "observer" in problem:
        gains["L"] = (scipy.linalg.solve_continuous_are(A.T, C.T, B @ B.T, 0.01 * np.eye(m)) @ C.T / 0.01).tolist()
    return gains


def with_lqg_gains(problem: Problem) -> Problem:
    return problem | {"gains": lqg_gains(problem, 1e4), "design": {}}


def error_of(file: robustctl.GainFile) -> float:
    return float(np.linalg.norm(file.figures["error_bound"].value))


def lqg_errors(problem: Problem) -> Iterator[float]:
    """Of those LQG designs that meet the requirements, from the fastest."""
    for effort in (0.01, 0.1, 1.0, 10.0, 100.0, 1000.0):
        try:
            yield error_of(robustctl.analyze(problem | {"gains": lqg_gains(problem, effort)}))
        except (robustctl.SpecificationError, np.linalg.LinAlgError):
            continue


def main(count: int = 50, seed: int = 0) -> int:
    ratios: list[float] = []
    while len(ratios) < count:
        problem, seed = random_plant(seed), seed + 1
        if (rival := min(lqg_errors(problem), default=None)) is None:
            continue
        started = time.monotonic()
        try:
            file = robustctl.design(problem)
            ratios.append(error_of(file) / rival)
            outcome = (
                f"{ratios[-1]:.3f} of LQG's error, gap {file.figures['error_gap'].value:.3f} {' '.join(file.warnings)}"
            )
        except robustctl.RobustctlError as error:
            ratios.append(np.inf)
            outcome = str(error)
        print(f"seed {seed - 1}, {time.monotonic() - started:.1f} s: {outcome}", flush=True)
    print(
        f"{count} plants: the error is {np.median(ratios):.2f} of LQG's in the median, and {max(ratios):.2f} at worst"
    )
    return int(max(ratios) > 1)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
