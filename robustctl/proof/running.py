"""A linear law on an uncertain plant, with the families of systems that its proofs are about."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol, Self

import numpy as np

from ..runtime.arithmetic import Numeric
from ..runtime.expression import Tree
from .affine import Affine, elementary
from .box import Box
from .family import Family, Values
from .frequency import Spectrum
from .linear import Split, System, growth_rate
from .loop import ClosedLoop, LinearLaw, SampledPlant
from .rounding import GROW, Array
from .signal_gains import Orders, Peak, Signal, SignalGains
from .steady import SteadyStates

ERROR, INPUT = Peak("error"), Peak("input")


class UncertainPlant(Protocol):
    """`plants.sampled.Sampler`."""

    box: Box
    period: float

    def enclosed(self, values: Mapping[str, Numeric]) -> SampledPlant: ...

    def at(self, points: Array) -> SampledPlant: ...

    def on(self, box: Box) -> "UncertainPlant": ...

    def steady_states(self, law: LinearLaw) -> SteadyStates: ...


@dataclass(frozen=True)
class RunningLoop:
    plant: UncertainPlant
    law: LinearLaw
    signals: Sequence[Signal]  # one for each column of `ClosedLoop.signals`
    derivatives: Sequence[Peak] = ()  # peaks that are wanted besides those of the error and the input
    limits: Sequence[Sequence[float]] | None = None  # [low, high] for each input
    unmodelled: Tree | None = None
    basis: Array | None = None  # the proofs take the law's state as basis·z, which changes no signal and no pole

    @property
    def box(self) -> Box:
        return self.plant.box

    @cached_property
    def _law_matrix(self) -> Affine:
        return self.law.matrix if self.basis is None else self.law.matrix_in(self.basis)

    def closed(self, values: Values) -> ClosedLoop:
        return ClosedLoop(self.plant.enclosed(values), self._law_matrix)

    def at(self, points: Array) -> ClosedLoop:
        """With plain arrays."""
        return ClosedLoop(self.plant.at(points), self.law.matrix.center)

    @np.errstate(all="ignore")
    def rates(self, points: Array) -> Array:
        """The log of the largest pole."""
        return growth_rate(self.at(points).A, discrete=True) + np.zeros(len(points))

    @cached_property
    def nominal(self) -> SampledPlant:
        return self.plant.at(self.box.nominal)

    @cached_property
    def orders(self) -> Orders:
        m, inputs = self.law.outputs, self.nominal.B.shape[1]
        vanishing = np.zeros((m + inputs, len(self.signals)), dtype=int)
        # Where the exact arithmetic gives up, no more is known to vanish than the integrators show.
        with suppress(ArithmeticError):
            steady = self.plant.steady_states(self.law)
            for place, signal in enumerate(self.signals):
                most = 0 if signal.absent else int(np.flatnonzero(np.isfinite(signal.bounds)).max(initial=0))
                if signal.kind == "disturbance" and self.nominal.flow:
                    most = min(most, 1)  # a ramp that is held over each sample is no polynomial
                vanishing[:, place] = steady.vanishing(place, most)
        vanishing[:m] = np.maximum(vanishing[:m], self.law.integrators)
        return Orders(self.signals, vanishing, m, self.plant.period)

    @property
    def peaks(self) -> list[Peak]:
        """Those that are finite."""
        return [peak for peak in (ERROR, INPUT, *self.derivatives) if not self.orders.unbounded(peak)]

    @property
    def has_flowing_loads(self) -> bool:
        loads = (signal for signal in self.signals if signal.kind in ("disturbance", "nonlinearity"))
        return self.nominal.flow is not None and not all(load.absent for load in loads)

    @property
    def input_room(self) -> Array:
        """How large each input may be, either way."""
        inputs = self.nominal.B.shape[1]
        return abs(np.array(self.limits)).min(axis=1) if self.limits else np.full(inputs, np.inf)

    def family(self, gains: SignalGains, halvings: int, *, from_below: bool = False) -> Family:
        def model(values: Values) -> System:
            return gains.system(self.closed(values), from_below=from_below)

        return Family(self.box, model, halvings, gains.wanted, lambda values: self.closed(values).stability_only())

    def decaying(self, time_constant: float = math.inf) -> Family:
        """A family that is stable exactly where the loop's time constants are below the given one."""
        growth = elementary("exp", Affine.of(self.plant.period) * (1 / time_constant * GROW))

        def model(values: Values) -> System:
            system = self.closed(values).stability_only()
            direct, gain, taps = system.parts
            return replace(system, A=system.A * growth, split=Split(direct * growth, gain * growth, taps))

        return Family(self.box, model)

    def spectrum(self, scaling: Array) -> Spectrum:
        # With a feedthrough, the least extra dead time moves the sampled output by a whole sample.
        flow = self.plant.enclosed(self.box.enclose(self.box.low[None], self.box.high[None])).flow
        smooth = flow is None or not flow.D.magnitude.any()
        return Spectrum(self.box, self.closed, self.plant.period, scaling, self.unmodelled, delay=smooth)

    def widened(self, factor: float) -> Self:
        return replace(self, plant=self.plant.on(self.box.widened(factor)))

    def circle(self) -> Spectrum:
        """Finite where the loop has no pole on the unit circle."""
        return Spectrum(self.box, self.closed, self.plant.period)
