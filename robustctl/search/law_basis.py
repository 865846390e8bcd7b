"""Chooses coordinates for a law's state in which its proofs are tight.

An enclosure bounds each state alone. The states of an observer with large gains move together and nearly cancel in the
input, which such bounds do not see. In the coordinates of a balanced realisation nothing cancels.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..errors import CheckError
from ..proof.matrix_functions import balanced_size
from ..proof.rounding import Array
from ..proof.running import ERROR, RunningLoop
from ..proof.signal_gains import SignalGains

_PER_DECADE = 12  # frequencies
_FLOOR = 1e-10  # of a state's response, added so that a law with idle states has a basis too
_PROBE_WIDTHS = (1 / 4, 1 / 32, 1 / 256, 0.0)  # of the box; the next is tried where one proves nothing
_TOO_FINE = 300.0  # the size of the loop's matrix, from which rounding reaches a figure's seventh digit
_WORTH_IT = 0.7  # of the slack; short of that, the law's own states keep the loop's exact zeros


def with_best_basis(loop: RunningLoop) -> RunningLoop:
    """With a balanced basis, if that clearly tightens the error's bound on a small cell."""
    with np.errstate(all="ignore"), suppress(ArithmeticError, ValueError, CheckError):  # the law may have no such basis
        balanced = replace(loop, basis=_balanced_basis(loop))
        for width in _PROBE_WIDTHS:
            own, other = _slack(loop, width), _slack(balanced, width)
            if np.isfinite(min(own, other)):
                return balanced if other < _WORTH_IT * own else loop
    return loop


def rounding_doubts(loop: RunningLoop) -> Iterator[str]:
    """Where gains cancel in any basis of the law, another machine's rounding can tip a cell of the proof."""
    A = loop.decaying().at(loop.box.nominal[None]).A
    if balanced_size(A).max() > _TOO_FINE:
        yield (
            "The gains are so large, and cancel so finely, that rounding matters in the proof. It holds, but verify "
            "may fail to repeat it on another computer. Smaller gains, under design.gain_max, avoid that."
        )


def _balanced_basis(loop: RunningLoop) -> Array:
    """For the closed loop's response from the sensors' noise, through the law's state, to the input."""
    closed, n = loop.at(loop.box.nominal), loop.law.states
    poles = np.linalg.eigvals(closed.A)
    slowest = np.clip(abs(1 - poles).min(), 1e-9, 0.1) / 3
    grid = np.geomspace(slowest, np.pi, int(_PER_DECADE * np.log10(np.pi / slowest)))
    angles = np.union1d(grid, np.angle(poles[poles.imag > 0]))
    resolvent = np.linalg.inv(np.exp(1j * angles)[:, None, None] * np.eye(closed.size) - closed.A)
    resolvent *= np.sqrt(np.gradient(angles))[:, None, None]
    noise = closed.signals.state[:, -closed.outputs - closed.measured :]
    driven, seen = resolvent @ noise, closed.input_rows @ resolvent

    # Each sensor and each input counts alike, whatever its unit.
    gains = np.linalg.norm(closed.input_rows @ driven, axis=0)
    inputs, sensors = np.ones(len(gains)), np.ones(gains.shape[1])
    for _ in range(len(gains) + 2):
        sensors = _reciprocal(inputs @ gains)
        inputs = _reciprocal(gains @ sensors)
    reach = _gramian_root((driven[:, -n:] * sensors).mT).T
    sight = _gramian_root(seen[..., -n:] * inputs[:, None])
    basis = reach @ np.linalg.svd(sight @ reach)[2].T
    # The columns' sizes are free. Alike, they all keep their digits when the checker rounds the rows.
    return basis / np.linalg.norm(basis / np.linalg.norm(basis, axis=1, keepdims=True), axis=0)


def _reciprocal(sizes: Array) -> Array:
    return 1 / np.where(sizes > 0, sizes, 1.0)


def _gramian_root(responses: Array) -> Array:
    """R, with Rᵀ R the sum of the squares of the `responses` [frequency, signal, state]."""
    rows = np.vstack([*responses.real, *responses.imag])
    sizes = np.linalg.norm(rows, axis=0)
    return np.linalg.qr(np.vstack([rows, _FLOOR * np.diag(np.where(sizes > 0, sizes, 1.0))])).R


def _slack(loop: RunningLoop, width: float) -> float:
    """By what part of itself the error's bound passes its estimate, on a cell around the nominal plant."""
    box, gains = loop.box, SignalGains(loop.orders, [ERROR])
    low, high = (box.nominal + width * (end - box.nominal) for end in (box.low, box.high))
    found = loop.family(gains, halvings=3).gains(low[None], high[None])
    if not found.stable.all():
        return np.inf
    upper, estimate = (gains.figures(table).max(axis=(0, 1)) for table in (found.upper, found.vertices))
    return float(np.max(upper[estimate > 0] / estimate[estimate > 0] - 1, initial=0.0))
