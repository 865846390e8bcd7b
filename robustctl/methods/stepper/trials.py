"""Simulated runs of candidate gains."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass

import numpy as np

from ...numerics.affine import Array
from ...runtime import Status
from ...runtime.document import Fields
from ...runtime.laws import stepper as law
from .. import closed_loop
from .model import constants
from .plant import motor_plant
from .problem import Problem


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
    g: law.Gains,
    values: Mapping[str, float],
    signals: Array,
    *,
    offset: float = 0.0,
    give_up: float = np.inf,
) -> Trial:
    """One run, cut short at a fault or once its cost must exceed `give_up`."""

    def hopeless(record: closed_loop.Record) -> bool:
        peak = abs(record.r - record.y).max() * (1.5 if (record.status & Status.SATURATED).any() else 1.0)
        return not peak <= give_up or bool(record.status[-1] & Status.FAULT)

    controller = law.build(Fields(asdict(g)), Fields(constants(problem, asdict(g))), problem.sample_time)
    r, y, u, status, _ = closed_loop.run(controller, motor_plant(problem, values, signals, offset), stop=hopeless)
    faulted = bool(status[-1] & Status.FAULT) or not np.isfinite(y).all()
    return Trial((r - y)[:, 0], float(abs(u).max()), int(np.count_nonzero(status & Status.SATURATED)), faulted)
