"""The `csv` keys of problem files: a table of signals over time, which the gain file holds whole."""

from functools import partial
from itertools import pairwise
from typing import Annotated

from pydantic import AfterValidator, BeforeValidator, ValidationInfo

from ..errors import InputError, located
from ..runtime.document import Json
from .problem_file import validate
from .references import LOG, Reference, file_reference, reading_of, referenced
from .series import Choices, Wanted, series_of
from .tables import read_table
from .values import Positive, Section


def _listed(value: Json) -> Json:
    return value if isinstance(value, list) else [value]


def _unit_text(value: Json) -> Json:
    return repr(value) if type(value) in (int, float) else value


_UnitText = Annotated[str, BeforeValidator(_unit_text)]


class _Source(Section):
    """A file, and what the user says of its columns where the file does not say it."""

    file: str
    sheet: str | None = None
    time: int | str | None = None
    time_unit: _UnitText | None = None
    interval: Positive | None = None
    columns: Annotated[list[int | str], BeforeValidator(_listed)] | None = None
    units: Annotated[list[_UnitText], BeforeValidator(_listed)] | None = None


class Samples(Section):
    """The time in seconds, then the signals."""

    names: list[str]
    rows: list[list[float]]


def _read(wanted: Wanted, value: Json, info: ValidationInfo) -> Json:
    if isinstance(value, str):
        reference = file_reference(value) or Reference(value)
        source = _Source(file=reference.file, sheet=reference.name)
    elif isinstance(value, dict) and "rows" not in value:
        source = validate(_Source, value)
    else:
        return value
    path = referenced(source.file, info)
    table = read_table(path, source.sheet)
    if table.doubt:
        reading_of(info).warn(f"{path.name} {table.doubt}.")
    choices = Choices(source.time, source.time_unit, source.interval, source.columns, source.units)
    with located(file=path):
        try:
            series = series_of(table, choices, wanted)
        except InputError as error:
            if isinstance(value, str) and " = " in error.message:
                error.message += f'. Such keys go into a table: csv = {{ file = "{source.file}", … }}'
            raise
    LOG.info("%s: took %s.", path.name, "; ".join(series.taken))
    for doubt in series.doubts:
        reading_of(info).warn(f"{path.name}: {doubt}.")
    return {"names": series.names, "rows": list(map(list, zip(*series.columns)))}


def _in_time_order(table: Samples) -> Samples:
    widths = {len(row) for row in table.rows}
    if len(table.rows) < 2 or len(widths) != 1 or min(widths) < 2:
        raise InputError("needs at least two rows, each with a time and one or more values")
    for before, after in pairwise(table.rows):
        if after[0] <= before[0]:
            raise InputError(f"the first column is time and must increase, but {after[0]:g} follows {before[0]:g}")
    return table


def _reader(wanted: Wanted) -> BeforeValidator:
    return BeforeValidator(partial(_read, wanted), json_schema_input_type=str | _Source | Samples)


SignalSamples = Annotated[
    Samples, _reader(Wanted("the references, then any disturbances")), AfterValidator(_in_time_order)
]
PositionSamples = Annotated[Samples, _reader(Wanted("the position", "length")), AfterValidator(_in_time_order)]
AngleSamples = Annotated[Samples, _reader(Wanted("the angle", "angle")), AfterValidator(_in_time_order)]
