"""Finds a certificate for the whole time-varying loop, and the figures of the frozen one."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ...errors import SpecificationError
from ...files.gain_file import Figure, GainFile
from ...numerics.affine import Array
from ...numerics.box import halves
from ...numerics.job import Job
from ...numerics.linear import growth
from ...numerics.lyapunov import find_certificate
from ...numerics.margins import Loop
from ...runtime.laws import tv_impc as law
from .check import eso_bounds, loop_vertices
from .model import controller, delayed_plant, disturbance_band
from .polytope import extremes
from .problem import Problem

_MAX_CELLS = 64


def frozen_loop(problem: Problem, g: law.Gains, coefficients: Array, point: Array) -> Loop:
    values = coefficients.tolist()
    K = g.gain(g.polytope.locate(values)[0])
    return Loop(
        delayed_plant(problem, problem.box.values(point))[0].centers(),
        controller(g.model, K, g.H, g.L, values, exact=False),
    )


def frozen_loops(problem: Problem, g: law.Gains, cloud: Array) -> Iterator[tuple[str, Loop]]:
    """The loop frozen at the most extreme samples, on the nominal plant and the corners; and where that is."""
    box = problem.box
    for k in extremes(cloud):
        for point in box.landmarks():
            where = f"t = {k * problem.sample_time:g} s" + (f" with {box.describe(point)}" if box.ranges else "")
            yield where, frozen_loop(problem, g, cloud[k], point)


def require_frozen_stable(problem: Problem, g: law.Gains, cloud: Array) -> float:
    radius, where = max((abs(loop.poles()).max(), where) for where, loop in frozen_loops(problem, g, cloud))
    if radius >= 1:
        ignored = problem.plant.delay > g.model.delay
        cause = "these gains do not allow for plant.delay; " * ignored
        raise SpecificationError(
            f"the loop frozen at {where} is unstable, with spectral radius {radius:.4g}; {cause}run `robustctl design`",
            key="gains",
        )
    return float(radius)


def loop_proof(problem: Problem, g: law.Gains, job: Job) -> dict[str, Any] | None:
    """A `LoopProof` at the best of a few rates above the frozen one, or None."""
    box, wanted = problem.box, problem.design.decay_max
    corners = np.array([loop_vertices(problem.at(point), g, "").center for point in box.landmarks()])
    frozen = float(np.exp(growth(corners, True).max()))
    if not frozen < (wanted or 1):
        return None
    shares = (0.3, 0.9) if box.ranges else (0.02, 0.1, 0.4, 0.9)
    digits = 3 - int(np.floor(np.log10(1 - frozen)))
    rates = sorted({min(round(frozen + share * (1 - frozen), digits), wanted or 1) for share in shares})
    for rate in rates:
        cells = _cells(problem, g, rate, job, last=rate == rates[-1])
        if cells is not None:
            return {"rate": rate, "vertices": g.polytope.vertices, "cells": cells}
    return None


def _cells(problem: Problem, g: law.Gains, rate: float, job: Job, *, last: bool) -> list[dict[str, Any]] | None:
    """The plant's parameters are constant, so each cell of their box may have its own Lyapunov function."""
    box, solver = problem.box, problem.design.solver
    done: list[dict[str, Any]] = []
    waiting = [""]
    while waiting:
        job.begin(f"certifying a decay of {rate:g} per sample", sum(0.5 ** len(cell["cell"]) for cell in done))
        cell = waiting.pop()
        A = loop_vertices(problem, g, cell)
        if found := find_certificate(A, rate, job, solver, thorough=last and not box.ranges):
            done.append({"cell": cell, "T": found[0], "P": found[1]})
            continue
        if not box.ranges or len(done) + len(waiting) >= (_MAX_CELLS if last else _MAX_CELLS // 8):
            return None
        middle = problem.at(np.mean(box.bounds([cell]), axis=0)[0])
        if find_certificate(loop_vertices(middle, g, ""), rate, job, solver, thorough=False) is None:
            return None  # no smaller cell would do either
        waiting += halves(cell, len(cell) % len(box.ranges))
    return done


def add_figures(problem: Problem, g: law.Gains, cloud: Array, file: GainFile) -> None:
    loops = [loop for _, loop in frozen_loops(problem, g, cloud)]
    lower, upper, delay = np.array([loop.margins() for loop in loops]).T
    figures = file.figures
    figures["peak_sensitivity"] = Figure(
        max(loop.peak_sensitivity() for loop in loops), "checked", "of the frozen loop"
    )
    figures["gain_margin"] = Figure(upper.min(), "checked", "factor by which the plant's gain may rise")
    figures["gain_margin_lower"] = Figure(lower.max(), "checked", "factor to which it may fall")
    figures["delay_margin"] = Figure(
        delay.min() * problem.sample_time, "checked", "further delay that the frozen loop takes", "s"
    )
    band, gains = disturbance_band(problem), []
    for point in problem.box.landmarks():
        loop, entry = (
            frozen_loop(problem, g, cloud.mean(axis=0), point),
            delayed_plant(problem, problem.box.values(point))[1],
        )
        open_loop = replace(loop.plant, B=entry.center).response(np.exp(1j * band))[:, 0, 0]
        gains.append(np.sqrt(np.mean((loop.sensitivity(band) * abs(open_loop)) ** 2)))
    figures["disturbance_gain"] = Figure(
        max(gains), "checked", "RMS gain from d to the error, up to disturbance_bandwidth"
    )
    figures["vertices"] = Figure(len(g.K), "informative", "of the polytope around the coefficients")
    if g.L and problem.box.ranges:
        for name, bound in eso_bounds(g).items():
            figures[name] = Figure(bound.value, "checked", f"{bound.meaning} (nominal plant)")
