"""One function a command. Each calls the public function of the same name."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import robustctl

from ..errors import InputError, RobustctlError
from ..runtime.document import Json
from . import terminal

app = typer.Typer(
    help="Robust controller synthesis with guarantees that can be re-checked.",
    epilog="Exit status: 0 done, 1 specification or check failed, 2 bad input, 3 solver failed or time ran out.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

Method = Annotated[str, Argument(metavar="METHOD", help="pid, pi-nu, tv-impc, drc-ed or stepper.")]
Problem = Annotated[Path, Argument(metavar="PROBLEM", help="A problem file (TOML).", readable=False)]
Gains = Annotated[Path, Argument(metavar="GAINS", help="A gain file (JSON).", readable=False)]
Set = Annotated[list[str] | None, Option("--set", metavar="KEY=VALUE", help="Override a key of the problem.")]
Solver = Annotated[str | None, Option(metavar="NAME", help="The LMI solver tried first: clarabel or scs.")]
TimeLimit = Annotated[float | None, Option(metavar="SECONDS", help="Overrides design.time_limit.")]
WorkLimit = Annotated[
    float | None, Option(metavar="UNITS", help="The most work that checking a file may take; a unit is about a second.")
]
AsJson = Annotated[bool, Option("--json", help="Print the result alone, as JSON.")]
Quiet = Annotated[bool, Option("--quiet", "-q", help="Print errors only.")]


def _output(meaning: str) -> Any:
    return Option("--output", "-o", metavar="PATH", help=meaning, readable=False)


@contextmanager
def _reporting(as_json: bool = False, quiet: bool = False) -> Iterator[Callable[[str, float | None], None] | None]:
    """Show progress, and turn a failure into its message and exit status."""
    try:
        with terminal.notes(enabled=not quiet), terminal.progress(enabled=not quiet) as progress:
            yield progress
    except RobustctlError as error:
        terminal.failure(error, quiet=quiet)
        if as_json:
            terminal.as_json({"error": str(error), "key": error.key, "exit_status": error.exit_status})
        raise typer.Exit(error.exit_status) from None


def _pairs(settings: list[str] | None, flag: str) -> dict[str, str]:
    for setting in settings or []:
        if "=" not in setting:
            raise InputError(f"'{setting}' has no value; write KEY=VALUE, like design.kp_max=2", key=flag)
    return {key.strip(): value for key, _, value in (setting.partition("=") for setting in settings or [])}


def _overrides(
    settings: list[str] | None, solver: str | None = None, time_limit: float | None = None
) -> dict[str, Json]:
    from ..files.toml_text import parse_value

    given = {"design.solver": solver, "design.time_limit": time_limit}
    overrides = {key: parse_value(value) if value.strip() else None for key, value in _pairs(settings, "--set").items()}
    return overrides | {key: value for key, value in given.items() if value is not None}


def _limit(work_limit: float | None) -> dict[str, Json]:
    return {} if work_limit is None else {"work_limit": work_limit}


def _version(asked: bool) -> None:
    if asked:
        print(f"robustctl {robustctl.__version__}")
        raise typer.Exit


@app.callback()
def _top(
    version: Annotated[bool, Option("--version", callback=_version, is_eager=True, help="Print the version.")] = False,
) -> None:
    pass


@app.command()
def init(
    method: Method,
    output: Annotated[Path | None, _output("Where to write it; standard output by default.")] = None,
    force: Annotated[bool, Option("--force", help="Replace an existing file.")] = False,
) -> None:
    """Write a commented problem that designs as it stands."""
    with _reporting(quiet=True):
        text = robustctl.init(method, output, force=force)
    if output is None:
        terminal.as_utf8(text)
    else:
        print(f"Wrote {output}. Next: robustctl design {output} -o {output.parent / output.stem}.json")


def _listed(text: str | None, *, numbers: bool = False) -> Any:
    words = [word.strip() for word in text.split(",")] if text else None
    return words and [int(word) if numbers and word.isdecimal() else word for word in words]


@app.command()
def fit(
    problem: Problem,
    data: Annotated[
        list[str], Argument(metavar="DATA...", help="Time logs or frequency responses, one for each unit.")
    ],
    output: Annotated[Path | None, _output("The problem to write; without it, nothing is written.")] = None,
    check: Annotated[
        bool, Option("--check", help="Only test whether some plant in the ranges explains the data.")
    ] = False,
    plot: Annotated[
        Path | None, Option(metavar="PATH", help="Draw data, fit and residual (.png, .svg or .pdf).")
    ] = None,
    columns: Annotated[
        str | None, Option(metavar="A,B,...", help="The inputs, then the outputs, by heading or number.")
    ] = None,
    headings: Annotated[
        str | None, Option(metavar="A,B,...", help="Headings for all columns, in place of the table's.")
    ] = None,
    time: Annotated[str | None, Option(metavar="COLUMN", help="The time column.")] = None,
    time_unit: Annotated[str | None, Option(metavar="UNIT", help="Its unit, such as ms.")] = None,
    interval: Annotated[float | None, Option(metavar="SECONDS", help="Between rows, if no column is the time.")] = None,
    units: Annotated[str | None, Option(metavar="A,B,...", help="A factor or a unit for each signal.")] = None,
    seed: Annotated[int, Option(metavar="N", help="For the starts of the search.")] = 0,
    force: Annotated[bool, Option("--force", help="Replace another problem at the output's path.")] = False,
    as_json: AsJson = False,
    quiet: Quiet = False,
) -> None:
    """Narrow the problem's ranges to measurements. Exits 1 if the data leave them in doubt."""
    with _reporting(as_json, quiet) as progress:
        result = robustctl.fit(
            problem, data, output, check=check, plot=plot, columns=_listed(columns, numbers=True),
            headings=_listed(headings), time=int(time) if time and time.isdecimal() else time, time_unit=time_unit,
            interval=interval, units=_listed(units), seed=seed, force=force, progress=progress,
        )  # fmt: skip
    if as_json:
        terminal.as_json({key: value for key, value in asdict(result).items() if key != "text"})
    elif not quiet:
        terminal.fit(result, output, plot)
    if not quiet:
        terminal.warn(result.warnings)


def _synthesis(name: str, summary: str) -> None:
    @app.command(name, help=summary)
    def command(
        problem: Problem,
        output: Annotated[Path | None, _output("The gain file to write; without it, nothing is written.")] = None,
        settings: Set = None,
        solver: Solver = None,
        time_limit: TimeLimit = None,
        depfile: Annotated[Path | None, Option(metavar="PATH", help="Write a Make rule naming the files read.")] = None,
        as_json: AsJson = False,
        quiet: Quiet = False,
        verbose: Annotated[bool, Option("--verbose", "-v", help="Print every figure after the verdict.")] = False,
    ) -> None:
        with _reporting(as_json, quiet) as progress:
            overrides = _overrides(settings, solver, time_limit)
            file = getattr(robustctl, name)(problem, output, overrides=overrides, depfile=depfile, progress=progress)
        if as_json:
            terminal.as_utf8(file.to_json())
        elif not quiet:
            terminal.gain_file(file, output, verbose=verbose)
        if not quiet:
            terminal.warn(file.warnings)


_synthesis("design", "Find gains, prove their guarantee, and write a gain file.")
_synthesis("analyze", "Prove what the gains in the problem's [gains] guarantee.")


@app.command()
def verify(
    gains: Annotated[list[Path], Argument(metavar="GAINS...", help="Gain files.", readable=False)],
    work_limit: WorkLimit = None,
    as_json: AsJson = False,
    quiet: Quiet = False,
) -> None:
    """Re-check every proved figure and every requirement from the file alone."""
    results: list[dict[str, Json]] = []
    for path in gains:
        try:
            with terminal.caveats() as caveats, terminal.progress(enabled=not quiet) as progress:
                figures = robustctl.verify(path, progress=progress, **_limit(work_limit))
        except RobustctlError as error:
            terminal.failure(error)
            results.append({"file": str(path), "exit_status": error.exit_status, "error": str(error), "key": error.key})
        else:
            results.append({"file": str(path), "exit_status": 0, "figures": figures, "caveats": caveats})
            if not (quiet or as_json):
                print(f"{path}: verified {', '.join(figures)}")
                for text in caveats:
                    print(f"{path}: note: {text}")
    if as_json:
        terminal.as_json({"files": results})
    raise typer.Exit(max(result["exit_status"] for result in results))


@app.command()
def simulate(
    gains: Gains,
    corners: Annotated[bool, Option("--corners", help="Also run every corner of the parameter box.")] = False,
    samples: Annotated[int, Option(metavar="N", help="Also run N random plants from the box.")] = 0,
    seed: Annotated[int, Option(metavar="N", help="For the random plants and the noise.")] = 0,
    worst_case: Annotated[bool, Option("--worst-case", help="Play the plant and input nearest the bound.")] = False,
    compare: Annotated[bool, Option("--compare", help="Also run without ED (drc-ed) or the ESO (tv-impc).")] = False,
    duration: Annotated[float | None, Option(metavar="SECONDS", help="The length of each run.")] = None,
    settings: Set = None,
    csv: Annotated[Path | None, Option(metavar="PATH", help="Write every sample.")] = None,
    plot: Annotated[Path | None, Option(metavar="PATH", help="Draw the runs (.png, .svg or .pdf).")] = None,
    as_json: AsJson = False,
    quiet: Quiet = False,
) -> None:
    """Run the sampled controller against the plant. Exits 1 if it faults, diverges or passes a proved bound."""
    with _reporting(as_json, quiet) as progress:
        result = robustctl.simulate(
            gains, corners=corners, samples=samples, seed=seed, worst_case=worst_case, compare=compare,
            duration=duration, overrides=_overrides(settings), csv=csv, plot=plot, progress=progress,
        )  # fmt: skip
    if as_json:
        terminal.as_json(result.summary())
    elif not quiet:
        terminal.simulation(result, [path for path in (csv, plot) if path])
    if not quiet:
        terminal.warn(result.warnings)
    if failures := result.failures():
        for message in failures:
            terminal.failure(RobustctlError(message, file=str(gains)))
        raise typer.Exit(1)


@app.command()
def sweep(
    problem: Problem,
    vary: Annotated[list[str], Option(metavar="KEY=VALUES", help="1,2,5 or LO:HI:COUNT or LO:HI:COUNT:log.")],
    output: Annotated[Path, _output("The folder for the gain files and results.csv.")],
    jobs: Annotated[int, Option("--jobs", "-j", metavar="N", help="Worker processes.")] = 1,
    analyze: Annotated[bool, Option("--analyze", help="Analyze the given gains instead of designing.")] = False,
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="Run on this dask.distributed cluster.")] = None,
    trade_off: Annotated[str | None, Option(metavar="X,Y", help="The two columns to plot; both are minimised.")] = None,
    settings: Set = None,
    solver: Solver = None,
    time_limit: TimeLimit = None,
    depfile: Annotated[Path | None, Option(metavar="PATH", help="Write a Make rule naming the files read.")] = None,
    as_json: AsJson = False,
    quiet: Quiet = False,
) -> None:
    """Design over a grid of problem keys. A rerun computes only what is missing or changed."""
    with _reporting(as_json, quiet) as progress:
        grid = _pairs(vary, "--vary")
        if len(grid) < len(vary):
            raise InputError("names a key twice; give all its values at once", key="--vary")
        points = robustctl.sweep(
            problem, grid, output, jobs=jobs, analyze=analyze, scheduler=scheduler,
            trade_off=trade_off.split(",") if trade_off else None,
            overrides=_overrides(settings, solver, time_limit), depfile=depfile, progress=progress,
        )  # fmt: skip
    if as_json:
        terminal.as_json({"points": [vars(point) for point in points]})
    elif not quiet:
        terminal.sweep(points, output)


@app.command()
def export(
    gains: Gains,
    to: Annotated[str, Option(metavar="c|python|fmu|mat|npz", help="The format.")],
    output: Annotated[Path, _output("The file to write. For C, PATH.c and PATH.h.")],
    prefix: Annotated[
        str | None, Option(metavar="NAME", help="Starts every C name; the file's name by default.")
    ] = None,
    precision: Annotated[str, Option(metavar="double|single", help="Of the C code, also in an FMU.")] = "double",
    work_limit: WorkLimit = None,
    as_json: AsJson = False,
    quiet: Quiet = False,
) -> None:
    """Hand the controller to C, Python, a simulator, MATLAB or NumPy."""
    with _reporting(as_json, quiet) as progress, terminal.caveats() as caveats:
        result = robustctl.export(
            gains, output, to=to, prefix=prefix, precision=precision, progress=progress, **_limit(work_limit)
        )
    if as_json:
        terminal.as_json(result)
    elif not quiet:
        terminal.exported(result)
    if not quiet:
        terminal.warn([*caveats, *result.get("warnings", [])])


@app.command()
def report(
    gains: Gains,
    output: Annotated[Path, _output("The HTML file to write.")],
    work_limit: WorkLimit = None,
    as_json: AsJson = False,
    quiet: Quiet = False,
) -> None:
    """Write one self-contained page on a design."""
    with _reporting(as_json, quiet) as progress:
        robustctl.report(gains, output, progress=progress, **_limit(work_limit))
    if as_json:
        terminal.as_json({"files": [str(output)]})
    elif not quiet:
        print(f"Wrote {output}.")


@app.command()
def schema(method: Method) -> None:
    """Print the JSON Schema of a method's problem files."""
    with _reporting(quiet=True):
        result = robustctl.schema(method)
    terminal.as_json(result)
