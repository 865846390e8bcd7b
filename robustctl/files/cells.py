"""The cells of a table as text, from a CSV file or a workbook."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterable
from datetime import date, time, timedelta
from pathlib import Path
from typing import NamedTuple

from ..errors import InputError, suggestion
from ..runtime.document import read_bytes
from .text import read_users_text

MAX_TABLE_BYTES = 16 << 20
MAX_WORKBOOK_CELLS = 2_000_000  # takes about half a minute to read
_MAX_UNPACKED_BYTES = 256 << 20  # of a workbook, which is a zip archive

_COMMENT = re.compile(r'\s*"?(#(?!n/a|\S*[!?])|%|//)[#%]*\s*', re.IGNORECASE)  # but not an error, such as #DIV/0!


class Row(NamedTuple):
    line: int
    cells: list[str]  # with no empty ones at the end
    comment: bool = False


class Grid(NamedTuple):
    rows: list[Row]  # none of them empty
    delimiter: str = ""  # empty for a workbook
    doubt: str = ""  # a warning about the file's encoding


def read_cells(path: Path, sheet: str | None = None, default_sheet: str = "") -> Grid:
    """Without `sheet`, a workbook's only sheet with anything on it, or else the one called `default_sheet`."""
    suffix = path.suffix.lower()
    if suffix in (".xls", ".ods", ".xlsb"):
        raise InputError("is in a format that cannot be read; save it as .xlsx or as CSV")
    if suffix in (".xlsx", ".xlsm"):
        return Grid(_trimmed(_from_workbook(read_bytes(path, MAX_TABLE_BYTES), sheet, default_sheet)))
    if sheet is not None:
        raise InputError(f"is not a workbook, so it has no part called '{sheet}'; leave that name out")
    text, doubt = read_users_text(path, MAX_TABLE_BYTES)
    lines = text.replace("−", "-").split("\n")
    delimiter = _delimiter(lines)
    return Grid(_trimmed(_from_lines(lines, delimiter)), delimiter, doubt)


def _delimiter(lines: list[str]) -> str:
    """The mark in most of the last lines of numbers. A comma comes last, since it may be a decimal mark."""
    data = [line for line in lines[-1000:] if re.match(r"[\s\";,|]*[-+]?\.?\d", line)][-50:]
    data = data or [line for line in lines[-50:] if re.search(r"\d", line)]
    return next((mark for mark in ";\t|," if 2 * sum(mark in line for line in data) > len(data)), " ")


def _from_lines(lines: list[str], delimiter: str) -> list[Row]:
    comments = []
    for index, line in enumerate(lines):
        if marker := _COMMENT.match(line):
            # NumPy writes its header as a comment, with whatever delimiter the user typed into it.
            text = line[marker.end() :]
            mark = next((mark for mark in (delimiter.strip(" "), *";\t,") if mark and mark in text), None)
            cells = [cell.strip(' \t"') for cell in text.split(mark)] if mark else _words(text.split())
            comments.append(Row(index + 1, cells, comment=True))
        if marker or re.match(r'\s*"?sep=', line, re.IGNORECASE):
            lines[index] = ""
    try:
        stripped = (line.strip() for line in lines) if delimiter == " " else lines
        reader = csv.reader(stripped, delimiter=delimiter, skipinitialspace=True)
        rows = [Row(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise InputError(f"is not a CSV file ({error})") from None
    if delimiter == " ":
        rows = [Row(row.line, _words(row.cells)) for row in rows]
    return sorted(rows + comments) if comments else rows


def _words(words: list[str]) -> list[str]:
    """Words as cells. A unit in brackets belongs to the name before it."""
    cells: list[str] = []
    for word in words:
        if cells and word.startswith(("(", "[")) and not cells[-1].endswith((")", "]")):
            cells[-1] += f" {word}"
        else:
            cells.append(word)
    return cells


def _trimmed(rows: Iterable[Row]) -> list[Row]:
    """Spreadsheets leave empty rows in a table, and pad every row to the widest one."""
    kept = [row for row in rows if any(row.cells)]
    for row in kept:
        while not row.cells[-1]:
            row.cells.pop()
    return kept


def _from_workbook(data: bytes, sheet: str | None, default_sheet: str) -> list[Row]:
    from openpyxl import load_workbook

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > _MAX_UNPACKED_BYTES:
                raise InputError(f"unpacks to more than {_MAX_UNPACKED_BYTES >> 20} MB; save the table alone, as CSV")
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which do not matter here
            book = load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            for page in book.worksheets:
                page.reset_dimensions()  # some programs record them wrongly
            used = {page.title: page for page in book.worksheets if any(page.iter_rows(values_only=True))}
            name = sheet or (next(iter(used)) if len(used) == 1 else default_sheet)
            if name not in used:
                cause = f"has no sheet '{name}'" if sheet else "has several sheets or none, so name one after a colon"
                raise InputError(f"{cause}; {suggestion(name, used)}")
            rows, count = [], 0
            for line, values in enumerate(used[name].iter_rows(values_only=True), start=1):
                if (count := count + len(values) + 1) > MAX_WORKBOOK_CELLS:
                    raise InputError(f"has more than {MAX_WORKBOOK_CELLS:,} cells; save the table alone, as CSV")
                rows.append(Row(line, [_as_text(value) for value in values]))
            return rows
    except (InputError, MemoryError):
        raise
    except Exception as error:  # the reader raises many kinds on a damaged file
        raise InputError(f"cannot be read as a workbook ({error}); save it again as .xlsx or as CSV") from None


def _as_text(value: object) -> str:
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, timedelta):
        return f"0:00:{value.total_seconds():09.6f}"
    return "" if value is None else str(value).strip().replace("−", "-")
