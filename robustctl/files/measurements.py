"""Measurements from a table: a log over time, or a frequency response."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..errors import InputError, located
from .labels import Label, Labels
from .references import LOG, Reference, file_reference
from .series import Choices, Wanted, named_column, series_of, signal_columns
from .tables import Column, Table, names_time, read_table
from .units import split_heading, unit_of

Array = np.ndarray

_FREQUENCY_UNITS = {
    "hz": 2 * np.pi,
    "khz": 2e3 * np.pi,
    "rad": 1.0,
    "rads": 1.0,
    "f": 2 * np.pi,
    "w": 1.0,
    "omega": 1.0,
    "ω": 1.0,
}
# The words that say what a column of a frequency response holds. An earlier kind wins.
_KINDS = {
    "error": "std stdev sd se sigma σ err error stderr uncertainty",
    "other": "coherence coh",
    "phase": "phase ph arg deg degree degrees",
    "imaginary": "im imag imaginary",
    "real": "re real",
    "decibels": "db",
    "magnitude": "mag magnitude gain abs amplitude amp ratio modulus",
}
_SET_POINT = re.compile(r"set ?_?point|^(sp|r|ref|reference|target)[ _]?\d*$", re.IGNORECASE)
_INPUT, _OUTPUT = (
    re.compile(rf"({words})[ _]?\d*", re.IGNORECASE) for words in ("u|in|input|mv|op|command|cmd", "y|out|output|pv")
)
_SURELY_DEGREES = 30  # a phase this large would be five turns in radians
_HEADINGS = 'name all columns, as in --headings "f (Hz),gain (dB),phase (deg)"'


@dataclass(frozen=True)
class Log:
    """Each input is held from its row to the next."""

    name: str
    t: Array
    u: Array  # [row, input]
    y: Array  # [row, output]


@dataclass(frozen=True)
class Response:
    name: str
    speeds: Array  # rad/s
    G: Array  # [frequency, output, input]
    errors: Array  # standard errors of G; zero where none is given


class Layout(NamedTuple):
    """What the plant needs of a table, and what the user says of it."""

    inputs: int
    outputs: int
    labels: Labels
    choices: Choices = Choices()
    headings: Sequence[str] | None = None


def read_measurement(source: str | Path, layout: Layout, warnings: list[str]) -> Log | Response:
    name, sheet = file_reference(str(source)) or Reference(str(source))
    table = read_table(path := Path(name), sheet)
    warnings += [f"{path.name} {table.doubt}."] * bool(table.doubt)
    with located(file=path):
        if layout.headings:
            table = _headed(table, layout.headings)
        timed = layout.choices.time is not None or any(names_time(c.name) or c.timestamps for c in table.columns)
        frequency = None if timed else next((c for c in table.columns if _is_frequency(c)), None)
        try:
            found, taken = (
                _response(str(source), table, frequency, layout, warnings)
                if frequency
                else _log(str(source), table, layout)
            )
        except InputError as error:  # the table reader words its advice for a problem file
            error.message = re.sub(
                r"\b(time_unit|time|interval|units) = ", lambda key: f"--{key[1].replace('_', '-')} ", error.message
            )
            error.key = error.key and f"--{error.key}"
            raise
    LOG.info("%s: took %s.", path.name, "; ".join(taken))
    return found


def _headed(table: Table, headings: Sequence[str]) -> Table:
    if len(headings) != len(table.columns):
        raise InputError(f"names {len(headings)} columns, and the table has {len(table.columns)}", key="--headings")
    named = ((column, heading, *split_heading(heading)) for column, heading in zip(table.columns, headings))
    return replace(
        table, columns=[replace(c, heading=heading, name=name, unit=unit) for c, heading, name, unit in named], notes=[]
    )


def _words(column: Column) -> set[str]:
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", f"{column.heading} {column.unit}")
    return set(re.findall(r"[^\W_\d]+", text.lower()))


def _by_label(columns: Sequence[Column], label: Label) -> list[Column]:
    return [c for c in columns if label.name.casefold() in (c.name.casefold(), c.heading.casefold())]


# Logs


def _log(name: str, table: Table, layout: Layout) -> tuple[Log, list[str]]:
    inputs, outputs, labels, choices, _ = layout
    role = " and then ".join(
        f"the {noun}{'s' * (count > 1)}" for noun, count in (("input", inputs), ("output", outputs))
    )
    columns = signal_columns(table, choices)
    if choices.columns is None:
        columns = _inputs_then_outputs(columns, layout)
    if len(columns) != inputs + outputs:
        found = ", ".join(map(str, columns)) or "nothing"
        raise InputError(
            f"has {found} beside the time, and needs {inputs + outputs} columns; name {role} with --columns"
        )
    series = series_of(
        table, replace(choices, columns=[column.number for column in columns]), Wanted(role, warns_of_units=False)
    )
    t, *signals = map(np.array, series.columns)
    for place, label in enumerate([*(labels.inputs or [Label("")] * inputs), *labels.outputs]):
        own, wanted = unit_of(columns[place].unit), unit_of(label.unit)
        if not choices.units and own and wanted and own.kind == wanted.kind and own.size != wanted.size:
            signals[place] *= own.size / wanted.size
            series.taken.append(f"converted {columns[place]} to the plant's {label.unit}")
    return Log(name, t - t[0], np.column_stack(signals[:inputs]), np.column_stack(signals[inputs:])), series.taken


def _inputs_then_outputs(columns: list[Column], layout: Layout) -> list[Column]:
    """By the plant's labels or the usual letters where those say which is which, and else as they come."""
    labelled = [_by_label(columns, label) for label in (*layout.labels.inputs, *layout.labels.outputs)]
    if len(labelled) == layout.inputs + layout.outputs and all(len(found) == 1 for found in labelled):
        return [found for (found,) in labelled]
    columns = [c for c in columns if not _SET_POINT.search(c.name)]
    inputs, outputs = ([c for c in columns if pattern.fullmatch(c.name)] for pattern in (_INPUT, _OUTPUT))
    if (len(inputs), len(outputs)) == layout[:2]:
        return inputs + outputs
    return sorted(columns, key=lambda c: any(c is other for other in outputs) - any(c is other for other in inputs))


# Frequency responses


def _is_frequency(column: Column) -> bool:
    words = _words(column)
    return (
        bool(words & {"freq", "frequency", "frequenz", "hz", "khz", "omega", "ω"})
        or column.name in ("f", "w")
        or "rad/s" in column.heading
    )


@dataclass
class _Channel:
    parts: dict[str, Column] = field(default_factory=dict)

    def __str__(self) -> str:
        names = {
            "error": "its standard error",
            "decibels": "the gain in dB",
            "real": "the real part",
            "imaginary": "the imaginary part",
        }
        return ", ".join(f"{column} as {names.get(kind, f'the {kind}')}" for kind, column in self.parts.items())

    def values(self) -> tuple[Array, Array]:
        parts = {kind: np.array(column.values) for kind, column in self.parts.items()}
        error, kinds = abs(parts.pop("error", np.zeros(1))), parts.keys()
        if kinds == {"real", "imaginary"}:
            return parts["real"] + 1j * parts["imaginary"], error + 0 * parts["real"]
        if kinds not in ({"magnitude", "phase"}, {"decibels", "phase"}):
            raise InputError(f"has {self}, which is no whole response; {_HEADINGS}")
        size = parts["magnitude"] if "magnitude" in parts else 10 ** (parts["decibels"] / 20)
        if (size <= 0).any():
            raise InputError(f"has a magnitude that is not positive; if it is in dB, {_HEADINGS}")
        if "error" in self.parts and ("decibels" in parts or "db" in _words(self.parts["error"])):
            error = error * size * np.log(10) / 20
        return size * np.exp(1j * _radians(self.parts["phase"])), error + 0 * size


def _radians(column: Column) -> Array:
    words, values = _words(column), np.array(column.values)
    if words & {"deg", "degree", "degrees"} or "°" in column.heading + column.unit:
        return np.radians(values)
    if words & {"rad", "radian", "radians"}:
        return values
    if abs(values).max() < _SURELY_DEGREES:
        raise InputError(f"{column} could be in degrees or in radians; {_HEADINGS}")
    return np.radians(values)


def _response(
    name: str, table: Table, frequency: Column, layout: Layout, warnings: list[str]
) -> tuple[Response, list[str]]:
    words, count = _words(frequency), layout.inputs * layout.outputs
    if not (unit := next((unit for unit in _FREQUENCY_UNITS if unit in words), None)):
        raise InputError(f"{frequency} could be in Hz or in rad/s; {_HEADINGS}")
    chosen = [named_column(table, each, "columns") for each in layout.choices.columns or []]
    channels: list[_Channel] = []
    for column in chosen or [c for c in table.columns if c is not frequency]:
        words = _words(column)
        kind = next((kind for kind, known in _KINDS.items() if words & set(known.split())), "other")
        if kind == "other" or (kind == "error" and (not channels or "error" in channels[-1].parts or "phase" in words)):
            continue
        if not channels or (kind != "error" and len(channels[-1].parts.keys() - {"error"}) == 2):
            channels.append(_Channel())
        channels[-1].parts[kind] = column
    if len(channels) < count:
        raise InputError(f"has {len(channels)} responses, and the plant has {count}; {_HEADINGS}")
    if len(channels) > count:
        used = f"the first {count} are" if count > 1 else "the first is"
        warnings.append(f"{name} has {len(channels)} responses, and {used} used; --columns chooses others.")
    G, errors = (
        np.column_stack(part).reshape(-1, layout.outputs, layout.inputs)
        for part in zip(*(each.values() for each in channels[:count]))
    )
    spelt = {"khz": "kHz"}.get(unit, "rad/s" if _FREQUENCY_UNITS[unit] == 1 else "Hz")
    taken = [f"{frequency} as the frequency, in {spelt}", *map(str, channels[:count])]
    return ordered(name, np.array(frequency.values) * _FREQUENCY_UNITS[unit], G, errors), taken


def ordered(name: str, speeds: Array, G: Array, errors: Array) -> Response:
    """By rising frequency, and without the rows that say nothing."""
    order = np.argsort(speeds, kind="stable")
    order = order[((speeds > 0) & (np.isfinite(G) & (G != 0)).all(axis=(1, 2)))[order]]
    return Response(name, speeds[order], G[order], errors[order])
