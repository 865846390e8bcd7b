"""Chooses the scales of several inputs, so that a peak sensitivity does not depend on their units."""

import numpy as np

from ..job import Job
from ..proof.box import thinned
from ..proof.rounding import Array
from ..proof.running import RunningLoop
from .optimise import minimax

_WEAK = 1e-3  # coupling between inputs that is this small no longer moves the peak
_KEPT = 200  # the samples of the sensitivity that the scales are fitted to
_MOST_PLANTS = 9


def balanced(S: Array) -> Array:
    """Log scales that even out the coupling in samples of a sensitivity [..., input, input] (Osborne's iteration)."""
    inputs = S.shape[-1]
    coupling, logs = abs(S).reshape(-1, inputs, inputs).max(axis=0) * (1 - np.eye(inputs)), np.zeros(inputs)
    for i in list(range(inputs)) * 30 if inputs > 1 else ():
        scaled = coupling * np.exp(logs[:, None] - logs)
        row, column = scaled[i].sum(), scaled[:, i].sum()
        if max(row, column) > _WEAK:
            logs[i] += np.log((column + _WEAK / 2) / (row + _WEAK / 2)) / 2
    return logs - logs[0]


def best_scaling(loop: RunningLoop, start: Array | None) -> Array:
    """The diagonal of D that makes the peak of σ̄(D S D⁻¹) least, over some plants. A `start` is taken as it is."""
    inputs = loop.nominal.B.shape[1]
    if inputs == 1 or start is not None:
        return np.ones(1) if start is None else start
    points = loop.box.landmarks()
    system = loop.at(thinned(points, _MOST_PLANTS)).broken_at_the_input()
    slowest = abs(1 - np.linalg.eigvals(system.A)).min()
    S = (system.response(np.exp(1j * np.geomspace(slowest / 10, np.pi, 150))) + np.eye(inputs)).reshape(
        -1, inputs, inputs
    )
    logs = balanced(S)

    def peaks(S: Array, candidates: Array) -> Array:
        scales = np.exp(logs + np.pad(candidates, ((0, 0), (1, 0))))[:, None]
        return np.log(np.linalg.norm(scales[..., None] * S / scales[..., None, :], 2, axis=(-2, -1)))

    change, reach = np.zeros(inputs - 1), np.full(inputs - 1, 5.0)
    highest = S[np.argsort(-peaks(S, change[None])[0], kind="stable")[:_KEPT]]
    for _ in range(2):
        change = minimax(lambda x, S=highest: (peaks(S, x), x[:, :0]), change, (-reach, reach), Job()).x  # type: ignore[misc]
        highest = np.concatenate([highest, S[np.argsort(-peaks(S, change[None])[0], kind="stable")[:_KEPT]]])
    return np.exp(logs + np.pad(change, (1, 0)))
