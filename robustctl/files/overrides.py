"""Changes to a problem's keys, from `--set` and `--vary`."""

import re
from collections.abc import Mapping
from copy import copy

from ..errors import InputError
from ..runtime.document import MAX_NESTING, Json, require_shallow
from .names import plain_name
from .text import split_tolerance


def key_parts(key: str) -> list[str]:
    """The steps of a key such as `gains.Kp[0][1]`."""
    return [part.strip(" \"'") for part in re.split(r"[.\[\]]", key) if part] or [""]


def overridden(raw: Mapping[str, Json], overrides: Mapping[str, Json] | None) -> dict[str, Json]:
    """`raw` with keys such as `design.kp_max` or `gains.Kp[0][0]` set. None removes a key. `raw` is not changed."""
    result = dict(raw)
    for key, value in (overrides or {}).items():
        *parents, last = key_parts(key)
        require_shallow(value, key=key)
        if len(parents) > MAX_NESTING:
            raise InputError("does not name a key or list entry of this problem", key=key[:60])
        place: Json = result
        try:
            for depth, part in enumerate(parents, start=1):
                step: Json = int(part) if isinstance(place, list) else _as_spelt(part, place)
                inner = place[step] if isinstance(place, list) else place.get(step, {})
                if depth == len(parents) and last in ("nominal", "range", "percent"):
                    inner = _as_table(inner, last)
                elif step == "csv" and isinstance(inner, str):
                    inner = {"file": inner}
                place[step] = inner = copy(inner)
                place = inner
            if isinstance(place, list):
                place[int(last)] = value
            elif value is None:
                place.pop(_as_spelt(last, place), None)
            else:
                place[_as_spelt(last, place)] = value
        except (ValueError, IndexError, AttributeError, TypeError):
            raise InputError("does not name a key or list entry of this problem", key=key) from None
    return result


def _as_spelt(name: str, table: Json) -> str:
    """The table's own spelling of a name. A gain file spells the micro sign as the Greek letter, for one."""
    return name if name in table else next((key for key in table if key == plain_name(name)), name)


def _as_table(quantity: Json, setting: str) -> Json:
    """A quantity as a table in which `setting` can be given without clashing with its rival."""
    if isinstance(quantity, str) and (parts := split_tolerance(quantity)):
        if setting == "nominal" and not parts[1].endswith("%"):
            raise ValueError
        quantity = {"nominal": parts[0], "percent": parts[1].removesuffix("%")}
    if not isinstance(quantity, dict):
        return {} if isinstance(quantity, list) else {"nominal": quantity}
    rival = {"range": "percent", "percent": "range"}.get(setting)
    return {key: value for key, value in quantity.items() if key != rival}
