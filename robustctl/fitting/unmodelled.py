"""A weight for `plant.unmodelled` that covers what a model misses of a frequency response."""

from itertools import product

import numpy as np

from ..files.wording import rounded_up
from ..proof.rounding import Array

_ROOM = 1.1  # for the frequencies between those that were measured
_LEAST = 1e-3
_CORNERS = 14


def covering_weight(speeds: Array, errors: Array) -> str:
    """The lowest of the form g·((1 + s/a)/(1 + s/b))ⁿ. It rises with frequency, as a model's error does."""
    corners = sorted({rounded_up(float(w), 2) for w in np.geomspace(speeds.min(), 30 * speeds.max(), _CORNERS)})
    shapes = [(1.0, 1.0, 1), *((a, b, n) for a, b, n in product(corners, corners, (1, 2)) if a < b)]

    def fitted(a: float, b: float, n: int) -> tuple[float, float]:
        shape = abs((1 + 1j * speeds / a) / (1 + 1j * speeds / b)) ** n
        gain = max(float((errors / shape).max()) * _ROOM, _LEAST)
        return float(np.log(gain * shape).mean()) + 0.05 * n * (a < b), gain  # a plainer weight wins a tie

    a, b, n = min(shapes, key=lambda shape: fitted(*shape)[0])
    gain, lead = rounded_up(fitted(a, b, n)[1], 2), f"(1 + s/{a:g})/(1 + s/{b:g})"
    return f"{gain:g}" if a == b else f"{gain:g}*{lead}" if n == 1 else f"{gain:g}*({lead})^2"
