"""Peak-to-peak gains of a linear system, bounded over whole cells of its parameters.

The gain from input j to output i is ‖hᵢⱼ‖ + |Dᵢⱼ|, where ‖·‖ is the L1 (or ℓ1) norm of the impulse
response. Let X(θ) = X₀ + Σ θₖ Xₖ be any function of time that is zero after some instant, meant to be
exp(A(θ) t)·[I B(θ)]. Its defect Δ = Ẋ − A X − [I B]·δ(t), jumps included, says how wrong it is. With R the
true response of the state, and indices I and B for the two groups of columns,

    X_I = R + R ∗ Δ_I,   so if the series (I − ‖Δ_I‖)⁻¹ converges, A is stable and ‖C R‖ ≤ ‖C X_I‖ (I − ‖Δ_I‖)⁻¹;
    X_B = R B + R ∗ Δ_B, so ‖h‖ is within ‖C R‖ ‖Δ_B‖ of ‖C X_B‖.

‖C X_B‖ is convex in θ, so it peaks at a vertex. The defect holds all errors at once: of the exponential,
of interpolation, of the cut-off tail, and of second order in θ. In continuous time X is piecewise
polynomial, and the mean size of a polynomial's Bernstein coefficients bounds the mean of its size.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import combinations_with_replacement, product
from math import ceil, comb
from operator import itemgetter

import numpy as np

from . import responses
from .affine import Affine
from .blocks import block
from .linear import System, growth_rate
from .matrix_functions import finite_or_identity, neumann
from .responses import DEGREE
from .rounding import EPS, UNDERFLOW, Array, reachable, upper_product

_SUMS = 1 + 1e-8  # covers the rounding in sums of non-negative numbers over time
_CHUNK = 500_000  # numbers in one batch of responses


@dataclass(frozen=True)
class PeakGains:
    """Arrays over cells. Where stability is not shown, `slack` is infinite."""

    vertices: Array  # [cell, vertex, output, input]; vertices are ordered as itertools.product((−1, 1), …)
    slack: Array  # [cell, output, input]
    attained: Array  # [cell, output, input]: a lower bound; meant for cells that are single points
    causes: Array  # [cell, parameter, state, column]: each parameter's share of ‖Δ‖, to guide a search
    sizes: Array  # [cell, state, column]: ‖X‖, for the same purpose
    leverage: Array  # [cell, output, state]: ‖C X_I‖, for the same purpose
    grids: Array  # [cell]: the time grid that was used, as text

    @property
    def stable(self) -> Array:
        return np.isfinite(self.slack).all(axis=(1, 2))

    @property
    def upper(self) -> Array:
        """Any function of the gains that is convex and increasing is largest over a cell at one of these."""
        return (self.vertices + self.slack[:, None]) * _SUMS


@dataclass(frozen=True)
class _Trial:
    """A jet of X as coefficients [cell, jet, state, column, time] whose weighted sizes bound its norm."""

    values: Array
    rate: Array  # the same for Ẋ, or for X one sample later
    weights: Array
    jumps: Array  # [cell, state, column]: the defect that `rate` leaves out, for any θ

    def norm(self, coefficients: Array) -> Array:
        return abs(coefficients) @ self.weights


@np.errstate(all="ignore")
def peak_gains(system: System, parameters: int, *, halvings: int = 3, grids: Sequence[str] | None = None) -> PeakGains:
    """Bound the gains of a batch of enclosed systems.

    Each halving of the panels quarters the excess at zero crossings, and comes with a finer, longer grid.
    `grids` sets each cell's time grid instead, which repeats an earlier result whatever the batch.
    """
    np.empty(3_000_000)  # once glibc has freed a block this large, it keeps our temporaries' pages: 30 % faster
    cells, n, inputs = system.B.shape
    outputs = system.C.shape[1]
    result = PeakGains(
        vertices=np.zeros((cells, 2**parameters, outputs, inputs)),
        slack=np.full((cells, max(outputs, 1), max(inputs, 1)), np.inf),
        attained=np.zeros((cells, outputs, inputs)),
        causes=np.zeros((cells, parameters, n, n + inputs)),
        sizes=np.zeros((cells, n, n + inputs)),
        leverage=np.zeros((cells, outputs, n)),
        grids=np.full(cells, "", dtype=object),
    )
    finite, A = finite_or_identity(system.A.center + 0 * system.A.spread)
    rates = growth_rate(A, system.discrete)
    candidates = np.flatnonzero(finite & (rates < 0))
    if grids is None:  # cells that decay alike share a grid
        waiting = [candidates[np.argsort(rates[candidates], kind="stable")]] if len(candidates) else []
    else:
        named = np.array(grids, dtype=object)[candidates]
        waiting = [candidates[named == text] for text in dict.fromkeys(named)]
    while waiting:
        chosen = waiting.pop()
        grid = _grid(A[chosen], system.discrete, halvings) if grids is None else responses.read_grid(grids[chosen[0]])
        length = responses.MAX_SAMPLES if grid is None else sum(DEGREE * panels for _, panels in grid)
        pieces = min(len(chosen), ceil(len(chosen) * length * (1 + parameters) * n * (n + inputs) / _CHUNK))
        if pieces > 1:
            waiting += np.array_split(chosen, min(pieces, 16))
        elif grid is not None and length * (1 + parameters) * n * (n + inputs) < 20 * _CHUNK:
            part = _bound(system.map(itemgetter(chosen)), parameters, grid, halvings)
            for name, values in vars(part).items():
                getattr(result, name)[chosen] = values
    return result


def work_of(system: System, parameters: int, halvings: int, grids: Sequence[str]) -> float:
    """The units of an `Allowance` that cells with these grids take. The factors are seconds, fitted to timings."""
    (n, inputs), outputs, jets = system.B.shape[-2:], system.C.shape[-2], 1 + parameters
    pieces = 1 if system.discrete else 2**halvings
    per_instant = 3e-9 * jets * (2 + jets / 2) * n * (n + inputs) * (1 + n / 40)
    per_instant += 6e-10 * outputs * inputs * pieces * (2**parameters + 4 * jets)
    per_cell = 3e-5 + 6e-6 * outputs * inputs + 3e-8 * jets**2 * n**2 * (1 + n / 10)
    work = 0.0
    for text, cells in Counter(grids).items():
        instants = sum((DEGREE + 1) * panels for _, panels in responses.read_grid(text) or [])
        work += 1e-3 * (2 + text.count(":") / 4) + cells * (per_cell + instants * per_instant)
    return work


def _grid(A: Array, discrete: bool, halvings: int) -> responses.Grid | None:
    if not discrete:
        return responses.time_grid(np.linalg.eigvals(A), decay=6.0 + 3 * halvings, fineness=0.66**halvings)
    length = (11 + 3 * halvings) / -growth_rate(A, True).max() + 2 * A.shape[-1]
    return [(0, ceil(length / DEGREE))] if length < responses.MAX_SAMPLES else None


def _jet(M: Affine, parameters: int) -> Array:
    return np.stack([M.center, *(M.slopes.get(k, np.zeros(M.shape)) for k in range(parameters))], axis=1)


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


def _bound(system: System, parameters: int, grid: responses.Grid, halvings: int) -> PeakGains:
    n = system.A.shape[-1]
    start = block([[np.eye(n), system.B]])
    A, C, D, first = (_jet(M, parameters) for M in (system.A, system.C, system.D, start))
    trial = _sequence(A, first, grid) if system.discrete else _piecewise(A, first, grid)
    X = trial.values
    each = trial.norm(X)
    sizes, varying = each.sum(axis=1), each[:, 1:].sum(axis=1)
    rounding = (n + parameters + 4 * DEGREE + halvings) * EPS
    # What underflow can hide in a norm over time, in the entries that are not zero by structure.
    moved = reachable(system.A.magnitude) @ np.sign(start.magnitude)
    underflow = UNDERFLOW * (1 + trial.weights.sum())

    causes = np.zeros((len(X), parameters, *sizes.shape[1:]))
    rows = np.flatnonzero(A[:, 1:].any(axis=(0, 1, 3)))
    for i, j in combinations_with_replacement(range(parameters), 2):
        term = _applied(A[:, 1 + i, rows], X[:, 1 + j])
        share = trial.norm(term if i == j else term + _applied(A[:, 1 + j, rows], X[:, 1 + i])) / 2
        causes[:, i, rows] += share
        causes[:, j, rows] += share
    defect = _SUMS * (
        trial.norm(trial.rate - _first_order(A, X)).sum(axis=1)
        + causes.sum(axis=1)
        + (system.A.radius + rounding * system.A.magnitude) @ sizes
        + trial.jumps
        + start.radius
        + underflow * np.sign(moved)
    )

    Y = _first_order(C, X)
    left_out = abs(C[:, 1:]).sum(axis=1) @ varying + (system.C.radius + rounding * system.C.magnitude) @ sizes
    left_out += underflow * np.sign(np.sign(system.C.magnitude) @ moved)
    leverage = (trial.norm(Y[:, :, :, :n]).sum(axis=1) + left_out[..., :n]) * _SUMS
    series = neumann(defect[..., :n])
    slack = upper_product(leverage, series, defect[..., n:]) + left_out[..., n:]
    slack += system.D.radius + rounding * system.D.magnitude
    stable = np.isfinite(series).all(axis=(1, 2)) & np.isfinite(slack).all(axis=(1, 2))
    slack = np.where(stable[:, None, None], slack * _SUMS if slack.size else 0.0, np.inf)

    Y, weights = Y[:, :, :, n:], trial.weights
    if not system.discrete:
        Y = (Y.reshape(-1, DEGREE + 1) @ _subdivision(halvings)).reshape(*Y.shape[:-1], len(weights) << halvings)
        weights = np.repeat(weights, 2**halvings) / 2**halvings
    signs = np.array([(1.0, *vertex) for vertex in product((-1.0, 1.0), repeat=parameters)])
    vertices = abs(np.einsum("vj,cjoi->cvoi", signs, D))
    pieces = ceil(len(signs) * len(weights) / _CHUNK)
    for cell, (output, column) in product(np.flatnonzero(stable).tolist(), np.ndindex(Y.shape[2:4])):
        for piece in range(pieces):
            at_vertices = signs[piece::pieces] @ Y[cell, :, output, column]
            vertices[cell, piece::pieces, output, column] += np.abs(at_vertices, out=at_vertices) @ weights
    # The norm is at least the sum of the sizes of the integrals over the pieces.
    points = 1 if system.discrete else DEGREE + 1
    integrals = (Y[:, 0] * weights).reshape(*Y[:, 0].shape[:-1], len(weights) // points, points).sum(axis=-1)
    attained = np.maximum((abs(integrals).sum(axis=-1) + abs(D[:, 0])) / _SUMS - slack, 0.0)
    return PeakGains(
        np.nan_to_num(vertices, nan=np.inf),
        slack,
        np.nan_to_num(attained),
        causes,
        sizes,
        leverage,
        np.full(len(X), responses.grid_text(grid), dtype=object),
    )


def _sequence(A: Array, first: Array, grid: responses.Grid) -> _Trial:
    X = np.ascontiguousarray(responses.powers([A], first, DEGREE * grid[0][1]))
    later = np.concatenate([X[..., 1:], np.zeros_like(X[..., :1])], axis=-1)
    return _Trial(X, later, np.ones(X.shape[-1]), abs(X[..., 0] - first).sum(axis=1))


def _piecewise(A: Array, first: Array, grid: responses.Grid) -> _Trial:
    samples, lengths = responses.panel_samples(A, first, grid)
    points = responses.to_bernstein(samples)
    X = points.reshape(*points.shape[:-2], -1)
    # The lengths are powers of two, so only the product with the integer matrix rounds.
    rate = (points.reshape(-1, DEGREE + 1) @ _derivative()).reshape(X.shape) / np.repeat(lengths, DEGREE + 1)
    starts, ends = points[..., 0], points[..., -1]
    jumps = abs(starts[..., 0] - first) + abs(starts[..., 1:] - ends[..., :-1]).sum(axis=-1) + abs(ends[..., -1])
    jumps += 16 * EPS * (abs(X) @ np.ones(X.shape[-1]))
    return _Trial(X, rate, np.repeat(lengths / (DEGREE + 1), DEGREE + 1), jumps.sum(axis=1))


@cache
def _derivative() -> Array:
    """Takes a row of control points on [0, 1] to those of the derivative, in the same degree."""
    i = np.arange(DEGREE + 1.0)
    return (np.diag(2 * i - DEGREE) - np.diag(i[1:], -1) + np.diag(DEGREE - i[:-1], 1)).T


@cache
def _subdivision(halvings: int) -> Array:
    """Takes a row of control points to those of 2^halvings equal pieces (de Casteljau)."""
    left = np.array([[comb(i, j) / 2**i for i in range(DEGREE + 1)] for j in range(DEGREE + 1)])
    pieces = [np.eye(DEGREE + 1)]
    for _ in range(halvings):
        pieces = [piece @ half for piece in pieces for half in (left, left[::-1, ::-1])]
    return np.hstack(pieces)
