"""Numbers, figures and runs as text, for messages, the terminal and the report."""

import math
from decimal import ROUND_CEILING, Context, Decimal
from typing import Any

from ..files.gain_file import Figure, GainFile
from ..files.writing import plain

BASES = {
    "proved": "for every plant in the box",
    "checked": "at finitely many points",
    "simulated": "on the stated signals",
    "informative": "only, with no guarantee",
}


def numbers(value: Any, digits: int = 5) -> str:
    """A number, or nested lists or tables of them, for people to read."""
    value = plain(value)
    if isinstance(value, dict):
        return ", ".join(f"{name} = {numbers(entry, digits)}" for name, entry in value.items())
    if isinstance(value, list):
        rows = len(value) > 1 and isinstance(value[0], list | dict)
        text = ("; " if rows else ", ").join(numbers(entry, digits).strip("[]") for entry in value)
        return f"[{text}]" if len(value) > 1 or ("," in text and "=" not in text) else text
    return f"{value + 0:.{digits}g}" if isinstance(value, int | float) else str(value)


def rounded_up(value: Any, digits: int) -> Any:
    """A bound in fewer digits that is still a bound."""
    if isinstance(value, list):
        return [rounded_up(entry, digits) for entry in value]
    return float(Context(prec=digits, rounding=ROUND_CEILING).plus(Decimal(repr(value))))


def figure_text(figure: Figure) -> str:
    value, digits = figure.value, 5
    if figure.basis == "proved":
        while isinstance(value, float) and value < 1 and 1 - value < 10.0 ** (2 - digits) and digits < 16:
            digits += 1  # a radius just below one
        value = rounded_up(value, digits)
    if figure.unit == "m" and isinstance(value, float) and abs(value) < 0.01:
        return f"{value * 1e6:.{digits}g} µm"
    if figure.unit == "rad" and isinstance(value, float) and value < 7:
        return f"{value:.4g} rad ({math.degrees(value):.3g}°)"
    return f"{numbers(value, digits)} {figure.unit}".strip()


def shown_gains(file: GainFile) -> dict[str, Any]:
    """The gains, without the tables that only a program would read."""
    shown = {name: value for name, value in file.gains.items() if not isinstance(value, dict)}
    if "polytope" in file.gains:  # one row for each vertex
        rows = shown.pop("K")
        mean = [sum(column) / len(rows) for column in zip(*rows)]
        shown = {"K" if rows.count(rows[0]) == len(rows) else "K, mean": mean, **shown}
    return shown


def run_table(simulation: Any, most: int) -> list[list[str]]:
    """A header and a row for each run of a `Simulation`: all of them, or the first and the worst others."""
    (unit, factor), runs = simulation.error_unit, simulation.runs
    if len(runs) > most:
        runs = [runs[0], *sorted(runs[1:], key=lambda run: -run.peak.max())[: most - 1]]
    error, effort = (f" ({name})" if name else "" for name in (unit, simulation.input_unit))
    table = [["run", f"peak error{error}", "RMS error", "bound", f"peak input{effort}", "notes"]]
    for run in runs:
        notes = [flag.name.lower().replace("_", " ") for flag in run.status]
        notes = ["outside its design region" if note == "outside" else note for note in notes]
        if run.bound is not None and (run.peak > run.bound).any():
            notes.append("above the bound")
        if run.label != "nominal" and 0 < len(run.parameters) <= 3:
            notes.append(numbers(run.parameters, 4))
        bound = numbers(rounded_up([b * factor for b in run.bound], 4)) if run.bound else ""
        sizes = (numbers(values, 4) for values in (run.peak * factor, run.rms * factor))
        table.append([run.label, *sizes, bound, numbers(abs(run.u).max(axis=0), 4), "; ".join(notes)])
    used = [any(column[1:]) for column in zip(*table)]
    return [[cell for cell, keep in zip(row, used) if keep] for row in table]
