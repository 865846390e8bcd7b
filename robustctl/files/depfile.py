"""Make rules that name the files that a command read."""

import os
import re
from collections.abc import Iterable

from ..errors import InputError
from ..runtime.document import PathLike

# Make looks for = and ; before it expands a line, so only a function call can hide them.
_ANYWHERE = {"$": "$$", "=": "$(strip =)", ";": r"$(strip \;)", **{mark: f"\\{mark}" for mark in " #:*?["}}
_IN_A_TARGET = str.maketrans(_ANYWHERE | {"%": r"\%"})
_IN_A_PREREQUISITE = str.maketrans(_ANYWHERE | {"|": r"\|"})
# A control character, a backslash, a leading ~ (a home folder), a final & (a group), or archive(member).
_UNWRITABLE = re.compile(r"[\x00-\x1f\\]|^~|[& ]$|\(.*\)$")


def depfile_text(target: PathLike, sources: Iterable[PathLike]) -> str:
    """A rule for `target`, and an empty one for each source but the first, so that deleting it does not stop Make."""
    first, *names = (_name(path) for path in (target, *dict.fromkeys(sources)))
    prerequisites = " ".join(name.translate(_IN_A_PREREQUISITE) for name in names)
    empty_rules = (f"{name.translate(_IN_A_TARGET)}:\n" for name in names[1:])
    return "".join([f"{first.translate(_IN_A_TARGET)}: {prerequisites}\n", *empty_rules])


def _name(path: PathLike) -> str:
    name = os.fspath(path).replace(os.sep, "/")
    if found := _UNWRITABLE.search(name):
        raise InputError(
            f"Make has no way to write {found[0]!r} in the name {name!r}; rename the file", key="--depfile"
        )
    return name
