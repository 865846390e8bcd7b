"""Figures, drawn without a display and without touching pyplot's global state."""

import io
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..errors import InputError
from ..files.labels import Label
from ..files.wording import rounded_up
from ..files.writing import write
from ..proof.rounding import Array
from ..runtime.document import PathLike
from ..simulation.runs import Simulation

MAIN, OTHERS, LIMIT = "#1f5fa8", "#a9b8c9", "#c23b22"
_METADATA = {"png": {"Software": None}, "svg": {"Date": None, "Creator": None}, "pdf": {"CreationDate": None}}


def format_of(path: PathLike) -> str:
    if (kind := Path(path).suffix.lower().lstrip(".")) not in _METADATA:
        raise InputError("should end in .png, .svg or .pdf", file=str(path))
    return kind


def rendered(figure: Figure, kind: str) -> bytes:
    buffer = io.BytesIO()
    with rc_context({"svg.hashsalt": "robustctl"}):  # the same bytes every time
        figure.savefig(buffer, format=kind, dpi=130, metadata=_METADATA[kind])
    return buffer.getvalue()


def save(figure: Figure, path: PathLike) -> None:
    write(path, rendered(figure, format_of(path)))


def new_panels(rows: int, columns: int, height: float, **options: bool) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(8.5, height), layout="constrained")
    panels = list(figure.subplots(rows, columns, squeeze=False, **options).ravel())  # type: ignore[call-overload]
    for axes in panels:
        axes.grid(alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)
    return figure, panels


def thinned(t: Array, signal: Array, bins: int = 1500) -> tuple[Array, Array]:
    """Few enough points to draw, keeping every bin's extremes so that no peak is lost."""
    signal = np.where(abs(signal) < 1e100, signal, np.nan)
    width = len(t) // bins
    if width < 3:
        return t, signal
    blocks = np.nan_to_num(np.pad(signal, (0, -len(t) % width), mode="edge")).reshape(-1, width)
    picks = np.sort([blocks.argmin(axis=1), blocks.argmax(axis=1)], axis=0) + width * np.arange(len(blocks))
    index = np.minimum(picks.T.ravel(), len(t) - 1)
    return t[index], signal[index]


def _name(axes: Axes, what: str, channel: int, count: int, unit: str, labels: Sequence[Label]) -> None:
    label = labels[channel] if labels else Label(what + f" {channel + 1}" * (count > 1), unit)
    axes.set_ylabel(f"error in\n{label}" if labels and what == "error" else str(label), parse_math=False)


def responses(simulation: Simulation) -> Figure:
    """Output, error against its bound, and input, for all runs."""
    runs, first, (unit, factor) = simulation.runs, simulation.runs[0], simulation.error_unit
    m, inputs = first.y.shape[1], first.u.shape[1]
    figure, panels = new_panels(2 * m + inputs, 1, 0.5 + 1.8 * (2 * m + inputs), sharex=True)
    few = len(runs) <= 8
    for index, run in enumerate(runs):
        color = MAIN if not index else f"C{index}" if few else OTHERS
        label = run.label if few or not index else f"{len(runs) - 1} other runs" if index == 1 else None
        for axes, signal in zip(panels, [*run.y.T, *(run.e.T * factor), *run.u.T]):
            axes.plot(*thinned(run.t, signal), color=color, lw=1.0, zorder=2 + (not index), label=label)
    for j in range(m):
        panels[j].plot(*thinned(first.t, first.r[:, j]), "k:", lw=1.0, zorder=4, label="reference")
        _name(panels[j], "output", j, m, "", simulation.labels.outputs)
        errors = panels[m + j]
        _name(errors, "error", j, m, unit, simulation.labels.outputs)
        reach = max((run.peak[j] * factor for run in runs if not run.failed), default=0.0)
        if first.bound and first.bound[j] * factor <= 12 * reach:
            reach = max(reach, first.bound[j] * factor)
            for side in (1, -1):
                errors.axhline(side * first.bound[j] * factor, color=LIMIT, ls="--", lw=1.0)
        if first.bound:
            errors.set_title(
                f"proved bound ±{rounded_up(first.bound[j] * factor, 4):g} {unit}", loc="right", size=9, color=LIMIT
            )
        if first.settle:
            errors.axvspan(0, first.settle, color="white", alpha=0.8, zorder=5, lw=0)
            errors.annotate("not counted", (0, 0.03), xycoords=("data", "axes fraction"), size=8, zorder=6)
        if 0 < reach < 1e100:
            errors.set_ylim(-1.15 * reach, 1.15 * reach)
    for j in range(inputs):
        _name(panels[2 * m + j], "input", j, inputs, simulation.input_unit, simulation.labels.inputs)
    panels[-1].set_xlabel("time (s)")
    figure.legend(
        *panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False, fontsize=9
    )
    return figure


def trade_off(x: Array, y: Array, front: Array, names: tuple[str, str], labels: Sequence[str]) -> Figure:
    """Points of a sweep, with their Pareto front."""
    figure, (axes,) = new_panels(1, 1, 4.8)
    axes.plot(x, y, "o", color=OTHERS, label="designs")
    order = np.argsort(x[front], kind="stable")
    axes.plot(x[front][order], y[front][order], "o-", color=MAIN, label="Pareto front")
    axes.legend(frameon=False)
    for i in np.flatnonzero(front)[order][:: 1 + len(order) // 12]:
        axes.annotate(labels[i], (x[i], y[i]), (5, 4), textcoords="offset points", size=7, parse_math=False)
    for values, name, label, scale in (
        (x, names[0], axes.set_xlabel, axes.set_xscale),
        (y, names[1], axes.set_ylabel, axes.set_yscale),
    ):
        label(name, parse_math=False)
        if len(values) and values.min() > 0 and values.max() > 30 * values.min():
            scale("log")
    return figure
