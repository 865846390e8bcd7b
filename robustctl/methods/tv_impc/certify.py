"""Finds a certificate for the whole time-varying loop, and the figures of the frozen one."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...errors import SpecificationError
from ...files.gain_file import Figure, GainFile
from ...job import Job
from ...proof.affine import Affine
from ...proof.box import halves
from ...proof.linear import System, growth_rate
from ...proof.lyapunov import Coordinates, decays
from ...proof.rounding import Array
from ...runtime.document import Json
from ...runtime.laws import tv_impc as law
from ...search.lyapunov import find_certificate
from ...search.margins import Loop
from .check import eso_bounds, loop_vertices, loop_vertices_at, vertex_controllers
from .model import controller, delayed_plant, disturbance_band
from .polytope import Cloud
from .problem import Problem

_MAX_CELLS, _MAX_SOLVES = 4000, 100


def frozen_loop(problem: Problem, gains: law.Gains, coefficients: Array, point: Array) -> Loop:
    values = coefficients.tolist()
    K = gains.gain(gains.polytope.locate(values)[0])
    return Loop(
        delayed_plant(problem, problem.box.values(point))[0].centers(),
        controller(gains.model, K, gains.H, gains.L, values, exact=False),
    )


def frozen_loops(problem: Problem, gains: law.Gains, cloud: Cloud) -> Iterator[tuple[str, Loop]]:
    """The loop frozen at the most extreme samples, on the nominal plant and the corners; and where that is."""
    box = problem.box
    for k in cloud.extremes:
        for point in box.landmarks():
            where = f"t = {k * problem.sample_time:g} s" + (f" with {box.describe(point)}" if box.ranges else "")
            yield where, frozen_loop(problem, gains, cloud.points[k], point)


def require_frozen_stable(problem: Problem, gains: law.Gains, cloud: Cloud) -> float:
    radius, where = max((abs(loop.poles()).max(), where) for where, loop in frozen_loops(problem, gains, cloud))
    if radius >= 1:
        ignored = problem.plant.delay > gains.model.delay
        cause = "these gains do not allow for plant.delay; " * ignored
        raise SpecificationError(
            f"the loop frozen at {where} is unstable, with spectral radius {radius:.4g}; {cause}run `robustctl design`",
            key="gains",
        )
    return float(radius)


def loop_proof(problem: Problem, gains: law.Gains, job: Job) -> dict[str, Json] | None:
    """A `LoopProof` at the best of a few rates above the frozen one, or None."""
    box, wanted, controllers = problem.box, problem.design.decay_max, vertex_controllers(gains)
    corners = np.array([loop_vertices_at(problem, controllers, point).center for point in box.landmarks()])
    frozen = float(np.exp(growth_rate(corners, True).max()))
    if not frozen < (wanted or 1):
        return None
    shares = (0.6, 0.95) if box.ranges else (0.02, 0.1, 0.4, 0.9)
    digits = 3 - int(np.floor(np.log10(1 - frozen)))
    rates = sorted({min(round(frozen + share * (1 - frozen), digits), wanted or 1) for share in shares})
    for rate in rates:
        if functions := _functions(problem, controllers, rate, job, thorough=rate == rates[-1]):
            return {"rate": rate, "vertices": gains.polytope.vertices, "functions": functions}
    return None


def _functions(
    problem: Problem, controllers: System, rate: float, job: Job, *, thorough: bool
) -> list[dict[str, Json]] | None:
    """The plant's parameters are constant, so each part of their box may have its own Lyapunov function.

    A function is found for a cell's first-order model. It is then handed down to ever smaller cells, until
    their remainders are small enough for the check; that needs no further solves.
    """
    box, solver = problem.box, problem.design.solver
    functions: list[dict[str, Json]] = []
    waiting: list[tuple[str, dict[str, Json] | None]] = [("", None)]
    done, solves = 0.0, 0
    for _ in range(_MAX_CELLS):
        if not waiting:
            return [function for function in functions if function["cells"]]
        job.begin(f"certifying a decay of {rate:g} per sample", done)
        cell, function = waiting.pop()
        A = loop_vertices(problem, controllers, cell)
        model = Affine(A.center, np.zeros(A.shape), A.slopes) if box.ranges else A
        if not (function and decays(model, function["T"], function["P"], rate)):
            found = find_certificate(model, rate, job, solver, thorough=thorough and not box.ranges)
            function = {"T": found[0], "P": found[1], "cells": []} if found else None
            solves += 1
            functions += [function] if function else []
        if function and decays(A, function["T"], function["P"], rate):
            function["cells"].append(cell)
            done += 0.5 ** len(cell)
            continue
        if not box.ranges or solves > _MAX_SOLVES or len(cell) >= 40:
            return None
        if function:
            coordinates = Coordinates(function["T"])
            trials = (loop_vertices(problem, controllers, halves(cell, k)[0]) for k in range(len(box.ranges)))
            parameter = int(np.argmin([coordinates.matrix(trial).radius.sum() for trial in trials]))
        else:
            middle = loop_vertices_at(problem, controllers, np.mean(box.bounds([cell]), axis=0)[0])
            if find_certificate(middle, rate, job, solver, thorough=False) is None:
                return None  # no smaller cell would do either
            parameter = len(cell) % len(box.ranges)
        waiting += [(half, function) for half in halves(cell, parameter)]
    return None


def add_figures(problem: Problem, gains: law.Gains, cloud: Cloud, file: GainFile) -> None:
    loops = [loop for _, loop in frozen_loops(problem, gains, cloud)]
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
    band, loads = disturbance_band(problem), []
    for point in problem.box.landmarks():
        loop, entry = (
            frozen_loop(problem, gains, cloud.mean, point),
            delayed_plant(problem, problem.box.values(point))[1],
        )
        open_loop = replace(loop.plant, B=entry.center).response(np.exp(1j * band))[:, 0, 0]
        loads.append(np.sqrt(np.mean((loop.sensitivity(band) * abs(open_loop)) ** 2)))
    figures["disturbance_gain"] = Figure(
        max(loads), "checked", "RMS gain from d to the error, up to disturbance_bandwidth"
    )
    figures["vertices"] = Figure(len(gains.K), "informative", "of the polytope around the coefficients")
    if gains.L and problem.box.ranges and gains.model.delay == problem.plant.delay:
        for name, bound in eso_bounds(gains).items():
            figures[name] = Figure(bound.value, "checked", f"{bound.meaning} (nominal plant)")
