"""Peak-to-peak gains of a linear system, bounded over whole cells of its parameters.

The gain from input j to output i is ‖hᵢⱼ‖ + |Dᵢⱼ|, where ‖·‖ is the L1 (or ℓ1) norm of the impulse
response. Let X(θ) = X₀ + Σ θₖ Xₖ be any function of time that is zero after some instant, meant to be
exp(A(θ) t)·[I B(θ)]. Its defect Δ = Ẋ − A X − [I B]·δ(t), jumps included, says how wrong it is. With R the
true response of the state, and indices I and B for the two groups of columns,

    X_I = R + R ∗ Δ_I,   so if the series (I − ‖Δ_I‖)⁻¹ converges, A is stable and ‖C R‖ ≤ ‖C X_I‖ (I − ‖Δ_I‖)⁻¹;
    X_B = R B + R ∗ Δ_B, so ‖h‖ is within ‖C R‖ ‖Δ_B‖ of ‖C X_B‖.

‖C X_B‖ is convex in θ, so it peaks at a vertex. The defect holds all errors at once: of the exponential,
of interpolation, of the cut-off tail, and of second order in θ. For a sampled system, read X(k + 1) for Ẋ.
X is piecewise polynomial in time, and `panels` bounds its norms.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from math import ceil
from operator import itemgetter

import numpy as np

from . import responses
from .affine import Affine
from .blocks import block
from .defects import CHUNK, Norms, jet, measured
from .linear import System, growth_rate
from .matrix_functions import finite_or_identity, neumann
from .panels import DEGREE, WIDTH
from .rounding import EPS, UNDERFLOW, Array, reachable, upper_product
from .threads import in_threads

_SUMS = 1 + 1e-8  # covers the rounding in sums of non-negative numbers over time
_MOST_NUMBERS = 1e9  # in one cell's response; a minute's work


@dataclass(frozen=True)
class PeakGains:
    """Arrays over cells. Where stability is not shown, `slack` is infinite. Columns are those of [I B]."""

    vertices: Array  # [cell, vertex, output, input]; vertices are ordered as itertools.product((−1, 1), …)
    slack: Array  # [cell, output, input]
    attained: Array  # [cell, output, input]: a lower bound; meant for cells that are single points
    states: Array  # [cell, state, column]: a coarser bound on the norm of each state's response
    # The others but the last only guide a search.
    causes: Array  # [cell, parameter, state, column]: each parameter's share of ‖Δ‖, the radius of A aside
    output_causes: Array  # [cell, parameter, output, input]: its share of what the enclosures of C and D add
    signals: Array  # [cell, state and then tap, column]: ‖X‖
    leverage: Array  # [cell, output, state]: ‖C X_I‖
    grids: Array  # [cell]: the time grid that was used, as text

    @property
    def stable(self) -> Array:
        return np.isfinite(self.slack).all(axis=(1, 2))

    @property
    def upper(self) -> Array:
        """Any function of the gains that is convex and increasing is largest over a cell at one of these."""
        return (self.vertices + self.slack[:, None]) * _SUMS


@np.errstate(all="ignore")
def peak_gains(
    system: System,
    parameters: int,
    *,
    halvings: int = 3,
    grids: Sequence[str] | None = None,
    wanted: Array | None = None,
) -> PeakGains:
    """Bound the gains of a batch of enclosed systems.

    Each halving of the panels quarters the excess at zero crossings, and comes with a finer, longer grid.
    `grids` sets each cell's time grid instead, which repeats an earlier result whatever the batch. Gains that are
    not `wanted` [output, input] are left infinite.
    """
    np.empty(3_000_000)  # once glibc has freed a block this large, it keeps our temporaries' pages: 30 % faster
    (cells, n, inputs), outputs, discrete = system.B.shape, system.C.shape[1], system.discrete
    wanted = np.ones((outputs, inputs), dtype=bool) if wanted is None else wanted
    result = PeakGains(
        vertices=np.zeros((cells, 2**parameters, outputs, inputs)),
        slack=np.full((cells, max(outputs, 1), max(inputs, 1)), np.inf),
        attained=np.zeros((cells, outputs, inputs)),
        states=np.full((cells, n, n + inputs), np.inf),
        causes=np.zeros((cells, parameters, n, n + inputs)),
        output_causes=np.zeros((cells, parameters, outputs, inputs)),
        signals=np.zeros((cells, n + system.parts.taps.shape[-2], n + inputs)),
        leverage=np.zeros((cells, outputs, n)),
        grids=np.full(cells, "", dtype=object),
    )
    finite, A = finite_or_identity(system.A.center + 0 * system.A.spread)
    rates = growth_rate(A, discrete)
    candidates = np.flatnonzero(finite & (rates < 0))
    if grids is None:  # cells that decay alike share a grid
        waiting = [candidates[np.argsort(rates[candidates], kind="stable")]] if len(candidates) else []
    else:
        named = np.array(grids, dtype=object)[candidates]
        waiting = [candidates[named == text] for text in dict.fromkeys(named)]
    batches: list[tuple[Array, responses.Grid]] = []
    while waiting:
        chosen = waiting.pop()
        grid = (
            _grid(A[chosen], discrete, halvings) if grids is None else responses.read_grid(grids[chosen[0]], discrete)
        )
        length = responses.MAX_SAMPLES if grid is None else sum(DEGREE * panels for _, panels in grid)
        numbers = length * (1 + parameters) * n * (n + inputs)
        if (pieces := min(len(chosen), ceil(len(chosen) * numbers / CHUNK))) > 1:
            waiting += np.array_split(chosen, min(pieces, 16))
        elif grid is not None and numbers < _MOST_NUMBERS:
            batches.append((chosen, grid))

    def bound(batch: tuple[Array, responses.Grid]) -> PeakGains:
        return _bound(system.map(itemgetter(batch[0])), parameters, batch[1], halvings, wanted)

    for (chosen, _), part in zip(batches, in_threads(bound, batches)):
        for name, values in vars(part).items():
            getattr(result, name)[chosen] = values
    return result


def work_of(system: System, parameters: int, halvings: int, grids: Sequence[str], pairs: int) -> float:
    """The units of an `Allowance` that cells with these grids take. The factors are seconds, fitted to timings."""
    (n, inputs), jets = system.B.shape[-2:], 1 + parameters
    per_instant = 3e-9 * jets * (2 + jets / 2) * n * (n + inputs) * (1 + n / 100)
    per_piece = 6e-10 * pairs * (2**parameters + 4 * jets)
    per_cell = 3e-5 + 6e-6 * pairs + 3e-8 * jets**2 * n**2 * (1 + n / 10)
    work = 0.0
    for text, cells in Counter(grids).items():
        work += 1e-3 * (2 + text.count(":") / 4) + cells * per_cell
        for exponent, panels in responses.read_grid(text, system.discrete) or []:
            pieces = 2 ** (min(exponent, halvings) if system.discrete else halvings)
            work += cells * WIDTH * panels * (per_instant + pieces * per_piece)
    return work


def _grid(A: Array, discrete: bool, halvings: int) -> responses.Grid | None:
    poles = np.linalg.eigvals(A)
    return responses.time_grid(poles, decay=6.0 + 3 * halvings, fineness=0.66**halvings, discrete=discrete)


def _bound(system: System, parameters: int, grid: responses.Grid, halvings: int, wanted: Array) -> PeakGains:
    n, (direct, gain, taps), C, D = system.A.shape[-1], system.parts, system.C, system.D
    start = block([[np.eye(n), system.B]])
    signs = np.array([(1.0, *vertex) for vertex in product((-1.0, 1.0), repeat=parameters)])
    norms = measured(system, start, signs, grid, halvings, wanted)
    rounding = (n + taps.shape[-2] + parameters + 4 * DEGREE + (4 if system.discrete else 1) * halvings) * EPS
    # What underflow can hide in a norm over time, in the entries that are not zero by structure.
    moved = np.sign(reachable(system.A.magnitude) @ np.sign(start.magnitude))
    underflow = UNDERFLOW * (1 + norms.duration)

    def vague(M: Affine) -> Array:
        """What the jet of M leaves out."""
        return M.radius + rounding * M.magnitude

    def left_out(M: Affine) -> Array:
        """How far the signals M·X can be from their jets."""
        second_order = abs(jet(M, parameters)[:, 1:]).sum(axis=1) @ norms.varying
        return second_order + vague(M) @ norms.states + underflow * np.sign(np.sign(M.magnitude) @ moved)

    defect = _SUMS * (
        norms.defect
        + norms.causes.sum(axis=1)
        + vague(direct) @ norms.states
        + vague(gain) @ norms.taps
        + gain.magnitude @ left_out(taps)
        + start.radius
        + underflow * moved
    )
    missing = left_out(C)
    leverage = (norms.outputs + missing[..., :n]) * _SUMS
    series = neumann(defect[..., :n])
    slack = upper_product(leverage, series, defect[..., n:]) + missing[..., n:] + vague(D)
    stable = np.isfinite(series).all(axis=(1, 2)) & np.isfinite(slack).all(axis=(1, 2))
    slack = np.where(stable[:, None, None], slack * _SUMS if slack.size else 0.0, np.inf)
    states = (norms.states + upper_product(norms.states[..., :n], series, defect) + underflow * moved) * _SUMS

    feedthrough = jet(D, parameters)
    vertices, integrals = np.full((len(slack), len(signs), *wanted.shape), np.inf), np.zeros(D.shape)
    vertices[:, :, wanted] = norms.vertices + abs(signs @ feedthrough[:, :, wanted])
    integrals[:, wanted] = norms.integrals + abs(feedthrough[:, 0, wanted])
    return PeakGains(
        np.where(np.isnan(vertices), np.inf, vertices),
        slack,
        np.nan_to_num(np.maximum(integrals / _SUMS - slack, 0.0)),
        states,
        *_causes(system, start, norms, parameters),
        np.hstack([norms.states, norms.taps]),
        leverage,
        np.full(len(slack), responses.grid_text(grid), dtype=object),
    )


def _causes(system: System, start: Affine, norms: Norms, parameters: int) -> tuple[Array, Array]:
    """Shares out the defect, and the outputs' own slack, among the parameters."""

    def shares(M: Affine) -> Array:
        """Of the radius, which is of second order in the slopes."""
        slopes = abs(jet(M, parameters)[:, 1:])
        return np.nan_to_num(slopes / slopes.sum(axis=1, keepdims=True)) * M.radius[:, None]

    def signals(M: Affine) -> Array:
        return shares(M) @ norms.states[:, None] + abs(jet(M, parameters)[:, 1:]) @ norms.varying[:, None]

    (_, gain, taps), n = system.parts, system.A.shape[-1]
    causes = norms.causes + gain.magnitude[:, None] @ signals(taps) + shares(start)
    return causes, signals(system.C)[..., n:] + shares(system.D)
