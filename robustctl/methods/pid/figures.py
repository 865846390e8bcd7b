"""The figures of a PID loop that are computed at single plants."""

import numpy as np

from ...files.gain_file import Figure, GainFile
from ...proof.box import thinned
from ...proof.rounding import Array
from .responses import LateLoop, Plants, largest_gain

_BAND = 0.02  # of a step, within which the response has settled
_MOST_CORNERS = 33


def corners(loop: LateLoop) -> Plants:
    return Plants(loop.plant, thinned(loop.box.landmarks(), _MOST_CORNERS + 1))


def overshoot(responses: Array) -> float:
    """Of each output under its own reference's step, as a part of where it ends."""
    own = np.diagonal(responses, axis1=-2, axis2=-1)
    return max(float((own / own[:, -1:]).max()) - 1, 0.0)


def add_figures(loop: LateLoop, file: GainFile) -> None:
    plants, Ts, figures = corners(loop), loop.problem.sample_time, file.figures
    (samples, reference, load), _ = loop.step_responses(plants)
    assert reference is not None
    own = np.diagonal(reference, axis1=-2, axis2=-1)
    moving = np.flatnonzero((abs(own / own[:, -1:] - 1) > _BAND).any(axis=(0, 2))).max(initial=0)
    figures["overshoot"] = Figure(
        round(overshoot(reference), 4), "checked", "of a reference step, as a part of it, over the corners"
    )
    figures["settling_time"] = Figure(
        (samples[moving] + samples[1]) * Ts, "checked", "of that step, to within 2 %", "s"
    )
    figures["load_peak"] = Figure(
        abs(load).max(axis=(0, 1, 3)), "checked", "each output's peak after a unit step at an input"
    )
    if loop.law.integrators:
        area = abs(load).sum(axis=1).max() * samples[1] * Ts
        figures["load_integral"] = Figure(area, "checked", "the largest integral of its size over time")
    else:
        figures["steady_error"] = Figure(
            abs(1 - own[:, -1]).max(), "checked", "that a reference step leaves, as a part of it"
        )

    Kp, Ki, Kd = (np.array(file.gains[name]) for name in ("Kp", "Ki", "Kd"))
    if loop.law.integrators and (abs(plants.poles - 1) > 1e-9).all():
        static = plants.response(np.array([1e-13]))[:, 0].real
        objective = largest_gain(np.linalg.pinv(static @ Ki)).max()
        figures["integral_objective"] = Figure(objective, "checked", "‖(P(0)·Ki)⁻¹‖ over the corners", "s")
    if np.diag(Kp).all() and all(np.array_equal(K, np.diag(np.diag(K))) for K in (Kp, Ki, Kd)):
        standard = {"Kp": np.diag(Kp)} | ({"Ti": np.diag(Kp) / np.diag(Ki)} if Ki.any() else {})
        standard |= {"Td": np.diag(Kd) / np.diag(Kp)} if Kd.any() else {}
        values = {name: row.tolist() if len(row) > 1 else row.item() for name, row in standard.items()}
        figures["standard_form"] = Figure(values, "informative", "u = Kp·(e + ∫e dt/Ti + Td·de/dt)")
