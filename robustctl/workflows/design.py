"""From a problem to a gain file."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from importlib import import_module

import numpy as np

from .. import __version__
from ..errors import CheckError, InputError, SolverError, located
from ..files.depfile import depfile_text
from ..files.gain_file import Figure, GainFile
from ..files.outputs import is_file, protect
from ..files.problem_file import ProblemBase
from ..files.wording import rounded_up
from ..files.writing import json_ready, write
from ..job import Job, Progress
from ..methods import example, load_method
from ..methods.contract import Draft
from ..proof.allowance import WORK_LIMIT, Allowance
from ..proof.claims import Bound
from ..runtime.document import Json, PathLike
from .loading import ProblemSource, path_of, problem_of, raw_problem, with_warnings
from .verify import derived_bounds

FRAGILE = 2.5  # a peak sensitivity; the textbooks' advice is 1.2 to 2


def init(method: str, output: PathLike | None = None, *, force: bool = False) -> str:
    """A commented problem that designs as it stands. It is also written to `output`, if that is new."""
    text = example(method)
    if output is not None:
        if not is_file(output):
            protect([output])
        elif not force:
            raise InputError("already exists; choose another name, or pass --force", file=str(output))
        write(output, text)
    return text


def schema(method: str) -> dict[str, Json]:
    """The JSON Schema of a method's problem files, for editors."""
    result: dict[str, Json] = load_method(method).problem_type.model_json_schema()
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **_with_schema_keywords(result)}


def _with_schema_keywords(node: Json) -> Json:
    """Pydantic leaves its own names on limits that follow a validator, and JSON Schema ignores those."""
    if isinstance(node, list):
        return [_with_schema_keywords(entry) for entry in node]
    if not isinstance(node, dict):
        return node
    keywords = {"ge": "minimum", "gt": "exclusiveMinimum", "le": "maximum", "lt": "exclusiveMaximum"}
    keywords["oneOf"] = "anyOf"  # a table may fit both forms of a key
    return {keywords.get(key, key): _with_schema_keywords(entry) for key, entry in node.items()}


def design(
    problem: ProblemSource,
    output: PathLike | None = None,
    *,
    overrides: Mapping[str, Json] | None = None,
    depfile: PathLike | None = None,
    progress: Progress | None = None,
) -> GainFile:
    """Find gains for a problem, prove what can be proved about them, and write the gain file.

    `problem` is a TOML file or a dictionary of the same form; `overrides` sets keys such as
    "design.kp_max". `depfile` receives a Make rule naming every file that was read. If anything is raised,
    `output` is left as it was.
    """
    return _produce("design", problem, output, overrides, depfile, progress)


def analyze(
    problem: ProblemSource,
    output: PathLike | None = None,
    *,
    overrides: Mapping[str, Json] | None = None,
    depfile: PathLike | None = None,
    progress: Progress | None = None,
) -> GainFile:
    """Like `design`, for the gains given in the problem's `[gains]`."""
    return _produce("analyze", problem, output, overrides, depfile, progress)


def _produce(
    command: str,
    source: ProblemSource,
    output: PathLike | None,
    overrides: Mapping[str, Json] | None,
    depfile: PathLike | None,
    progress: Progress | None,
) -> GainFile:
    with located(file=path_of(source)):
        if depfile is not None and output is None:
            raise InputError("needs an output file to name in its rule", key="depfile")
        raw, reading = raw_problem(source)
        with with_warnings(reading):
            problem = problem_of(raw, overrides, reading)
            protect([output, depfile], reading.files)
            rule = "" if depfile is None or output is None else depfile_text(output, reading.files)
            file = solve(command, problem, reading.warnings, progress)
        text = "" if output is None else file.to_json()
    if depfile is not None:
        write(depfile, rule)
    if output is not None:
        write(output, text)
    return file


def solve(command: str, problem: ProblemBase, doubts: Sequence[str] = (), progress: Progress | None = None) -> GainFile:
    """Search, then prove: the figures marked `proved` are those that the checker derives from the file."""
    job, allowance = Job(problem.design.time_limit, progress), Allowance(np.inf, progress)
    try:
        with np.errstate(all="ignore"):
            designer = load_method(problem.method).designer()
            draft = (designer.design if command == "design" else designer.analyze)(problem, job)
            job.show("checking the certificate")
            file = replace(draft.file, certificate=json_ready(draft.file.certificate))
            bounds = derived_bounds(file, problem, allowance)
    except CheckError as error:
        raise CheckError(f"no certificate found: {error.message}", key=error.key) from None
    except (np.linalg.LinAlgError, ArithmeticError) as error:
        raise SolverError(f"the computation broke down ({error}); check the problem's numbers and units") from None
    figures = {name: _figure(bound) for name, bound in bounds.items()} | file.figures
    warnings = list(file.warnings)
    draft.review(figures, warnings)
    warnings[:0] = doubts
    peak = next((figures[name].value for name in ("sensitivity_bound", "peak_sensitivity") if name in figures), 0.0)
    if peak > FRAGILE:
        warnings.append(
            f"The peak sensitivity is {peak:.3g}, and above {FRAGILE:g} a loop is fragile: it rings, and an error of "
            f"{100 / peak:.2g} % in the plant's gain or phase could make it unstable."
        )
    if allowance.spent > WORK_LIMIT:
        warnings.append(f"The proof is long: verify, export and report need --work-limit {np.ceil(allowance.spent):g}.")
    figures = {name: replace(figure, value=json_ready(figure.value)) for name, figure in figures.items()}
    # JSON has no infinity; a figure such as a margin that is unlimited is left out.
    figures = {name: figure for name, figure in figures.items() if _finite(figure.value)}
    return replace(file, figures=figures, warnings=warnings, provenance=_provenance(command, problem, draft))


def _finite(value: Json) -> bool:
    if isinstance(value, list | dict):
        return all(map(_finite, value.values() if isinstance(value, dict) else value))
    return not isinstance(value, float) or bool(np.isfinite(value))


def _figure(bound: Bound) -> Figure:
    value = np.array(bound.value, dtype=float)
    if not np.isfinite(value).all():
        raise CheckError(f"no certificate found for the {bound.meaning}")
    if not bound.from_certificate:
        room = 10.0 ** (1 - bound.digits) * (1 if bound.side == "upper" else -1)
        value = np.array(rounded_up((value * (1 + room)).tolist(), bound.digits, bound.side))
    return Figure(value.tolist(), "proved", bound.meaning, bound.unit, bound.assumes, bound.side)


def _provenance(command: str, problem: ProblemBase, draft: Draft) -> dict[str, Json]:
    libraries = ["numpy", "scipy", *(["cvxpy", *draft.solver.split("+")] if draft.solver else [])]
    return {
        "command": command,
        "versions": {"robustctl": __version__} | {name: import_module(name).__version__ for name in libraries},
        "solver": draft.solver,
        "settings": {"seed": problem.design.seed, "time_limit": problem.design.time_limit},
    }
