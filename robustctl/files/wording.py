"""Numbers and figures as text, for messages, the terminal and the report."""

import math
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal

from ..files.gain_file import Figure
from ..files.writing import json_ready
from ..runtime.document import Json
from .gain_file import Side


def numbers_text(value: Json, digits: int = 5) -> str:
    """A number, or nested lists or tables of them, for people to read."""
    value = json_ready(value)
    if isinstance(value, dict):
        return ", ".join(f"{name} = {numbers_text(entry, digits)}" for name, entry in value.items())
    if isinstance(value, list):
        rows = len(value) > 1 and isinstance(value[0], list | dict)
        text = ("; " if rows else ", ").join(numbers_text(entry, digits).strip("[]") for entry in value)
        return f"[{text}]" if len(value) > 1 or ("," in text and "=" not in text) else text
    return f"{value + 0:.{digits}g}" if isinstance(value, int | float) else str(value)


def rounded_up(value: Json, digits: int, side: Side = "upper") -> Json:
    """A bound in fewer digits that is still a bound. A lower bound is rounded down."""
    if isinstance(value, list):
        return [rounded_up(entry, digits, side) for entry in value]
    outwards = ROUND_CEILING if side == "upper" else ROUND_FLOOR
    return float(Context(prec=digits, rounding=outwards).plus(Decimal(repr(value))))


def figure_text(figure: Figure, digits: int = 5) -> str:
    value = figure.value
    if figure.basis == "proved":
        while isinstance(value, float) and value < 1 and 1 - value < 10.0 ** (2 - digits) and digits < 16:
            digits += 1  # a radius just below one
        value = rounded_up(value, digits, figure.side)
    if figure.unit == "m" and isinstance(value, float) and abs(value) < 0.01:
        return f"{value * 1e6:.{digits}g} µm"
    if figure.unit == "rad" and isinstance(value, float) and value < 7:
        return f"{value:.{digits}g} rad ({math.degrees(value):.3g}°)"
    return f"{numbers_text(value, digits)} {figure.unit}".strip()


def pole_text(pole: complex) -> str:
    if abs(pole.imag) <= 1e-7 * abs(pole):
        return f"{pole.real + 0.0:.5g}"
    return f"{pole.real + 0.0:.5g} ± {abs(pole.imag):.5g}j"
