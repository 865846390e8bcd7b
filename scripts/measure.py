"""Timing and peak memory, for the benchmarks."""

import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

PROBLEMS = Path(__file__).parents[1] / "problems"
ROBUSTCTL = (sys.executable, "-m", "robustctl")


@dataclass(frozen=True)
class Cost:
    seconds: float
    megabytes: float

    def __str__(self) -> str:
        scale, unit = (1e6, "µs") if self.seconds < 1e-3 else (1e3, "ms") if self.seconds < 1 else (1, "s")
        return f"{self.seconds * scale:.3g} {unit}" + (f", {self.megabytes:.0f} MB" if self.megabytes >= 0.5 else "")

    def per(self, count: int) -> "Cost":
        return Cost(self.seconds / count, self.megabytes)


# A child starts out with its parent's peak memory, so a small process stands between.
_LAUNCHER = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def process(*command: object, repeats: int = 1) -> Cost:
    """The fastest of some runs of a command, and the peak resident memory of its largest process."""
    costs = []
    for _ in range(repeats):
        with tempfile.TemporaryDirectory() as folder:
            words = [sys.executable, "-S", "-c", _LAUNCHER, *map(str, command)]
            seconds, peak = subprocess.check_output(words, cwd=folder, env=os.environ).split()
        costs.append(Cost(float(seconds), int(peak) / (2**20 if sys.platform == "darwin" else 2**10)))
    return min(costs, key=lambda cost: cost.seconds)


def call(work: Callable[[], object], repeats: int = 3, *, traced: Callable[[], object] | None = None) -> Cost:
    """The fastest of some calls, and the peak of what Python and NumPy allocate in one more, or in `traced`."""
    tracemalloc.start()
    (traced or work)()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return Cost(min(times), peak / 2**20)


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def heading(*cells: str) -> None:
    print()
    row(*cells)
    row(*["---"] * len(cells))
