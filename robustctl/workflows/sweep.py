"""Designs over a grid of problem keys, and keeps every finished point."""

import hashlib
import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

from .. import __version__
from ..errors import InputError, RobustctlError, located
from ..files.depfile import depfile_text
from ..files.gain_file import GainFile
from ..files.outputs import is_file, protect
from ..files.references import LOG, Reading
from ..files.writing import write
from ..job import Job, Progress
from ..runtime.document import Json, PathLike
from . import executors, grid, results
from .loading import ProblemSource, path_of, problem_of, raw_problem, with_warnings
from .results import SweepPoint
from .worker import Outcome, failure

_SETTLED = ("ok", "infeasible", "invalid")  # a point with any other status is tried again
_SUMMARIES = ("results.csv", "results.partial.csv", "trade-off.png")


def sweep(
    problem: ProblemSource,
    vary: Mapping[str, str | Iterable[Json]],
    output: PathLike,
    *,
    jobs: int = 1,
    analyze: bool = False,
    scheduler: str | None = None,
    trade_off: Sequence[str] | None = None,
    overrides: Mapping[str, Json] | None = None,
    depfile: PathLike | None = None,
    progress: Progress | None = None,
) -> list[SweepPoint]:
    """Write a gain file for each point of a grid, results.csv and trade-off.png into the folder `output`.

    `vary` maps keys to their values, or to text such as "1,2,5" or "1:100:9:log". A point that fails is one
    row. Points that an earlier run finished for the same problem are kept. With `analyze`, or when a key of
    `[gains]` is varied, the given gains are analysed.
    """
    if not 1 <= jobs <= 1024:
        raise InputError("should be from 1 to 1024", key="--jobs")
    if trade_off is not None and len(trade_off) != 2:
        raise InputError("takes two columns of results.csv, like error_bound,effort_bound", key="--trade-off")
    command = "analyze" if analyze or any(key.startswith("gains.") for key in vary) else "design"
    folder, job = Path(output), Job(progress=progress)
    with located(file=path_of(problem)):
        points = grid.points(vary)
        raw, reading = raw_problem(problem)
        plan = _Plan(raw, overrides or {}, reading, command)
        with with_warnings(reading):
            plan.require_some_valid(points)
    if is_file(folder):
        raise InputError("is a file; a sweep needs a folder", file=str(folder))
    # Any point may refer to files of its own.
    for values in points if depfile is not None and _may_name_files(points) else ():
        with suppress(InputError):
            plan.task(values)
    protect([*(folder / name for name in _SUMMARIES), depfile], reading.files)
    rule = "" if depfile is None else depfile_text(folder / "results.csv", reading.files)

    with _alone_in(folder):
        rows = _solve_all(plan, points, _Journal(folder), job, jobs, scheduler)
        if depfile is not None:
            write(depfile, rule)
        job.show("drawing", 1.0)
        try:
            (folder / "trade-off.png").unlink(missing_ok=True)
            results.draw(rows, plan.method, trade_off, folder / "trade-off.png")
        finally:
            write(folder / "results.csv", results.table(rows))
            (folder / "results.partial.csv").unlink(missing_ok=True)
    return rows


def _may_name_files(points: list[dict[str, Json]]) -> bool:
    return any(not isinstance(value, int | float) for values in points for value in values.values())


@contextmanager
def _alone_in(folder: Path) -> Iterator[None]:
    """Keep other sweeps out. The system drops the lock when this process ends, however it ends."""
    from filelock import FileLock, Timeout

    with ExitStack() as stack:
        try:
            (folder / ".points").mkdir(parents=True, exist_ok=True)
            stack.enter_context(FileLock(folder / ".points" / ".lock", timeout=0))
        except Timeout:
            raise InputError("is in use by another sweep; give each its own folder", file=str(folder)) from None
        except NotImplementedError:
            pass  # some network drives have no locks
        except OSError as error:
            raise InputError(f"cannot be written ({error.strerror}); choose another path", file=str(folder)) from None
        yield


def _solve_all(
    plan: "_Plan", points: list[dict[str, Json]], journal: "_Journal", job: Job, jobs: int, scheduler: str | None
) -> list[SweepPoint]:
    finished: dict[int, SweepPoint] = {}

    def missing() -> Iterator[tuple[tuple[int, str], dict[str, Json]]]:
        for index, values in enumerate(points):
            try:
                task = plan.task(values)
            except InputError as error:
                finished[index] = journal.record(values, "", failure(error))
                continue
            fingerprint = _digest(json.dumps(task, sort_keys=True))
            if earlier := journal.recall(values, fingerprint):
                finished[index] = earlier
            else:
                yield (index, fingerprint), task

    tasks, complete = missing(), False
    try:
        if first := next(tasks, None):
            job.show("starting workers", len(finished) / len(points))
            with executors.cluster(scheduler) if scheduler else executors.local(jobs) as executor:
                for (index, fingerprint), outcome in executors.completed(executor, chain([first], tasks)):
                    finished[index] = journal.record(points[index], fingerprint, outcome)
                    job.show(f"{len(finished)} of {len(points)} points", len(finished) / len(points))
        complete = True
    finally:
        # An unfinished table has a name of its own, so that Make never takes it for the finished one.
        rows = [finished[index] for index in sorted(finished)]
        if rows and not complete:
            write(journal.folder / "results.partial.csv", results.table(rows))
    return rows


@dataclass
class _Plan:
    raw: Mapping[str, Json]
    overrides: Mapping[str, Json]
    reading: Reading
    command: str
    method: str = ""

    def task(self, values: dict[str, Json]) -> dict[str, Json]:
        """Everything that a worker needs, with referenced files read in."""
        self.reading.warnings.clear()
        problem = problem_of(self.raw, {**self.overrides, **values}, self.reading)
        for text in self.reading.warnings:
            LOG.warning("%s", text)
        if self.command == "analyze" and problem.gains is None:
            raise InputError("is missing; a sweep of given gains needs them", key="gains")
        self.method = problem.method
        return {
            "version": __version__,
            "command": self.command,
            "problem": problem.model_dump(mode="json", exclude_none=True),
            "warnings": list(self.reading.warnings),
        }

    def require_some_valid(self, points: list[dict[str, Json]]) -> None:
        """A misspelt key or a broken file is one error, not a table full of them."""
        errors = []
        for values in points[:: 1 + len(points) // 200]:
            try:
                self.task(values)
                return
            except InputError as error:
                errors.append(error)
        raise errors[0]


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


class _Journal:
    """One small record a point, written atomically after its gain file, so that a kill loses nothing finished."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.changed = False

    def _paths(self, values: dict[str, Json]) -> tuple[Path, Path]:
        stem = grid.file_stem(values)
        return self.folder / f"{stem}.json", self.folder / ".points" / stem

    def record(self, values: dict[str, Json], fingerprint: str, outcome: Outcome) -> SweepPoint:
        gains, entry = self._paths(values)
        if not self.changed:  # an earlier run's summaries must not outlive the gain files that they describe
            for name in _SUMMARIES:
                (self.folder / name).unlink(missing_ok=True)
            self.changed = True
        if "text" in outcome:
            write(gains, outcome["text"])
        elif gains.is_file():
            gains.unlink()  # it belongs to a problem that has since changed
        note = {
            "fingerprint": fingerprint,
            "status": outcome["status"],
            "reason": outcome["reason"],
            "digest": _digest(outcome.get("text", "")),
        }
        write(entry, json.dumps(note))
        return self._point(values, note, reused=False)

    def recall(self, values: dict[str, Json], fingerprint: str) -> SweepPoint | None:
        gains, entry = self._paths(values)
        try:
            note = json.loads(entry.read_bytes())
            intact = note["status"] != "ok" or _digest(gains.read_text("utf-8")) == note["digest"]
            if note["fingerprint"] == fingerprint and note["status"] in _SETTLED and intact:
                return self._point(values, note, reused=True)
        except (OSError, ValueError, LookupError, TypeError, RobustctlError):
            pass  # a damaged record is a missing one
        return None

    def _point(self, values: dict[str, Json], note: dict[str, str], *, reused: bool) -> SweepPoint:
        gains, ok = self._paths(values)[0], note["status"] == "ok"
        figures = {name: figure.value for name, figure in GainFile.load(gains).figures.items()} if ok else {}
        return SweepPoint(values, note["status"], note["reason"], gains.name if ok else "", figures, reused)
