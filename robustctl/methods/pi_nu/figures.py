"""The figures of a PIν design that are computed at single plants."""

import numpy as np

from ...files.gain_file import Figure, GainFile
from ...proof.affine import Affine
from ...proof.family import Family
from ...proof.linear import System
from ...search.branch import Partition
from .model import BoundedSignals, Feedback
from .problem import Problem
from .sampling import sampled_peaks


def add_figures(
    problem: Problem, K: Feedback, file: GainFile, peaks: Partition, time_constant: float, scale: float | None
) -> None:
    box, bounded, design = problem.box, BoundedSignals(problem), problem.design
    m = problem.sizes.outputs
    points = np.unique(np.vstack([box.survey(16), peaks.points]), axis=0)
    gains = bounded.family(K, channels=slice(None)).attained(points)[:, :m]
    errors = bounded.peaks(gains[..., bounded.channels])[:, :m]
    figures = file.figures
    figures["error_attained"] = Figure(
        peaks.attained[:m].tolist(), "checked", "peak error that some plant and input reach"
    )
    if box.ranges:
        figures["worst_parameters"] = Figure([box.named(p) for p in peaks.points[:m]], "checked", "where they reach it")
    if m > 1:
        figures["error_norm_attained"] = Figure(
            float(np.linalg.norm(errors, axis=1).max()), "checked", "largest 2-norm of the outputs' peaks"
        )
    if (sampled := sampled_peaks(problem, file, peaks.points[:m], time_constant)) is not None:
        figures["sampled_error_attained"] = Figure(
            sampled, "checked", "the same plants' peak error in the sampled loop"
        )
    figures["time_constant"] = Figure(time_constant, "checked", "slowest time constant found", "s")
    figures["peak_gains"] = Figure(gains.max(axis=0).tolist(), "checked", "peak error per unit of each signal bound")
    if design.kp == "cancel" and scale is not None:
        figures["next_order_gains"] = Figure(
            _next_order(problem, K), "checked", "nominal peak error per unit of the reference's next derivative"
        )
    if scale is not None and design.placed:
        figures["scale"] = Figure(scale, "informative", "the factor g on the poles")


def _next_order(problem: Problem, K: Feedback) -> list[list[float]]:
    """Theorem 6: with no static gain from r⁽ᵛ⁾ to e, the gain from r⁽ᵛ⁺¹⁾ is that of H Ac⁻¹ (sI − Ac)⁻¹ Bc."""
    box, m = problem.box, problem.sizes.outputs
    loop = BoundedSignals(problem).family(K, channels=slice(m)).at(box.nominal[None])
    system = System(loop.A, np.linalg.solve(loop.A, loop.B), loop.C[:, :m], loop.D[:, :m]).map(Affine.of)
    return Family(box, lambda _: system).attained(box.nominal[None])[0].tolist()
