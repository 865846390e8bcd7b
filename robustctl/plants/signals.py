"""The `[signals]` table: bounds on what drives a loop."""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import Annotated, Self

import numpy as np
from pydantic import Discriminator, Field, Tag

from ..errors import InputError
from ..files.problem_file import AS_LIST, AS_TABLE
from ..files.values import Section, Sizes, require_length
from ..files.wording import rounded_up
from ..proof.box import Box
from ..proof.rounding import GROW, Array
from ..proof.signal_gains import Kind, Signal
from ..runtime.document import Json
from .model import PlantModel

DERIVATIVES = ("size", "rate", "acceleration", "jerk")
NO_STATES = "refers to states, and a transfer function has none that you could measure"


def derivative_name(order: int) -> str:
    return DERIVATIVES[order] if order < len(DERIVATIVES) else f"derivative {order}"


class Derivatives(Section):
    """Bounds on a signal and its derivatives: a number, or one for each channel."""

    size: Sizes | None = None
    rate: Sizes | None = None
    acceleration: Sizes | None = None
    jerk: Sizes | None = None


def _form(value: Json) -> str:
    is_table = isinstance(value, Derivatives) or (isinstance(value, dict) and "file" not in value)
    return AS_TABLE if is_table else AS_LIST


Bounds = Annotated[Annotated[Sizes, Tag(AS_LIST)] | Annotated[Derivatives, Tag(AS_TABLE)], Discriminator(_form)]


class Rates(Section):
    reference: Sizes
    disturbance: Sizes = []


class Signals(Section):
    """A list bounds the derivative whose order is the number of integrators; `higher` goes on from there."""

    reference: Bounds = []
    disturbance: Bounds = []
    nonlinearity: Sizes = []
    higher: Annotated[list[Rates], Field(max_length=4)] = []
    output_noise: Sizes | None = None
    state_noise: Sizes | None = None

    @property
    def loaded(self) -> bool:
        return isinstance(self.disturbance, Derivatives) or any(self.disturbance)

    @property
    def noisy(self) -> bool:
        return any([*(self.output_noise or []), *(self.state_noise or [])])

    @property
    def beyond_format_1(self) -> bool:
        return self.noisy or Derivatives in (type(self.reference), type(self.disturbance))

    def doubts(self) -> Iterator[str]:
        for kind in ("reference", "disturbance"):
            if isinstance(table := getattr(self, kind), Derivatives):
                rows = [(name, row) for name in DERIVATIVES if (row := getattr(table, name)) is not None]
                for (_, lower), (name, higher) in pairwise(rows):
                    if any(before and not after for before, after in zip(lower, higher)):
                        yield (
                            f"signals.{kind}.{name} is 0, so the signal can never leave zero, where the bounds start. "
                            f"For one that may come on at once, leave {name} out."
                        )

    def resolved(self, model: PlantModel) -> Self:
        states, _, outputs = model.sizes
        if self.state_noise is not None and not model.physical:
            raise InputError(f"{NO_STATES}; leave it out", key="signals.state_noise")
        require_length(self.nonlinearity, model.nonlinearities, "signals.nonlinearity", "one per column of N")
        if self.reference == [] and not (self.loaded or self.noisy or self.nonlinearity):
            raise InputError("is missing; give bounds, as in reference = { rate = 1.0 }", key="signals.reference")
        higher = [
            rates.replaced(**_channels(rates, model, f"signals.higher[{i}]")) for i, rates in enumerate(self.higher)
        ]
        signals = self.replaced(reference=self.reference or [0.0] * outputs)
        signals = signals.replaced(**_channels(signals, model, "signals"), higher=higher)
        if higher and Derivatives in (type(signals.reference), type(signals.disturbance)):
            raise InputError("goes with lists; in a table, give acceleration or jerk instead", key="signals.higher")
        return signals.per_channel("signals", output_noise=outputs, state_noise=states)

    def listed(self, model: PlantModel, order: int, measured: int) -> list[Signal]:
        """For `ClosedLoop.signals`, under a law with `order` integrators that reads `measured` states."""
        sizes: dict[Kind, list[float]] = {
            "nonlinearity": self.nonlinearity,
            "output_noise": self.output_noise or [0.0] * model.sizes.outputs,
            "state_noise": (self.state_noise or [0.0] * measured)[:measured],
        }
        return [
            *(self._smooth("reference", channel, order) for channel in range(model.sizes.outputs)),
            *(self._smooth("disturbance", channel, order) for channel in range(model.disturbances)),
            *(Signal(kind, channel, (size,)) for kind, values in sizes.items() for channel, size in enumerate(values)),
        ]

    def first_reading(self, model: PlantModel, box: Box, order: int) -> Array:
        """How far from zero a loop at rest may read its outputs: by noise, and by a load that may jump at the start."""
        loads = [each for each in self.listed(model, order, 0) if each.kind == "disturbance"]
        jumps = np.array([load.bounds[0] if len(load.bounds) == 1 else 0.0 for load in loads])
        noise = np.array(self.output_noise or [0.0] * model.sizes.outputs)
        if not jumps.any() or model.matrices["F"].is_zero:
            return noise
        sizes = model.matrices["F"].enclosed(box.enclose(*box.grid([2] * len(box.ranges)))).magnitude
        through = np.nan_to_num(sizes @ jumps, nan=1e150, posinf=1e150).reshape(-1, len(noise)).max(axis=0)
        # Few digits, so that every machine finds the same threshold.
        return np.array(rounded_up(((noise + through) * GROW).tolist(), 6))

    def _smooth(self, kind: Kind, channel: int, order: int) -> Signal:
        if isinstance(given := getattr(self, kind), Derivatives):
            bounds = [math.inf if (row := getattr(given, name)) is None else row[channel] for name in DERIVATIVES]
            while bounds[-1] == math.inf:
                bounds.pop()
        elif given[channel]:
            further = tuple(getattr(rates, kind)[channel] for rates in self.higher)
            return Signal(kind, channel, (*[math.inf] * order, given[channel]), further)
        else:
            bounds = [0.0]  # a zero in a list says that there is no such signal
        return Signal(kind, channel, tuple(bounds))


def _channels(table: Rates | Signals, model: PlantModel, key: str) -> dict[str, Json]:
    """The reference and the disturbance, each with one bound for each channel."""
    result: dict[str, Json] = {}
    for name, count, why in (
        ("reference", model.sizes.outputs, "one per output"),
        ("disturbance", model.disturbances, "one per column of E and F"),
    ):
        if not isinstance(given := getattr(table, name), Derivatives):
            result[name] = require_length(given if count or any(given) else [], count, f"{key}.{name}", why)
        elif not count:
            raise InputError("has no way into the plant; give plant.E or plant.F", key=f"{key}.{name}")
        elif given == Derivatives():
            raise InputError(f"is empty; give some of {', '.join(DERIVATIVES)}", key=f"{key}.{name}")
        else:
            result[name] = given.per_channel(f"{key}.{name}", **dict.fromkeys(DERIVATIVES, count))
    return result
