"""Narrows a problem's ranges from measurements."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from os import PathLike as OsPath
from pathlib import Path

import numpy as np
from pydantic import ConfigDict

from ..errors import CheckError, InputError, RobustctlError, SpecificationError, located
from ..files.measurements import Layout, Log, Response, ordered, read_measurement
from ..files.outputs import is_file, protect
from ..files.problem_file import validate
from ..files.references import Reading
from ..files.rewriting import with_ranges
from ..files.series import Choices
from ..files.toml_text import read_toml
from ..files.values import Positive, Section
from ..files.writing import write
from ..fitting.coverage import uncovered
from ..fitting.estimation import Estimate, estimate
from ..fitting.residuals import Comparison, LogResiduals, Residuals, ResponseResiduals
from ..fitting.unmodelled import covering_weight
from ..job import Job, Progress
from ..plants.description import Plant
from ..plants.parameters import Parameters
from ..proof.box import Box
from ..runtime.document import Json, PathLike
from ..runtime.expression import evaluate, parse
from .loading import ProblemSource, path_of, raw_problem, with_warnings

_FEWEST_ROWS = 5  # for each unknown, and as many again twice over


@dataclass(frozen=True)
class MeasurementFit:
    """The fit to one measurement. `rms` and `quality` have an entry for each output, or each entry of a response."""

    name: str
    estimates: dict[str, float]
    intervals: dict[str, list[float]]  # empty for a check
    rms: list[float]  # in the output's units for a log, and relative for a frequency response
    quality: list[float]  # one less the RMS over the output's own; 1 is perfect


@dataclass(frozen=True)
class Fit:
    """What `fit` found. `parameters` holds the new `nominal` and `range` of each unknown, and `text` the new
    problem."""

    measurements: list[MeasurementFit]
    parameters: dict[str, Json] = field(default_factory=dict)
    unmodelled: str | None = None
    warnings: list[str] = field(default_factory=list)
    text: str = field(default="", repr=False)


class _Model(Section):
    """The part of a problem that is fitted. The rest may be unfinished, or unable to bear such wide ranges."""

    model_config = ConfigDict(extra="ignore")

    sample_time: Positive
    parameters: Parameters = {}
    plant: Plant


def fit(
    problem: ProblemSource,
    data: Json,
    output: PathLike | None = None,
    *,
    check: bool = False,
    plot: PathLike | None = None,
    columns: Sequence[str | int] | None = None,
    headings: Sequence[str] | None = None,
    time: str | int | None = None,
    time_unit: str | None = None,
    interval: float | None = None,
    units: Sequence[str] | None = None,
    seed: int = 0,
    force: bool = False,
    progress: Progress | None = None,
) -> Fit:
    """Fit the parameters that have ranges to measurements, and write the problem again with ranges that cover them all.

    `data` is a table's path or a python-control FRD, or a list of those: one for each unit or operating condition.
    `columns` names the inputs and then the outputs, and `headings` replaces a table's own. If the data leave the ranges
    in doubt, `SpecificationError` says why and only the `plot` is written. With `check` nothing is narrowed, and
    `CheckError` says that no plant in the ranges explains a measurement. An `output` that is any other problem than an
    earlier fit of this one is replaced only with `force`.
    """
    sources = list(data) if isinstance(data, list | tuple) else [data]
    if not sources or seed < 0 or (check and output is not None) or not (interval is None or 0 < interval < math.inf):
        raise InputError("needs some data, a seed of at least 0, a positive interval, and no output with --check")
    if plot is not None:
        from . import plots

        plots.format_of(plot)
    with located(file=path_of(problem)), np.errstate(all="ignore"):
        raw, reading = raw_problem(problem)
        with with_warnings(reading):
            table, model, box = _model(raw, reading, check=check)
            _protect(raw, table, output, plot, [*reading.files, *sources], force=force)
            layout = Layout(
                *model.plant.model.sizes[1:],
                model.plant.labels,
                Choices(time, time_unit, interval, columns, units),
                headings,
            )
            fits = [
                _residuals(model, box, _measurement(source, place, layout, reading))
                for place, source in enumerate(sources)
            ]
            job = Job(progress=progress)
            if check:
                return _checked(model, box, fits, seed, plot, reading, job)
            found = [estimate(residuals, box, seed, job) for residuals in fits]
            _draw(plot, model, fits, [each.comparison for each in found])
            for residuals, each in zip(fits, found):
                if each.doubt:
                    message = f"{each.doubt}. The best fit has {box.describe(each.best)}, and no ranges are written"
                    raise SpecificationError(message, file=residuals.name)
            result = _narrowed(problem, table, model, box, fits, found, reading)
    if output is not None:
        if len(reading.files) > 1 and Path(output).resolve().parent != reading.folder.resolve():
            result.warnings.append(f"The problem refers to files beside it; copy them beside {output} too.")
        write(output, result.text)
    return result


def _model(raw: Mapping[str, Json], reading: Reading, *, check: bool) -> tuple[str, _Model, Box]:
    table = "current_loop" if "current_loop" in raw else "plant"
    if table not in raw or "bandwidth_hz" in (raw[table] if isinstance(raw[table], Mapping) else ()):
        raise InputError('should be a model in [parameters] for `fit` to fit, such as tf = "K/(T*s + 1)"', key=table)
    model = validate(_Model, {**raw, "plant": raw[table]}, reading)
    plant = model.plant.resolved(model.parameters, table)
    box = plant.box(model.parameters)
    box = Box(box.nominal_values, {name: ends for name, ends in box.ranges.items() if name in plant.model.names})
    if not check and (plant.model.hull or not box.ranges):
        raise InputError(
            "has no unknown to fit; write the plant in parameters with wide ranges, as in K = { range = [0.1, 10] }",
            key="parameters",
        )
    return table, model.replaced(plant=plant), box


def _protect(
    raw: Mapping[str, Json],
    table: str,
    output: PathLike | None,
    plot: PathLike | None,
    inputs: list[Json],
    *,
    force: bool,
) -> None:
    def unfitted(problem: Mapping[str, Json]) -> Json:
        plant = problem.get(table)
        return {
            **problem,
            "parameters": None,
            table: {**plant, "unmodelled": None} if isinstance(plant, Mapping) else plant,
        }

    try:
        replaceable = output is not None and is_file(output) and (force or unfitted(read_toml(output)) == unfitted(raw))
    except RobustctlError:
        replaceable = False
    try:
        protect([output, plot], inputs, problems=not replaceable)
    except InputError as error:
        error.message += ", or pass --force" * (error.file == str(output) and "a problem file" in error.message)
        raise


def _measurement(source: Json, place: int, layout: Layout, reading: Reading) -> Log | Response:
    if isinstance(source, str | OsPath):
        return read_measurement(source if isinstance(source, str) else Path(source), layout, reading.warnings)
    if not hasattr(source, "omega"):
        raise InputError(f"is a {type(source).__name__}; give a table's path, or a python-control FRD", key="data")
    G = np.moveaxis(source.frdata if hasattr(source, "frdata") else source.fresp, -1, 0)
    if G.shape[1:] != (layout.outputs, layout.inputs):
        raise InputError(f"should have the plant's {layout.inputs} inputs and {layout.outputs} outputs", key="data")
    return ordered(f"response {place + 1}", np.asarray(source.omega, dtype=float), G, np.zeros(G.shape))


def _residuals(model: _Model, box: Box, measurement: Log | Response) -> Residuals:
    plant, rows = model.plant.model, len(measurement.t if isinstance(measurement, Log) else measurement.speeds)
    needed = (
        _FEWEST_ROWS * (len(box.ranges) + 2) + plant.sizes.states
        if isinstance(measurement, Log)
        else 2 * len(box.ranges) + 4
    )
    if rows < needed:
        raise InputError(
            f"has {rows} usable rows, and this model needs at least {needed}; measure more", file=measurement.name
        )
    if isinstance(measurement, Log):
        return LogResiduals(plant, measurement, model.sample_time)
    return ResponseResiduals(plant, measurement, model.sample_time)


def _draw(plot: PathLike | None, model: _Model, fits: list[Residuals], comparisons: list[Comparison]) -> None:
    if plot is not None:
        from . import fit_plots, plots

        plots.save(fit_plots.comparisons([each.name for each in fits], comparisons, model.plant.labels), plot)


def _summary(
    name: str, box: Box, best: np.ndarray, comparison: Comparison, intervals: dict[str, list[float]]
) -> MeasurementFit:
    return MeasurementFit(name, box.named(best), intervals, comparison.rms.tolist(), comparison.quality.tolist())


def _checked(
    model: _Model, box: Box, fits: list[Residuals], seed: int, plot: PathLike | None, reading: Reading, job: Job
) -> Fit:
    found = [uncovered(residuals, box, model.plant.weight, seed, job) for residuals in fits]
    _draw(plot, model, fits, [comparison for _, comparison, _ in found])
    for residuals, (_, _, why) in zip(fits, found):
        if why:
            message = (
                f"no plant in the ranges explains it: {why}. Fit again from wide ranges, with this measurement too"
            )
            raise CheckError(message, file=residuals.name)
        if poverty := residuals.poverty():
            reading.warn(f"{residuals.name} shows little, as {poverty}.")
    return Fit(
        [_summary(each.name, box, best, comparison, {}) for each, (best, comparison, _) in zip(fits, found)],
        warnings=reading.warnings,
    )


def _narrowed(
    problem: ProblemSource,
    table: str,
    model: _Model,
    box: Box,
    fits: list[Residuals],
    found: list[Estimate],
    reading: Reading,
) -> Fit:
    parameters, summaries = {}, []
    for place, name in enumerate(box.names):
        low, high = min(each.low[place] for each in found), max(each.high[place] for each in found)
        digits = 1 - math.floor(math.log10((high - low) / 2))  # two figures of the uncertainty
        ends = (
            round(float(way(end * 10.0**digits) / 10.0**digits), digits)
            for way, end in ((np.floor, low), (np.ceil, high))
        )
        nominal = round(float(np.mean([each.best[place] for each in found])), digits)
        nominal, *limited = np.clip([nominal, *ends], *box.ranges[name]).tolist()
        parameters[name] = {"nominal": nominal, "range": limited}
    for residuals, each in zip(fits, found):
        intervals = dict(zip(box.names, np.column_stack([each.low, each.high]).tolist()))
        summaries.append(_summary(residuals.name, box, each.best, each.comparison, intervals))
        for note in each.notes:
            reading.warn(note)
    weight = None
    responses = [
        (each, box.values(best.best)) for each, best in zip(fits, found) if isinstance(each, ResponseResiduals)
    ]
    if responses and "s" not in model.parameters:
        speeds = np.concatenate([each.response.speeds for each, _ in responses])
        weight = covering_weight(speeds, np.concatenate([each.relative_errors(values) for each, values in responses]))
        if (above := speeds[abs(evaluate(parse(weight).tree, {"s": 1j * speeds})) + 0 * speeds > 1]).size:
            limit = f"{table}.unmodelled passes 1 at {above.min() / (2 * np.pi):.3g} Hz"
            reading.warn(f"{limit}, so no loop can be faster than that. A fuller model would lower it.")
    source = problem if isinstance(problem, Mapping) else Path(problem)
    return Fit(summaries, parameters, weight, reading.warnings, with_ranges(source, parameters, table, weight))
