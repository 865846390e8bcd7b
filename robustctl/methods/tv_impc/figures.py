"""The figures of a TV-IMPC design that are computed at single plants and instants."""

from dataclasses import replace

import numpy as np

from ...errors import InputError
from ...files.gain_file import Figure, GainFile
from ...plants.sampled import Sampler
from ...proof.expression_matrix import ExpressionMatrix
from ...proof.linear import System, closed_loop_matrix, growth_rate
from ...proof.rounding import Array
from ...runtime.laws import tv_impc as law
from ...search.margins import Loop
from .check import eso_bounds
from .model import disturbance_band
from .polytope import Cloud
from .scenarios import tracking_errors, worst_drive
from .scheduled import ScheduledLoop

_MOST_DELAY = 40  # samples that are tried


def add_figures(loop: ScheduledLoop, cloud: Cloud, frozen: list[Loop], file: GainFile) -> None:
    problem, figures = loop.problem, file.figures
    lower, upper, delay = np.array([each.margins() for each in frozen]).T
    figures["peak_sensitivity"] = Figure(
        max(each.peak_sensitivity() for each in frozen), "checked", "of the frozen loop"
    )
    figures["gain_margin"] = Figure(upper.min(), "checked", "factor by which the plant's gain may rise")
    figures["gain_margin_lower"] = Figure(lower.max(), "checked", "factor to which it may fall")
    whole = ", in whole samples" * problem.plant.model.discrete
    figures["delay_margin"] = Figure(
        delay_margin(loop, cloud, delay.min()) * problem.sample_time,
        "checked",
        f"dead time that the frozen loop bears{whole}",
        "s",
    )
    band, loads, mean = disturbance_band(problem), [], loop.frozen(cloud.mean)
    for values in map(problem.box.values, problem.box.landmarks()):
        plant, system = loop.sampled(values).centers(), loop.plant(values).centers()
        disturbed = System(plant.transition, plant.loads, plant.C, plant.F).response(np.exp(1j * band))[:, 0, 0]
        loads.append(np.sqrt(np.mean((Loop(system, mean).sensitivity(band) * abs(disturbed)) ** 2)))
    figures["disturbance_gain"] = Figure(
        max(loads), "checked", "RMS gain from d to the error, up to disturbance_bandwidth"
    )
    figures["vertices"] = Figure(len(loop.rows), "informative", "of the polytope around the coefficients")
    if (
        isinstance(gains := loop.gains, law.Gains)
        and gains.L
        and problem.box.ranges
        and gains.model.delay == problem.plant.delay
    ):
        for name, bound in eso_bounds(gains).items():
            figures[name] = Figure(bound.value, "checked", f"{bound.meaning} (nominal plant)")
    if problem.signals:
        reached, point, _ = worst_drive(loop, file)
        figures["error_attained"] = Figure(reached, "checked", "the same in the worst run found")
        figures["worst_parameters"] = Figure([problem.box.named(point)], "checked", "that plant")
    if problem.exosystem.start is not None:
        nominal, *corners = tracking_errors(problem, file)
        figures["tracking_error"] = Figure(
            nominal, "simulated", "RMS, on the nominal plant, over the second half of a run"
        )
        if corners:
            figures["tracking_error_corners"] = Figure(max(corners), "simulated", "the same at the worst corner")


def delay_margin(loop: ScheduledLoop, cloud: Cloud, by_phase: float) -> float:
    """In samples. A real delay also moves the sampled zeros, so it can be far less than the phase margin suggests."""
    problem, model, box = loop.problem, loop.problem.plant.model, loop.problem.box
    controllers = loop.frozen(cloud.points[cloud.extremes]).map(lambda M: M[..., None, :, :])

    def first_unstable(delays: Array) -> int:
        """The place of the first, or the count if there is none."""
        for place, extra in enumerate(delays):
            if model.discrete:
                later = replace(model, delay=model.delay + int(extra))
            else:
                trees = [("+", tree, float(extra) * problem.sample_time) for tree in model.dead_times.trees]
                later = replace(model, dead_times=ExpressionMatrix(trees, model.dead_times.shape))
            try:
                plant = Sampler(later, problem.sample_time, box).at(box.landmarks())
            except InputError:
                return place
            system = System(plant.transition, plant.drive, plant.C, np.zeros((1, 1)))
            if growth_rate(closed_loop_matrix(system, controllers), discrete=True).max() >= 0:
                return place
        return len(delays)

    top = min(1.5 * by_phase + 1, _MOST_DELAY)
    if model.discrete:
        return float(first_unstable(np.arange(1, top + 1)))
    delays = np.concatenate([[0.0], np.geomspace(1e-3, 0.25, 9), np.arange(0.5, top, 0.5 if top < 10 else 1.5), [top]])
    for _ in range(3):
        failing = 1 + first_unstable(delays[1:])
        if failing == len(delays):
            return float(delays[-1])
        delays = np.linspace(delays[failing - 1], delays[failing], 5)
    return float(delays[0])
