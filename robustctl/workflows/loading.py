"""Turns what a caller passes, a path or the data itself, into a validated problem or gain file."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ..errors import InputError, located
from ..files.gain_file import GainFile
from ..files.problem_file import overridden, read_toml, validate
from ..files.values import Folder
from ..methods import part
from ..runtime.document import PathLike
from ..runtime.laws import method_name

ProblemSource = PathLike | Mapping[str, Any]
GainSource = PathLike | GainFile


def path_of(source: object) -> Any:
    return None if isinstance(source, Mapping | GainFile) else source


def raw_problem(source: ProblemSource) -> tuple[Mapping[str, Any], Folder]:
    if isinstance(source, Mapping):
        return source, Folder(Path())
    return read_toml(source), Folder(Path(source).parent, [Path(source)])


def problem_of(
    raw: Mapping[str, Any], overrides: Mapping[str, Any] | None, folder: Folder | None, prefix: str = ""
) -> Any:
    data = overridden(raw, overrides)
    data["method"] = method_name(data.get("method"))
    return validate(part(data["method"], "problem").Problem, data, folder, prefix)


@contextmanager
def opened(source: GainSource) -> Iterator[tuple[GainFile, Any]]:
    """A gain file and its problem. Errors inside the block name the file."""
    with located(file=path_of(source)):
        file = source if isinstance(source, GainFile) else GainFile.load(source)
        problem = problem_of(file.problem, None, None, "problem.")
        if problem.method != file.method:
            raise InputError(f"is {file.method}, but the file's problem is for {problem.method}", key="method")
        yield file, problem
