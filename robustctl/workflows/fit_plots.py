"""Draws measurements beside the models that were fitted to them."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..files.labels import Label, Labels
from ..fitting.residuals import Comparison
from .plots import LIMIT, MAIN, OTHERS, new_panels, thinned

_MOST = 4  # measurements, and channels of each, that are drawn


def comparisons(names: Sequence[str], found: Sequence[Comparison], labels: Labels) -> Figure:
    """A column for each measurement: the data, the fit and the residual."""
    shown, channels = list(zip(names, found))[:_MOST], min(max(each.measured.shape[1] for each in found), _MOST)
    rows = max(2 * channels + 1 if each.inputs is not None else 3 * channels for _, each in shown)
    figure, panels = new_panels(rows, len(shown), 0.6 + 1.9 * rows)
    for place, (name, comparison) in enumerate(shown):
        column = panels[place :: len(shown)]
        used = (_response if comparison.inputs is None else _log)(column, comparison, labels)
        column[0].set_title(Path(name).name, parse_math=False)
        column[0].legend(frameon=False, fontsize=9)
        for axes in column[used:]:
            axes.set_visible(False)
    return figure


def _log(panels: list[Axes], comparison: Comparison, labels: Labels) -> int:
    t, measured, fitted, inputs = comparison
    assert inputs is not None
    count = min(measured.shape[1], _MOST)
    for j in range(count):
        label = labels.outputs[j] if labels.outputs else Label("output" + f" {j + 1}" * (count > 1))
        panels[2 * j].plot(*thinned(t, measured[:, j]), color=OTHERS, lw=1.5, label="measured")
        panels[2 * j].plot(*thinned(t, fitted[:, j]), color=MAIN, lw=1.0, label="fitted")
        panels[2 * j].set_ylabel(str(label), parse_math=False)
        panels[2 * j + 1].plot(*thinned(t, (measured - fitted)[:, j]), color=LIMIT, lw=0.7)
        panels[2 * j + 1].set_ylabel("residual")
    for column in inputs.T:
        panels[2 * count].step(*thinned(t, column), where="post", lw=1.0)
    panels[2 * count].set_ylabel("\n".join(map(str, labels.inputs)) or "input", parse_math=False)
    panels[2 * count].set_xlabel("time (s)")
    return 2 * count + 1


def _response(panels: list[Axes], comparison: Comparison, labels: Labels) -> int:
    hertz, count = comparison.axis / (2 * np.pi), min(comparison.measured.shape[1], _MOST)
    for j, (measured, fitted) in enumerate(zip(comparison.measured.T[:count], comparison.fitted.T)):
        gain, phase, miss = panels[3 * j : 3 * j + 3]
        angle = np.unwrap(np.angle(fitted))
        gain.loglog(hertz, abs(measured), ".", color=OTHERS, label="measured")
        gain.loglog(hertz, abs(fitted), color=MAIN, lw=1.0, label="fitted")
        phase.semilogx(hertz, np.degrees(angle + np.angle(measured / fitted)), ".", color=OTHERS)
        phase.semilogx(hertz, np.degrees(angle), color=MAIN, lw=1.0)
        miss.loglog(hertz, abs(measured / fitted - 1) + 1e-12, color=LIMIT, lw=0.7)
        for axes, name in ((gain, "gain" + f" {j + 1}" * (count > 1)), (phase, "phase (deg)"), (miss, "relative miss")):
            axes.set_ylabel(name)
    panels[3 * count - 1].set_xlabel("frequency (Hz)")
    return 3 * count
