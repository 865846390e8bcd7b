"""Runs a gain file's controller against its plant."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, suggestion
from ..files.gain_file import GainFile, law
from ..files.tables import csv_text
from ..files.values import Folder
from ..files.writing import protect, write
from ..methods import closed_loop, part
from ..methods.common import Options
from ..methods.scenario import Scenario, labelled
from ..numerics.affine import Array
from ..numerics.box import Box
from ..numerics.job import Job, Progress
from ..runtime import Status
from ..runtime.document import PathLike
from .loading import GainSource, opened, problem_of

MAX_RECORDED = 100_000_000  # numbers, in all runs together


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

    def to_csv(self) -> str:
        first = self.runs[0]
        counts = {"r": first.r, "y": first.y, "e": first.r, "u": first.u}
        header = ["run", "t", *(f"{name}{i + 1}" for name, signal in counts.items() for i in range(signal.shape[1]))]
        tables = ((run.label, np.column_stack([run.t, run.r, run.y, run.e, run.u])) for run in self.runs)
        return csv_text(header, ([label, *row] for label, table in tables for row in table.tolist()))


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
    for output in (csv, plot):
        protect(output, gains)
    if plot is not None:
        from . import plots

        plots.format_of(plot)
    with opened(gains) as (file, problem):
        warnings = []
        if overrides:
            problem = _changed(file, overrides)
            if not all(key.startswith("simulation.") for key in overrides):
                warnings.append("The plant or its signals were changed, so the file's bound may not apply.")
        options = Options(duration, seed, worst_case, compare)
        result = run_all(
            file, problem, options, list(_plants(problem.box, corners, samples, seed)), Job(progress=progress)
        )
        result.warnings[:0] = warnings
    if csv is not None:
        write(csv, result.to_csv())
    if plot is not None:
        plots.save(plots.responses(result), plot)
    return result


def _changed(file: GainFile, overrides: Mapping[str, Any]) -> Any:
    for key in overrides:
        if key.split(".")[0] in ("method", "sample_time", "design", "gains", "runtime", "observer"):
            raise InputError("belongs to the controller, which a simulation cannot change; design again", key=key)
    problem = problem_of(file.problem, overrides, Folder(Path()))
    known = file.problem.get("parameters", {})
    for name in sorted(getattr(problem, "parameters", {}).keys() - known.keys()):
        raise InputError(f"is not a parameter; {suggestion(name, known)}", key=f"parameters.{name}")
    return problem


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
    for scenario, name, point in work:
        job.show("simulating", len(runs) / len(work))
        plant = scenario.plant(box.values(point))
        t = np.arange(len(plant.signals)) * file.sample_time
        if scenario.settle > t[-1]:
            raise InputError(f"leaves nothing of a run of {t[-1]:g} s; lower it or run longer", key="simulation.settle")
        if len(t) * len(work) * (2 + 3 * own.outputs) > MAX_RECORDED:
            raise InputError(f"{len(work)} runs of {len(t)} samples are too many to keep; shorten them or run fewer")
        try:
            r, y, u, codes = closed_loop.run(scenario.law or own, plant)
        except ValueError as error:  # raised where vectors of different lengths meet
            raise InputError(f"does not fit the controller's inputs and outputs ({error})", key="plant") from None
        label = labelled(scenario.label, name)
        bound = None if scenario.bound is None else list(scenario.bound)
        runs.append(
            Run(
                label,
                box.named(point),
                t,
                r,
                y,
                u,
                Status(int(np.bitwise_or.reduce(codes))),
                scenario.settle,
                bound,
                scenario.comparison,
            )
        )
    warnings = list(dict.fromkeys(text for scenario in scenarios for text in scenario.warnings))
    return Simulation(file.method, runs, warnings, scenarios[0].error_unit, scenarios[0].input_unit)
