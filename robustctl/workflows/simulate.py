"""Runs a gain file's controller against its plant."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..files.gain_file import GainFile, law
from ..files.outputs import protect
from ..files.overrides import key_parts
from ..files.references import Reading
from ..files.writing import csv_text, write
from ..methods import closed_loop, part
from ..methods.common import Options
from ..methods.scenario import Scenario, labelled
from ..methods.wording import numbers
from ..numerics.affine import Array
from ..numerics.box import Box
from ..numerics.job import Job, Progress
from ..runtime import Status
from ..runtime.document import PathLike
from .loading import GainSource, opened, problem_of

MAX_RECORDED = 100_000_000  # numbers, in all runs together
_CSV_ROWS = 20_000  # turned into text at once
_ROUNDING = 1e-12  # of the signals' size: no bound covers the simulation's own rounding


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

    def summary(self) -> dict[str, Any]:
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

    def summary(self) -> dict[str, Any]:
        return {"method": self.method, "runs": [run.summary() for run in self.runs], "warnings": self.warnings}

    def failures(self) -> list[str]:
        """What makes `robustctl simulate` exit with 1: a fault, a divergence, or a proved bound that is passed."""
        failed = [run.label for run in self.runs if run.failed and not run.comparison]
        messages = [f"the loop faulted or diverged in: {'; '.join(failed[:5])}"] * bool(failed)
        passing = [run for run in self.runs if run.passed]
        others = f" (and in {len(passing) - 1} more runs)" * (len(passing) > 1)
        return messages + [f"in the run '{run.label}'{others}, {run.passed}" for run in passing[:1]]

    def to_csv(self) -> str:
        return "".join(_csv_pieces(self.runs))


def _csv_pieces(runs: list[Run]) -> Iterator[str]:
    counts = {"r": runs[0].r, "y": runs[0].y, "e": runs[0].r, "u": runs[0].u}
    yield csv_text(
        [["run", "t", *(f"{name}{i + 1}" for name, signal in counts.items() for i in range(signal.shape[1]))]]
    )
    for run in runs:
        for first in range(0, len(run.t), _CSV_ROWS):
            t, r, y, u = (signal[first : first + _CSV_ROWS] for signal in (run.t, run.r, run.y, run.u))
            yield csv_text([run.label, *row] for row in np.column_stack([t, r, y, r - y, u]).tolist())


def simulate(
    gains: GainSource,
    *,
    corners: bool = False,
    samples: int = 0,
    seed: int = 0,
    worst_case: bool = False,
    compare: bool = False,
    duration: float | None = None,
    overrides: Mapping[str, Any] | None = None,
    csv: PathLike | None = None,
    plot: PathLike | None = None,
    progress: Progress | None = None,
) -> Simulation:
    """Run the sampled loop on the nominal plant, and on the box's `corners` and seeded `samples`.

    `worst_case` plays the plant and input that come closest to the proved bound. `compare` adds runs of the
    method's simpler law. `overrides` changes keys of the file's problem, such as "simulation.reference" or
    "parameters.M"; the controller stays as it is.
    """
    if not 0 <= samples <= 10_000 or seed < 0 or not (duration is None or 0 < duration < np.inf):
        raise InputError("samples should be 0 to 10000, seed at least 0, and duration positive")
    if worst_case and (corners or samples):
        raise InputError("the worst case chooses its own plant; leave out corners and samples")
    if plot is not None:
        from . import plots

        plots.format_of(plot)
    with opened(gains) as (file, problem):
        reading = Reading(Path())
        changed = _changed(file, overrides, reading) if overrides else problem
        protect([csv, plot], [gains, *reading.files])
        plants = list(_plants(changed.box, corners, samples, seed))
        result = run_all(file, changed, Options(duration, seed, worst_case, compare), plants, Job(progress=progress))
        if not _within_the_proof(problem, changed):
            result.runs[:] = [replace(run, passed="") for run in result.runs]
            reading.warn("The plant or its signals were changed, so the file's bound may not apply.")
        result.warnings[:0] = [text for text in reading.warnings if text not in file.warnings]
    if csv is not None:
        write(csv, _csv_pieces(result.runs))
    if plot is not None:
        plots.save(plots.responses(result), plot)
    return result


def _changed(file: GainFile, overrides: Mapping[str, Any], reading: Reading) -> Any:
    for key in overrides:
        if key_parts(key)[0] in ("method", "sample_time", "design", "gains", "runtime", "observer"):
            raise InputError("belongs to the controller, which a simulation cannot change; design again", key=key)
    return problem_of(file.problem, overrides, reading)


def _within_the_proof(proved: Any, changed: Any) -> bool:
    """Whether a problem differs from the proved one only in its simulation, and in parameters within their ranges."""
    if any(getattr(changed, key) != value for key, value in proved if key not in ("simulation", "parameters")):
        return False
    box = changed.box
    return all(proved.box.contains(box.values(corner)) for corner in (box.low, box.high))


def _plants(box: Box, corners: bool, samples: int, seed: int) -> Iterator[tuple[str, Array]]:
    yield "nominal", box.nominal
    if corners and box.ranges:
        yield from ((f"corner {i}", point) for i, point in enumerate(box.corners(), start=1))
    yield from ((f"sample {i}", point) for i, point in enumerate(box.samples(samples, seed), start=1))


def planned(file: GainFile, problem: Any, options: Options) -> list[Scenario]:
    module = part(file.method, "plant")
    for option in ("worst_case", "compare"):
        if getattr(options, option) and option not in module.OPTIONS:
            raise InputError(f"{file.method} has no such simulation", key=f"--{option.replace('_', '-')}")
    with np.errstate(all="ignore"):
        return list(module.scenarios(problem, file, options))


def run_all(file: GainFile, problem: Any, options: Options, plants: list[tuple[str, Array]], job: Job) -> Simulation:
    own = law(file)
    box, scenarios = problem.box, planned(file, problem, options)
    work = [(s, *plant) for s in scenarios for plant in (plants if s.point is None else [("", s.point)])]
    runs: list[Run] = []
    warnings = [text for scenario in scenarios for text in scenario.warnings]
    for scenario, name, point in work:
        job.show("simulating", len(runs) / len(work))
        plant = scenario.plant(box.values(point))
        t = np.arange(len(plant.signals)) * file.sample_time
        if scenario.settle > t[-1]:
            raise InputError(f"leaves nothing of a run of {t[-1]:g} s; lower it or run longer", key="simulation.settle")
        if len(t) * len(work) * (3 + 3 * own.outputs) > MAX_RECORDED:
            raise InputError(f"{len(work)} runs of {len(t)} samples are too many to keep; shorten them or run fewer")
        try:
            r, y, u, codes, exceeded = closed_loop.run(scenario.law or own, plant)
        except ValueError as error:  # raised where vectors of different lengths meet
            raise InputError(f"does not fit the controller's inputs and outputs ({error})", key="plant") from None
        label = labelled(scenario.label, name)
        bound = None if scenario.bound is None else list(scenario.bound)
        status = Status(int(np.bitwise_or.reduce(codes)))
        run = Run(label, box.named(point), t, r, y, u, status, scenario.settle, bound, scenario.comparison)
        if bound and exceeded.any():
            warnings.append(scenario.exceeded)
        elif scenario.covered:
            run = replace(run, passed=_passed(run, scenario, codes))
        runs.append(run)
    return Simulation(
        file.method, runs, list(dict.fromkeys(warnings)), scenarios[0].error_unit, scenarios[0].input_unit
    )


def _passed(run: Run, scenario: Scenario, codes: Array) -> str:
    """What the run has passed, for a scenario that the bounds cover. They end at the first step that is not OK."""
    end = int(np.argmax(codes != Status.OK)) + 1 if codes.any() else len(codes)
    counted = slice(int(np.searchsorted(run.t, run.settle)), end)
    checks = [
        ("error", run.e, scenario.bound, *scenario.error_unit, _ROUNDING * abs(run.r).max(axis=0)),
        ("input", run.u, scenario.input_bound, scenario.input_unit, 1.0, 0.0),
    ]
    for name, signal, bound, unit, factor, rounding in checks:
        peak = abs(signal[counted]).max(axis=0, initial=0.0)
        if bound is not None and np.any(peak > np.array(bound) + rounding):
            reached, proved = (f"{numbers(np.array(x) * factor)} {unit}".strip() for x in (peak, bound))
            why = (
                scenario.why_passed
                or "the run meets the bound's assumptions, so check the file with `robustctl verify`"
            )
            return f"the {name} reaches {reached}, above the proved {proved}: {why}"
    return ""
