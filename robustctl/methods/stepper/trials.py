"""Simulated runs of candidate gains, over the corners and over what a real drive may do."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import NamedTuple

import numpy as np

from ...proof.rounding import Array
from ...runtime import Status
from ...runtime.document import Fields
from ...runtime.laws import stepper as law
from ...simulation.closed_loop import Record, run_loop
from .model import constants, count_angle
from .problem import Problem
from .scenarios import Hardware, motor_plant

_GOLDEN = (5**0.5 - 1) / 2  # its multiples spread evenly over a count, however many are taken
# A run near a fault is chaotic, so any few runs may pass by luck. Some must therefore hold on a coarser encoder.
_COARSER, _ONE_IN = 1.5, 3
_OVER_THE_RATING = 20.0  # the factor on a run's cost for each part by which its current is too large


class Case(NamedTuple):
    point: Array
    hardware: Hardware

    def describe(self, problem: Problem) -> str:
        return f"{problem.box.describe(self.point)}, with {self.hardware.describe(problem)}"


def cases(problem: Problem, samples: int, *, affordable: int, most: int) -> list[Case]:
    """Every corner at least once, each time on other hardware. There are as many as `affordable` samples allow."""
    corners, quantised = problem.box.corners(), bool(count_angle(problem))
    delays = [1, 0] if problem.drive.delay is None else [problem.drive.delay]
    count = max(len(corners), min(affordable // samples, most if quantised else len(corners) * len(delays)))
    result = []
    for place in range(count):
        turn, corner = divmod(place, len(corners))
        hardware = Hardware(delays[turn % len(delays)], place * _GOLDEN % 1, bool((corner + turn // 2) % 2))
        result.append(Case(corners[corner], hardware))
    coarse = [Case(point, hardware._replace(coarser=_COARSER)) for point, hardware in result[::_ONE_IN]]
    return result + coarse * quantised


@dataclass(frozen=True)
class Trial:
    errors: Array
    voltage: float  # the largest applied
    peak_current: float  # in either phase
    rms_current: float  # of the phase that carries more
    saturated: int  # samples
    faulted: bool

    @property
    def peak(self) -> float:
        return np.inf if self.faulted else float(abs(self.errors).max())

    def overload(self, problem: Problem) -> float:
        """The larger of the currents, over its limit."""
        limits = problem.current_limit[1], problem.motor.rated_current
        return max(current / (limit or np.inf) for current, limit in zip((self.peak_current, self.rms_current), limits))

    def cost(self, problem: Problem) -> float:
        """The peak error, raised steeply for any demand above the supply or the rating."""
        if self.faulted:
            return np.inf
        excess = self.overload(problem) - 1
        saturation = 1.5 + np.log(self.saturated) / 4 if self.saturated else 1.0
        return self.peak * saturation * (_OVER_THE_RATING * (1 + excess) ** 4 if excess > 0 else 1.0)


def trial(
    problem: Problem,
    gains: law.Gains,
    values: Mapping[str, float],
    signals: Array,
    hardware: Hardware,
    *,
    offset: float = 0.0,
    give_up: float = np.inf,
) -> Trial:
    """One run, cut short at a fault or once its cost must exceed `give_up`."""

    def hopeless(record: Record) -> bool:
        peak = abs(record.r - record.y)[:, 0].max() * (1.5 if (record.status & Status.SATURATED).any() else 1.0)
        return not peak <= give_up or bool(record.status[-1] & Status.FAULT)

    controller = law.build(Fields(asdict(gains)), Fields(constants(problem, asdict(gains))), problem.sample_time)
    plant = motor_plant(problem, values, signals, hardware, offset)
    with_fluxes = replace(plant, observe=lambda x, w: ([w[0], 0.0, 0.0], [x[0], x[2], x[3]]))
    r, y, u, status, _ = run_loop(controller, with_fluxes, stop=hopeless)
    currents = y[:, 1:] / values["inductance"]
    return Trial(
        errors=r[:, 0] - y[:, 0],
        voltage=float(abs(u).max()),
        peak_current=float(abs(currents).max()),
        rms_current=float(np.sqrt(np.mean(currents**2, axis=0)).max()),
        saturated=int(np.count_nonzero(status & Status.SATURATED)),
        faulted=bool(status[-1] & Status.FAULT) or not np.isfinite(y).all(),
    )
