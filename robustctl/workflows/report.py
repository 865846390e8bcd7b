"""One self-contained HTML page on a design."""

import base64
import json
from collections.abc import Iterable, Iterator, Sequence
from html import escape
from importlib.resources import files
from pathlib import Path
from string import Template

import numpy as np

from .. import __version__
from ..errors import InputError
from ..files.gain_file import GainFile
from ..files.outputs import protect
from ..files.wording import figure_text, numbers_text
from ..files.writing import write
from ..job import Job, Progress
from ..methods import load_method
from ..proof.allowance import WORK_LIMIT, Allowance
from ..runtime.document import Json, PathLike
from ..simulation.scenario import SimulationOptions
from . import loop_plots, plots
from .loading import GainSource, opened
from .simulate import run_all
from .summary import BASES, run_table, shown_gains
from .verdict import verdict
from .verify import recheck

_MOST_CORNERS = 32


def report(
    gains: GainSource,
    output: PathLike | None = None,
    *,
    work_limit: float = WORK_LIMIT,
    progress: Progress | None = None,
) -> str:
    """Verify a gain file, simulate it over the corners, and return the page. It needs no network."""
    protect([output], [gains])
    job = Job(progress=progress)
    with opened(gains) as (file, problem):
        recheck(file, problem, Allowance(work_limit, progress), (caveats := list[str]()).append)
        found = verdict(file, problem)
        peak = next(
            (file.figures[name].value for name in ("sensitivity_bound", "peak_sensitivity") if name in file.figures),
            None,
        )
        box = problem.box
        corners = box.corners() if box.ranges else box.corners()[:0]
        chosen = sorted(np.random.default_rng(0).permutation(len(corners))[:_MOST_CORNERS])
        plants = [("nominal", box.nominal), *((f"corner {i + 1}", corners[i]) for i in chosen)]
        covered = (
            f"The nominal plant and {len(chosen)} of the {len(corners)} corners." if chosen else "The nominal plant."
        )
        loops = [load_method(file.method).simulator().loop(problem, file, point) for _, point in plants]
        try:
            simulation = run_all(file, problem, SimulationOptions(), plants, job)
        except InputError as error:  # the problem gives too little to simulate
            runs = _notes([f"No simulation: {error}"])
        else:
            header, *rows = run_table(simulation, 8)
            runs = f"<p>{covered}</p>" + _image(plots.responses(simulation), "Output, error and input over time")
            runs += _table(rows, header) + _notes([*simulation.warnings, *simulation.failures()])
    job.show("drawing")
    name = "" if isinstance(gains, GainFile) else f"{Path(gains).stem}: "
    page = Template((files(__package__) / "report.html").read_text("utf-8")).substitute(
        title=escape(f"{name}{file.method} controller"),
        summary=escape(
            f"Sampled every {file.sample_time:g} s. robustctl {__version__} re-checked every proved figure "
            "for this page."
        ),
        verdict=f"<p><strong>{escape(found.headline)}</strong></p>"
        + _table(found.table[1:], found.table[0], "verdict")
        + "".join(f"<p>{escape(note)}</p>\n" for note in found.notes),
        warnings=_notes([*file.warnings, *caveats]),
        steps=_image(
            loop_plots.steps_and_nyquist(loops, file.sample_time, problem.labels, peak),
            "Step responses and Nyquist plot",
        ),
        figures="".join(_figures(file)),
        gains=_table((key, numbers_text(value, 6)) for key, value in shown_gains(file).items()),
        runs=runs,
        loop=_image(loop_plots.poles_and_sensitivity(loops, file.sample_time), "Closed-loop poles and sensitivity"),
        problem=_table(_settings(file.problem)),
    )
    if output is not None:
        write(output, page)
    return page


def _figures(file: GainFile) -> Iterator[str]:
    for basis, heading in BASES.items():
        figures = {name: figure for name, figure in file.figures.items() if figure.basis == basis}
        if not figures:
            continue
        yield f'<h3><span class="basis {basis}">{basis}</span> {escape(heading)}</h3>'
        yield _table((name, figure_text(figure), figure.meaning) for name, figure in figures.items())
        for assumes in dict.fromkeys(figure.assumes for figure in figures.values() if figure.assumes):
            names = ", ".join(name for name, figure in figures.items() if figure.assumes == assumes)
            yield f'<p class="assumes">For <code>{escape(names)}</code>: {escape(assumes)}.</p>'


def _settings(table: dict[str, Json], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in table.items():
        if isinstance(value, dict) and value.keys() == {"nominal", "range"}:
            low, high = value["range"]
            yield (prefix + key, f"{value['nominal']:.6g}" + (f", from {low:.6g} to {high:.6g}" if low < high else ""))
        elif isinstance(value, dict) and value.keys() == {"names", "rows"}:
            yield (
                prefix + key,
                f"{len(value['rows'])} rows" + (f" of {', '.join(value['names'])}" if value["names"] else ""),
            )
        elif isinstance(value, dict):
            if prefix + key != "gains":  # those given for `analyze`; the file's own are shown above
                yield from _settings(value, f"{prefix}{key}.")
        elif value != []:
            yield prefix + key, json.dumps(value) if isinstance(value, bool) else numbers_text(value, 6)


def _table(rows: Iterable[Sequence[str]], header: Sequence[str] = (), style: str = "") -> str:
    def line(cells: Sequence[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>\n"

    lines = [line(header, "th")] * bool(header) + [line(row, "td") for row in rows]
    return f'<div class="scroll {style}"><table>\n{"".join(lines)}</table></div>\n'


def _notes(texts: Iterable[str]) -> str:
    return "".join(f'<p class="warning">{escape(text)}</p>\n' for text in texts)


def _image(figure: plots.Figure, description: str) -> str:
    data = base64.b64encode(plots.rendered(figure, "png")).decode()
    return f'<img alt="{description}" src="data:image/png;base64,{data}">\n'
