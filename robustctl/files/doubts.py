"""Warnings about what is valid in a problem file, but is probably not what was meant."""

import re
from collections.abc import Iterator, Mapping

from ..runtime.document import Json

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_DASHED = re.compile(rf"\s*(-?{_NUMBER})\s*-\s*({_NUMBER})\s*")
_PLUS_MINUS = re.compile(rf"\s*(-?{_NUMBER})\s*\+-\s*({_NUMBER})\s*")


def doubtful_numbers(raw: Json, resolved: Json, key: str = "") -> Iterator[str]:
    """Ranges and tolerances that were read as subtractions. `resolved` is the validated problem, as plain data."""
    if isinstance(raw, Mapping) and isinstance(resolved, Mapping):
        for name, value in raw.items():
            yield from doubtful_numbers(value, resolved.get(name), f"{key}.{name}".lstrip("."))
    elif isinstance(raw, list) and "csv" not in key:
        for index, value in enumerate(raw):
            yield from doubtful_numbers(value, None, f"{key}[{index}]")
    elif isinstance(raw, str):
        takes_range = isinstance(resolved, Mapping) and "range" in resolved
        if found := _DASHED.fullmatch(raw) or (None if takes_range else _PLUS_MINUS.fullmatch(raw)):
            a, b = map(float, found.groups())
            low, high = sorted((a, b) if found.re is _DASHED else (a - b, a + b))
            where = "write" if takes_range else "use a parameter with"
            yield (
                f'{key}: "{raw}" is a subtraction, and equals {a - b:g}. For a range, {where} '
                f"{{ range = [{low:g}, {high:g}] }}."
            )
