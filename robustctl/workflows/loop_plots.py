"""Figures of a linear sampled loop at several plants, of which the first is the nominal one."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..files.labels import Labels
from ..proof.linear import System, growth_rate
from ..proof.responses import powers
from ..proof.rounding import Array
from ..search.margins import Loop
from .plots import LIMIT, MAIN, OTHERS, new_panels

_POINTS = 512  # on a step response
_SETTLED = 0.02  # of its swing; a step response is drawn until it stays this near its end
_MOST_CHANNELS = 4  # that are drawn


def poles_and_sensitivity(loops: Sequence[Loop], sample_time: float) -> Figure:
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
    reach = 1.25 * abs(every - 1).max()
    if reach < 0.8:  # a fast-sampled loop has all its poles near z = 1
        plane.set(xlim=(1 - 1.05 * reach, 1 + 0.15 * reach), ylim=(-0.6 * reach, 0.6 * reach))
        plane.set_ylim(np.array([-1, 1]) * max(0.6 * reach, 1.15 * abs(every.imag).max()))
    plane.set(title="Closed-loop poles", xlabel="Re z", ylabel="Im z", aspect="equal")
    bode.set(title="Sensitivity at the input", xlabel="frequency (Hz)")
    bode.set_ylim(bottom=max(bode.get_ylim()[0], 1e-3), top=2 * max(line.get_ydata().max() for line in bode.lines))  # type: ignore[union-attr]
    bode.legend(frameon=False, loc="lower right")
    return figure


def steps_and_nyquist(loops: Sequence[Loop], sample_time: float, labels: Labels, peak: float | None) -> Figure:
    """For each output, steps of its reference and of a load at the input; for each input, its loop's Nyquist curve."""
    outputs = len(loops[0].tracking.C) if loops[0].tracking else 1
    inputs = loops[0].plant.B.shape[1]
    rows, kinds = min(max(outputs, inputs), _MOST_CHANNELS), ["reference"] * bool(loops[0].tracking) + ["load"]
    figure, panels = new_panels(rows, len(kinds) + 1, 0.3 + 2.9 * rows)
    for row in range(rows):
        *steps, plane = panels[row * (len(kinds) + 1) : (row + 1) * (len(kinds) + 1)]
        for kind, axes in zip(kinds, steps):
            if row >= outputs:
                axes.set_visible(False)
                continue
            systems = [loop.tracking or loop.loaded() if kind == "reference" else loop.loaded() for loop in loops]
            _steps(axes, systems, row, min(row, systems[0].B.shape[1] - 1), sample_time)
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


def _steps(axes: Axes, systems: Sequence[System], output: int, input_: int, sample_time: float) -> None:
    def responses(stride: int) -> Array:
        rows = []
        for system in systems:
            A = np.block([[system.A, system.B[:, [input_]]], [np.eye(1, len(system.A) + 1, len(system.A))]])
            states = powers(
                [np.linalg.matrix_power(A, stride)[None, None]], np.eye(len(A))[None, None, :, -1:], _POINTS
            )
            rows.append(system.C[output] @ states[0, 0, :-1, 0])
        return np.array(rows)

    slowest = -1 / min(max(float(growth_rate(system.A, discrete=True)) for system in systems), -1e-9)
    stride, end = int(8 * slowest / _POINTS) + 1, None
    for _ in range(4):  # the slowest pole may hardly show, so close in on the part that moves
        curves = responses(stride)
        end = curves[:, -1:] if end is None else end
        moving = (abs(curves - end) > _SETTLED * np.ptp(curves)).any(axis=0)
        shown = min(int(1.5 * np.flatnonzero(moving).max(initial=0)) + 10, _POINTS)
        drawn, stride = stride, max(1, -(-stride * shown // _POINTS))
    for index, curve in enumerate(curves[:, :shown]):
        axes.plot(
            np.arange(shown) * drawn * sample_time,
            curve,
            color=OTHERS if index else MAIN,
            lw=1.0,
            zorder=2 + (not index),
        )
    axes.set_xlabel("time (s)")


def _nyquist(axes: Axes, loops: Sequence[Loop], input_: int, peak: float | None) -> None:
    """With several inputs, of the loop that is left when the others are closed."""
    for index, loop in enumerate(loops):
        L = loop.open_loop(loop.angles())
        curve = 1 / np.linalg.inv(np.eye(L.shape[-1]) + L)[:, input_, input_] - 1
        axes.plot(curve.real, curve.imag, color=OTHERS if index else MAIN, lw=1.0, zorder=2 + (not index))
    radius = 1 / (peak or max(loop.peak_sensitivity() for loop in loops))
    circle = radius * np.exp(1j * np.linspace(0, 2 * np.pi, 200)) - 1
    axes.plot(circle.real, circle.imag, color=LIMIT, ls="--", lw=1.0, zorder=4)
    axes.plot(-1, 0, "+", color=LIMIT)
    reach = max(4 * radius, 0.3)
    title = "Nyquist" + f", input {input_ + 1}" * (L.shape[-1] > 1)
    axes.set(
        xlim=(-1 - reach, -1 + reach), ylim=(-reach, reach), aspect="equal", title=title, xlabel="Re L", ylabel="Im L"
    )
