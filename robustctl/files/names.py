"""The names in users' expressions."""

import re
import unicodedata
from collections.abc import Collection

from ..errors import InputError, located
from ..runtime.document import Json
from ..runtime.expression import parse


def plain_name(name: str) -> str:
    """A name as expressions read it. They take ℓ for l, and the micro sign for the Greek letter."""
    return unicodedata.normalize("NFKC", name)


def require_distinct(names: Collection[str]) -> None:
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


def require_one_spelling(entries: Json) -> None:
    """Refuse expressions that use two names, such as ℓ and l, which a reader tells apart and the parser does not."""
    seen: dict[str, str] = {}
    for name in re.findall(r"[^\W\d]\w*", " ".join(_texts(entries))):
        name = unicodedata.normalize("NFC", name).replace("\u00b5", "\u03bc")  # the micro sign is only a μ
        if (other := seen.setdefault(plain_name(name), name)) != name:
            raise InputError(
                f"'{other}' and '{name}' are the same name in an expression; rename one of them", key="parameters"
            )


def _texts(entries: Json) -> list[str]:
    if isinstance(entries, list):
        return [text for entry in entries for text in _texts(entry)]
    return [entries] if isinstance(entries, str) else []


def names_used(entries: Json) -> set[str]:
    """The names in an expression, or in nested lists of them."""
    return {name for text in _texts(entries) for name in parse(text).names}


def require_names(entries: Json, known: Collection[str], key: str) -> None:
    """Refuse a name that is not `known`, in an expression or in nested lists of them."""
    if isinstance(entries, list):
        for index, item in enumerate(entries):
            require_names(item, known, f"{key}[{index}]")
    elif isinstance(entries, str):
        with located(key=key):
            parse(entries).require(known)
