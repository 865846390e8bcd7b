"""Signals over time from a table: which column is the time, which are the signals, and in what units."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from itertools import pairwise

from ..errors import InputError, suggestion
from .tables import Column, Table, names_time
from .units import Unit, is_symbol, si_symbol, unit_named, unit_of

# An empty heading counts too, if the other columns have headings.
_INDEX_NAME = re.compile(
    r"|#|[nki]|no\.?|nr\.?|id|idx|index|row|record|count|sequence|unnamed: ?0|(sample|scan|point|frame)s?[ _]?\w*\.?",
    re.IGNORECASE,
)
_INTERVAL_NAME = re.compile(r"(x ?)?increment|sampl(e|ing) (interval|period)|delta_x", re.IGNORECASE)
_CHANNEL_NAME = re.compile(r"(ch|channel)[ _]?\w|voltage(_\d)?", re.IGNORECASE)
_UNIT_IN_A_NOTE = re.compile(r"(?:\bunits?\w*\W+|\bin\s+|[(\[]|_)([^\W\d_]+)", re.IGNORECASE)
_CLOCK_JITTER = 0.01  # of the whole record: clocks that agree this well, offset and rate aside, tell the same time
_LATEST_EPOCH = 1e11  # seconds since 1970 stay below this for three thousand years; milliseconds passed it in 1973


@dataclass(frozen=True)
class Choices:
    """What the user said of a table. A column is named by its heading, or by its number from 1."""

    time: str | int | None = None
    time_unit: str | None = None
    interval: float | None = None  # seconds between rows, for a table with no time column
    columns: Sequence[str | int] | None = None
    units: Sequence[str] | None = None


@dataclass(frozen=True)
class Wanted:
    """What a key of the problem file needs the signals for."""

    role: str  # as in "'x' as the position"
    kind: str | None = None  # a kind of unit, whose SI unit they are converted to; None takes them as they are
    warns_of_units: bool = True  # says so if it takes a signal in its heading's unit


@dataclass
class Series:
    names: list[str] = field(default_factory=list)
    columns: list[list[float]] = field(default_factory=list)  # the time in seconds, then the signals
    taken: list[str] = field(default_factory=list)  # what was taken as what
    doubts: list[str] = field(default_factory=list)


def series_of(table: Table, choices: Choices, wanted: Wanted) -> Series:
    series = Series()
    index = _index_column(table)
    time = _add_time(series, table, choices, index)
    signals = _signals(table, choices, index, time, series.columns[0])
    if not signals:
        raise InputError(f"has no column of values beside {time or index}; it needs the time and {wanted.role}")
    if choices.units is not None and len(choices.units) not in (1, len(signals)):
        raise InputError(f"should be one unit, or one for each of {_listed(signals)}", key="units")
    described = []
    for place, column in enumerate(signals):
        given = choices.units[place % len(choices.units)] if choices.units else None
        text, factor = _signal_unit(series, table, column, given, wanted)
        series.columns.append(_scaled(column.values, factor))
        converted = (column.name or "value") + (f" ({si_symbol(wanted.kind)})" if wanted.kind else "")
        series.names.append(column.heading if factor == 1 and not wanted.kind else converted)
        described.append(f"{column}{text}")
    series.taken.append(f"{' and '.join(described)} as {wanted.role}")
    if left_out := [c for c in table.columns if c is not time and not any(c is signal for signal in signals)]:
        series.taken.append(f"left out {_listed(left_out)}")
    return series


def signal_columns(table: Table, choices: Choices) -> list[Column]:
    """Those that `series_of` would take."""
    series, index = Series(), _index_column(table)
    time = _add_time(series, table, choices, index)
    return _signals(table, choices, index, time, series.columns[0])


def _signals(
    table: Table, choices: Choices, index: Column | None, time: Column | None, seconds: list[float]
) -> list[Column]:
    if choices.columns is not None:
        return [named_column(table, name, "columns") for name in choices.columns]
    return [c for c in table.columns if c is not time and c is not index and not _is_another_clock(c, seconds)]


def _listed(columns: Sequence[Column]) -> str:
    return ", ".join(map(str, columns[:8])) + ", …" * (len(columns) > 8)


def named_column(table: Table, name: str | int, key: str) -> Column:
    def matches(column: Column) -> bool:
        return name in (column.number, column.heading, column.name)

    found = [column for column in table.columns if matches(column)]
    if len(found) > 1:
        numbers = " and ".join(str(column.number) for column in found)
        raise InputError(f"'{name}' heads columns {numbers}; give the number of the one that is meant", key=key)
    if not found:
        headings = [column.heading or str(column.number) for column in table.columns]
        raise InputError(f"no column of values is called {name!r}; {suggestion(str(name), headings)}", key=key)
    return found[0]


def _scaled(values: list[float], size: float) -> list[float]:
    """Dividing by 1000 gives the double nearest to the decimal, where multiplying by 0.001 may not."""
    per_unit = round(1 / size)
    return [x / per_unit for x in values] if per_unit and 1 / per_unit == size else [x * size for x in values]


# The time


def _counts_rows(column: Column) -> bool:
    return not column.timestamps and all(b - a == 1 for a, b in pairwise(column.values)) and column.values[0] % 1 == 0


def _increases(column: Column) -> bool:
    return all(a < b for a, b in pairwise(column.values))


def _index_column(table: Table) -> Column | None:
    """The first column, if it only numbers the rows."""
    first = table.columns[0]
    whole = not first.timestamps and all(value.is_integer() for value in first.values)
    if whole and (first.unit.lower() in ("sequence", "samples") or _INDEX_NAME.fullmatch(first.heading)):
        unnamed_beside_names = any(column.heading for column in table.columns)
        return first if first.heading or unnamed_beside_names else None
    return None


def _says_time(column: Column) -> bool:
    unit = unit_of(column.unit)
    # s, h and min may only be the end of a name, as in x_min, so they are looked at below.
    if unit and unit.kind == "time" and column.unit.lower() not in ("s", "h", "min"):
        return True
    if column.name == "T" and column.unit and not (unit and unit.kind == "time"):  # a temperature or a torque
        return False
    stated_as_a_unit = unit is not None and unit.kind == "time" and not column.heading.endswith(f"_{column.unit}")
    return column.timestamps or names_time(column.name) or stated_as_a_unit


def _is_another_clock(column: Column, seconds: list[float]) -> bool:
    """Whether a column is another account of the time, such as a timestamp beside the elapsed seconds."""
    if column.timestamps or not _says_time(column):
        return column.timestamps
    span = column.values[-1] - column.values[0]
    rate = span / (seconds[-1] - seconds[0])
    misses = (x - column.values[0] - rate * (t - seconds[0]) for x, t in zip(column.values, seconds))
    return span > 0 and all(abs(miss) < _CLOCK_JITTER * span for miss in misses)


def _time_column(table: Table, index: Column | None) -> Column | None:
    """The column that says that it is the time, or else the first one where nothing speaks against that."""
    if named := [column for column in table.columns if column is not index and _says_time(column)]:
        rising = [column for column in named if _increases(column)] or named[:1]
        # Elapsed time is best; then seconds since an epoch, then timestamps, and last a T, which may be no time.
        best = min(rising, key=lambda column: (column.name == "T", column.timestamps, column.values[0] > 1e6))
        for other in rising:
            if other is not best and other.name != "T" and not _is_another_clock(other, best.values):
                raise InputError(f'{best} and {other} could both be the time; name one, as in time = "{best.heading}"')
        return best
    rest = [column for column in table.columns if column is not index]
    if len(rest) < 2:
        return None
    first, second = rest[:2]
    if len(table.lines) > 2 and _counts_rows(first) and (first.heading or (len(rest) > 2 and _increases(second))):
        raise InputError(
            f"{first} could be the time in seconds, or could only number the rows; name the time column, as in "
            f"time = {first.number}, or give the seconds between rows as interval = 0.001"
        )
    if index and not _increases(first):
        return None
    return first


def _add_time(series: Series, table: Table, choices: Choices, index: Column | None) -> Column | None:
    if len(table.lines) < 2:
        raise InputError("needs at least two rows, each with a time and one or more values")
    if choices.interval is not None and (choices.time is not None or choices.time_unit):
        raise InputError(
            "is for a table with no time column; leave it out, or leave out time and time_unit", key="interval"
        )
    time = None
    if choices.time is not None:
        time = named_column(table, choices.time, "time")
    elif choices.interval is None:
        time = _time_column(table, index)
    if time is None:
        interval = choices.interval or _stated_interval(table)
        # Sample numbers may skip.
        samples = [n - index.values[0] for n in index.values] if index else list(map(float, range(len(table.lines))))
        seconds, taken = _scaled(samples, interval), f"{interval:g} s from one sample to the next"
    else:
        text, size = _time_unit(table, time, choices.time_unit)
        values = time.values
        if abs(values[0]) > 1e6:  # a count since some epoch, in which a double has few digits left for the fraction
            values = [float(Decimal(repr(x)) - Decimal(repr(time.values[0]))) for x in values]
        seconds, taken = _scaled(values, size), f"{time} as the time, {text}"
    for line, before, after in zip(table.lines[1:], seconds, seconds[1:]):
        if after <= before:
            raise InputError(
                f"line {line}: {time or index} is taken as the time and must increase, but {after:g} s follows "
                f"{before:g} s; correct it, or name another column as time"
            )
    series.names.append("time (s)")
    series.columns.append(seconds)
    series.taken.append(taken)
    return time


def _stated_interval(table: Table) -> float:
    """The sample interval that an instrument wrote beside its name, or under it."""
    for row, below in zip(table.notes, [*table.notes[1:], []]):
        for place, cell in enumerate(row):
            for text in [*row[place + 1 : place + 2], *below[place : place + 1]] * bool(_INTERVAL_NAME.fullmatch(cell)):
                if (unit := unit_of(text.replace(",", "."))) and unit.kind in (None, "time") and unit.size > 0:
                    return unit.size
    raise InputError("has no time column; name one as time, or give the seconds between rows as interval = 0.001")


def _time_unit(table: Table, column: Column, given: str | None) -> tuple[str, float]:
    if column.timestamps:
        return "in seconds from its first row", 1.0
    if not (given or column.unit):
        if abs(column.values[0]) > _LATEST_EPOCH:
            raise InputError(f'{column} is too large for seconds; give its unit, as in time_unit = "ms"')
        _require_no_unit_in_notes(table, column, "time", 'time_unit = "{}"')
        return "in s", 1.0
    unit = unit_named(given) if given else unit_of(column.unit)
    if unit is None or unit.kind not in ("time", None) or unit.size < 0:
        raise InputError(
            f"{column} is taken as the time, but '{(given or column.unit)[:40]}' is not a known unit of time; give "
            'one, as in time_unit = "0.25 ms", or name another column as time'
        )
    return _conversion(given or column.unit, unit, "s"), unit.size


# The units


def _conversion(text: str, unit: Unit, target: str) -> str:
    return f"in {target}" if unit.size == 1 else f"converted from {text} to {target}"


def _require_no_unit_in_notes(table: Table, column: Column, kind: str, fix: str) -> None:
    """A title such as "All positions in mm" may be about a column that has no unit of its own."""
    own = {cell for other in table.columns for cell in (other.heading, other.unit)}
    for row in table.notes:
        for word in _UNIT_IN_A_NOTE.findall(" ".join(cell for cell in row if cell not in own)):
            if is_symbol(word) and (unit := unit_of(word)) and unit.kind == kind and unit.size != 1:
                raise InputError(
                    f"{column} has no unit, and the text above it speaks of {word}; give the unit, as in "
                    f"{fix.format(word)} or {fix.format(si_symbol(kind))}"
                )


def _signal_unit(series: Series, table: Table, column: Column, given: str | None, wanted: Wanted) -> tuple[str, float]:
    """How a signal's unit is described, and the factor on its values."""
    if wanted.kind is None:
        if given is None:
            return f", with its unit ({column.unit}) kept," * bool(column.unit and wanted.warns_of_units), 1.0
        stated = unit_named(given)
        return f", times {stated.size:g},", stated.size
    target, text = si_symbol(wanted.kind), given or column.unit
    unit = unit_named(given) if given else unit_of(text)
    headings = [column.heading] if column.heading else [cell for row in table.notes for cell in row]
    if not given and any(map(_CHANNEL_NAME.fullmatch, headings)) and (not unit or unit.kind == "voltage"):
        series.doubts.append(
            f"{column} is an instrument's channel, and one volt is taken as 1 {target}; give the sensor's scale, as "
            f'in units = "0.01 {target}"'
        )
        return "", unit.size if unit else 1.0
    if not text:
        _require_no_unit_in_notes(table, column, wanted.kind, 'units = "{}"')
        return f", in {target},", 1.0
    if not given and text.lower() == "in" and column.heading.lower().endswith(("_in", "-in")):
        raise InputError(f'{column} could be in inches, or could be an input; say which, as units = "in" or "{target}"')
    if unit is None or unit.kind not in (wanted.kind, None):
        raise InputError(
            f"{column} is in '{text[:40]}', which is not a known unit of {wanted.kind}; say what one of them is, as "
            f'in units = "0.5e-6 {target}"'
        )
    return f", {_conversion(text, unit, target)},", unit.size
