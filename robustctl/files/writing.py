"""Writes files whole or not at all."""

import json
import os
import secrets
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..runtime.document import PathLike


def write(path: PathLike, content: str | bytes) -> None:
    """Replace `path` in one step, so that no reader, crash or parallel job sees a part of it."""
    data = content.encode() if isinstance(content, str) else content
    target = Path(path)
    try:
        if target.exists() and not target.is_file():  # a device or a pipe is written to, never replaced
            target.write_bytes(data)
            return
        target = target.resolve()
        target.parent.mkdir(parents=True, exist_ok=True)
        draft = target.with_name(f".{secrets.token_hex(8)}.part")
        try:
            with open(draft, "xb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            os.replace(draft, target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"cannot be written ({error.strerror}); choose another path", file=str(path)) from None


def protect(output: PathLike | None, *inputs: object) -> None:
    """Refuse an output path that is a folder, or one of the files being read."""
    if output is None or not os.path.exists(output):
        return
    if os.path.isdir(output):
        raise InputError("is a folder; give a file name", file=str(output))
    for source in inputs:
        if isinstance(source, str | os.PathLike) and os.path.exists(source) and os.path.samefile(source, output):
            raise InputError("is also an input and would be overwritten; choose another path", file=str(output))


def json_text(value: Any, indent: str = "") -> str:
    """Strict JSON, indented, with each row of numbers on one line."""
    inner = indent + "  "
    if isinstance(value, dict) and value:
        entries = (f"{inner}{json.dumps(key)}: {json_text(entry, inner)}" for key, entry in value.items())
        return "{\n" + ",\n".join(entries) + f"\n{indent}}}"
    flat = json.dumps(value, allow_nan=False, ensure_ascii=False)
    if isinstance(value, list) and len(flat) > 80 and isinstance(value[0], list | dict | str):
        return "[\n" + ",\n".join(inner + json_text(entry, inner) for entry in value) + f"\n{indent}]"
    return flat


def plain(value: Any) -> Any:
    """Arrays, tuples and NumPy scalars as the lists and numbers that JSON holds."""
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, dict):
        return {key: plain(entry) for key, entry in value.items()}
    return [plain(entry) for entry in value] if isinstance(value, list | tuple) else value


def depfile_text(target: PathLike, sources: list[Path]) -> str:
    """A Make rule for `target`, with an empty rule per source so that deleting one does not stop Make."""

    def escaped(path: PathLike) -> str:
        name = os.fspath(path).replace("$", "$$")
        return "".join(f"\\{c}" if c in " #:" else c for c in name)

    names = [escaped(source) for source in dict.fromkeys(sources)]
    return "".join([f"{escaped(target)}: {' '.join(names)}\n", *(f"{name}:\n" for name in names[1:])])
