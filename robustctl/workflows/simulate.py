"""Runs a gain file's controller against its plant."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..files.gain_file import GainFile, control_law
from ..files.outputs import protect
from ..files.overrides import key_parts
from ..files.problem_file import ProblemBase
from ..files.references import Reading
from ..files.wording import numbers_text
from ..files.writing import write
from ..job import Job, Progress
from ..methods import load_method
from ..proof.box import Box
from ..proof.rounding import Array
from ..runtime import Status
from ..runtime.document import Json, PathLike
from ..simulation.closed_loop import run_loop
from ..simulation.runs import Run, Simulation, csv_pieces
from ..simulation.scenario import Scenario, SimulationOptions, labelled
from .loading import GainSource, opened, problem_of

MAX_RECORDED = 100_000_000  # numbers, in all runs together
_ROUNDING = 1e-12  # of the signals' size: no bound covers the simulation's own rounding


def simulate(
    gains: GainSource,
    *,
    corners: bool = False,
    samples: int = 0,
    seed: int = 0,
    worst_case: bool = False,
    compare: bool = False,
    duration: float | None = None,
    overrides: Mapping[str, Json] | None = None,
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
        result = run_all(
            file, changed, SimulationOptions(duration, seed, worst_case, compare), plants, Job(progress=progress)
        )
        if not _within_the_proof(problem, changed):
            result.runs[:] = [replace(run, passed="") for run in result.runs]
            reading.warn("The plant or its signals were changed, so the file's bound may not apply.")
        result.warnings[:0] = [text for text in reading.warnings if text not in file.warnings]
    if csv is not None:
        write(csv, csv_pieces(result.runs))
    if plot is not None:
        plots.save(plots.responses(result), plot)
    return result


def _changed(file: GainFile, overrides: Mapping[str, Json], reading: Reading) -> ProblemBase:
    for key in overrides:
        if key_parts(key)[0] in ("method", "sample_time", "design", "gains", "runtime", "observer"):
            raise InputError("belongs to the controller, which a simulation cannot change; design again", key=key)
    return problem_of(file.problem, overrides, reading)


def _within_the_proof(proved: ProblemBase, changed: ProblemBase) -> bool:
    """Whether a problem differs from the proved one only in its simulation, and in parameters within their ranges."""
    free = {"simulation", "parameters"}
    if changed.model_dump(exclude=free) != proved.model_dump(exclude=free):
        return False
    box = changed.box
    return all(proved.box.contains(box.values(corner)) for corner in (box.low, box.high))


def _plants(box: Box, corners: bool, samples: int, seed: int) -> Iterator[tuple[str, Array]]:
    yield "nominal", box.nominal
    if corners and box.ranges:
        yield from ((f"corner {i}", point) for i, point in enumerate(box.corners(), start=1))
    yield from ((f"sample {i}", point) for i, point in enumerate(box.samples(samples, seed), start=1))


def planned_scenarios(file: GainFile, problem: ProblemBase, options: SimulationOptions) -> list[Scenario]:
    module = load_method(file.method).simulator()
    for option in ("worst_case", "compare"):
        if getattr(options, option) and option not in module.OPTIONS:
            raise InputError(f"{file.method} has no such simulation", key=f"--{option.replace('_', '-')}")
    with np.errstate(all="ignore"):
        return list(module.scenarios(problem, file, options))


def run_all(
    file: GainFile, problem: ProblemBase, options: SimulationOptions, plants: list[tuple[str, Array]], job: Job
) -> Simulation:
    own = control_law(file)
    box, scenarios = problem.box, planned_scenarios(file, problem, options)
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
            r, y, u, codes, exceeded = run_loop(scenario.law or own, plant)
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
        file.method,
        runs,
        list(dict.fromkeys(warnings)),
        scenarios[0].error_unit,
        scenarios[0].input_unit,
        problem.labels,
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
            reached, proved = (f"{numbers_text(np.array(x) * factor)} {unit}".strip() for x in (peak, bound))
            why = (
                scenario.why_passed
                or "the run meets the bound's assumptions, so check the file with `robustctl verify`"
            )
            return f"the {name} reaches {reached}, above the proved {proved}: {why}"
    return ""
