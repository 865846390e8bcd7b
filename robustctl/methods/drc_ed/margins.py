"""The frequency responses that DRC+ED's margins are about. The loop is broken at one place at a time."""

from collections.abc import Callable

import numpy as np

from ...proof.family import Values
from ...proof.frequency import Spectrum
from ...proof.linear import Feed, System
from ...proof.loop import ClosedLoop
from ...runtime.expression import parse
from .problem import Problem


class _AtThePositionSensor(Spectrum):
    def system(self, values: Values) -> System:
        loop = self.loop(values)
        noise = loop.signals.state.shape[-1] - 2
        feed = Feed(*(part[..., noise : noise + 1] for part in loop.signals.feed))
        return loop.system(feed, -loop.error_rows[..., :1, :])


def spectra(problem: Problem, loop: Callable[[Values], ClosedLoop]) -> dict[str, Spectrum]:
    """By their entries in the certificate. Each carries the weight on what is unmodelled at its place."""
    box, Ts, weight = problem.linear_box, problem.sample_time, problem.motor.unmodelled
    return {
        "position": _AtThePositionSensor(box, loop, Ts, np.ones(1), None if weight is None else parse(weight).tree),
        "command": Spectrum(box, loop, Ts, np.ones(1), problem.current_loop.weight),
    }


def unmodelled_key(problem: Problem) -> str | None:
    tables = {"motor": problem.motor.unmodelled, "current_loop": problem.current_loop.unmodelled}
    return next((f"{table}.unmodelled" for table, weight in tables.items() if weight is not None), None)
