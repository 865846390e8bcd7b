"""The files that a problem refers to, and what there is to say about reading them."""

import logging
import os
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from pydantic import ValidationInfo

from ..errors import InputError
from .text import plain_typography, require_no_escapes

_REFERENCE = re.compile(
    r"(?P<file>.+\.(?:mat|npz|npy|csv|tsv|txt|dat|lvm|xls[xm]?|ods))(?::(?P<name>[^:/\\]+))?", re.IGNORECASE | re.DOTALL
)

# Gets one line for each table, which says what was taken as what. The command line prints them.
LOG = logging.getLogger("robustctl.files")
LOG.addHandler(logging.NullHandler())


class Reference(NamedTuple):
    file: str
    name: str | None = None  # of a variable, a field such as sys.A, or a sheet


@dataclass
class Reading:
    """Where a problem's references point, the files that were read, and the warnings that reading gave."""

    folder: Path
    files: list[Path] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)


def file_reference(text: str) -> Reference | None:
    """The parts of "A.csv" or "plant.mat:sys.A"; None for a text that names no file."""
    text = text.strip(" ")
    if len(text) > 1000 or re.search(r"\][;'\s]*%", text):  # a matrix with a comment that mentions a file
        return None
    match = _REFERENCE.fullmatch(text)
    return Reference(match["file"], match["name"]) if match else None


def reading_of(info: ValidationInfo) -> Reading:
    if not isinstance(info.context, Reading):
        raise InputError("refers to a file, but a gain file must stand alone")
    return info.context


def referenced(name: str, info: ValidationInfo) -> Path:
    """The path of a file beside the problem. Its name is taken as typed, unless only the plain spelling exists."""
    reading = reading_of(info)
    require_no_escapes(name)
    paths = [reading.folder / text.replace("\\", "/") for text in (name, plain_typography(name))]
    path = next((path for path in paths if os.path.exists(path)), paths[0])
    if path not in reading.files:
        reading.files.append(path)
    return path
