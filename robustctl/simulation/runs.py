"""The results of a simulation."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from ..files.labels import Labels
from ..files.writing import csv_text
from ..proof.rounding import Array
from ..runtime.arithmetic import Numeric
from ..runtime.law import Status

_CSV_ROWS = 20_000  # turned into text at once


@dataclass(frozen=True)
class Run:
    """One plant's response. Signals are arrays [sample, channel], and e = r − y."""

    label: str
    parameters: dict[str, float]
    t: Array
    r: Array
    y: Array
    u: Array
    status: Status  # everything that the controller reported during the run
    settle: float = 0.0  # `peak` and `rms` leave out the time before this
    bound: list[float] | None = None
    comparison: bool = False  # a run of the simpler law, not of the file's controller
    passed: str = ""  # which proved bound the run passes though it meets that bound's assumptions, and why

    @property
    def e(self) -> Array:
        return self.r - self.y

    @property
    def peak(self) -> Array:
        """The largest error of each output; infinite if the run diverged."""
        return np.nan_to_num(abs(self.e[self.t >= self.settle]).max(axis=0), nan=np.inf, posinf=np.inf)

    @property
    def rms(self) -> Array:
        with np.errstate(over="ignore"):
            return np.nan_to_num(np.sqrt((self.e[self.t >= self.settle] ** 2).mean(axis=0)), nan=np.inf, posinf=np.inf)

    @property
    def failed(self) -> bool:
        return Status.FAULT in self.status or not np.isfinite(self.peak).all()

    def summary(self) -> dict[str, Numeric]:
        def listed(values: Array) -> list[float | None]:
            return [float(x) if np.isfinite(x) else None for x in values]

        return {
            "label": self.label,
            "parameters": self.parameters,
            "peak_error": listed(self.peak),
            "rms_error": listed(self.rms),
            "error_bound": self.bound,
            "peak_input": listed(abs(self.u).max(axis=0)),
            "status": [flag.name.lower() for flag in self.status if flag.name],
            "passed": self.passed or None,
        }


@dataclass(frozen=True)
class Simulation:
    method: str
    runs: list[Run]
    warnings: list[str] = field(default_factory=list)
    error_unit: tuple[str, float] = ("", 1.0)  # for display: a name, and how many of it make one
    input_unit: str = ""
    labels: Labels = field(default_factory=Labels)

    def summary(self) -> dict[str, Numeric]:
        return {"method": self.method, "runs": [run.summary() for run in self.runs], "warnings": self.warnings}

    def failures(self) -> list[str]:
        """What makes `robustctl simulate` exit with 1: a fault, a divergence, or a proved bound that is passed."""
        failed = [run.label for run in self.runs if run.failed and not run.comparison]
        messages = [f"the loop faulted or diverged in: {'; '.join(failed[:5])}"] * bool(failed)
        passing = [run for run in self.runs if run.passed]
        others = f" (and in {len(passing) - 1} more runs)" * (len(passing) > 1)
        return messages + [f"in the run '{run.label}'{others}, {run.passed}" for run in passing[:1]]

    def to_csv(self) -> str:
        return "".join(csv_pieces(self.runs))


def csv_pieces(runs: list[Run]) -> Iterator[str]:
    counts = {"r": runs[0].r, "y": runs[0].y, "e": runs[0].r, "u": runs[0].u}
    yield csv_text(
        [["run", "t", *(f"{name}{i + 1}" for name, signal in counts.items() for i in range(signal.shape[1]))]]
    )
    for run in runs:
        for first in range(0, len(run.t), _CSV_ROWS):
            t, r, y, u = (signal[first : first + _CSV_ROWS] for signal in (run.t, run.r, run.y, run.u))
            yield csv_text([run.label, *row] for row in np.column_stack([t, r, y, r - y, u]).tolist())
