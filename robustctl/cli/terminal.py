"""What the commands print. Results go to stdout; progress, warnings and errors to stderr."""

import json
import logging
import shutil
import sys
import textwrap
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from ..errors import RobustctlError
from ..runtime.document import Json

if TYPE_CHECKING:
    from .. import Fit, GainFile, Simulation, SweepPoint

_MAX_ROWS = 20


@contextmanager
def progress(*, enabled: bool) -> Iterator[Callable[[str, float | None], None] | None]:
    """A progress bar that vanishes when done, on a terminal only."""
    if not (enabled and sys.stderr.isatty()):
        yield None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    columns = BarColumn(bar_width=24), TimeElapsedColumn(), TextColumn("{task.description}", markup=False)
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("starting", total=None)
        # The bar never quite fills, since a finished task would stop its clock.
        yield lambda activity, done: bar.update(task, description=activity, total=1.001, completed=done or 0.0)


class _Notes(logging.Handler):
    """Prints each note once, though a sweep reads its tables again for every point."""

    def __init__(self) -> None:
        super().__init__()
        self.shown: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        if (text := record.getMessage()) not in self.shown:
            self.shown.add(text)
            print(f"{'warning' if record.levelno > logging.INFO else 'note'}: {_harmless(text)}", file=sys.stderr)


@contextmanager
def notes(*, enabled: bool) -> Iterator[None]:
    """Show how the user's files are read, as they are read."""
    log, handler = logging.getLogger("robustctl.files"), _Notes() if enabled else logging.NullHandler()
    log.setLevel(logging.INFO)
    log.addHandler(handler)
    try:
        yield
    finally:
        log.removeHandler(handler)


@contextmanager
def caveats() -> Iterator[list[str]]:
    """Collect what `verify` has to say about a file that passes."""
    texts: list[str] = []

    def kept(record: logging.LogRecord) -> bool:
        texts.append(record.getMessage())
        return False

    log = logging.getLogger("robustctl.verify")
    log.addFilter(kept)
    try:
        yield texts
    finally:
        log.removeFilter(kept)


def _harmless(text: str) -> str:
    """Text from a file, without the control characters that could steer a terminal."""
    return "".join(c if c.isprintable() else " " for c in text)


def failure(error: RobustctlError, *, quiet: bool = False) -> None:
    if not quiet:
        warn(getattr(error, "__notes__", ()))
    print(f"error: {_harmless(str(error))}", file=sys.stderr)


def warn(warnings: Iterable[str]) -> None:
    sys.stdout.flush()
    for text in warnings:
        print(f"warning: {_harmless(text)}", file=sys.stderr)


def as_utf8(text: str) -> None:
    """The contents of a file, whatever the console's code page is."""
    sys.stdout.flush()
    sys.stdout.buffer.write(text.encode(errors="backslashreplace"))


def as_json(result: Json) -> None:
    print(json.dumps(result, indent=2, allow_nan=False))


def _table(rows: Sequence[Sequence[str]], widest: int = 30) -> None:
    """Aligned columns. A cell wider than `widest` pushes the rest of its own row along."""
    widths = [max((len(cell) for cell in column if len(cell) <= widest), default=0) for column in zip(*rows)]
    for row in rows:
        print("  " + _harmless("  ".join(cell.ljust(width) for cell, width in zip(row, widths))).rstrip())


def _paragraph(text: str) -> None:
    width = min(shutil.get_terminal_size((100, 24)).columns, 100)
    print(textwrap.fill(_harmless(text), width, initial_indent="  ", subsequent_indent="    "))


def gain_file(file: "GainFile", output: Path | None, *, verbose: bool) -> None:
    from ..files.wording import numbers_text
    from ..workflows.loading import opened
    from ..workflows.summary import shown_gains
    from ..workflows.verdict import verdict

    with opened(file) as (_, problem):
        found = verdict(file, problem)
    print(f"{file.method}, sampled every {file.sample_time:g} s. {found.headline}\n")
    _table(found.table, widest=44)
    print()
    for note in found.notes:
        _paragraph(note)
    print("\nGains")
    _table([(name, numbers_text(value)) for name, value in shown_gains(file).items() if value != []])
    if verbose:
        _all_figures(file)
    written = f"Wrote {output}." if output else "Nothing was written; pass -o FILE to keep the gains."
    print(f"\n{written}{' --verbose shows every figure.' * (not verbose)}")


def _all_figures(file: "GainFile") -> None:
    from ..files.wording import figure_text
    from ..workflows.summary import BASES

    for basis, heading in BASES.items():
        if figures := {name: figure for name, figure in file.figures.items() if figure.basis == basis}:
            print(f"\n{basis.capitalize()} {heading}")
            _table([(name, figure_text(figure), figure.meaning) for name, figure in figures.items()], widest=28)


def fit(result: "Fit", output: Path | None, plot: Path | None) -> None:
    from ..files.wording import numbers_text

    for each in result.measurements:
        quality = ", ".join(f"{100 * part:.1f} %" for part in each.quality)
        print(_harmless(f"{each.name}: fits to {quality}, with an RMS residual of {numbers_text(each.rms, 3)}."))
        ends = {name: [f"from {low:.5g}", f"to {high:.5g}"] for name, (low, high) in each.intervals.items()}
        _table([[name, f"{value:.5g}", *ends.get(name, [])] for name, value in each.estimates.items()])
    if not result.parameters:
        print("\nA plant in the ranges explains every measurement." + f" Wrote {plot}." * bool(plot))
        return
    print("\nNew ranges, which are estimated and not proved")
    rows = [[name, f"{new['nominal']!r}", f"{new['range']!r}"] for name, new in result.parameters.items()]
    _table(rows + [["unmodelled", result.unmodelled or "", ""]] * bool(result.unmodelled))
    written = " and ".join(str(path) for path in (output, plot) if path)
    following = f"robustctl design {output} -o {output.with_suffix('.json')}" if output else ""
    print("\n" + f"Wrote {written}. " * bool(written) + (f"Next: {following}" if output else "-o FILE keeps them."))


def simulation(result: "Simulation", written: list[Path]) -> None:
    from ..workflows.summary import run_table

    header, *rows = run_table(result, _MAX_ROWS)
    _table([header, *rows], widest=44)
    if len(rows) < len(result.runs):
        print(f"  These are the first run and the worst {len(rows) - 1} of {len(result.runs)}; --json lists all.")
    if any(run.settle for run in result.runs):
        print(f"  Errors count from t = {result.runs[0].settle:.3g} s, which leaves out the start.")
    if written:
        print(f"\nWrote {' and '.join(map(str, written))}.")


def sweep(points: "list[SweepPoint]", folder: Path) -> None:
    counts = ", ".join(f"{count} {status}" for status, count in Counter(point.status for point in points).items())
    print(
        f"{len(points)} point{'s' * (len(points) > 1)}: {counts} ({sum(point.reused for point in points)} "
        "from an earlier run)."
    )
    for point in [point for point in points if point.status != "ok"][:3]:
        print(_harmless(f"  {', '.join(f'{key}={value}' for key, value in point.values.items())}: {point.reason}"))
    written = (path for name in ("results.csv", "trade-off.png") if (path := folder / name).exists())
    print(f"Wrote {' and '.join(map(str, written))}.")


def exported(result: dict[str, Json]) -> None:
    if "added_error" in result:
        print(
            f"Single precision moves the output by up to {result['added_error']:.3g} in simulation; "
            f"the peak error is {result['peak_error']:.5g}, against {result['peak_error_double']:.5g} in double."
        )
    print(f"Wrote {' and '.join(result['files'])}.")
