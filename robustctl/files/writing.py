"""Writes files whole or not at all."""

import csv
import io
import json
import os
import secrets
from collections.abc import Iterable, Sequence
from pathlib import Path

from ..errors import InputError
from ..runtime.document import Json, PathLike


def write(path: PathLike, content: str | bytes | Iterable[str]) -> None:
    """Replace `path` in one step, so that no reader, crash or parallel job sees a part of it.

    Content that is too large to hold at once may come in pieces.
    """
    pieces = [content] if isinstance(content, str | bytes) else content
    data = (piece.encode(errors="backslashreplace") if isinstance(piece, str) else piece for piece in pieces)
    target = Path(path)
    try:
        if target.exists() and not target.is_file():  # a device or a pipe is written to, never replaced
            with open(target, "wb") as device:
                device.writelines(data)
            return
        target = target.resolve()
        target.parent.mkdir(parents=True, exist_ok=True)
        draft = target.with_name(f".{secrets.token_hex(8)}.part")
        try:
            with open(draft, "xb") as file:
                file.writelines(data)
                file.flush()
                os.fsync(file.fileno())
            os.replace(draft, target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"cannot be written ({error.strerror}); choose another path", file=str(path)) from None


def csv_text(rows: Iterable[Sequence[Json]]) -> str:
    """CSV in which no text can be taken for a spreadsheet formula."""

    def safe(cell: Json) -> Json:
        if not isinstance(cell, str):
            return cell
        cell = " ".join(cell.split())
        return f"'{cell}" if cell.startswith(("=", "+", "-", "@")) else cell

    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows(map(safe, row) for row in rows)
    return buffer.getvalue()


def json_text(value: Json, indent: str = "") -> str:
    """Strict JSON, indented, with each row of numbers on one line."""
    inner = indent + "  "
    if isinstance(value, dict) and value:
        entries = (f"{inner}{json.dumps(key)}: {json_text(entry, inner)}" for key, entry in value.items())
        return "{\n" + ",\n".join(entries) + f"\n{indent}}}"
    flat = json.dumps(value, allow_nan=False, ensure_ascii=False)
    if isinstance(value, list) and len(flat) > 80 and isinstance(value[0], list | dict | str):
        return "[\n" + ",\n".join(inner + json_text(entry, inner) for entry in value) + f"\n{indent}]"
    return flat


def json_ready(value: Json) -> Json:
    """Arrays, tuples and NumPy scalars as the lists and numbers that JSON holds."""
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, dict):
        return {key: json_ready(entry) for key, entry in value.items()}
    return [json_ready(entry) for entry in value] if isinstance(value, list | tuple) else value
