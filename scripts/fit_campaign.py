"""Fits planted plants, and counts how often the ranges hold the truth: python scripts/fit_campaign.py [COUNT]"""

import os

os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1", MKL_NUM_THREADS="1")

import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import robustctl

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.planted import random_case

TARGET = 0.95
NOISES = ["white", "coloured, 0.8", "white", "coloured, 0.95"]  # by the seed, as in random_case


def errors(seed: int) -> list[float]:
    """Each estimate's error, as a part of the room that its range leaves on that side."""
    with tempfile.TemporaryDirectory() as folder:
        problem, log, truth = random_case(seed, Path(folder))
        try:
            found = robustctl.fit(problem, log).parameters
        except robustctl.SpecificationError as error:
            print(f"seed {seed}: {error.message}")
            return []
    return [
        (value - found[name]["nominal"])
        / (found[name]["range"][int(value > found[name]["nominal"])] - found[name]["nominal"])
        for name, value in truth.items()
    ]


def main(count: int) -> int:
    with ProcessPoolExecutor() as pool:
        results = list(pool.map(errors, range(count)))
    for noise in dict.fromkeys(NOISES):
        cases = [each for seed, each in enumerate(results) if NOISES[seed % 4] == noise]
        held, spread = sum(max(each, default=2) <= 1 for each in cases), np.sqrt(np.mean(np.concatenate(cases) ** 2))
        print(f"{noise}: {held} of {len(cases)} hold the truth, and reach {1 / spread:.1f} RMS errors each way")
    print("Missed:", [seed for seed, each in enumerate(results) if max(each, default=2) > 1])
    return int(sum(max(each, default=2) <= 1 for each in results) < TARGET * count)


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]) if sys.argv[1:] else 200))
