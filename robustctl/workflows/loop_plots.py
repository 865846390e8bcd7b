"""Figures of a linear sampled loop at several plants, of which the first is the nominal one."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..files.labels import Labels
from ..search.margins import Curves, Steps
from .plots import LIMIT, MAIN, OTHERS, new_panels

_SETTLED = 0.02  # of its swing; a step response is drawn until it stays this near its end
_MOST_CHANNELS = 4  # that are drawn


def poles_and_sensitivity(loops: Sequence[Curves], sample_time: float) -> Figure:
    """The first loop is the nominal one."""
    figure, (plane, bode) = new_panels(1, 2, 3.7)
    circle = np.exp(1j * np.linspace(0, 2 * np.pi, 400))
    plane.plot(circle.real, circle.imag, color=LIMIT, ls="--", lw=1.0)
    for index, loop in enumerate(loops):
        poles, angles = loop.poles(), loop.angles()
        color, order = (OTHERS, 2) if index else (MAIN, 3)
        plane.plot(poles.real, poles.imag, "x", color=color, zorder=order, ms=5)
        label = ("nominal", "corners", None)[min(index, 2)]
        bode.loglog(
            angles / (2 * np.pi * sample_time), loop.sensitivity(angles), color=color, zorder=order, label=label
        )
    every = np.concatenate([loop.poles() for loop in loops])
    reach = 1.25 * abs(every - 1).max(initial=0.0)
    if not len(every):
        plane.text(0, 0, "too many to draw", ha="center")
    elif reach < 0.8:  # a fast-sampled loop has all its poles near z = 1
        plane.set(xlim=(1 - 1.05 * reach, 1 + 0.15 * reach), ylim=(-0.6 * reach, 0.6 * reach))
        plane.set_ylim(np.array([-1, 1]) * max(0.6 * reach, 1.15 * abs(every.imag).max()))
    plane.set(title="Closed-loop poles", xlabel="Re z", ylabel="Im z", aspect="equal")
    bode.set(title="Sensitivity", xlabel="frequency (Hz)")
    bode.set_ylim(bottom=max(bode.get_ylim()[0], 1e-3), top=2 * max(line.get_ydata().max() for line in bode.lines))  # type: ignore[union-attr]
    bode.legend(frameon=False, loc="lower right")
    return figure


def steps_and_nyquist(loops: Sequence[Curves], sample_time: float, labels: Labels, peak: float | None) -> Figure:
    """For each output, steps of its reference and of a load at the input; for each input, its loop's Nyquist curve."""
    responses = _moving_part(loops)
    _, outputs, inputs = responses[0].load.shape
    rows, kinds = (
        min(max(outputs, inputs), _MOST_CHANNELS),
        ["reference"] * (responses[0].reference is not None) + ["load"],
    )
    figure, panels = new_panels(rows, len(kinds) + 1, 0.3 + 2.9 * rows)
    for row in range(rows):
        *steps, plane = panels[row * (len(kinds) + 1) : (row + 1) * (len(kinds) + 1)]
        for kind, axes in zip(kinds, steps):
            if row >= outputs:
                axes.set_visible(False)
                continue
            for index, each in enumerate(responses):
                curves = getattr(each, kind)
                curve, color = curves[:, row, min(row, curves.shape[2] - 1)], OTHERS if index else MAIN
                axes.plot(each.samples * sample_time, curve, color=color, lw=1.0, zorder=2 + (not index))
            axes.set_xlabel("time (s)")
            axes.set_title("Reference step" if kind == "reference" else "Load step at the input")
            axes.set_ylabel(
                str(labels.outputs[row]) if labels.outputs else "output" + f" {row + 1}" * (outputs > 1),
                parse_math=False,
            )
        if row < inputs:
            _nyquist(plane, loops, row, peak)
        else:
            plane.set_visible(False)
    return figure


def _moving_part(loops: Sequence[Curves]) -> list[Steps]:
    """The slowest pole may hardly show, so the step responses end soon after they have stopped moving."""
    end = 0
    for steps in (loop.steps() for loop in loops):
        for curves in (curves for curves in steps[1:] if curves is not None):
            moving = (abs(curves - curves[-1]) > _SETTLED * np.ptp(curves, axis=(0, 2), keepdims=True)).any(axis=(1, 2))
            end = max(end, steps.samples[min(np.flatnonzero(moving).max(initial=0) + 1, len(moving) - 1)])
    return [loop.steps(int(1.5 * end) + 10) for loop in loops]


def _nyquist(axes: Axes, loops: Sequence[Curves], input_: int, peak: float | None) -> None:
    """With several inputs, of the loop that is left when the others are closed."""
    for index, loop in enumerate(loops):
        L = loop.open_loop(loop.angles())
        curve = 1 / np.linalg.inv(np.eye(L.shape[-1]) + L)[:, input_, input_] - 1
        axes.plot(curve.real, curve.imag, color=OTHERS if index else MAIN, lw=1.0, zorder=2 + (not index))
    radius = 1 / (peak or max(loop.sensitivity(loop.angles()).max() for loop in loops))
    circle = radius * np.exp(1j * np.linspace(0, 2 * np.pi, 200)) - 1
    axes.plot(circle.real, circle.imag, color=LIMIT, ls="--", lw=1.0, zorder=4)
    axes.plot(-1, 0, "+", color=LIMIT)
    reach = max(4 * radius, 0.3)
    title = "Nyquist" + f", input {input_ + 1}" * (L.shape[-1] > 1)
    axes.set(
        xlim=(-1 - reach, -1 + reach), ylim=(-reach, reach), aspect="equal", title=title, xlabel="Re L", ylabel="Im L"
    )
