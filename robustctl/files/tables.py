"""Tables of numbers in CSV files, as spreadsheets and loggers save them."""

import csv
import io
import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from ..errors import InputError, located
from ..runtime.document import PathLike, read_text

MAX_TABLE_BYTES = 16 << 20

_NUMBER = re.compile(r"[-+]?(\d[\d.,]*|[.,]\d+)([eE][-+]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_NOT_FINITE = re.compile(r"[-+]?(nan|inf|infinity)|#.*[!?]|#n/a", re.IGNORECASE)

Row = tuple[int, list[str]]  # the line number and the cells


@dataclass(frozen=True)
class Table:
    names: list[str]  # empty without a header
    rows: list[list[float]]


def read_table(path: PathLike) -> Table:
    """Read numbers split by commas, semicolons, tabs or spaces. Title rows and blank lines are skipped."""
    with located(file=path):
        text = read_text(path, MAX_TABLE_BYTES).replace("−", "-")
        delimiter, rows = _split(text)
        first = next((i for i, (_, cells) in enumerate(rows) if _is_data(cells)), None)
        if first is None:
            raise InputError("has no rows of numbers; save the data as CSV, one sample to a line")
        # A damaged first row must be reported, not taken for a title.
        while first and len(rows[first - 1][1]) == len(rows[first][1]) and any(map(_is_number, rows[first - 1][1])):
            first -= 1
        body = rows[first:]
        # A column with no number in it holds labels or remarks.
        kept = sorted({i for _, cells in body for i, cell in enumerate(cells) if _is_number(cell)})
        for line, cells in body:
            if len(cells) <= kept[-1]:
                raise InputError(f"line {line} has {len(cells)} values where others have {kept[-1] + 1}")
        body = [(line, [cells[i] for i in kept]) for line, cells in body]
        comma = _has_decimal_commas(body, delimiter)
        numbers = [[_number(cell, line, comma) for cell in cells] for line, cells in body]
        # Several header rows, such as names and then units, are joined.
        headers = [cells for _, cells in rows[:first] if len(cells) > kept[-1] and not any(map(_is_number, cells))][-2:]
        return Table([" ".join(cells[i] for cells in headers) for i in kept] if headers else [], numbers)


def _is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or _NOT_FINITE.fullmatch(cell))


def _is_data(cells: list[str]) -> bool:
    return _is_number(cells[0]) or 2 * sum(map(_is_number, cells)) > len(cells)


def require_unit(name: str, others: str, wanted: str) -> None:
    """Refuse a column whose heading gives one of the `others` units, which would silently be misread."""
    if found := re.search(rf"(?:^|[\s(\[/_])({others})(?:$|[\s)\]])", name, re.IGNORECASE):
        raise InputError(f"the column '{name[:40]}' seems to be in {found[1]}; convert it to {wanted} and rename it")


def _split(text: str) -> tuple[str, list[Row]]:
    lines = ["" if re.match(r'\s*("?#(?!n/a|\S*[!?])|%|"?sep=)', line, re.I) else line for line in text.split("\n")]
    data = [line for line in lines if re.match(r"[\s\";,|]*[-+]?\.?\d", line)][-50:]
    marks = (mark for mark in ";\t|," if 2 * sum(mark in line for line in data) > len(data))
    delimiter = next(marks, " ")
    if delimiter == " ":
        lines = [line.strip() for line in lines]
    try:
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        rows = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise InputError(f"is not a CSV file ({error})") from None
    rows = [(line, cells) for line, cells in rows if any(cells)]
    # Spreadsheets leave empty columns beside a table, and pad every row to the widest one.
    margin = min((next(i for i, cell in enumerate(cells) if cell) for _, cells in rows), default=0)
    for _, cells in rows:
        while not cells[-1]:
            cells.pop()
    return delimiter, [(line, cells[margin:]) for line, cells in rows]


def _has_decimal_commas(body: list[Row], delimiter: str) -> bool:
    with_comma = [(line, cell) for line, cells in body for cell in cells if "," in cell]
    if not with_comma:
        return False
    line, cell = with_comma[0]
    if any("." in cell for _, cells in body for cell in cells):
        raise InputError(
            f"line {line}: '{cell}' has a comma, but the file also has points; use one decimal mark and no "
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


def csv_text(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """CSV in which no text can be taken for a spreadsheet formula."""

    def safe(cell: Any) -> Any:
        if not isinstance(cell, str):
            return cell
        cell = " ".join(cell.split())
        return f"'{cell}" if cell.startswith(("=", "+", "-", "@")) else cell

    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    writer.writerow(map(safe, header))
    writer.writerows(map(safe, row) for row in rows)
    return buffer.getvalue()
