"""The verdict on a design, with which the terminal and the report begin."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ..files.gain_file import Figure, GainFile
from ..files.labels import Label
from ..files.problem_file import ProblemBase
from ..files.wording import figure_text, numbers_text
from ..methods import load_method
from ..proof.claims import Requirement

# Short titles. Any other figure goes by its meaning.
_TITLES = {
    "error_bound": "peak error",
    "error_bound_between_samples": "the same between samples",
    "input_bound": "peak input",
    "command_bound": "peak command",
    "current_bound": "peak current",
    "peak_current": "peak phase current",
    "rms_current": "RMS phase current",
    "complementary_bound": "peak complementary sensitivity",
    "noise_gain_bound": "peak gain from noise to input",
    "overshoot": "overshoot, as a part of the step",
    "settling_time": "settling time, to 2 %",
    "static_error": "error at rest, under the load",
    "effort_bound": "peak effort",
    "sensitivity_bound": "peak sensitivity",
    "peak_sensitivity": "peak sensitivity",
    "gain_margin_up": "gain may rise by a factor of",
    "gain_margin_down": "gain may fall to a factor of",
    "phase_margin": "phase margin",
    "delay_margin": "delay margin",
    "range_margin": "ranges may widen by a factor of",
    "unmodelled_gain": "unmodelled dynamics' loop gain",
    "time_constant_bound": "slowest time constant",
    "sampled_radius": "largest pole",
    "decay_rate": "decay per sample",
    "peak_error": "peak error",
    "error_attained": "in the worst run found",
    "tracking_error": "RMS tracking error, nominal plant",
    "tracking_error_corners": "the same at the worst corner",
}
_SMALL_SHARE = 0.005


@dataclass(frozen=True)
class Verdict:
    headline: str
    table: list[list[str]]  # a header, and a row for each channel of each figure
    notes: list[str]


def verdict(file: GainFile, problem: ProblemBase) -> Verdict:
    method = load_method(file.method)
    stated = [each for each in method.checker().requirements(problem, file) if each.limit is not None]
    by_figure = {
        next((name for name in each.figures if name in file.figures), each.figures[0]): each for each in stated
    }
    names = [name for name in (*method.headline, *by_figure) if name in file.figures or name in by_figure]
    rows = [row for name in dict.fromkeys(names) for row in _rows(name, file, problem, by_figure.get(name))]
    missed = [each for name, each in by_figure.items() if not _met(file.figures.get(name), each).all()]

    if keys := [each.key for each in missed if each.binding]:  # a file is written only if they have grace
        headline = f"Stable for every plant in the ranges, but {' and '.join(keys)} is missed."
    elif missed:
        headline = "Stable for every plant in the ranges, but the guarantee holds only while no input saturates."
    else:
        headline = "Every requirement is met." if stated else "Stable for every plant in the ranges."
        headline += " The loop provably never saturates." * ("input_bound" in by_figure)
    table = [["", "value", "basis", "limit", "", "figure"], *rows]
    used = [any(column[1:]) for column in zip(*table)]
    return Verdict(
        headline, [[cell for cell, keep in zip(row, used) if keep] for row in table], list(_notes(file, problem, names))
    )


def _met(figure: Figure | None, requirement: Requirement) -> np.ndarray:
    return np.atleast_1d(np.array(np.inf if figure is None else figure.value) <= np.array(requirement.limit))


def _channels(name: str, problem: ProblemBase, count: int) -> list[Label]:
    """Labels for a figure that has a value for each output or input."""
    side = "output" if name.startswith("error") else "input"
    labels = problem.labels.outputs if side == "output" else problem.labels.inputs
    labels = labels or [Label(f"{side} {channel + 1}" * (count > 1)) for channel in range(count)]
    return [Label(label.name) if name == "effort_bound" else label for label in labels]


def _rows(name: str, file: GainFile, problem: ProblemBase, requirement: Requirement | None) -> Iterator[list[str]]:
    figure, limit = file.figures.get(name), requirement.limit if requirement else None
    shown = figure.value if figure else limit
    labels = _channels(name, problem, len(shown)) if isinstance(shown, list) else [Label("")]
    title = _TITLES.get(name) or (figure.meaning if figure else name)
    for channel, label in enumerate(labels):
        unit, cells = (figure.unit if figure else "") or label.unit, ["unlimited", "", "", ""]
        if figure:
            value = figure.value[channel] if isinstance(figure.value, list) else figure.value
            cells[:2] = figure_text(replace(figure, value=value, unit=unit), 4), figure.basis
        if requirement:
            own = limit[channel] if isinstance(limit, list) else limit
            cells[2:] = (
                figure_text(Figure(own, "checked", unit=unit), 4),
                "met" if _met(figure, requirement)[channel] else "not met",
            )
        yield [", ".join(filter(None, (title, label.name))), *cells, name]


def _notes(file: GainFile, problem: ProblemBase, names: list[str]) -> Iterator[str]:
    prefix = "error_from_"
    shares = {
        name.removeprefix(prefix): figure.value for name, figure in file.figures.items() if name.startswith(prefix)
    }
    if shares:
        table = np.column_stack([np.atleast_1d(value) for value in shares.values()])
        for label, row in zip(_channels("error", problem, len(table)), table):
            parts = sorted(zip(row / (row.sum() or 1.0), shares), reverse=True)
            texts = [
                f"{source.replace('_', ' ')} {100 * share:.0f} %" for share, source in parts if share >= _SMALL_SHARE
            ]
            if texts:
                yield f"The error{f' in {label.name}' * bool(label.name)} comes from: {', '.join(texts)}."
    if form := file.figures.get("form"):
        yield f"The law has the {form.value} form, {form.meaning}."
    if ed := file.figures.get("ed"):
        yield f"ED is {ed.value}, {ed.meaning}."
    if "active_limits" in file.figures:
        keys = numbers_text(file.figures["active_limits"].value)
        yield f"What limits the design: {'only the plant, its delays and sample_time' if keys == 'none' else keys}."
    for name in [name for name in names if name in file.figures and file.figures[name].assumes][:1]:
        yield f"{name} assumes: {file.figures[name].assumes}."
