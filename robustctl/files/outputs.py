"""The one guard on every file that a command is about to write."""

import os
import re
import stat
import zipfile
from collections.abc import Iterable
from pathlib import Path

from ..errors import InputError
from ..runtime.document import PathLike, decoded

MAT_HEADER = b"MATLAB 5.0 MAT-file, written by robustctl"
FMU_WRAPPER = "robustctl_fmu.c"  # by which an FMU is known as ours

_PROBLEM = "a problem file"
_HEAD_BYTES = 1 << 16  # enough of a file to tell what it is
_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".lvm")
_SOURCE_SUFFIXES = (".c", ".h", ".py")


def protect(outputs: Iterable[PathLike | None], inputs: Iterable[object] = (), *, problems: bool = True) -> None:
    """Refuse, before any work is done, outputs that cannot be written or that would destroy something.

    A gain file does not know where its problem and that problem's data are. So besides the `inputs`, any problem
    file is safe unless `problems` is false, and so is any table, array or program that robustctl did not write.
    """
    sources = [source for source in inputs if isinstance(source, str | os.PathLike)]
    seen: list[PathLike] = []
    for output in (output for output in outputs if output is not None):
        if not _is_replaced(output):
            continue
        if any(_same_file(source, output) for source in sources):
            raise InputError("is also an input and would be overwritten; choose another path", file=str(output))
        if any(_same_file(other, output) for other in seen):
            raise InputError("is named for two outputs; give each its own path", file=str(output))
        if (kind := _users_work(Path(output))) and (problems or kind != _PROBLEM):
            raise InputError(
                f"is {kind} and would be overwritten; choose another path, or delete it first", file=str(output)
            )
        seen.append(output)


def is_folder(path: PathLike) -> bool:
    return stat.S_ISDIR(_mode(path))


def is_file(path: PathLike) -> bool:
    return stat.S_ISREG(_mode(path))


def _mode(path: PathLike) -> int:
    """The kind of what is at `path`, or 0 if nothing is. Raises if nothing could ever be."""
    try:
        return os.stat(path).st_mode
    except FileNotFoundError:
        for folder in Path(path).parents[:1]:  # a name that is too long shows only in a folder that exists
            nearest = next((parent for parent in (folder, *folder.parents) if _mode(parent)), folder)
            if nearest != folder:
                _mode(nearest / Path(path).name)
        return 0
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"cannot be written ({reason}); choose another path", file=_shortened(path)) from None


def _shortened(path: PathLike) -> str:
    return str(path) if len(str(path)) <= 200 else f"{str(path)[:80]}…{str(path)[-40:]}"


def _is_replaced(output: PathLike) -> bool:
    """False for a device or a pipe, which is written to and loses nothing."""
    if is_folder(output):
        raise InputError("is a folder; give a file name", file=str(output))
    return not _mode(output) or is_file(output)


def _same_file(a: PathLike, b: PathLike) -> bool:
    try:
        return os.path.samefile(a, b)
    except (OSError, ValueError):  # one of them is not there yet
        return "\0" not in f"{a}{b}" and os.path.normcase(os.path.realpath(a)) == os.path.normcase(os.path.realpath(b))


def _users_work(path: Path) -> str:
    """What an existing file is, if it is a problem or data that a problem could refer to; else nothing."""
    try:
        with open(path, "rb") as file:
            head = file.read(_HEAD_BYTES)
        if head.startswith(b"PK\x03\x04"):  # a workbook, an FMU, or NumPy's arrays
            with zipfile.ZipFile(path) as archive:
                return (
                    ""
                    if {"sample_time.npy", f"sources/{FMU_WRAPPER}"} & {*archive.namelist()}
                    else "data that robustctl did not write"
                )
    except (OSError, zipfile.BadZipFile):
        return ""
    if head.startswith((b"MATLAB", b"\x93NUMPY")):
        return "" if head.startswith(MAT_HEADER) else "data that robustctl did not write"
    try:
        text = decoded(head, path)
    except InputError:
        text = head.replace(b"\0", b"").decode("ascii", "replace")
    if path.suffix.lower() in _SOURCE_SUFFIXES:
        if re.search(r"[Gg]enerated by robustctl", text[:200]):
            return ""
        if re.search(r"^\s*(#\s*include|import |from \S+ import |def )|[(=].*[;{]\s*$", text, re.MULTILINE):
            return "source code that robustctl did not write"
    if re.search(r"^\s*method\s*=", text, re.MULTILINE):
        return _PROBLEM
    ours = re.match(r"run,t,r1,|.*,status,reason,file\b", text)
    if path.suffix.lower() in _TABLE_SUFFIXES and not ours and re.search(r"^[\s\";,\[]*[-+]?\.?\d", text, re.MULTILINE):
        return "a table that robustctl did not write"
    return ""
