"""Approximate impulse responses, with their first-order dependence on the parameters.

Nothing here is trusted: `peak_gain` measures how far these responses are from solving their equation.

A jet is an array whose axis 1 holds a value and then its slope along each parameter.
"""

import math
import re
from functools import cache
from itertools import pairwise

import numpy as np

from .rounding import Array

DEGREE = 8  # of the polynomial on each panel of a continuous response
MAX_SAMPLES = 400_000

Grid = list[tuple[int, int]]  # stretches of (log₂ of the step, number of panels)


def jet_product(a: Array, b: Array) -> Array:
    result = a[:, :1] @ b
    result[:, 1:] += a[:, 1:] @ b[:, :1]
    return result


def jet_exponential(A: Array) -> Array:
    # The norm after balancing, which does not depend on the units of the states.
    reach = abs(np.linalg.eigvals(abs(A[:, 0]))).max()
    squarings = max(0, math.ceil(math.log2(max(reach, 1e-9) / 0.25)))
    X, identity = A * 2.0**-squarings, np.zeros(A.shape)
    identity[:, 0] = np.eye(A.shape[-1])
    result = identity
    for term in range(11, 0, -1):
        result = identity + jet_product(X, result) / term
    for _ in range(squarings):
        result = jet_product(result, result)
    return result


def time_grid(poles: Array, *, decay: float, fineness: float) -> Grid | None:
    """Steps that resolve each mode until it has decayed by exp(−decay); None if that takes too many.

    A mode tolerates a longer step as it fades, so a stiff system costs a few panels per decade.
    """
    speed, rate = abs(poles).ravel(), -poles.real.ravel()
    end, time, grid = decay / rate.min(), 0.0, []
    exponent = math.floor(math.log2(fineness / speed.max()))
    while time < end:
        # The time from which the next longer step resolves every mode, with error ∝ step^(DEGREE + 1).
        faded = np.minimum((DEGREE + 1) * np.log(2.0 ** (exponent + 1) * speed / fineness), 1.5 * decay)
        until = min((faded / rate).max(), end)
        panels = math.ceil((until - time) / (DEGREE * 2.0**exponent))
        if panels > 0:
            grid.append((exponent, panels))
            time += panels * DEGREE * 2.0**exponent
        exponent += 1
    return grid if DEGREE * sum(panels for _, panels in grid) <= MAX_SAMPLES else None


def grid_text(grid: Grid) -> str:
    return " ".join(f"{exponent}:{panels}" for exponent, panels in grid)


def read_grid(text: str) -> Grid | None:
    """The inverse of `grid_text`; None for anything that is not a usable grid."""
    if not re.fullmatch(r"(-?\d{1,3}:[1-9]\d{0,5}( |$)){1,400}", text, re.ASCII):
        return None
    grid = [(int(exponent), int(panels)) for exponent, panels in (part.split(":") for part in text.split())]
    rising = all(a < b for (a, _), (b, _) in pairwise(grid))
    return grid if rising and DEGREE * sum(panels for _, panels in grid) <= MAX_SAMPLES else None


def powers(step: list[Array], start: Array, count: int) -> Array:
    """The jets of Φᵏ·start for k < count, along a new last axis. `step` holds Φ, Φ², Φ⁴, … and grows."""
    cells, jets, n, columns = start.shape
    samples = np.empty((cells, jets, n, count, columns))
    samples[..., 0, :] = start
    done, level = 1, 0
    while done < count:
        if level == len(step):
            step.append(_flushed(jet_product(step[-1], step[-1])))
        more = min(done, count - done)
        known = samples[..., :more, :].reshape(cells, jets, n, -1)
        samples[..., done : done + more, :] = jet_product(step[level], known).reshape(cells, jets, n, more, columns)
        done, level = done + more, level + 1
    return samples.swapaxes(-1, -2)


def _flushed(M: Array) -> Array:
    M[abs(M) < 1e-150] = 0.0  # subnormal numbers are slow
    return M


def panel_samples(A: Array, start: Array, grid: Grid) -> tuple[Array, Array]:
    """The jets of exp(A t)·start at DEGREE + 1 even points of each panel, and the panels' lengths."""
    step, exponent = [jet_exponential(A * 2.0 ** grid[0][0])], grid[0][0]
    stretches = []
    for wanted, panels in grid:
        for _ in range(wanted - exponent):
            step = step[1:] or [_flushed(jet_product(step[0], step[0]))]
        exponent = wanted
        samples = powers(step, start, DEGREE * panels + 1)
        stretches.append(samples[..., DEGREE * np.arange(panels)[:, None] + np.arange(DEGREE + 1)])
        start = _flushed(samples[..., -1].copy())
    lengths = np.concatenate([np.full(panels, DEGREE * 2.0**exponent) for exponent, panels in grid])
    return np.concatenate(stretches, axis=-2), lengths


def bernstein_basis(points: Array) -> Array:
    """The Bernstein polynomials of DEGREE at points of [0, 1], one row a polynomial."""
    return np.array([math.comb(DEGREE, i) * points**i * (1 - points) ** (DEGREE - i) for i in range(DEGREE + 1)])


@cache
def _interpolation() -> Array:
    return np.linalg.inv(bernstein_basis(np.linspace(0, 1, DEGREE + 1)))


def to_bernstein(samples: Array) -> Array:
    """The control points of the polynomials through each panel's samples."""
    return (samples.reshape(-1, DEGREE + 1) @ _interpolation()).reshape(samples.shape)
