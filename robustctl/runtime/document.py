"""Reads a gain file's JSON, and its numbers with their shapes checked."""

import codecs
import json
import math
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ..errors import InputError, located

FORMAT_VERSION = 2
MAX_GAIN_FILE_BYTES = 128 << 20  # has room for the largest table that a problem may refer to
MAX_NESTING = 32  # of lists and tables; far more than any key needs, and far less than Python can recurse
MAX_DIMENSION = 4096

Json = Any  # data from a file, or on its way to one: numbers, text, and lists and tables of them
Rows = list[list[float]]  # a matrix
PathLike = str | os.PathLike[str]


def read_bytes(path: PathLike, limit: int) -> bytes:
    try:
        with open(path, "rb") as file:
            data = file.read(limit + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"cannot be read ({reason}); check the path", file=str(path)) from None
    if len(data) > limit:
        raise InputError(f"is larger than the limit of {limit >> 20} MB", file=str(path))
    return data


def decoded(data: bytes, path: PathLike) -> str:
    """A file's text as editors save it: UTF-8, UTF-16 or UTF-32, with or without a BOM, or cp1252."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encodings = ["utf-32"]
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encodings = ["utf-16"]
    elif b"\0" in data:
        encodings = ["utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"]
    else:
        encodings = ["utf-8-sig", "cp1252"]
    for encoding in encodings:
        try:
            text = data.decode(encoding)
        except UnicodeError:
            continue
        if "\0" not in text:
            return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
    raise InputError("is not a text file; save it as UTF-8 text", file=str(path))


def read_document(path: PathLike) -> dict[str, Json]:
    """The JSON of a gain file whose format this release knows."""
    with located(file=path):
        text = decoded(read_bytes(path, MAX_GAIN_FILE_BYTES), path)
        try:
            document = json.loads(text, parse_float=_finite, parse_constant=_finite, object_pairs_hook=_unique)
        except (ValueError, RecursionError) as error:
            if re.search(r"^method\s*=", text, re.MULTILINE):
                raise InputError("is a problem file; make a gain file from it with `robustctl design`") from None
            raise InputError(f"is not a complete gain file ({error}); write it again with `robustctl design`") from None
        require_shallow(document)
        version = document.get("format_version") if isinstance(document, dict) else None
        if type(version) is not int or version < 1:
            raise InputError("is missing or invalid, so this is not a gain file", key="format_version")
        if version > FORMAT_VERSION:
            raise InputError(
                f"is {version}, and this release reads up to {FORMAT_VERSION}; upgrade robustctl", key="format_version"
            )
        return document


def require_shallow(data: Json, key: str | None = None) -> None:
    """Refuse lists and tables that are nested so deeply that the code that walks them would run out of stack."""
    level = [data]
    for _ in range(MAX_NESTING):
        inside = (item.values() if isinstance(item, dict) else item for item in level if isinstance(item, dict | list))
        level = [entry for entries in inside for entry in entries if type(entry) is not float]
    if level:
        raise InputError(f"is nested more than {MAX_NESTING} levels deep; no key takes such a value", key=key)


def _finite(text: str) -> float:
    if not math.isfinite(value := float(text)):
        raise ValueError(f"{text} is not a finite number")
    return value


def _unique(pairs: list[tuple[str, Json]]) -> dict[str, Json]:
    # Two readers could disagree on which of two equal keys counts.
    if len(table := dict(pairs)) < len(pairs):
        raise ValueError("a key appears twice")
    return table


@dataclass(frozen=True)
class Fields:
    """A JSON object whose entries are fetched by type. Errors name the entry."""

    data: Mapping[str, Json]
    prefix: str = ""

    def __contains__(self, key: str) -> bool:
        return self.data.get(key) is not None

    def error(self, key: str, expected: str) -> InputError:
        return InputError(f"should be {expected}; write the file again with `robustctl design`", key=self.prefix + key)

    def table(self, key: str) -> "Fields":
        if not isinstance(value := self.data.get(key), dict):
            raise self.error(key, "a table")
        return Fields(value, f"{self.prefix}{key}.")

    def number(self, key: str) -> float:
        return self.array(key)

    def positive(self, key: str) -> float:
        if not (value := self.number(key)) > 0:
            raise self.error(key, "positive")
        return value

    def count(self, key: str, most: int) -> int:
        if type(value := self.data.get(key)) is not int or not 0 <= value <= most:
            raise self.error(key, f"a whole number from 0 to {most}")
        return value

    def optional(self, key: str, *shape: int | None) -> Json:
        return self.array(key, *shape) if key in self else None

    def array(self, key: str, *shape: int | None, text: bool = False) -> Json:
        """Nested lists of floats, or also of strings. A size of None is free, but the same throughout."""
        sizes = list(shape)

        def read(value: Json, depth: int) -> Json:
            if depth == len(sizes):
                if text and isinstance(value, str):
                    return value
                if isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 1e300:
                    return float(value)
            elif isinstance(value, list) and len(value) <= MAX_DIMENSION and sizes[depth] in (None, len(value)):
                sizes[depth] = len(value)
                return [read(entry, depth + 1) for entry in value]
            described = " × ".join("n" if size is None else str(size) for size in shape)
            raise self.error(key, f"an array of {described} numbers" if shape else "a number")

        return read(self.data.get(key), 0)
