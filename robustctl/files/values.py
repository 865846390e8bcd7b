"""The value types of problem files. Each accepts what people type, and keeps one canonical form."""

import math
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationInfo

from ..errors import InputError
from ..runtime.expression import parse
from .matrices import FILE_REFERENCE, MAX_ENTRIES, parse_literal, read_matrix
from .tables import read_table, require_unit
from .writing import plain

MAX_STATES = 60


class Section(BaseModel):
    """A table of a problem file. An unknown key is an error."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)


@dataclass
class Folder:
    """Where a problem's file references point, and the files that were read through it."""

    path: Path
    read: list[Path] = field(default_factory=list)


def referenced(name: str, info: ValidationInfo) -> Path:
    if not isinstance(info.context, Folder):
        raise InputError("refers to a file, but a gain file must stand alone")
    info.context.read.append(info.context.path / name.replace("\\", "/"))
    return info.context.read[-1]


def entry(value: Any) -> float | str:
    """A finite number, or the text of an expression that has names in it."""
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        raise InputError(f"should be a number or an expression in quotes, not {_described(value)}")
    if isinstance(value, str):
        expression = parse(value)
        if expression.names:
            return expression.text
        value = expression({})
    if not abs(value) < 1e150:
        raise InputError("should be a finite number, below 1e150 in size")
    return float(value)


def number(value: Any) -> float:
    if isinstance(result := entry(value), str):
        raise InputError(f'should be a number, not "{result}"')
    return result


def _whole(value: Any) -> int:
    if not (result := number(value)).is_integer():
        raise InputError(f"should be a whole number, not {result:g}")
    return int(result)


def _described(value: Any) -> str:
    return "a list" if isinstance(value, list) else "a table" if isinstance(value, dict) else str(value)[:40].lower()


def nested(value: Any, info: ValidationInfo) -> Any:
    """Lists from a MATLAB literal, a file reference or an array. Anything else is left as it is."""
    if isinstance(value, dict) and "file" in value and value.keys() <= {"file", "name"}:
        return read_matrix(referenced(str(value["file"]), info), value.get("name"), info.field_name or "")
    if isinstance(value, str):
        if value.lstrip().startswith("["):
            return parse_literal(value)
        if match := FILE_REFERENCE.fullmatch(value.strip()[:1000]):
            return read_matrix(referenced(match["file"], info), match["name"], info.field_name or "")
    return plain(value)


def _flat(value: Any, info: ValidationInfo) -> list[Any]:
    value = nested(value, info)
    if not isinstance(value, list):
        return [value]
    if value and all(isinstance(row, list) for row in value):
        if len(value) > 1 and any(len(row) != 1 for row in value):
            raise InputError("should be a list, not a matrix")
        return [x for row in value for x in row]
    return value


def rows(value: Any, info: ValidationInfo) -> list[list[Any]]:
    """A rectangular matrix. A flat list becomes one row, which `oriented` may turn into a column."""
    value = nested(value, info)
    value = value if isinstance(value, list) else [value]
    if not any(isinstance(row, list) for row in value):
        value = [value]
    if not all(isinstance(row, list) and row for row in value):
        raise InputError("should be a list of rows, like [[0, 1], [-2, -3]]")
    for index, row in enumerate(value, start=1):
        if len(row) != len(value[0]):
            raise InputError(f"row {index} has {len(row)} entries, but row 1 has {len(value[0])}")
    if len(value) * len(value[0]) > MAX_ENTRIES:
        raise InputError(f"has more than the limit of {MAX_ENTRIES} entries")
    return value


def oriented(matrix: Any, height: int | None, width: int | None, key: str, why: str) -> Any:
    """`matrix` with the given shape; None is any size. A single row is turned if only a column fits."""
    if height in (None, len(matrix)) and width in (None, len(matrix[0])):
        return matrix
    if len(matrix) == 1 and height in (None, len(matrix[0])) and width in (None, 1):
        return [[x] for x in matrix[0]]
    wanted = " and ".join(
        f"{size} {noun}{'s' * (size != 1)}" for size, noun in ((height, "row"), (width, "column")) if size is not None
    )
    raise InputError(f"is {len(matrix)} × {len(matrix[0])}, but needs {wanted} ({why})", key=key)


def sized(values: Any, length: int, key: str, why: str) -> Any:
    if len(values) != length:
        raise InputError(f"has length {len(values)}, but needs {length} ({why})", key=key)
    return values


def _complex(value: Any) -> list[complex]:
    if isinstance(value, complex):
        return [value]
    if not isinstance(value, str):
        return [complex(number(value))]
    text = re.sub(r"[\s*()]", "", value[:200].replace("−", "-").replace("+/-", "±").lower()).replace("i", "j")
    text = re.sub(r"j([\d.]+(?:e[-+]?\d+)?)$", r"\1j", text)
    try:
        return [complex(text.replace("±", mark)) for mark in ("+-" if "±" in text else "+")]
    except ValueError:
        raise InputError(f'cannot read "{value[:40]}" as a pole; write it like "-1+2j" or "-1 ± 2j"') from None


def _poles(value: Any, info: ValidationInfo) -> list[str]:
    """Poles in conjugate pairs. Partners that differ only by rounding are averaged."""
    waiting = [pole for item in _flat(value, info)[: 4 * MAX_STATES] for pole in _complex(item)]
    if not all(math.isfinite(abs(pole)) for pole in waiting):
        raise InputError("should be finite")
    result = []
    while waiting:
        pole = waiting.pop(0)
        if abs(pole.imag) <= 1e-9 * abs(pole):
            result.append(repr(pole.real))
            continue
        partner = min(waiting, key=lambda other: abs(other - pole.conjugate()), default=0j)
        if abs(partner - pole.conjugate()) > 1e-3 * abs(pole) or partner.imag * pole.imag >= 0:
            raise InputError(f'{pole:g} has no conjugate; add it, or write "{pole.real:g} ± {abs(pole.imag):g}j"')
        waiting.remove(partner)
        mean = (pole + partner.conjugate()) / 2
        result += [f"{mean.real!r}{mark}{abs(mean.imag)!r}j" for mark in "+-"]
    return result


def _interval(value: list[float]) -> list[float]:
    if len(value) != 2 or value[0] > value[1]:
        raise InputError("should be [low, high], with low ≤ high")
    return value


def _limits(value: Any, info: ValidationInfo) -> list[list[float]]:
    """[low, high] for each input. A plain number means ± that number."""
    value = nested(value, info)
    items = value if isinstance(value, list) else [value]
    pairs = [[number(x) for x in item] if isinstance(item, list) else [-number(item), number(item)] for item in items]
    if not all(len(pair) == 2 and pair[0] <= 0 <= pair[1] and pair[0] < pair[1] for pair in pairs):
        raise InputError("should hold, for each input, a positive limit or a [low, high] around zero, like [[-5, 10]]")
    return pairs


def word(value: Any) -> Any:
    """A keyword, in any case."""
    return value.strip().lower().replace("_", "-") if isinstance(value, str) else value


def _samples(value: Any, info: ValidationInfo) -> Any:
    if not isinstance(value, str):
        return value
    table = read_table(referenced(value, info))
    time = next(
        (i for i, name in enumerate(table.names) if re.search(r"^t(?![a-z0-9])|\btime", name, re.IGNORECASE)), 0
    )
    if table.names:
        require_unit(table.names[time], "ms|us|µs|ns|min", "seconds")
    every: list[list[Any]] = [table.names, *table.rows]
    names, *rows = ([*row[time : time + 1], *row[:time], *row[time + 1 :]] for row in every)
    return {"names": names, "rows": rows}


class _Samples(Section):
    names: list[str]
    rows: list[list[float]]


def _in_time_order(table: _Samples) -> _Samples:
    widths = {len(row) for row in table.rows}
    if len(table.rows) < 2 or len(widths) != 1 or min(widths) < 2:
        raise InputError("needs at least two rows, each with a time and one or more values")
    for before, after in zip(table.rows, table.rows[1:]):
        if after[0] <= before[0]:
            raise InputError(f"the first column is time and must increase, but {after[0]:g} follows {before[0]:g}")
    return table


_Loose = float | str
_Source = str | dict[str, Any]

Number = Annotated[float, BeforeValidator(number, json_schema_input_type=_Loose)]
Positive = Annotated[float, Field(gt=0), BeforeValidator(number, json_schema_input_type=_Loose)]
NonNegative = Annotated[float, Field(ge=0), BeforeValidator(number, json_schema_input_type=_Loose)]
Count = Annotated[int, Field(ge=0), BeforeValidator(_whole)]
Entry = Annotated[float | str, BeforeValidator(entry)]

AsList = BeforeValidator(_flat, json_schema_input_type=list[Any] | float | _Source)
AsRows = BeforeValidator(rows, json_schema_input_type=list[Any] | float | _Source)
AsWord = BeforeValidator(word)

Numbers = Annotated[list[Number], AsList]
Sizes = Annotated[list[NonNegative], AsList]
Positives = Annotated[list[Positive], AsList, Field(min_length=1, max_length=100)]
Entries = Annotated[list[Entry], AsList]
Interval = Annotated[Numbers, AfterValidator(_interval)]
Matrix = Annotated[list[list[Entry]], AsRows]
NumberMatrix = Annotated[list[list[Number]], AsRows]
Poles = Annotated[list[str], BeforeValidator(_poles, json_schema_input_type=list[_Loose] | str)]
Limits = Annotated[list[list[float]], BeforeValidator(_limits, json_schema_input_type=list[Any] | _Loose)]
Samples = Annotated[
    _Samples, BeforeValidator(_samples, json_schema_input_type=str | dict[str, Any]), AfterValidator(_in_time_order)
]
