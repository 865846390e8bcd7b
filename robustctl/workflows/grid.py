"""The points of a sweep."""

import hashlib
import json
import re
from collections.abc import Iterable, Mapping
from itertools import product
from math import prod

import numpy as np

from ..errors import InputError, located
from ..files.toml_text import parse_value
from ..files.values import number
from ..files.writing import json_ready
from ..runtime.document import Json

MAX_POINTS = 100_000


def axis(text: str) -> list[Json]:
    """The values of "1,2,5", "LO:HI:COUNT" or "LO:HI:COUNT:log". Commas inside brackets do not separate."""
    parts = [part.strip() for part in text.split(":")]
    if len(parts) == 1 or re.search(r"[\[{\"',]|\.(mat|npz|xls)", text):
        items, depth, quote = [""], 0, ""
        for c in text:
            quote = "" if c == quote else quote or (c if c in "\"'" else "")
            depth += 0 if quote else (c in "[{(") - (c in "]})")
            items = [*items, ""] if c == "," and not depth and not quote else [*items[:-1], items[-1] + c]
        if not all(item.strip() for item in items):
            raise InputError(f"'{text[:60]}' has an empty value")
        return [parse_value(item) for item in items]
    logarithmic = parts[-1].lower() == "log"
    if len(parts) - logarithmic != 3 or not parts[2].isdecimal() or not 1 <= float(parts[2]) <= MAX_POINTS:
        raise InputError(
            f"cannot read '{text[:60]}'; write LO:HI:COUNT or LO:HI:COUNT:log, with a count from 1 to {MAX_POINTS}"
        )
    low, high = number(parts[0]), number(parts[1])
    if low == high and int(parts[2]) > 1:
        raise InputError(f"'{text[:60]}' starts and ends at {low:g}; a range is LO:HI:COUNT, not START:STEP:END")
    if logarithmic and not low * high > 0:
        raise InputError("a log range cannot reach or cross zero")
    values = (np.geomspace if logarithmic else np.linspace)(low, high, int(parts[2]))
    tidy = [float(f"{x:.12g}") for x in values]
    return [int(x) if x.is_integer() and abs(x) < 1e9 else x for x in tidy]


def points(vary: Mapping[str, str | Iterable[Json]]) -> list[dict[str, Json]]:
    """Every combination, the last key changing fastest."""
    axes = {}
    for key, values in vary.items():
        with located(key=key):
            listed = axis(values) if isinstance(values, str) else json_ready(list(values))
            try:
                axes[key] = list({json.dumps(value, allow_nan=False): value for value in listed}.values())
            except (TypeError, ValueError):
                raise InputError("takes finite numbers, text and lists of them") from None
    if not axes or not 1 <= (count := prod(map(len, axes.values()))) <= MAX_POINTS:
        raise InputError(f"a sweep takes from 1 to {MAX_POINTS} points, not {count if axes else 0}", key="--vary")
    return [dict(zip(axes, values)) for values in product(*axes.values())]


def file_stem(values: Mapping[str, Json]) -> str:
    """A readable name that Make and every file system accept, and that no other point shares."""
    readable = "_".join(f"{key.rsplit('.', 1)[-1]}-{value}" for key, value in values.items())
    digest = hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()
    return f"{re.sub(r'[^A-Za-z0-9._-]+', '', readable).lstrip('.-')[:80]}_{digest[:10]}"
