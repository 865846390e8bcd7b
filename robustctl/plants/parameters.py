"""Quantities with tolerances, and the `[parameters]` table."""

import keyword
import re
from collections.abc import Collection, Mapping, Sequence
from typing import Annotated

import numpy as np
from pydantic import AfterValidator, BeforeValidator

from ..errors import InputError, suggestion
from ..files.names import plain_name, require_distinct
from ..files.text import split_tolerance
from ..files.values import Interval, Number, Section, number
from ..proof.box import Box
from ..proof.expression_matrix import ExpressionMatrix
from ..runtime.document import Json
from ..runtime.expression import CONSTANTS, FUNCTIONS

MAX_UNCERTAIN = 10
MAX_PARAMETERS = 200


class Tolerance(Section):
    nominal: Number
    range: Interval


def _spelt_out(value: Json) -> Json:
    """A number, "0.5 ± 0.1", "0.5 ± 20 %", or a table with a range or a percentage."""
    if isinstance(value, Tolerance):
        return value
    if isinstance(value, str) and (parts := split_tolerance(value)):
        nominal, spread = number(parts[0]), parts[1]
        if spread.endswith("%"):
            value = {"nominal": nominal, "percent": spread[:-1]}
        else:
            value = {"nominal": nominal, "range": [nominal - number(spread), nominal + number(spread)]}
    if isinstance(value, list) or (
        isinstance(value, str) and re.search(r"\d\s*(\.\.|…|to|~|:)\s*-?\.?\d|^\s*\[", value)
    ):
        raise InputError("should be a number, or a table like { nominal = 0.5, range = [0.4, 0.6] }")
    if not isinstance(value, dict):
        return {"nominal": number(value), "range": [number(value)] * 2}
    for key in sorted(value.keys() - {"nominal", "range", "percent"}):
        raise InputError(f"unknown key '{key}'; {suggestion(key, ('nominal', 'range', 'percent'))}")
    if "percent" in value and "range" in value:
        raise InputError("has both a range and a percent; keep one")
    if "range" in value:
        ends = value["range"]
        middle = (number(ends[0]) + number(ends[1])) / 2 if isinstance(ends, list) and len(ends) == 2 else 0.0
        return {"nominal": middle, **value}
    if "nominal" not in value:
        raise InputError("needs a nominal value")
    nominal, percent = number(value["nominal"]), number(value.get("percent", 0))
    if percent < 0:
        raise InputError("should have a percent of zero or more")
    return {"nominal": nominal, "range": [nominal + side * abs(nominal) * percent / 100 for side in (-1, 1)]}


def _nominal_inside(quantity: Tolerance) -> Tolerance:
    if not quantity.range[0] <= quantity.nominal <= quantity.range[1]:
        raise InputError(f"the nominal value {quantity.nominal:g} is outside the range {quantity.range}")
    return quantity


def _positive(quantity: Tolerance) -> Tolerance:
    if quantity.range[0] <= 0:
        raise InputError("should be positive over its whole range")
    return quantity


def _non_negative(quantity: Tolerance) -> Tolerance:
    if quantity.range[0] < 0:
        raise InputError("should not be negative anywhere in its range")
    return quantity


def _named(table: dict[str, Tolerance]) -> dict[str, Tolerance]:
    require_distinct(table)
    table = {plain_name(name): quantity for name, quantity in table.items()}
    for name in table:
        if not name.isidentifier() or keyword.iskeyword(name) or name in {*CONSTANTS, *FUNCTIONS, "t", "Ts"}:
            raise InputError(f"'{name}' is reserved or not a name; rename it with letters, digits and _")
    uncertain = sum(quantity.range[0] < quantity.range[1] for quantity in table.values())
    if uncertain > MAX_UNCERTAIN or len(table) > MAX_PARAMETERS:
        raise InputError(
            f"has {len(table)} parameters, {uncertain} of them uncertain; "
            f"the limits are {MAX_PARAMETERS} and {MAX_UNCERTAIN}"
        )
    return table


Quantity = Annotated[
    Tolerance,
    BeforeValidator(_spelt_out, json_schema_input_type=float | str | dict[str, Json]),
    AfterValidator(_nominal_inside),
]
PositiveQuantity = Annotated[Quantity, AfterValidator(_positive)]
NonNegativeQuantity = Annotated[Quantity, AfterValidator(_non_negative)]
Parameters = Annotated[dict[str, Quantity], AfterValidator(_named)]


def between(low: float, nominal: float, high: float) -> Tolerance:
    return Tolerance.model_construct(nominal=nominal, range=[low, high])


def exactly(value: float) -> Tolerance:
    return between(value, value, value)


def box_of(quantities: Mapping[str, Tolerance], used: Collection[str] | None = None) -> Box:
    """The box of the quantities. One that is not `used` is held at its nominal value."""
    ranges = {
        name: (q.range[0], q.range[1])
        for name, q in quantities.items()
        if q.range[0] < q.range[1] and (used is None or name in used)
    }
    return Box({name: quantity.nominal for name, quantity in quantities.items()}, ranges)


def require_finite(entries: Sequence[Sequence[float | str]], box: Box, key: str) -> None:
    """Refuse a matrix of expressions that is undefined at the nominal point or at a corner."""
    points = box.landmarks()
    finite = np.isfinite(ExpressionMatrix.parsed(entries).at(box.columns(points)))
    for point, row, column in np.argwhere(~finite.reshape(-1, *finite.shape[-2:]))[:1]:
        raise InputError(
            f'"{entries[row][column]}" is not finite at {box.describe(points[point])}; change it or the ranges',
            key=f"{key}[{row}][{column}]",
        )
