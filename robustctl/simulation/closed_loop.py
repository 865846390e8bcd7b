"""Closes the loop between a law and a plant."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from ..proof.rounding import Array
from ..runtime.arithmetic import Vector, where
from ..runtime.law import Law, split
from ..runtime.trace import trace
from .scenario import SimulatedPlant
from .stepping import ProgramRunner

Guarded = Callable[..., Sequence[Vector]]


class Record(NamedTuple):
    r: Array
    y: Array
    u: Array
    status: Array
    exceeded: Array  # see `Plant.exceeds`


def run_loop(
    law: Law, plant: SimulatedPlant, *, guarded: Guarded | None = None, stop: Callable[[Record], bool] = lambda _: False
) -> Record:
    """Simulate the runtime's own step, or a stand-in with the same signature.

    `stop` sees each new stretch of the record, and may end the run.
    """
    memory = law.memory()

    def step(state: Vector, w: Vector) -> list[Vector]:
        x, before = split(state, len(plant.initial), len(memory))
        u, after = (guarded or law.guarded)(before, *plant.sense(x, w)[: len(law.ports)])
        r, y = plant.observe(x, w)
        return [[*plant.advance(x, w, u), *after], [*r, *y, *u, after[-1], where(plant.exceeds(x, w, u), 1.0, 0.0)]]

    def unpacked(rows: Array) -> Record:
        m = (rows.shape[1] - law.outputs - 2) // 2
        return Record(rows[:, :m], rows[:, m : 2 * m], rows[:, 2 * m : -2], rows[:, -2].astype(int), rows[:, -1] > 0)

    stepper = ProgramRunner(trace(step, len(plant.initial) + len(memory), plant.signals.shape[1]))
    echoes = [(place - law.outputs - 2, age) for place, age in plant.echoes]
    return unpacked(stepper.run([*plant.initial, *memory], plant.signals, lambda rows: stop(unpacked(rows)), echoes))
