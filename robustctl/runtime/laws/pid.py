"""PID: u = F(z)·[Kp (b r − y) + Σ Ki (r − y)·Ts + Kd·s/(1 + Tf s)·(c r − y)], for one loop or several.

The sum runs up to the previous sample, and s is the backward difference. F is the notches, the low-pass and the series
filter, on each input alike.
"""

from dataclasses import dataclass
from typing import NamedTuple

from ..arithmetic import Numeric, Vector, added, dot, product, where
from ..document import Fields, Rows
from ..law import Law, Port, Step, beyond_noise, limited, split
from .filters import Biquad, filtered, read_filters

MAX_LOOPS, MAX_FILTER_ORDER = 8, 12

# The first entry of the state: running, starting, or starting with a given output.
_RUNNING, _STARTING, _TAKING_OVER = 0.0, 1.0, 2.0


class Series(NamedTuple):
    """A filter in state space, with the state and the output at which a unit input leaves it."""

    A: Rows
    B: list[float]
    C: list[float]
    D: float
    rest: list[float]
    gain: float

    @staticmethod
    def read(table: Fields) -> "Series":
        if (n := len(table.array("B", None))) > MAX_FILTER_ORDER:
            raise table.error("B", f"for at most {MAX_FILTER_ORDER} states")
        B, C, rest = (table.array(key, n) for key in ("B", "C", "rest"))
        return Series(table.array("A", n, n), B, C, table.number("D"), rest, table.number("gain"))


NO_SERIES = Series([], [], [], 1.0, [], 1.0)


@dataclass(frozen=True)
class Gains:
    Kp: Rows
    Ki: Rows
    Kd: Rows
    b: float
    c: float
    derivative_filter: float
    biquads: list[Biquad]
    series: Series
    Ts: float
    limits: Rows | None

    @staticmethod
    def read(table: Fields, constants: Fields, Ts: float) -> "Gains":
        if not 1 <= (m := len(table.array("Kp", None, None))) <= MAX_LOOPS:
            raise table.error("Kp", f"for 1 to {MAX_LOOPS} loops")
        Kp, Ki, Kd = (table.array(key, m, m) for key in ("Kp", "Ki", "Kd"))
        b, c, Tf = map(table.number, ("b", "c", "derivative_filter"))
        series = Series.read(constants.table("filter")) if "filter" in constants else NO_SERIES
        return Gains(
            Kp, Ki, Kd, b, c, Tf, read_filters(table, Ts), series, Ts, constants.optional("input_limits", m, 2)
        )

    @property
    def integrates(self) -> bool:
        return any(map(any, self.Ki))

    @property
    def sizes(self) -> list[int]:
        """Of the parts of `feedback`'s state: the integrals, the derivatives' lags, and each input's filters."""
        m = len(self.Kp)
        return [m * self.integrates, m * any(map(any, self.Kd)), *[2 * len(self.biquads) + len(self.series.B)] * m]


def _weighted(weight: float, r: Vector, y: Vector) -> list[Numeric]:
    return [weight * target - output for target, output in zip(r, y)]


def _terms(gains: Gains, lags: Vector, r: Vector, y: Vector) -> tuple[Vector, Vector]:
    """The proportional and derivative terms together, and the next lags."""
    terms = product(gains.Kp, _weighted(gains.b, r, y))
    slopes = [
        (new - old) * (1 / (gains.derivative_filter + gains.Ts)) for new, old in zip(_weighted(gains.c, r, y), lags)
    ]
    return added(terms, product(gains.Kd, slopes)) if lags else terms, added(
        lags, [gains.Ts * slope for slope in slopes]
    )


def through_the_filters(gains: Gains, state: Vector, signal: Numeric) -> tuple[Numeric, Vector]:
    (A, B, C, D, *_), (own, x) = gains.series, split(state, 2 * len(gains.biquads), len(gains.series.B))
    signal, own = filtered(gains.biquads, own, signal)
    return dot(C, x) + D * signal, [*own, *added(product(A, x), [entry * signal for entry in B])]


def feedback(gains: Gains, state: Vector, r: Vector, y: Vector, bias: Vector) -> Step:
    """The law proper. Without limits it is linear, and the proofs read their matrices off it."""
    integrals, lags, *filters = split(state, *gains.sizes)
    terms, lags = _terms(gains, lags, r, y)
    totals = added(terms, bias, integrals or [0.0] * len(y))
    demand, after = zip(*(through_the_filters(gains, *pair) for pair in zip(filters, totals)))
    u, status = limited(demand, gains.limits)
    rises = [gains.Ts * rate for rate in product(gains.Ki, _weighted(1.0, r, y))][: len(integrals)]
    if gains.limits:  # anti-windup: an integral waits while it would push further into a limit
        rises = [
            where((wanted - given) * gains.series.gain * rise > 0.0, 0.0, rise)
            for wanted, given, rise in zip(demand, u, rises)
        ]
    return Step(u, [*added(integrals, rises), *lags, *(x for own in after for x in own)], status)


def build(table: Fields, constants: Fields, Ts: float) -> Law:
    gains = Gains.read(table, constants, Ts)
    m, rest = len(gains.Kp), [0.0] * sum(gains.sizes)
    noise = constants.optional("output_noise", m)
    resting_filters = [*(x for biquad in gains.biquads for x in biquad.at_rest(1.0)), *gains.series.rest]

    def step(state: Vector, r: Vector, y: Vector) -> Step:
        (mode,), bias, integrals, lags, *filters = split(state, 1, m, *gains.sizes)
        # It starts as if the reference had long been at the measured output or, to take over, where it is now.
        taking_over, starting, first = mode > _STARTING, mode > _RUNNING, beyond_noise(y, noise)
        before = [[where(taking_over, now, then) for now, then in zip(signal, first)] for signal in (r, y)]
        lags = [where(starting, new, old) for new, old in zip(_weighted(gains.c, *before), lags)]
        # A constant bias cancels the proportional term. Only an integral can take it back.
        kicks = product(gains.Kp, _weighted(gains.b, *before))
        cancelling = starting if gains.integrates else taking_over
        bias = [where(cancelling, held - kick, held) for held, kick in zip(bias, kicks)]
        result = feedback(gains, [*integrals, *lags, *(x for own in filters for x in own)], r, y, bias)
        return result._replace(state=[_RUNNING, *bias, *result.state])

    def takeover(u: Vector) -> Vector:
        totals = [value / gains.series.gain for value in u]
        return [
            _TAKING_OVER,
            *totals,
            *rest[: sum(gains.sizes[:2])],
            *(total * x for total in totals for x in resting_filters),
        ]

    ports = Port("r", m, "the reference"), Port("y", m, "the measured output")
    return Law(step, (_STARTING, *[0.0] * m, *rest), ports, m, takeover=takeover)
