"""What a control law is, and the guard that every law runs behind."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from enum import IntFlag
from functools import cached_property
from itertools import islice
from typing import NamedTuple

from .arithmetic import Numeric, Vector, clip, isfinite, total, where
from .trace import Program, trace


class Status(IntFlag):
    """What happened in the latest step. No guarantee covers a step whose status is not OK."""

    OK = 0
    SATURATED = 1  # an output was limited
    BAD_INPUT = 2  # an input or a result was not finite, and the sample was skipped
    OUTSIDE = 4  # the law is outside the region that it was designed for
    FAULT = 8  # the output is zero until reset


class Port(NamedTuple):
    name: str
    size: int
    meaning: str
    derivatives: bool = False  # holds a signal and its derivatives; further ones may be passed and ignored
    unused: bool = False  # the gains on it are zero, so it may be left out


class Step(NamedTuple):
    u: Vector
    state: Vector
    status: Numeric = 0.0
    fault: Numeric = False


@dataclass(frozen=True)
class Law:
    """A pure function `step(state, *ports)`, in the arithmetic of `runtime.arithmetic`."""

    step: Callable[..., Step]
    initial: tuple[float, ...]
    ports: tuple[Port, ...]
    outputs: int
    clock: int = 0  # this many leading states follow time alone, and advance through a skipped sample
    patience: int = 10  # consecutive skipped samples for which the last output is held
    takeover: Callable[[Vector], Vector] | None = None  # the initial state whose first output is given

    def memory(self, u: Vector | None = None) -> list[float]:
        """The state of `guarded` at the start: the law's own, the held output, skips, and the status."""
        if u is None or self.takeover is None:
            return [*self.initial, *[0.0] * self.outputs, 0.0, 0.0]
        return [*self.takeover(u), *u, 0.0, 0.0]

    def guarded(self, memory: Vector, *inputs: Vector) -> tuple[Vector, Vector]:
        """One step that no input can poison. Returns the output and the next memory.

        A sample with a non-finite input or result is skipped: the state stays and the output is held.
        More than `patience` skips in a row, or a fault raised by the law, zero the output until reset.
        """
        state, held, (skips, status) = split(memory, len(self.initial), self.outputs, 2)
        step = self.step(state, *inputs)
        everything = total(x for group in (*inputs, step.u, step.state) for x in group)
        finite = isfinite(everything)
        skips = where(finite, 0.0, skips + 1.0)
        fault = (status > Status.FAULT - 0.5) | (skips > self.patience + 0.5) | step.fault
        u = [where(fault, 0.0, where(finite, new, old)) for new, old in zip(step.u, held)]
        kept = [where(finite, new, old) for new, old in zip(step.state, state)]
        status = where(finite, step.status, float(Status.BAD_INPUT)) + flag(Status.FAULT, fault)
        return u, [*step.state[: self.clock], *kept[self.clock :], *u, skips, status]

    @cached_property
    def program(self) -> Program:
        """The trace of `guarded`."""
        return trace(self.guarded, len(self.memory()), *(port.size for port in self.ports))


def split(values: Iterable[Numeric], *sizes: int) -> list[Vector]:
    """Cut a flat vector into consecutive parts."""
    rest = iter(values)
    return [list(islice(rest, size)) for size in sizes]


def flag(status: Status, condition: Numeric) -> Numeric:
    return where(condition, float(status), 0.0)


def limited(demand: Vector, limits: Vector | None) -> tuple[Vector, Numeric]:
    """The demand within its [low, high] limits, and the status that results."""
    if limits is None:
        return demand, 0.0
    u = [clip(x, low, high) for x, (low, high) in zip(demand, limits)]
    return u, flag(Status.SATURATED, total(abs(a - b) for a, b in zip(u, demand)) > 0.0)


def beyond_noise(reading: Vector, noise: Vector | None) -> Vector:
    """A first reading that noise alone could explain counts as zero. The start then adds nothing to a loop at rest."""
    return reading if noise is None else [where(abs(x) > bound, x, 0.0) for x, bound in zip(reading, noise)]
