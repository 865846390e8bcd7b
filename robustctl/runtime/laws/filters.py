"""Second-order filters that pass a constant unchanged. They are discretised by Tustin's rule, matched at their own
frequency."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from ..arithmetic import Numeric, Vector, cos, sin
from ..document import Fields

MAX_NOTCHES = 4


class Biquad(NamedTuple):
    """(b0 z² + b1 z + b2)/(z² + a1 z + a2), with two states."""

    b0: Numeric
    b1: Numeric
    b2: Numeric
    a1: Numeric
    a2: Numeric

    @staticmethod
    def notch(hertz: Numeric, damping: Numeric, depth: Numeric, Ts: float) -> "Biquad":
        """(s² + 2·depth·damping·ω s + ω²)/(s² + 2·damping·ω s + ω²), whose gain at ω is `depth`."""
        angle = 2 * math.pi * Ts * hertz
        width, middle = damping * sin(angle), -2 * cos(angle)
        return Biquad(*(x / (1 + width) for x in (1 + depth * width, middle, 1 - depth * width, middle, 1 - width)))

    @staticmethod
    def low_pass(hertz: Numeric, Ts: float) -> "Biquad":
        """Butterworth's."""
        angle = 2 * math.pi * Ts * hertz
        width, outer = math.sqrt(0.5) * sin(angle), (1 - cos(angle)) / 2
        return Biquad(*(x / (1 + width) for x in (outer, 2 * outer, outer, -2 * cos(angle), 1 - width)))

    def at_rest(self, signal: Numeric) -> list[Numeric]:
        return [(1 - self.b0) * signal, (self.b2 - self.a2) * signal]


def read_filters(table: Fields, Ts: float) -> list[Biquad]:
    """From the keys `notches` and `low_pass_hz`, where they are given."""
    listed = table.data.get("notches") or []
    if not isinstance(listed, list) or len(listed) > MAX_NOTCHES:
        raise table.error("notches", f"a list of at most {MAX_NOTCHES} tables")

    def frequency(owner: Fields, key: str) -> float:
        if not (hertz := owner.positive(key)) * Ts < 0.5:
            raise owner.error(key, "below half the sample rate")
        return hertz

    notches = (Fields({"notches": entry}, table.prefix).table("notches") for entry in listed)
    result = [
        Biquad.notch(frequency(notch, "frequency_hz"), notch.positive("damping"), notch.number("depth"), Ts)
        for notch in notches
    ]
    return result + ([Biquad.low_pass(frequency(table, "low_pass_hz"), Ts)] if "low_pass_hz" in table else [])


def filtered(filters: Sequence[Biquad], state: Vector, signal: Numeric) -> tuple[Numeric, list[Numeric]]:
    """The signal after all filters in turn, and their next state."""
    after = []
    for (b0, b1, b2, a1, a2), first, second in zip(filters, state[::2], state[1::2], strict=True):
        result = b0 * signal + first
        after += [b1 * signal - a1 * result + second, b2 * signal - a2 * result]
        signal = result
    return signal, after
