"""Finds the table in a file that a spreadsheet, a logger or an instrument wrote.

The last rows of a file show which columns hold values. The table starts at the first row that has values there,
its header is the text just above that, and everything else is kept as notes.
"""

import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ..errors import InputError, located
from .cells import Row, read_cells
from .timestamps import DATE, TIMESTAMP, elapsed
from .units import is_symbol, split_heading

_NUMBER = re.compile(r"[-+]?(\d[\d.,]*|[.,]\d+)([eE][-+]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_NOT_FINITE = re.compile(r"[-+]?(nan|inf|infinity)|#.*[!?]|#n/a", re.IGNORECASE)
_LAST_ROWS = 50  # enough that a footer or a damaged row is outvoted
_TIME_WORDS = {"time", "times", "timestamp", "datetime", "elapsed", "zeit", "temps", "tiempo", "時間", "时间", "시간"}


@dataclass(frozen=True)
class Column:
    number: int  # its place in the file, from 1
    heading: str  # as written; empty without a header
    name: str  # the heading less its unit
    unit: str  # from the heading, or from a row of units
    values: list[float]
    timestamps: bool = False  # the values are seconds from the first of some dates or times of day

    def __str__(self) -> str:
        return f"'{self.heading[:40]}'" if self.heading else f"column {self.number}"


@dataclass(frozen=True)
class Table:
    columns: list[Column]
    lines: list[int]  # where each row is in the file
    notes: list[list[str]]  # the cells above and beside the table, row by row
    has_header: bool
    doubt: str  # a warning about the file's encoding

    @property
    def rows(self) -> list[list[float]]:
        return [list(row) for row in zip(*(column.values for column in self.columns))]


def read_table(path: Path, sheet: str | None = None, default_sheet: str = "") -> Table:
    with located(file=path):
        grid = read_cells(path, sheet, default_sheet)
        rows = [row for row in grid.rows if not row.comment]
        while rows and not _value_places(rows[-1]):  # a footer
            rows.pop()
        if not rows:
            raise InputError("has no rows of numbers; save the data as CSV, one sample to a line")
        usual = _usual_places(rows[-_LAST_ROWS:])
        body = rows[_first_row(rows, usual) :]
        places, beside = _places(body, usual)
        for row in body:
            if len(row.cells) <= places[-1]:
                raise InputError(f"line {row.line} has {len(row.cells)} values where others have {places[-1] + 1}")
        above = [row for row in grid.rows if row.line < body[0].line]
        names, units = _header(above, places, max(len(row.cells) for row in body[:_LAST_ROWS]))
        lines = [row.line for row in body]
        texts = _with_dates_joined({place: [row.cells[place] for row in body] for place in places})
        numbers = {place: cells for place, cells in texts.items() if not TIMESTAMP.fullmatch(cells[-1])}
        comma = _has_decimal_commas(list(numbers.values()), lines, grid.delimiter)
        columns = []
        for place, cells in texts.items():
            heading = _cell(names, place)
            name, unit = split_heading(heading)
            unit = _cell(units, place).strip("()[]{} -") or unit
            if place in numbers:
                values = [_number(cell, line, comma) for cell, line in zip(cells, lines)]
                columns.append(Column(place + 1, heading, name, unit, values))
            else:
                columns.append(Column(place + 1, heading, name, "", elapsed(cells, lines), timestamps=True))
        notes = [row.cells for row in above] + [row.cells[:beside] for row in body if any(row.cells[:beside])]
        if not columns:
            raise InputError("has dates but no numbers; save the data as CSV, one sample to a line")
        return Table(columns, lines, notes, bool(names), grid.doubt)


def names_time(name: str) -> bool:
    """Whether a heading, less its unit, speaks of time. `T_ref` does not; `X_Value` is LabVIEW's name for it."""
    words = re.findall(r"[^\W_\d]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())
    return name.lower() in ("t", "tout", "x_value") or not _TIME_WORDS.isdisjoint(words)


# Where the values are


def _is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or _NOT_FINITE.fullmatch(cell))


def _is_value(cell: str) -> bool:
    return _is_number(cell) or bool(TIMESTAMP.fullmatch(cell) or DATE.fullmatch(cell))


def _cell(cells: Sequence[str], place: int) -> str:
    return cells[place] if place < len(cells) else ""


def _value_places(row: Row) -> tuple[int, ...]:
    return tuple(place for place, cell in enumerate(row.cells) if _is_value(cell))


def _usual_places(rows: list[Row]) -> tuple[int, ...]:
    """The places of the values in most of the rows that follow the last row of plain text."""
    counts: Counter[tuple[int, ...]] = Counter()
    for row in reversed(rows):
        if not (places := _value_places(row)):
            break
        counts[places] += 1
    return max(counts, key=lambda places: (counts[places], -places[0], len(places)))


def _first_row(rows: list[Row], usual: tuple[int, ...]) -> int:
    """The first row that starts with a value as the others do, or a damaged one just above it."""
    numeric = _is_number(_cell(rows[-1].cells, usual[0]))

    def starts_table(row: Row) -> bool:
        cell = _cell(row.cells, usual[0])
        if usual[0] > 0 and not all(_is_value(_cell(row.cells, place)) for place in usual):
            return False  # a setting, such as `rate,1000`, above a table that starts with labels
        return _is_number(cell) if numeric else _is_value(cell) and len(row.cells) > usual[-1]

    first = next((index for index, row in enumerate(rows) if starts_table(row)), len(rows) - 1)
    while first and len(rows[first - 1].cells) == len(rows[first].cells):
        cells = rows[first - 1].cells
        unnamed = cells == ["", *map(str, range(len(cells) - 1))]  # pandas numbers the columns that have no names
        if unnamed or not any(_is_value(cells[place]) for place in usual):
            break
        first -= 1
    return first


def _places(body: list[Row], usual: tuple[int, ...]) -> tuple[list[int], int]:
    """The table's columns, and how many columns of notes stand to their left.

    A column with no value in it holds labels or remarks. Oscilloscopes write their settings beside the first rows,
    with an empty column between.
    """
    filled = {place for row in body for place, cell in enumerate(row.cells) if cell}
    gap = max((place for place in range(usual[-1]) if place not in filled), default=0)
    labels = [_cell(row.cells, min(filled)) for row in body]
    beside = gap if min(filled) < gap and not any(map(_is_value, labels)) else 0
    others = [place for place in filled - set(usual) if place >= beside]
    more = [place for place in others if any(_is_number(_cell(row.cells, place)) for row in body)]
    return sorted(place for place in (*usual, *more) if place >= beside), beside


# The header


def _header(above: list[Row], places: list[int], width: int) -> tuple[list[str], list[str]]:
    """The row of names and the row of units. Either may be empty."""
    candidates: list[list[str]] = []
    for row in reversed(above[-3:]):  # names, units, and in some loggers a row on how each value was sampled
        cells = row.cells
        if not any(character.isalnum() for cell in cells for character in cell):
            continue  # a rule
        if len(cells) == places[-1] > 1 and not _are_units(cells):
            cells = ["", *cells]  # R and pandas can leave out the heading of the index
        fits = len(cells) > places[-1] and not (row.comment and len(cells) > width)
        if (fits or _are_units(cells)) and not any(_is_number(_cell(cells, place)) for place in places):
            candidates.insert(0, cells)
        elif candidates or not row.comment:
            break
    for index in reversed(range(len(candidates))):
        if any(names_time(split_heading(cell)[0]) for cell in candidates[index]):
            following = candidates[index + 1 : index + 2]
            return candidates[index], following[0] if following else []
    if len(candidates) > 1 and _are_units([_cell(candidates[-1], place) for place in places]):
        return candidates[-2], candidates[-1]
    return (candidates[-1] if candidates else []), []


def _are_units(cells: list[str]) -> bool:
    """An oscilloscope gives `Sequence` as the unit of its sample numbers."""
    return all(not cell or is_symbol(cell) or cell[0] in "([" or cell in ("-", "Sequence") for cell in cells)


# The values


def _with_dates_joined(texts: dict[int, list[str]]) -> dict[int, list[str]]:
    """A column of dates belongs to the times of day that follow it. Alone, it is a label."""
    for place in [place for place, cells in texts.items() if DATE.fullmatch(cells[-1])]:
        dates, clock = texts.pop(place), texts.get(place + 1)
        if clock and (stamp := TIMESTAMP.fullmatch(clock[-1])) and not stamp["date"]:
            texts[place + 1] = [f"{day} {time}" for day, time in zip(dates, clock)]
    return texts


def _has_decimal_commas(columns: list[list[str]], lines: list[int], delimiter: str) -> bool:
    with_comma = [(line, cell) for cells in columns for line, cell in zip(lines, cells) if "," in cell]
    if not with_comma:
        return False
    line, cell = min(with_comma)
    if any("." in cell for cells in columns for cell in cells):
        raise InputError(
            f"line {line}: '{cell[:40]}' has a comma, but the file also has points; use one decimal mark and no "
            "thousands separators"
        )
    if delimiter != ";" and all(_GROUPED.fullmatch(cell) for _, cell in with_comma):
        raise InputError(
            f"line {line}: '{cell}' could have a decimal comma or a thousands separator; save it with decimal points"
        )
    return True


def _number(cell: str, line: int, comma: bool) -> float:
    try:
        if _NUMBER.fullmatch(cell) and math.isfinite(value := float(cell.replace(",", ".") if comma else cell)):
            return value
    except ValueError:
        pass
    raise InputError(f"line {line}: '{cell[:40]}' is not a finite number; correct or remove it")
