"""Figures of the paper's continuous loop at single plants, for comparison with the paper."""

from dataclasses import replace

import numpy as np

from ...files.gain_file import Figure, GainFile
from ...proof.affine import Affine
from ...proof.family import Family
from ...proof.linear import System, growth_rate
from ...proof.peak_gain import peak_gains
from ...proof.rounding import Array
from .continuous import BoundedSignals, Feedback, signal_bounds
from .problem import Problem

_SURVEYED_STATES = 8  # a larger loop is looked at only where the sampled one is worst


def add_paper_figures(problem: Problem, file: GainFile, worst: Array, *, designed: bool) -> None:
    box, bounded, m, K = problem.box, BoundedSignals(problem), problem.sizes.outputs, Feedback.of(problem, file.gains)
    points = np.unique(
        np.vstack([box.survey(16), worst])
        if problem.sizes.states <= _SURVEYED_STATES and len(box.ranges) <= 5
        else worst,
        axis=0,
    )
    family = bounded.family(K, channels=slice(None))
    system = family.over(points, points)
    found = peak_gains(replace(system, C=system.C[:, :m], D=system.D[:, :m]), 0, halvings=5)
    if not found.stable.all():  # a loop that is designed for its samples need not work without them
        return
    errors = found.attained @ signal_bounds(problem)[0]
    slowest = -1 / growth_rate(system.A.center, discrete=False).max()
    figures = {
        "continuous_error_attained": Figure(
            errors.max(axis=0).tolist(), "checked", "peak error of the paper's continuous loop"
        ),
        "continuous_time_constant": Figure(float(slowest), "checked", "its slowest time constant", "s"),
        "peak_gains": Figure(
            found.attained.max(axis=0).tolist(), "checked", "its peak error per unit of each signal bound"
        ),
    }
    if problem.design.kp == "cancel" and designed:
        meaning = "its nominal peak error per unit of the reference's next derivative"
        figures["next_order_gains"] = Figure(_next_order(problem, K), "checked", meaning)
    file.figures.update(figures)


def _next_order(problem: Problem, K: Feedback) -> list[list[float]]:
    """Theorem 6: with no static gain from r⁽ᵛ⁾ to e, the gain from r⁽ᵛ⁺¹⁾ is that of H Ac⁻¹ (sI − Ac)⁻¹ Bc."""
    box, m = problem.box, problem.sizes.outputs
    loop = BoundedSignals(problem).family(K, channels=slice(m)).at(box.nominal[None])
    system = System(loop.A, np.linalg.solve(loop.A, loop.B), loop.C[:, :m], loop.D[:, :m]).map(Affine.of)
    return Family(box, lambda _: system).attained(box.nominal[None])[0].tolist()
