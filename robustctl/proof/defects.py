"""Takes the norms over time that `peak_gain` needs of a trial response X, a part of the response at a time.

A *jet* is an array whose axis 1 holds a value and then its slope along each parameter.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from . import responses
from .affine import Affine
from .blocks import block
from .linear import System
from .panels import WIDTH, Panel, continuous_panel, discrete_panel
from .rounding import Array

CHUNK = 500_000  # numbers in the part that is worked on at once

Stretch = tuple[Panel, Array]  # equal panels, and the jets of X on them [cell, jet, state, column, panel, coefficient]


@dataclass
class Norms:
    """Each holds for every θ of the cell. The first axis is the cell, and the last is the column of X."""

    states: Array  # ‖X‖
    varying: Array  # the part of that from the slopes
    taps: Array  # the jets of the system's taps·X
    outputs: Array  # the jets of C·X_I
    defect: Array  # to first order in θ, with the jumps between panels
    causes: Array  # [cell, parameter, …]: the defect's terms of second order
    vertices: Array  # [cell, vertex, wanted pair]: the jets of C·X_B at the vertices of θ
    integrals: Array  # [cell, wanted pair]: at most that norm at the center
    duration: Array

    def __add__(self, later: "Norms") -> "Norms":
        return Norms(*(a + b for a, b in zip(vars(self).values(), vars(later).values())))


def jet(M: Affine, parameters: int) -> Array:
    return np.stack([M.center, *(M.slopes.get(k, np.zeros(M.shape)) for k in range(parameters))], axis=1)


def measured(system: System, start: Affine, signs: Array, grid: responses.Grid, halvings: int, wanted: Array) -> Norms:
    """The norms of a trial response from `start`. `signs` holds, for each vertex, a one and then its θ."""
    direct, gain, taps = system.parts
    A, wide, tapped, C, first = (
        jet(M, signs.shape[1] - 1) for M in (system.A, block([[direct, gain]]), taps, system.C, start)
    )
    panel_of, most = discrete_panel if system.discrete else continuous_panel, 1 + CHUNK // (WIDTH * first.size)
    trial = responses.stretches(A, first, grid, system.discrete, most)
    total, previous = None, first
    for stretches in _grouped(((panel_of(exponent, halvings), X) for exponent, X in trial), most):
        norms = _norms(stretches, wide, tapped, C, signs, wanted)
        starts = np.concatenate([X[..., 0] for _, X in stretches], axis=-1)
        ends = np.concatenate([previous[..., None], *(_by_panel(X, panel.end) for panel, X in stretches)], axis=-1)
        norms.defect += abs(starts - ends[..., :-1]).sum(axis=(1, -1))
        previous = ends[..., -1]
        total = norms if total is None else total + norms
    assert total is not None
    total.defect += abs(previous).sum(axis=1)  # the jump to zero at the end
    return total


def _grouped(stretches: Iterable[Stretch], most: int) -> Iterator[list[Stretch]]:
    group: list[Stretch] = []
    for stretch in stretches:
        if sum(X.shape[-2] for _, X in (*group, stretch)) > most:
            yield group
            group = []
        group.append(stretch)
    yield group


def _by_panel(X: Array, M: Array) -> Array:
    """A panel's matrix or vector, applied to each panel. The result has one axis for time."""
    return (X.reshape(-1, WIDTH) @ M).reshape(*X.shape[:-2], X.shape[-2] * (M.size // WIDTH))


def _norms(stretches: list[Stretch], wide: Array, taps: Array, C: Array, signs: Array, wanted: Array) -> Norms:
    """`wide` is the jet of [direct gain], which acts on X with the taps' signals below it."""
    n, parameters = wide.shape[-2], signs.shape[1] - 1
    X = np.concatenate([X.reshape(*X.shape[:-2], -1) for _, X in stretches], axis=-1)
    rate = np.concatenate([_by_panel(X, panel.rate) for panel, X in stretches], axis=-1)
    weights = np.concatenate([np.tile(panel.weights, X.shape[-2]) for panel, X in stretches])
    rounding = np.concatenate([np.tile(panel.rounding, X.shape[-2]) for panel, X in stretches])

    def norm(coefficients: Array) -> Array:
        return abs(coefficients) @ weights

    signals = np.concatenate([X, _first_order(taps, X)], axis=2) if taps.size else X
    sizes = abs(signals)
    each = sizes @ weights
    defect = norm(rate - _first_order(wide, signals)) + sizes[:, :, :n] @ rounding
    causes = np.zeros((len(X), parameters, *defect.shape[2:]))
    rows = np.flatnonzero(wide[:, 1:].any(axis=(0, 1, 3)))
    for i, j in combinations_with_replacement(range(parameters), 2):
        term = _applied(wide[:, 1 + i, rows], signals[:, 1 + j])
        share = norm(term if i == j else term + _applied(wide[:, 1 + j, rows], signals[:, 1 + i])) / 2
        causes[:, i, rows] += share
        causes[:, j, rows] += share

    Y = _first_order(C, X)
    return Norms(
        each[:, :, :n].sum(axis=1),
        each[:, 1:, :n].sum(axis=1),
        each[:, :, n:].sum(axis=1),
        norm(Y[:, :, :, :n]).sum(axis=1),
        defect.sum(axis=1),
        causes,
        *_at_vertices(stretches, Y[:, :, :, n:][:, :, wanted], signs),
        weights.sum(),
    )


def _at_vertices(stretches: list[Stretch], Y: Array, signs: Array) -> tuple[Array, Array]:
    """From the outputs' jets [cell, jet, pair, time], on shorter pieces."""
    pieces, weights, integrals = [], [], np.zeros(Y[:, 0, :, 0].shape)
    ends = np.cumsum([WIDTH * X.shape[-2] for _, X in stretches])
    for (panel, X), part in zip(stretches, np.split(Y, ends[:-1], axis=-1)):
        panels = X.shape[-2]
        pieces.append(_by_panel(part.reshape(*part.shape[:-1], panels, WIDTH), panel.pieces))
        weights.append(np.tile(panel.piece_weights, panels))
        if len(signs) == 1:  # the norm is at least the sum of the sizes of the integrals over the pieces
            shape = (*integrals.shape, len(weights[-1]) // panel.piece_width, panel.piece_width)
            integrals += abs((pieces[-1][:, 0] * weights[-1]).reshape(shape).sum(axis=-1)).sum(axis=-1)
    Y, weight = np.concatenate(pieces, axis=-1).swapaxes(1, 2), np.concatenate(weights)
    flat = Y.reshape(-1, *Y.shape[2:])
    vertices = np.empty((len(flat), len(signs)))
    at_once = max(1, CHUNK // 8 // len(weight))  # few enough to stay in the cache
    together, some = max(1, at_once // len(signs)), min(at_once, len(signs))
    for first in range(0, len(flat), together):
        for vertex in range(0, len(signs), some):
            values = signs[vertex : vertex + some] @ flat[first : first + together]
            vertices[first : first + together, vertex : vertex + some] = np.abs(values, out=values) @ weight
    return vertices.reshape(*Y.shape[:2], len(signs)).swapaxes(1, 2), integrals


def _applied(M: Array, X: Array) -> Array:
    """M times X, for X with a time axis after its columns."""
    result = M @ X.reshape(*X.shape[:-2], -1)
    return result.reshape(*result.shape[:-1], *X.shape[-2:])


def _first_order(M: Array, X: Array) -> Array:
    result = _applied(M[:, :1], X)
    for k in range(1, M.shape[1]):
        if M[:, k].any():
            result[:, k] += _applied(M[:, k], X[:, 0])
    return result
