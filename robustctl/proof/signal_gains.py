"""From bounds on the derivatives of the loop's signals to bounds on its error and its input.

Let H take a signal v to the error or the input w. With ∇ for the difference over a sample, and for any *order* j,

    H = c₀ + c₁∇ + … + cⱼ₋₁∇ʲ⁻¹ + Hⱼ∇ʲ,      so      |w| ≤ Σ |cₖ|·v̂ₖ + ‖hⱼ‖·v̂ⱼ,

where v̂ₖ bounds ∇ᵏv, and is Tsᵏ times the bound on the k-th derivative. Each signal takes its best order. An unknown v̂ₖ
does no harm if cₖ is exactly zero, as it is for the error while k is below the number of integrators.

For the loop (A, B, C, D), with G = I − A and the columns qⱼ = G⁻ʲ B: c₀ = D + C q₁, |cₖ| = |C Aᵏ⁻¹ qₖ₊₁|, and hⱼ is the
end of the response of (A, qⱼ, C). That response is the loop's transient after a step, a ramp, and so on. One
`peak_gain` proof bounds them all. `flowing` treats loads that also vary between the samples.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from typing import Literal, NamedTuple

import numpy as np

from ..runtime.arithmetic import Numeric
from .blocks import block
from .flowing import Settled, flowing_kernels
from .linear import Feed, System
from .loop import ClosedLoop
from .resolvent import static_gain
from .rounding import GROW, UNDERFLOW, Array, upper_product

Kind = Literal["reference", "disturbance", "nonlinearity", "output_noise", "state_noise"]
Side = Literal["error", "input"]


_AT_ONCE = -1  # in place of an instant: a held signal's one column, or what the law senses of a flowing load


class Signal(NamedTuple):
    """One channel that drives the loop."""

    kind: Kind
    channel: int
    bounds: tuple[float, ...]  # on its size and on each derivative; infinite where none is known
    further: tuple[float, ...] = ()  # on the derivatives after those, each for the error's derivative of that order

    @property
    def absent(self) -> bool:
        return self.bounds[0] == 0

    def per_sample(self, derivative: int, period: float, *, further: bool = False) -> list[float]:
        """v̂ₖ of the signal's derivative. A difference is also at most twice what it is the difference of."""
        matching = [
            bound if further and beyond == derivative else np.inf for beyond, bound in enumerate(self.further, 1)
        ]
        known = [*self.bounds, *matching, *[np.inf] * derivative]
        bounds = [
            min(known[k + derivative - spared] * (2 / period) ** spared for spared in range(derivative + 1))
            for k in range(len(self.bounds))
        ]
        return [max(bound * period**k * GROW, UNDERFLOW) if bound else 0.0 for k, bound in enumerate(bounds)]


class Peak(NamedTuple):
    """The peaks of all errors or all inputs, or of their differences over Tsⁱ, which stand for the i-th derivative."""

    side: Side
    derivative: int = 0


class _Row(NamedTuple):
    """A row of C. A `constant` row is zero, and its entries in D are the cₖ."""

    side: Side
    part: Literal["response", "difference", "constant"]
    k: int
    channel: int


class _Column(NamedTuple):
    """qⱼ of a signal that is held over each sample, or one of a flowing load's columns."""

    signal: int
    flowing: bool
    order: int
    instant: int = _AT_ONCE


_Sum = list[tuple[_Row, _Column, float]]  # gains, each with the bound that it multiplies


@dataclass(frozen=True)
class Orders:
    """What decides the orders that a signal can take."""

    signals: Sequence[Signal]  # one for each column of `ClosedLoop.signals`
    vanishing: Array  # [error and then input, signal]: how many of the first cₖ are exactly zero
    outputs: int
    period: float

    def channels(self, side: Side) -> range:
        return range(self.outputs if side == "error" else len(self.vanishing) - self.outputs)

    def zeros(self, side: Side, channel: int, signal: int) -> int:
        return int(self.vanishing[channel + self.outputs * (side == "input"), signal])

    def usable(self, peak: Peak, channel: int, signal: int) -> list[int]:
        finite = np.isfinite(
            self.signals[signal].per_sample(peak.derivative, self.period, further=peak.side == "error")
        )
        zeros = self.zeros(peak.side, channel, signal)
        return [order for order in range(len(finite)) if finite[order] and finite[zeros:order].all()]

    def unbounded(self, peak: Peak) -> list[Signal]:
        """The signals that can drive the peak without limit."""
        return [
            signal
            for place, signal in enumerate(self.signals)
            if not signal.absent and not all(self.usable(peak, channel, place) for channel in self.channels(peak.side))
        ]


class SignalGains:
    """Lays out the rows and columns that some peaks need, and turns their gains into those peaks.

    A *figure* is one channel of one peak. `instants` are the times within a sample, from 0 to 1, at which a load is
    followed; with none, loads are held.
    """

    def __init__(self, orders: Orders, peaks: Sequence[Peak], instants: Sequence[float] = ()) -> None:
        self.orders, self.peaks, self.instants = orders, list(peaks), np.array(instants)
        self.active = [place for place, signal in enumerate(orders.signals) if not signal.absent]
        figures = [(peak, channel) for peak in peaks for channel in orders.channels(peak.side)]
        # For each figure and signal, the worse of a held and a flowing load counts, each by its best order.
        sums = [
            [[list(self._sums(*figure, signal, flowing)) for flowing in (False, True)] for signal in self.active]
            for figure in figures
        ]
        every = [each for by_signal in sums for ways in by_signal for way in ways for each in way]
        plain = [column for signal in self.active for way in (False, True) for column in self._columns(signal, 0, way)]
        self.rows = sorted({row for each in every for row, _, _ in each})
        self.columns = sorted({column for each in every for _, column, _ in each}.union(plain))
        self.wanted = np.zeros((len(self.rows), len(self.columns)), dtype=bool)
        weights = np.zeros((len(every), *self.wanted.shape))
        rows, columns = ({key: place for place, key in enumerate(keys)} for keys in (self.rows, self.columns))
        for place, each in enumerate(every):
            for row, column, weight in each:
                self.wanted[rows[row], columns[column]] = True
                weights[place, rows[row], columns[column]] += weight
        self.weights = weights[:, self.wanted]  # [sum, wanted pair]
        # [figure, signal, way, choice]: places among the sums. A short list repeats its entries.
        counts = [len(way) for by_signal in sums for ways in by_signal for way in ways]
        choices = np.arange(max(counts, default=1))
        places = [end - count + choices % count for end, count in zip(np.cumsum(counts), counts)]
        self.choices = np.array(places, dtype=int).reshape(len(figures), len(self.active), 2, len(choices))

    @cached_property
    def responding(self) -> tuple[Array, Array]:
        """Which rows and columns have a wanted gain that is more than an entry of D."""
        rows = np.array([row.part != "constant" for row in self.rows])
        return rows, self.wanted[rows].any(axis=0)

    def flows(self, signal: int) -> bool:
        return len(self.instants) > 0 and self.orders.signals[signal].kind in ("disturbance", "nonlinearity")

    def _columns(self, signal: int, order: int, flowing: bool) -> list[_Column]:
        if not (flowing and self.flows(signal)):
            return [_Column(signal, False, order)]
        instants = range(0 if order else _AT_ONCE, len(self.instants))
        return [_Column(signal, True, order, instant) for instant in instants]

    def _sums(self, peak: Peak, channel: int, signal: int, flowing: bool) -> Iterator[_Sum]:
        """The right side of the rule, for each order that is usable."""
        source, period, row = self.orders.signals[signal], self.orders.period, _Row(peak.side, "response", 0, channel)
        bounds, zeros = (
            source.per_sample(peak.derivative, period, further=peak.side == "error"),
            self.orders.zeros(peak.side, channel, signal),
        )
        first = self._columns(signal, 0, flowing)
        for order in self.orders.usable(peak, channel, signal):
            lasting = [(row._replace(part="constant", k=k), first[0], bounds[k]) for k in range(zeros, order)]
            yield [*lasting, *((row, column, bounds[order]) for column in self._columns(signal, order, flowing))]
        if source.kind == "nonlinearity" and peak.derivative == 1:  # it is never sensed at once, so D is zero
            yield [(row._replace(part="difference"), column, source.bounds[0] / period * GROW) for column in first]

    def system(
        self, loop: ClosedLoop, static: Callable[[System], Numeric] = static_gain, *, from_below: bool = False
    ) -> System:
        """The system whose gains are needed. `static` finds C G⁻¹ B in the loop's arithmetic.

        `from_below` holds a flowing load between the instants, which gives gains that some load attains.
        """
        if not self.active:
            return loop.stability_only()
        outputs, direct = (
            block([[loop.error_rows], [loop.input_rows]]),
            block([[loop.signals.error], [loop.signals.input]]),
        )

        def settled(columns: Numeric) -> tuple[Numeric, Numeric]:
            """G⁻¹·columns, and the outputs of that. They are found together, so that large gains cancel in both."""
            both = static(loop.system(columns, block([[np.eye(loop.size)], [outputs]])))
            return both[..., : loop.size, :], both[..., loop.size :, :]

        columns, constants = self._held(loop, settled)
        if loads := [signal for signal in self.active if self.flows(signal)]:
            highest = max(column.order for column in self.columns if column.flowing)
            for order, kernel in enumerate(flowing_kernels(loop, loads, highest, self.instants, settled, from_below)):
                for place, load in enumerate(loads):
                    columns[_Column(load, True, 0)] = loop.signals.sensed[..., load : load + 1]
                    for instant in range(len(self.instants)):
                        columns[_Column(load, True, order, instant)] = kernel.columns[instant][..., place : place + 1]
                    if kernel.constant is not None:
                        constants[_Column(load, True, 0), order - 1] = kernel.constant[..., place : place + 1]
        B = block([[columns[column] for column in self.columns]])
        at_once = [column.order == 0 and column.instant == _AT_ONCE for column in self.columns]
        direct = direct @ (np.eye(direct.shape[-1])[:, [column.signal for column in self.columns]] * at_once)

        C, D, nothing = [], [], np.zeros((outputs.shape[-2], 1))
        for (side, part, k), rows in groupby(self.rows, key=lambda row: row[:3]):
            chosen = [row.channel + loop.outputs * (side == "input") for row in rows]
            if part == "constant":
                entries = block([[constants.get((column, k), nothing) for column in self.columns]])
                pair = np.zeros((len(nothing), loop.size)), entries if k else entries + direct
            else:
                pair = (outputs, direct) if part == "response" else (outputs @ loop.A - outputs, outputs @ B)
            C.append([pair[0][..., chosen, :]])
            D.append([pair[1][..., chosen, :]])
        return loop.system(B, block(C), block(D))

    def _held(
        self, loop: ClosedLoop, settled: Settled
    ) -> tuple[dict[_Column, Numeric], dict[tuple[_Column, int], Numeric]]:
        """The columns qⱼ, and by a signal's first column and k, the outputs' cₖ without D."""
        columns = {_Column(signal, False, 0): loop.signals.state[..., signal : signal + 1] for signal in self.active}
        constants = {}
        for k in range(max(column.order for column in self.columns)):
            signals = sorted({column.signal for column in self.columns if column.order > k})
            later = q = block([[columns[_Column(signal, False, k)] for signal in signals]])
            for _ in range(k - 1):
                later = loop.split.times(later)
            first = Feed(*(part[..., signals] for part in loop.signals.feed))
            states, outputs = settled(first if k == 0 else q if k == 1 else block([[q, later]]))
            for place, signal in enumerate(signals):
                columns[_Column(signal, False, k + 1)] = states[..., place : place + 1]
                shifted = place + len(signals) * (k >= 2)
                constants[_Column(signal, False, 0), k] = outputs[..., shifted : shifted + 1]
        return columns, constants

    @np.errstate(all="ignore")
    def chosen(self, gains: Array) -> tuple[Array, Array]:
        """All sums [cell, vertex, sum], and the best [cell, figure, signal, way].

        `gains` is [cell, vertex, row, column]. A cell keeps one choice for all its vertices,
        so that each figure stays convex.
        """
        pairs = gains[..., self.wanted]
        sums = np.where(np.isfinite(pairs).all(axis=-1, keepdims=True), upper_product(pairs, self.weights.T), np.inf)
        best = sums.max(axis=1)[:, self.choices].argmin(axis=-1)
        return sums, np.take_along_axis(self.choices[None], best[..., None], axis=-1)[..., 0]

    def shares(self, gains: Array) -> Array:
        """What each active signal adds to each figure [cell, vertex, figure, signal]."""
        sums, best = self.chosen(gains)
        picked = np.take_along_axis(sums, best.reshape(len(best), 1, best[0].size), axis=-1)
        return picked.reshape(*sums.shape[:2], *best.shape[1:]).max(axis=-1)

    def figures(self, gains: Array) -> Array:
        return self.shares(gains).sum(axis=-1) * GROW

    def place(self, peak: Peak) -> slice:
        """Of its figures."""
        first = sum(len(self.orders.channels(other.side)) for other in self.peaks[: self.peaks.index(peak)])
        return slice(first, first + len(self.orders.channels(peak.side)))

    def state_changes(self, gains: Array) -> Array:
        """From `PeakGains.states`, a bound on each state's change over a sample [cell, state]."""
        gains, changes = gains[..., gains.shape[-2] :], np.zeros(gains.shape[:2])
        for signal in self.active:
            period = self.orders.period
            ways = ([self.columns.index(column) for column in self._columns(signal, 0, way)] for way in (False, True))
            worst = np.max([gains[..., columns].sum(axis=-1) for columns in ways], axis=0)
            change = np.array(self.orders.signals[signal].per_sample(1, period)[0] * period)
            changes += upper_product(worst, change, times=np.multiply)
        return changes * GROW
