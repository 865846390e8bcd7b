"""TOML as people type and paste it."""

import re
import tomllib
from collections.abc import Mapping

from ..errors import InputError
from ..runtime.document import Json, PathLike, require_shallow
from .references import file_reference
from .text import OTHER_CODE_PAGE, plain_typography, read_users_text

MAX_PROBLEM_BYTES = 2 << 20

_COMMENT_OR_STRING = re.compile(
    r"(#.*"
    r'|"""(?:\\[\s\S]|[^\\])*?"{3,5}'
    r"|'''[\s\S]*?'{3,5}"
    r'|"(?:\\.|[^"\\\n])*"'
    r"|'[^'\n]*'"
    r'|[“”][^"“”\n]*["“”])'
)
_BARE_KEY = re.compile(r"(?<![\w-])[\w-]+(?=\s*[=.\]])")


def read_toml(path: PathLike) -> dict[str, Json]:
    text, doubt = read_users_text(path, MAX_PROBLEM_BYTES)
    if doubt and "\ufffd" in _COMMENT_OR_STRING.sub(lambda found: found[0] * (found[0][0] != "#"), text):
        raise InputError(f"{OTHER_CODE_PAGE}; save it as UTF-8", file=str(path))
    try:
        return _loaded(text)
    except InputError as error:
        raise InputError(error.message, file=str(path)) from None
    except (ValueError, RecursionError) as error:
        place = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip() if place else ""
        shown = f" in `{line[:60]}`" if line else ""
        advice = _advice(text, line, error)
        raise InputError(f"is not valid TOML: {str(error)[:200]}{shown}; {advice}", file=str(path)) from None


def parse_value(text: str) -> Json:
    """A value from the command line: TOML where that parses, and else the text itself."""
    try:
        return _loaded(f"value = {text.strip()}")["value"]
    except (ValueError, RecursionError):
        text = _with_plain_values(text.strip())
        return float(text) if re.fullmatch(r"[-+]?(\d+\.|\.\d+)([eE][-+]?\d+)?", text) else text


def _loaded(text: str) -> dict[str, Json]:
    try:
        data = tomllib.loads(repaired(text))
    except ValueError:  # a string may open with a straight quote and close with a curly one
        data = tomllib.loads(repaired(plain_typography(text)))
    require_shallow(data)
    result: dict[str, Json] = _with_plain_values(data)
    return result


def repaired(text: str) -> str:
    """With plain typography outside the strings, and quotes around keys such as ω, which TOML asks for."""
    parts = _COMMENT_OR_STRING.split(text)
    for index, part in enumerate(parts):
        if index % 2 == 0:
            parts[index] = _BARE_KEY.sub(
                lambda key: key[0] if key[0].isascii() else f'"{key[0]}"', plain_typography(part)
            )
        elif part[0] in "“”":
            parts[index] = f'"{part[1:-1]}"'
    return "".join(parts)


def _with_plain_values(value: Json, key: str = "") -> Json:
    """With plain typography in every string but the names of files, sheets and columns."""
    if isinstance(value, Mapping):
        return value if "file" in value else {name: _with_plain_values(entry, name) for name, entry in value.items()}
    if isinstance(value, list):
        return [_with_plain_values(entry) for entry in value]
    return plain_typography(value) if isinstance(value, str) and key != "csv" and not file_reference(value) else value


def _advice(text: str, line: str, error: Exception) -> str:
    if text.lstrip().startswith("{"):
        return "this looks like a gain file, and a problem file is needed"
    if isinstance(error, RecursionError):
        return "it is nested too deeply"
    if re.search(r"=\s*[-+]?\d+,\d", line):
        return "write numbers with a decimal point"
    if "\\" in line:
        return "a backslash starts an escape in TOML, so write paths with forward slashes, or in single quotes"
    if "overwrite" in str(error) or "twice" in str(error):
        return "each key and table may appear once"
    return 'put expressions and MATLAB matrices in quotes, like "-R/L" or "[0 1; -2 -3]"'
