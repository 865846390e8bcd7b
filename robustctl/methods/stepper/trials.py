"""Simulated runs of candidate gains."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass

import numpy as np

from ...proof.rounding import Array
from ...runtime import Status
from ...runtime.document import Fields
from ...runtime.laws import stepper as law
from ...simulation.closed_loop import Record, run_loop
from .model import constants
from .problem import Problem
from .scenarios import motor_plant


@dataclass(frozen=True)
class Trial:
    errors: Array
    voltage: float  # the largest applied
    saturated: int  # samples
    faulted: bool

    @property
    def peak(self) -> float:
        return np.inf if self.faulted else float(abs(self.errors).max())

    @property
    def cost(self) -> float:
        """The peak error, raised steeply for any demand above the supply."""
        return self.peak * (1.5 + np.log(self.saturated) / 4 if self.saturated else 1.0)


def trial(
    problem: Problem,
    gains: law.Gains,
    values: Mapping[str, float],
    signals: Array,
    *,
    offset: float = 0.0,
    give_up: float = np.inf,
) -> Trial:
    """One run, cut short at a fault or once its cost must exceed `give_up`."""

    def hopeless(record: Record) -> bool:
        peak = abs(record.r - record.y).max() * (1.5 if (record.status & Status.SATURATED).any() else 1.0)
        return not peak <= give_up or bool(record.status[-1] & Status.FAULT)

    controller = law.build(Fields(asdict(gains)), Fields(constants(problem, asdict(gains))), problem.sample_time)
    r, y, u, status, _ = run_loop(controller, motor_plant(problem, values, signals, offset), stop=hopeless)
    faulted = bool(status[-1] & Status.FAULT) or not np.isfinite(y).all()
    return Trial((r - y)[:, 0], float(abs(u).max()), int(np.count_nonzero(status & Status.SATURATED)), faulted)
