"""The table and the trade-off plot of a sweep."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..errors import InputError, suggestion
from ..files.wording import numbers_text
from ..files.writing import csv_text
from ..methods import load_method
from ..proof.rounding import Array
from ..runtime.document import Json


@dataclass(frozen=True)
class SweepPoint:
    """One row of results.csv. The status is ok, infeasible, invalid, failed, timeout or crashed."""

    values: dict[str, Json]
    status: str
    reason: str
    file: str  # the gain file's name in the sweep's folder, or empty
    figures: dict[str, Json]
    reused: bool  # taken from an earlier run


def _figure_cells(point: SweepPoint) -> dict[str, Json]:
    """Numbers and text as they are; a list as one column an entry; matrices and tables not at all."""
    cells: dict[str, Json] = {}
    for name, value in point.figures.items():
        entries = value if isinstance(value, list) else [value]
        if all(isinstance(entry, int | float | str) for entry in entries):
            cells |= {name if len(entries) == 1 else f"{name}[{i}]": entry for i, entry in enumerate(entries)}
    return cells


def table(points: Sequence[SweepPoint]) -> str:
    cells = [_figure_cells(point) for point in points]
    names = list(dict.fromkeys(name for row in cells for name in row))
    rows = (
        [
            *(json.dumps(value) if isinstance(value, list | dict | bool) else value for value in point.values.values()),
            *(point.status, point.reason, point.file),
            *(row.get(name, "") for name in names),
        ]
        for point, row in zip(points, cells)
    )
    return csv_text([[*points[0].values, "status", "reason", "file", *names], *rows])


def pareto_front(x: Array, y: Array) -> Array:
    """Which points no other point beats in both coordinates, where less is better."""
    front, lowest = np.zeros(len(x), dtype=bool), np.inf
    for i in np.lexsort((y, x)):
        front[i], lowest = y[i] < lowest, min(lowest, y[i])
    return front


def draw(points: Sequence[SweepPoint], method: str, names: Sequence[str] | None, path: Path) -> None:
    """Two columns against each other. A figure with several entries counts with its largest."""
    rows = []
    solved = [point for point in points if point.status == "ok"]
    for point in solved:
        largest = {
            name: max(value)
            for name, value in point.figures.items()
            if isinstance(value, list) and value and isinstance(value[0], float)
        }
        rows.append(
            {
                name: x
                for name, x in (point.values | largest | _figure_cells(point)).items()
                if isinstance(x, int | float)
            }
        )
    known = dict.fromkeys(name for row in rows for name in row)
    for name in names if rows and names else ():
        if name not in known:
            raise InputError(f"'{name}' is not a column of numbers; {suggestion(name, known)}", key="--trade-off")
    x, y = names or load_method(method).trade_off
    pairs = np.array([(row[x], row[y]) for row in rows if x in row and y in row], dtype=float).reshape(-1, 2)
    if not len(pairs):
        path.unlink(missing_ok=True)
        return
    from . import plots

    labels = [
        ", ".join(f"{key.rsplit('.', 1)[-1]} {numbers_text(value, 3)}" for key, value in point.values.items())
        for point, row in zip(solved, rows)
        if x in row and y in row
    ]
    across, up = pairs.T
    plots.save(plots.trade_off(across, up, pareto_front(across, up), (x, y), labels), path)
