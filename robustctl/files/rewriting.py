"""Changes values in a problem file, and keeps its comments and layout."""

from collections.abc import Mapping
from pathlib import Path

import tomlkit
from tomlkit.exceptions import TOMLKitError
from tomlkit.items import InlineTable

from ..errors import InputError
from ..runtime.document import Json, read_bytes
from .names import plain_name
from .text import plain_typography, read_users_text
from .toml_text import MAX_PROBLEM_BYTES, repaired
from .writing import json_ready


def with_ranges(
    source: Path | Mapping[str, Json], ranges: Mapping[str, Json], table: str, unmodelled: str | None
) -> str:
    """`ranges` has a table of `nominal` and `range` for each parameter to change. `table` is the plant's."""
    document = _document(source) if isinstance(source, Path) else tomlkit.parse(tomlkit.dumps(json_ready(dict(source))))
    parameters: Json = document["parameters"]
    for key in list(parameters):
        if not (new := ranges.get(plain_name(key))):
            continue
        if isinstance(old := parameters[key], dict) and not isinstance(old, InlineTable):  # it has lines of its own
            old.pop("percent", None)
            old.update(new)
        else:
            low, high = new["range"]
            parameters[key] = tomlkit.value(f"{{ nominal = {new['nominal']!r}, range = [{low!r}, {high!r}] }}")
    if unmodelled:
        plant: Json = document[table]
        plant["unmodelled"] = unmodelled
    text = tomlkit.dumps(document)
    windows = isinstance(source, Path) and b"\r" in read_bytes(source, MAX_PROBLEM_BYTES)
    return text.replace("\n", "\r\n") if windows else text


def _document(path: Path) -> tomlkit.TOMLDocument:
    """Typography is mended only if the file is not TOML without that."""
    text, _ = read_users_text(path, MAX_PROBLEM_BYTES)
    for attempt in (text, repaired(text), repaired(plain_typography(text))):
        try:
            return tomlkit.parse(attempt)
        except TOMLKitError:
            continue
    raise InputError("cannot be rewritten with its layout kept; put each key on a line of its own", file=str(path))
