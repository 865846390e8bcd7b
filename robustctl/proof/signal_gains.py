"""From bounds on the derivatives of the loop's signals to bounds on its error and its input.

Let H take a signal v to the error or the input w. With ∇ for the difference over a sample, and for any *order* j,

    H = c₀ + c₁∇ + … + cⱼ₋₁∇ʲ⁻¹ + Hⱼ∇ʲ,      so      |w| ≤ Σ |cₖ|·v̂ₖ + ‖hⱼ‖·v̂ⱼ,

where v̂ₖ bounds ∇ᵏv, and is Tsᵏ times the bound on the k-th derivative. Each signal takes its best order. An unknown v̂ₖ
does no harm if cₖ is exactly zero, as it is for the error while k is below the number of integrators.

For the loop (A, B, C, D), with G = I − A and the rows Cⱼ = C G⁻ʲ: c₀ = D + C₁ B, |cₖ| = |Cₖ₊₁ Aᵏ⁻¹ B|, and hⱼ is the
end of the response of (A, B, Cⱼ). So one `peak_gain` proof gives all orders. `flowing` treats loads that also vary
between the samples.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from ..runtime.arithmetic import Numeric
from .affine import Affine
from .blocks import block
from .flowing import Kernel, flowing_kernels
from .linear import System
from .loop import ClosedLoop
from .resolvent import static_gain
from .rounding import GROW, UNDERFLOW, Array, upper_product

Kind = Literal["reference", "disturbance", "nonlinearity", "output_noise", "state_noise"]
Side = Literal["error", "input"]


class Signal(NamedTuple):
    """One channel that drives the loop."""

    kind: Kind
    channel: int
    bounds: tuple[float, ...]  # on its size and on each derivative; infinite where none is known

    @property
    def absent(self) -> bool:
        return self.bounds[0] == 0

    def per_sample(self, derivative: int, period: float) -> list[float]:
        """v̂ₖ of the signal's derivative. A difference is also at most twice what it is the difference of."""
        known = [*self.bounds, *[np.inf] * derivative]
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
    side: Side
    order: int  # −1 stands for the difference of the response
    channel: int


class _Column(NamedTuple):
    """`held` is B, and `static` is a column of zeros whose entries in D are the cₖ. `flowing` has the others."""

    signal: int
    part: Literal["held", "static", "sensed", "kernel", "flowing static"]
    order: int = 0
    instant: int = 0


_Sum = list[tuple[_Row, _Column, float]]  # gains, each with the bound that it multiplies


@dataclass(frozen=True)
class Orders:
    """What decides the orders that a signal can take."""

    signals: Sequence[Signal]  # one for each column of `ClosedLoop.signals`
    vanishing: Array  # [error and then input, signal]: how many of the first cₖ are exactly zero
    outputs: int
    integrals: Sequence[Affine]  # see `LinearLaw.integrals`
    period: float

    def channels(self, side: Side) -> range:
        return range(self.outputs if side == "error" else len(self.vanishing) - self.outputs)

    def zeros(self, side: Side, channel: int, signal: int) -> int:
        return int(self.vanishing[channel + self.outputs * (side == "input"), signal])

    def usable(self, peak: Peak, channel: int, signal: int) -> list[int]:
        finite = np.isfinite(self.signals[signal].per_sample(peak.derivative, self.period))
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

    def flows(self, signal: int) -> bool:
        return len(self.instants) > 0 and self.orders.signals[signal].kind in ("disturbance", "nonlinearity")

    def _columns(self, signal: int, order: int, flowing: bool) -> list[_Column]:
        if not (flowing and self.flows(signal)):
            return [_Column(signal, "held")]
        kernel = [_Column(signal, "kernel", order, instant) for instant in range(len(self.instants))]
        return kernel if order else [_Column(signal, "sensed"), *kernel]

    def _sums(self, peak: Peak, channel: int, signal: int, flowing: bool) -> Iterator[_Sum]:
        """The right side of the rule, for each order that is usable."""
        source, period = self.orders.signals[signal], self.orders.period
        bounds, zeros = source.per_sample(peak.derivative, period), self.orders.zeros(peak.side, channel, signal)
        static = _Column(signal, "flowing static" if flowing and self.flows(signal) else "static")
        for order in self.orders.usable(peak, channel, signal):
            row = _Row(peak.side, order, channel)
            lasting = [(row._replace(order=k + 1), static, bounds[k]) for k in range(zeros, order)]
            yield [*lasting, *((row, column, bounds[order]) for column in self._columns(signal, order, flowing))]
        if source.kind == "nonlinearity" and peak.derivative == 1:  # it is never sensed at once, so D is zero
            rate = source.bounds[0] / period * GROW
            yield [(_Row(peak.side, -1, channel), column, rate) for column in self._columns(signal, 0, flowing)]

    def system(
        self, loop: ClosedLoop, static: Callable[[System], Numeric] = static_gain, *, from_below: bool = False
    ) -> System:
        """The system whose gains are needed. `static` finds C G⁻¹ B in the loop's arithmetic.

        `from_below` holds a flowing load between the instants, which gives gains that some load attains.
        """
        loads = [signal for signal in self.active if self.flows(signal)]
        highest = max((column.order for column in self.columns), default=0)
        kernels = dict(zip(loads, flowing_kernels(loop, loads, highest, self.instants, from_below))) if loads else {}
        B = block([[np.zeros((loop.size, 0)), *(self._column(loop, column, kernels) for column in self.columns)]])
        C, D = [np.zeros((0, loop.size))], [np.zeros((0, len(self.columns)))]
        for side in ("error", "input"):
            for order, rows, feedthrough in self._rows(loop, side, B, kernels, static):
                if channels := [row.channel for row in self.rows if row[:2] == (side, order)]:
                    C.append(rows[..., channels, :])
                    D.append(feedthrough[..., channels, :])
        return loop.system(B, block([[rows] for rows in C]), block([[rows] for rows in D]))

    @staticmethod
    def _column(loop: ClosedLoop, column: _Column, kernels: dict[int, list[Kernel]]) -> Numeric:
        if column.part == "kernel":
            return kernels[column.signal][column.order].columns[..., column.instant : column.instant + 1]
        if column.part in ("held", "sensed"):
            entrance = loop.signals.state if column.part == "held" else loop.signals.sensed
            return entrance[..., column.signal : column.signal + 1]
        return np.zeros((loop.size, 1))

    def _rows(
        self,
        loop: ClosedLoop,
        side: Side,
        B: Numeric,
        kernels: dict[int, list[Kernel]],
        static: Callable[[System], Numeric],
    ) -> Iterator[tuple[int, Numeric, Numeric]]:
        """For each order, the rows Cⱼ and their entries in D."""
        orders = {row.order for row in self.rows if row.side == side}
        C, direct = (loop.error_rows, loop.signals.error) if side == "error" else (loop.input_rows, loop.signals.input)
        direct = direct @ np.eye(direct.shape[-1])[:, [column.signal for column in self.columns]]
        parts = np.array([column.part for column in self.columns])
        if -1 in orders:
            yield -1, C @ loop.A - C, C @ B
        yield 0, C, direct * np.isin(parts, ("held", "sensed"))
        integrals = self.orders.integrals if side == "error" else []
        for k in range(max(orders, default=0)):
            if k < len(integrals):  # then cₖ is zero too
                own = integrals[k] if isinstance(loop.law, Affine) else integrals[k].center
                C = block([[np.zeros((loop.outputs, loop.size - loop.own)), own]])
                yield k + 1, C, np.zeros((loop.outputs, len(self.columns)))
                continue
            totals = [self._total(loop, column, k, kernels) for column in self.columns]
            both = static(loop.system(block([[*totals, np.eye(loop.size)]]), C))
            C, constants = both[..., len(totals) :], both[..., : len(totals)]
            yield k + 1, C, constants if k else constants + direct * np.isin(parts, ("static", "flowing static"))

    @staticmethod
    def _total(loop: ClosedLoop, column: _Column, k: int, kernels: dict[int, list[Kernel]]) -> Numeric:
        """For a static column, the vector that Cₖ₊₁ takes to cₖ. For any other, zeros."""
        if column.part == "flowing static" and k < len(kernels[column.signal]):
            return kernels[column.signal][k].total
        if column.part != "static":
            return np.zeros((loop.size, 1))
        total = loop.signals.state[..., column.signal : column.signal + 1]
        for _ in range(k - 1):
            total = loop.split.times(total)
        return total

    @np.errstate(all="ignore")
    def chosen(self, gains: Array) -> tuple[Array, Array]:
        """From gains [cell, vertex, row, column]: all sums [cell, vertex, sum], and the best [cell, figure, signal, way].

        A cell keeps one choice for all its vertices, so that each figure stays convex.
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
