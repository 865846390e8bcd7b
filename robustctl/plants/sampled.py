"""The plant as the law meets it: behind a zero-order hold, the computation's delay and any dead time.

Let a path be late by ℓ samples in all, and let uⱼ be the input of j samples ago. With G(τ) the state that a unit
input builds up in τ samples, and ℓ anywhere from `first` to `last`,

    x⁺ = Φ x + G(1)·u_last + Σ G(j + 1 − ℓ)·(uⱼ − uⱼ₊₁),      j = first … last − 1,

where the argument of G is clipped to [0, 1]. A feedthrough shows the input that acts as y is sampled, u_⌈ℓ⌉. With no
delay at all that is u₁, since the law needs y before it can give u₀.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..proof.affine import Affine, choice
from ..proof.blocks import block, stacked
from ..proof.box import Box
from ..proof.loop import Flow, LinearLaw, SampledPlant
from ..proof.rounding import Array
from ..proof.steady import SteadyStates
from ..runtime.arithmetic import Numeric
from .model import Matrices, PlantModel
from .sampling import zero_order_hold

MAX_WAITING = 128  # inputs on their way, each of which is a state
WHOLE = 1e-9  # samples; a dead time this near to a whole number of samples is meant to be one
_PIECES = 256  # about this many cells are enclosed to find the range of a dead time


class _Delay(NamedTuple):
    """Of one path, in samples."""

    first: int
    last: int
    seen: int  # the age of the input that its feedthrough shows; 0 if it has none


class Sampler:
    """Gives the `SampledPlant` anywhere in a box. Errors name keys of `[plant]`."""

    def __init__(self, model: PlantModel, period: float, box: Box) -> None:
        self.model, self.period, self.box = model, period, box
        feedthrough = model.matrices["D"]
        low, high = self._range_of_delays()
        if not (high <= MAX_WAITING).all():
            raise _too_long(high.max())
        self.delays = [
            self._delay(low[path], high[path], any(tree != 0.0 for tree in feedthrough.trees[path :: len(low)]))
            for path in range(len(low))
        ]
        self.depths = [
            max(max(delay.last, delay.seen) for delay, carried in zip(self.delays, model.paths) if carried == i)
            for i in range(model.sizes.inputs)
        ]
        if self.waiting > MAX_WAITING:
            raise _too_long(self.waiting)

    @property
    def waiting(self) -> int:
        return sum(self.depths)

    def on(self, box: Box) -> "Sampler":
        return Sampler(self.model, self.period, box)

    def steady_states(self, law: LinearLaw) -> SteadyStates:
        model = self.model
        return SteadyStates(self.box, model.matrices, model.paths, law, self.period, discrete=model.discrete)

    def _lateness(self, values: Mapping[str, Numeric]) -> Affine:
        return self.model.dead_times.enclosed(values)[..., 0, :] / self.period + float(self.model.delay)

    def _range_of_delays(self) -> tuple[Array, Array]:
        box, varying = self.box, sorted(self.model.dead_times.names & self.box.ranges.keys())
        if not varying:
            late = self._lateness(box.nominal_values)
            whole = abs(late.center - late.center.round()) < WHOLE
            return np.where(whole, late.center.round(), late.low), np.where(whole, late.center.round(), late.high)
        own = Box(box.nominal_values, {name: box.ranges[name] for name in varying})
        late = self._lateness(own.enclose(*own.grid([round(_PIECES ** (1 / len(varying)))] * len(varying))))
        return late.low.min(axis=0), late.high.max(axis=0)

    def _delay(self, low: float, high: float, feeds_through: bool) -> _Delay:
        first, last = max(math.floor(low), self.model.delay), max(math.ceil(high), self.model.delay)
        earliest, seen = (max(math.ceil(end - WHOLE), 1) for end in (low, high))
        if feeds_through and self.model.discrete and not last:
            raise no_y_yet()
        if feeds_through and earliest != seen:
            raise InputError(
                "feeds the input straight through a dead time whose range holds a whole number of samples, where the "
                "sampled output jumps; add the lag of the actuator or the sensor",
                key="plant",
            )
        return _Delay(first, last, seen * feeds_through)

    def _tap(self, input_: int, age: int) -> Array:
        """The row that picks from (p, u) the input of `age` samples ago. Each input's line has its newest first."""
        n, inputs, _ = self.model.sizes
        place = n + (sum(self.depths[:input_]) + age - 1 if age else self.waiting + input_)
        return np.eye(1, n + self.waiting + inputs, place)[0]

    def at(self, points: Array) -> SampledPlant:
        """With plain arrays, for a batch of points or a single one."""
        return self.enclosed(self.box.columns(points)).centers()

    def enclosed(self, values: Mapping[str, Numeric]) -> SampledPlant:
        model, plant, n = self.model, self.model.enclosed(values), self.model.sizes.states
        size, paths, loads = n + self.waiting, len(model.paths), block([[plant.E, plant.N]])
        transition, held = plant.A, block([[plant.B, loads]])
        if not model.discrete:
            transition, held = zero_order_hold(transition, held, self.period, alike=False)
        arrivals = [held[..., :paths]]
        taps = [self._tap(carried, delay.last) for carried, delay in zip(model.paths, self.delays)]
        for path, (carried, delay) in enumerate(zip(model.paths, self.delays)):
            if ages := range(delay.first, delay.last):
                late = self._lateness(values)[..., path]
                acting = clipped(stacked([age + 1.0 - late for age in ages]))[..., None, None]
                A, B = (M[..., None, :, :] * acting for M in (plant.A, plant.B[..., path : path + 1]))
                arrivals.append(zero_order_hold(A, B, self.period, alike=False)[1][..., 0].mT)
                taps += [self._tap(carried, age) - self._tap(carried, age + 1) for age in ages]

        def padded(columns: Numeric) -> Numeric:
            return block([[columns], [np.zeros((self.waiting, columns.shape[-1]))]])

        lines = [self._tap(i, age) for i, depth in enumerate(self.depths) for age in range(depth)]
        shift = np.array(lines).reshape(self.waiting, len(taps[0]))
        seen = np.array([self._tap(i, delay.seen)[:size] for i, delay in zip(model.paths, self.delays)])
        C = block([[plant.C, np.zeros((plant.C.shape[-2], self.waiting))]])
        return SampledPlant(
            A=block([[transition, np.zeros((n, self.waiting))], [shift[:, :n], shift[:, n:size]]]),
            B=np.vstack([np.zeros((n, len(self.depths))), shift[:, size:]]),
            arrivals=padded(block([arrivals])),
            taps=np.array(taps),
            loads=padded(held[..., paths:]),
            C=C + plant.D @ seen if seen.any() else C,
            F=plant.F,
            states=n,
            flow=None if model.discrete else self._flow(plant, loads),
        )

    def _flow(self, plant: Matrices, loads: Numeric) -> Flow:
        paths, size = self.model.paths, self.model.sizes.states + self.waiting
        switches = [
            self._tap(carried, 1)[:size] * (delay.first < delay.last or delay.seen > 0)
            for carried, delay in zip(paths, self.delays)
        ]
        A, B, loads = (M * self.period for M in (plant.A, plant.B, loads))
        return Flow(A, B, loads, plant.C, plant.D, np.eye(len(self.depths))[:, paths], np.array(switches))


def clipped(x: Affine) -> Affine:
    """x within [0, 1]. Where x barely leaves that range it keeps its slopes."""
    overshoot = np.maximum(np.maximum(x.high - 1, -x.low), 0.0)
    kept, coarse = x.widened(overshoot), Affine.between(*np.clip([x.low, x.high], 0.0, 1.0))
    return choice(kept.radius <= coarse.radius, kept, coarse)


def no_y_yet() -> InputError:
    return InputError(
        "feeds the input straight through to an output, so the law would need y before y exists; set plant.delay = 1 "
        "if the law's output acts a sample later",
        key="plant",
    )


def _too_long(samples: float) -> InputError:
    return InputError(
        f"is late by {samples:.4g} samples in all, and the limit is {MAX_WAITING}; choose a longer sample_time",
        key="plant",
    )
