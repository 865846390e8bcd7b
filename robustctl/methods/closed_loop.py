"""Closes the loop between a law and a plant."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from ..numerics.affine import Array
from ..numerics.stepping import Stepper
from ..runtime.arithmetic import Vector
from ..runtime.law import Law, split
from ..runtime.trace import trace
from .scenario import Plant

Guarded = Callable[..., Sequence[Vector]]


class Record(NamedTuple):
    r: Array
    y: Array
    u: Array
    status: Array


def run(law: Law, plant: Plant, guarded: Guarded | None = None) -> Record:
    """Simulate the runtime's own step, or a stand-in for it with the same signature."""
    memory = law.memory()

    def step(state: Vector, w: Vector) -> list[Vector]:
        x, before = split(state, len(plant.initial), len(memory))
        u, after = (guarded or law.guarded)(before, *plant.sense(x, w)[: len(law.ports)])
        r, y = plant.observe(x, w)
        return [[*plant.advance(x, w, u), *after], [*r, *y, *u, after[-1]]]

    program = trace(step, len(plant.initial) + len(memory), plant.signals.shape[1])
    records = Stepper(program).run([*plant.initial, *memory], plant.signals)
    m = (records.shape[1] - law.outputs - 1) // 2
    return Record(records[:, :m], records[:, m : 2 * m], records[:, 2 * m : -1], records[:, -1].astype(int))
