"""Signals that drive a linear loop's output as far as their bounds allow, at the end of a run."""

from collections.abc import Sequence
from math import factorial

import numpy as np

from ..proof.rounding import Array

_SINGLE, _BLOCKS = 150, 250  # the last samples are free one by one, and the earlier ones in blocks that grow


def worst_signal(response: Array, bounds: Sequence[float]) -> Array:
    """From rest, for an impulse `response`. `bounds` are on the signal and its differences, and may be infinite."""
    orders = np.flatnonzero(np.isfinite(bounds))
    top, count = int(orders[-1]), len(response)
    if not min(bounds):
        return np.zeros(count)
    for _ in range(top):
        response = np.cumsum(response)
    pushes = np.sign(response[::-1]) if len(orders) == 1 else _best_pushes(response[::-1], np.array(bounds[: top + 1]))
    signal, excess = pushes * bounds[top], 1.0
    for order in reversed(range(top)):
        signal = np.cumsum(signal)
        excess = max(excess, abs(signal).max() / bounds[order])
    return signal / excess


def _best_pushes(worth: Array, bounds: Array) -> Array:
    """The highest difference, within ±1, by a linear programme that holds the lower ones at the ends of the blocks."""
    from scipy.optimize import linprog

    count, top = len(worth), len(bounds) - 1
    back = np.concatenate([np.arange(_SINGLE), np.geomspace(min(_SINGLE, count), count, _BLOCKS).round()])
    edges = np.unique(np.clip(count - back, 0, None)).astype(int)
    ages = np.maximum(edges[1:, None] - edges, 0.0)
    rows = []
    for order in np.flatnonzero(np.isfinite(bounds[:top])):
        # What a unit step has come to after being summed this many times.
        summed = np.prod([ages + i for i in range(top - order)], axis=0) / factorial(top - order)
        rows.append(-np.diff(summed, axis=1) * bounds[top] / bounds[order])
    value, limits = np.add.reduceat(worth, edges[:-1]), np.vstack(rows)
    found = linprog(
        -value / (abs(value).max() or 1.0), np.vstack([limits, -limits]), np.ones(2 * len(limits)), bounds=(-1, 1)
    )
    return np.repeat(np.sign(value) if found.x is None else np.clip(found.x, -1, 1), np.diff(edges))
