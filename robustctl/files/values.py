"""The value types of problem files. Each accepts what people type, and keeps one canonical form."""

from typing import Annotated, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    NonNegativeFloat,
    PositiveFloat,
    ValidationInfo,
)

from ..errors import InputError
from ..runtime.document import Json
from ..runtime.expression import parse
from .matlab import MAX_ENTRIES, is_matrix, parse_literal
from .matrices import read_matrix
from .poles import complex_numbers, in_conjugate_pairs
from .references import file_reference, referenced
from .writing import json_ready

MAX_STATES = 60


class Section(BaseModel):
    """A table of a problem file. An unknown key is an error."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)

    def replaced(self, **values: Json) -> Self:
        """A copy with other values, which are not validated again."""
        return self.model_copy(update=values)

    def per_channel(self, table: str, **counts: int) -> Self:
        """A copy in which each of these lists has one value for each channel. A single value is repeated."""
        changes = {}
        for name, count in counts.items():
            if (values := getattr(self, name)) is not None:
                values = values * count if len(values) == 1 and count else values
                changes[name] = require_length(values, count, f"{table}.{name}", "one per channel")
        return self.replaced(**changes)


def entry(value: Json) -> float | str:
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


def number(value: Json) -> float:
    if isinstance(result := entry(value), str):
        raise InputError(f'should be a number, not "{result}"')
    return result


def _whole(value: Json) -> int:
    if not (result := number(value)).is_integer():
        raise InputError(f"should be a whole number, not {result:g}")
    return int(result)


def _described(value: Json) -> str:
    return "a list" if isinstance(value, list) else "a table" if isinstance(value, dict) else str(value)[:40].lower()


def as_nested_lists(value: Json, info: ValidationInfo) -> Json:
    """Lists from a MATLAB literal, a file reference or an array. Anything else is left as it is."""
    if isinstance(value, dict) and "file" in value and value.keys() <= {"file", "name"}:
        name = None if value.get("name") is None else str(value["name"])
        return read_matrix(referenced(str(value["file"]), info), name, info.field_name or "")
    if isinstance(value, str):
        if reference := file_reference(value):
            return read_matrix(referenced(reference.file, info), reference.name, info.field_name or "")
        if is_matrix(value):
            return parse_literal(value)
    return json_ready(value)


def _flat(value: Json, info: ValidationInfo) -> list[Json]:
    value = as_nested_lists(value, info)
    if not isinstance(value, list):
        return [value]
    if value and all(isinstance(row, list) for row in value):
        if len(value) > 1 and any(len(row) != 1 for row in value):
            raise InputError("should be a list, not a matrix")
        return [x for row in value for x in row]
    return value


def rows(value: Json, info: ValidationInfo) -> list[list[Json]]:
    """A rectangular matrix. A flat list becomes one row, which `require_shape` may turn into a column."""
    value = as_nested_lists(value, info)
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


def require_shape(matrix: Json, height: int | None, width: int | None, key: str, why: str) -> Json:
    """`matrix` with the given shape; None is any size. A single row is turned if only a column fits."""
    if height in (None, len(matrix)) and width in (None, len(matrix[0])):
        return matrix
    if len(matrix) == 1 and height in (None, len(matrix[0])) and width in (None, 1):
        return [[x] for x in matrix[0]]
    wanted = " and ".join(
        f"{size} {noun}{'s' * (size != 1)}" for size, noun in ((height, "row"), (width, "column")) if size is not None
    )
    raise InputError(f"is {len(matrix)} × {len(matrix[0])}, but needs {wanted} ({why})", key=key)


def require_length(values: Json, length: int, key: str, why: str) -> Json:
    if len(values) != length:
        raise InputError(f"has length {len(values)}, but needs {length} ({why})", key=key)
    return values


def _complex(value: Json) -> list[complex]:
    if isinstance(value, str):
        return complex_numbers(value)
    return [value if isinstance(value, complex) else complex(number(value))]


def _poles(value: Json, info: ValidationInfo) -> list[str]:
    return in_conjugate_pairs(pole for item in _flat(value, info)[: 4 * MAX_STATES] for pole in _complex(item))


def _interval(value: list[float]) -> list[float]:
    if len(value) != 2 or value[0] > value[1]:
        raise InputError("should be [low, high], with low ≤ high")
    return value


def _limits(given: Json, info: ValidationInfo) -> list[list[float]]:
    """[low, high] for each input. A plain number means ± that number."""
    value = as_nested_lists(given, info)
    items = value if isinstance(value, list) else [value]
    rows = [[number(x) for x in item] if isinstance(item, list) else [number(item)] for item in items]
    if isinstance(given, str) and len(rows) == 1 and all(limit > 0 for limit in rows[0]):
        rows = [[limit] for limit in rows[0]]  # MATLAB's row of limits, which is not a [low, high]
    pairs = [[-row[0], row[0]] if len(row) == 1 else row for row in rows]
    if not all(len(pair) == 2 and pair[0] <= 0 <= pair[1] and pair[0] < pair[1] for pair in pairs):
        raise InputError("should hold, for each input, a positive limit or a [low, high] around zero, like [[-5, 10]]")
    return pairs


def as_keyword(value: Json) -> Json:
    """A keyword, in any case."""
    return value.strip().lower().replace("_", "-") if isinstance(value, str) else value


_Loose = float | str
_Source = str | dict[str, Json]

Number = Annotated[float, BeforeValidator(number, json_schema_input_type=_Loose)]
Positive = Annotated[float, Field(gt=0), BeforeValidator(number, json_schema_input_type=PositiveFloat | str)]
NonNegative = Annotated[float, Field(ge=0), BeforeValidator(number, json_schema_input_type=NonNegativeFloat | str)]
Count = Annotated[int, Field(ge=0), BeforeValidator(_whole)]
Entry = Annotated[float | str, BeforeValidator(entry)]

AsList = BeforeValidator(_flat, json_schema_input_type=list[Json] | float | _Source)
AsRows = BeforeValidator(rows, json_schema_input_type=list[Json] | float | _Source)
AsKeyword = BeforeValidator(as_keyword)
OneOrMore = BeforeValidator(  # of tables
    lambda value: [value] if isinstance(value, dict) else value, json_schema_input_type=list[Json] | dict[str, Json]
)

Numbers = Annotated[list[Number], AsList]
Sizes = Annotated[list[NonNegative], AsList]
Positives = Annotated[list[Positive], AsList, Field(min_length=1, max_length=100)]
Entries = Annotated[list[Entry], AsList]
Interval = Annotated[Numbers, AfterValidator(_interval)]
Matrix = Annotated[list[list[Entry]], AsRows]
NumberMatrix = Annotated[list[list[Number]], AsRows]
Poles = Annotated[list[str], BeforeValidator(_poles, json_schema_input_type=list[_Loose] | str)]
Limits = Annotated[list[list[float]], BeforeValidator(_limits, json_schema_input_type=list[Json] | _Loose)]
