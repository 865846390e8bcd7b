"""Turns what a caller passes, a path or the data itself, into a validated problem or gain file."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from ..errors import InputError, RobustctlError, located, suggestion
from ..files.doubts import doubtful_numbers
from ..files.gain_file import GainFile
from ..files.names import names_used, plain_name
from ..files.overrides import key_parts, overridden
from ..files.problem_file import ProblemBase, require_key, validate
from ..files.references import Reading
from ..files.toml_text import read_toml
from ..methods import load_method
from ..runtime.document import Json, PathLike, require_shallow
from ..runtime.laws import method_name

ProblemSource = PathLike | Mapping[str, Json]
GainSource = PathLike | GainFile


def path_of(source: ProblemSource | GainSource) -> PathLike | None:
    return None if isinstance(source, Mapping | GainFile) else source


def raw_problem(source: ProblemSource) -> tuple[Mapping[str, Json], Reading]:
    if isinstance(source, Mapping):
        require_shallow(dict(source))
        return source, Reading(Path())
    return read_toml(source), Reading(Path(source).parent, [Path(source)])


def problem_of(
    raw: Mapping[str, Json], overrides: Mapping[str, Json] | None, reading: Reading | None, prefix: str = ""
) -> ProblemBase:
    """The validated problem. With a `reading` it is a user's own: it may refer to files, and may draw warnings."""
    data = overridden(raw, overrides)
    data["method"] = method_name(data.get("method"))
    model = load_method(data["method"]).problem_type
    for key in (key for key, value in (overrides or {}).items() if value is None):
        require_key(model, key_parts(key))  # removing a misspelt key would change nothing
    problem = validate(model, data, reading, prefix)
    if reading is not None:
        unused = getattr(problem, "parameters", {}).keys() - names_used(problem.expressions())
        _require_declared(raw, overrides or {}, unused)
        for name in sorted(unused):
            reading.warn(f"parameters.{name}: nothing uses it, so it has no effect.")
        resolved = problem.model_dump(exclude={"simulation": {"csv"}, "motion": {"csv"}})
        for text in (*doubtful_numbers(data, resolved), *problem.doubts()):
            reading.warn(text)
    return problem


def _require_declared(raw: Mapping[str, Json], overrides: Mapping[str, Json], unused: set[str]) -> None:
    """An override may add a parameter only if something uses it. Any other new name is a misspelt one."""
    declared = [plain_name(name) for name in table] if isinstance(table := raw.get("parameters"), Mapping) else []
    removed = [key_parts(key) for key, value in overrides.items() if value is None]
    suspects = unused | {plain_name(parts[1]) for parts in removed if parts[0] == "parameters" and len(parts) > 1}
    for name in sorted(suspects.difference(declared)):
        raise InputError(f"is not a parameter; {suggestion(name, declared)}", key=f"parameters.{name}")


@contextmanager
def with_warnings(reading: Reading) -> Iterator[None]:
    """Attach the warnings from reading a problem to any error, which they may well explain."""
    try:
        yield
    except RobustctlError as error:
        for text in reading.warnings:
            error.add_note(text)
        raise


@contextmanager
def opened(source: GainSource) -> Iterator[tuple[GainFile, ProblemBase]]:
    """A gain file and its problem. Errors inside the block name the file."""
    with located(file=path_of(source)):
        file = source if isinstance(source, GainFile) else GainFile.load(source)
        problem = problem_of(file.problem, None, None, "problem.")
        if problem.method != file.method:
            raise InputError(f"is {file.method}, but the file's problem is for {problem.method}", key="method")
        yield file, problem
