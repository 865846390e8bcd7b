"""What the terminal and the report show of a design and of its runs."""

from collections.abc import Sequence

import numpy as np

from ..files.gain_file import GainFile
from ..files.labels import Label
from ..files.wording import numbers_text, rounded_up
from ..runtime.document import Json
from ..simulation.runs import Simulation

BASES = {
    "proved": "for every plant in the box",
    "checked": "at finitely many points",
    "simulated": "on the stated signals",
    "informative": "only, with no guarantee",
}


def shown_gains(file: GainFile) -> dict[str, Json]:
    """The gains, without the tables that only a program would read."""
    shown = {name: value for name, value in file.gains.items() if name not in ("polytope", "taps")}
    if "polytope" in file.gains:  # the scheduled gain has one row for each vertex
        rows = shown.pop(name := "L" if "L" in shown else "K")
        mean = [sum(column) / len(rows) for column in zip(*rows)]
        shown = {name if rows.count(rows[0]) == len(rows) else f"{name}, mean": mean, **shown}
    if not np.any(shown.get("Kd", 1)):  # a PID with no derivative
        shown = {name: value for name, value in shown.items() if name not in ("Kd", "derivative_filter", "c")}
    return shown | ({"standard form": file.figures["standard_form"].value} if "standard_form" in file.figures else {})


def _units(labels: Sequence[Label]) -> str:
    return ", ".join(label.unit or "–" for label in labels) if any(label.unit for label in labels) else ""


def run_table(simulation: Simulation, most: int) -> list[list[str]]:
    """A header and a row for each run of a `Simulation`: all of them, or the first and the worst others."""
    (unit, factor), runs = simulation.error_unit, simulation.runs
    if len(runs) > most:
        runs = [runs[0], *sorted(runs[1:], key=lambda run: (-run.peak.max(), -run.rms.max()))[: most - 1]]
    labels = simulation.labels
    units = unit or _units(labels.outputs), simulation.input_unit or _units(labels.inputs)
    error, effort = (f" ({name})" if name else "" for name in units)
    table = [["run", f"peak error{error}", "RMS error", "bound", f"peak input{effort}", "notes"]]
    for run in runs:
        notes = [flag.name.lower().replace("_", " ") for flag in run.status if flag.name]
        notes = ["outside its design region" if note == "outside" else note for note in notes]
        if run.bound is not None and (run.peak > run.bound).any():
            notes.append("above the bound")
        if run.label != "nominal" and 0 < len(run.parameters) <= 3:
            notes.append(numbers_text(run.parameters, 4))
        bound = numbers_text(rounded_up([b * factor for b in run.bound], 4)) if run.bound else ""
        sizes = (numbers_text(values, 4) for values in (run.peak * factor, run.rms * factor))
        table.append([run.label, *sizes, bound, numbers_text(abs(run.u).max(axis=0), 4), "; ".join(notes)])
    used = [any(column[1:]) for column in zip(*table)]
    return [[cell for cell, keep in zip(row, used) if keep] for row in table]
