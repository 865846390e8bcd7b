"""Quantities with tolerances, and the `[parameters]` table."""

import keyword
import re
import unicodedata
from collections.abc import Collection, Mapping
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, BeforeValidator

from ..errors import InputError, located, suggestion
from ..numerics.box import Box
from ..numerics.linear import evaluated
from ..runtime.expression import CONSTANTS, FUNCTIONS, parse
from .text import PLUS_MINUS
from .values import Interval, Number, Section, number

MAX_UNCERTAIN = 10
MAX_PARAMETERS = 200


class _Quantity(Section):
    nominal: Number
    range: Interval


def split_tolerance(text: str) -> tuple[str, str] | None:
    """The two sides of "0.5 ± 0.1", however the sign is typed."""
    parts = PLUS_MINUS.split(text)
    return (parts[0].strip(), parts[1].strip()) if len(parts) == 2 and parts[0].strip() else None


def _spelt_out(value: Any) -> Any:
    """A number, "0.5 ± 0.1", "0.5 ± 20 %", or a table with a range or a percentage."""
    if isinstance(value, _Quantity):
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


def _nominal_inside(quantity: _Quantity) -> _Quantity:
    if not quantity.range[0] <= quantity.nominal <= quantity.range[1]:
        raise InputError(f"the nominal value {quantity.nominal:g} is outside the range {quantity.range}")
    return quantity


def _positive(quantity: _Quantity) -> _Quantity:
    if quantity.range[0] <= 0:
        raise InputError("should be positive over its whole range")
    return quantity


def _non_negative(quantity: _Quantity) -> _Quantity:
    if quantity.range[0] < 0:
        raise InputError("should not be negative anywhere in its range")
    return quantity


def plain_name(name: str) -> str:
    """A name as expressions read it. They take ℓ for l, and the micro sign for the Greek letter."""
    return unicodedata.normalize("NFKC", name)


def _require_distinct(names: Collection[str]) -> None:
    """Refuse names that an expression would take for each other, or for a formula in the others."""
    seen: dict[str, str] = {}
    for name in names:
        if (other := seen.setdefault(plain_name(name), name)) != name:
            raise InputError(f"'{other}' and '{name}' are the same name in an expression; rename one of them")
    for name in names:
        if (
            re.fullmatch(r"\w+[²³]|\w+·\w+", name)
            and plain_name(name).isidentifier()
            and parse(name).names <= seen.keys()
        ):
            raise InputError(f"'{name}' would be read as the formula {parse(name).text}; rename it")


def require_one_spelling(entries: Any) -> None:
    """Refuse expressions that use two names, such as ℓ and l, which a reader tells apart and the parser does not."""
    seen: dict[str, str] = {}
    for name in re.findall(r"[^\W\d]\w*", " ".join(_texts(entries))):
        name = unicodedata.normalize("NFC", name).replace("\u00b5", "\u03bc")  # the micro sign is only a μ
        if (other := seen.setdefault(plain_name(name), name)) != name:
            raise InputError(
                f"'{other}' and '{name}' are the same name in an expression; rename one of them", key="parameters"
            )


def _texts(entries: Any) -> list[str]:
    if isinstance(entries, list):
        return [text for entry in entries for text in _texts(entry)]
    return [entries] if isinstance(entries, str) else []


def _named(table: dict[str, _Quantity]) -> dict[str, _Quantity]:
    _require_distinct(table)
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
    _Quantity,
    BeforeValidator(_spelt_out, json_schema_input_type=float | str | dict[str, Any]),
    AfterValidator(_nominal_inside),
]
PositiveQuantity = Annotated[Quantity, AfterValidator(_positive)]
NonNegativeQuantity = Annotated[Quantity, AfterValidator(_non_negative)]
Parameters = Annotated[dict[str, Quantity], AfterValidator(_named)]


def between(low: float, nominal: float, high: float) -> _Quantity:
    return _Quantity.model_construct(nominal=nominal, range=[low, high])


def exactly(value: float) -> _Quantity:
    return between(value, value, value)


def box_of(quantities: Mapping[str, _Quantity], used: Collection[str] | None = None) -> Box:
    """The box of the quantities. One that is not `used` is held at its nominal value."""
    ranges = {
        name: (q.range[0], q.range[1])
        for name, q in quantities.items()
        if q.range[0] < q.range[1] and (used is None or name in used)
    }
    return Box({name: quantity.nominal for name, quantity in quantities.items()}, ranges)


def names_used(entries: Any) -> set[str]:
    """The names in an expression, or in nested lists of them."""
    return {name for text in _texts(entries) for name in parse(text).names}


def require_names(entries: Any, known: Collection[str], key: str) -> None:
    """Refuse a name that is not `known`, in an expression or in nested lists of them."""
    if isinstance(entries, list):
        for index, item in enumerate(entries):
            require_names(item, known, f"{key}[{index}]")
    elif isinstance(entries, str):
        with located(key=key):
            parse(entries).require(known)


def require_finite(entries: list[list[float | str]], box: Box, key: str) -> None:
    """Refuse a matrix of expressions that is undefined at the nominal point or at a corner."""
    points = box.landmarks()
    finite = np.isfinite(evaluated(entries, box.columns(points)))
    for point, row, column in np.argwhere(~finite.reshape(-1, *finite.shape[-2:]))[:1]:
        raise InputError(
            f'"{entries[row][column]}" is not finite at {box.describe(points[point])}; change it or the ranges',
            key=f"{key}[{row}][{column}]",
        )
