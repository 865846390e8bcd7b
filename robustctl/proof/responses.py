"""Approximate impulse responses, with their first-order dependence on the parameters.

Nothing here is trusted: `peak_gain` measures how far these responses are from solving their equation.

A jet is an array whose axis 1 holds a value and then its slope along each parameter.
"""

import math
import re
from collections.abc import Iterator
from functools import cache
from itertools import pairwise

import numpy as np

from .matrix_functions import balanced_size
from .panels import DEGREE, WIDTH, discrete_basis, rounded
from .rounding import Array, reachable

MAX_SAMPLES = 400_000  # instants at which a response is worked out
_MAX_EXPONENT = 50  # of a sampled loop's step; a slower pole cannot be told from z = 1
_CANCELLING = 10.0  # the size of a stable sampled loop's matrix, above which its powers are found in another basis
_BALANCING_ROUNDS = 30

Grid = list[tuple[int, int]]  # stretches of (log₂ of the step, number of panels)


def jet_product(a: Array, b: Array) -> Array:
    result = a[:, :1] @ b
    result[:, 1:] += a[:, 1:] @ b[:, :1]
    return result


def jet_exponential(A: Array) -> Array:
    squarings = max(0, math.ceil(math.log2(max(balanced_size(A[:, 0]).max(), 1e-9) / 0.25)))
    X, identity = A * 2.0**-squarings, np.zeros(A.shape)
    identity[:, 0] = np.eye(A.shape[-1])
    result = identity
    for term in range(11, 0, -1):
        result = identity + jet_product(X, result) / term
    for _ in range(squarings):
        result = jet_product(result, result)
    return result


def time_grid(poles: Array, *, decay: float, fineness: float, discrete: bool = False) -> Grid | None:
    """Steps that resolve each mode until it has decayed by exp(−decay); None if that takes too many.

    A mode tolerates a longer step as it fades, so a stiff system costs a few panels per decade. The time of a
    `discrete` system is in samples.
    """
    least = 0.0  # the time for which the shortest step is kept
    if discrete:
        least = (abs(poles) < 0.5).sum(axis=-1).max()  # the poles of a delay line last as long as the line is
        poles = np.log(np.where(abs(poles) > 1e-3, poles, 1e-3) + 0j)
    speed, rate = abs(poles).ravel(), -poles.real.ravel()
    end, time, grid = decay / rate.min() + least, 0.0, []
    exponent = math.floor(math.log2(fineness / speed.max()))
    exponent = max(exponent, 0) if discrete else exponent
    while time < end:
        # The time from which the next longer step resolves every mode, with error ∝ step^(DEGREE + 1).
        faded = np.minimum((DEGREE + 1) * np.log(2.0 ** (exponent + 1) * speed / fineness), 1.5 * decay)
        until = min((faded / rate).max() + least, end)
        panels = math.ceil((until - time) / (DEGREE * 2.0**exponent))
        if panels > 0:
            grid.append((exponent, panels))
            time += panels * DEGREE * 2.0**exponent
        exponent += 1
    return grid if usable(grid, discrete) else None


def usable(grid: Grid, discrete: bool) -> bool:
    exponents = [exponent for exponent, _ in grid]
    lowest, highest = (0, _MAX_EXPONENT) if discrete else (-1000, 1000)
    rising = all(a < b for a, b in pairwise([lowest - 1, *exponents, highest]))
    return rising and DEGREE * sum(panels for _, panels in grid) <= MAX_SAMPLES


def grid_text(grid: Grid) -> str:
    return " ".join(f"{exponent}:{panels}" for exponent, panels in grid)


def read_grid(text: str, discrete: bool) -> Grid | None:
    """The inverse of `grid_text`; None for anything that is not a usable grid."""
    if not re.fullmatch(r"(-?\d{1,3}:[1-9]\d{0,5}( |$)){1,400}", text, re.ASCII):
        return None
    grid = [(int(exponent), int(panels)) for exponent, panels in (part.split(":") for part in text.split())]
    return grid if usable(grid, discrete) else None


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


def stretches(A: Array, start: Array, grid: Grid, discrete: bool, most: int) -> Iterator[tuple[int, Array]]:
    """The response from `start`, at `most` panels a time: their exponent, and the jets of their coefficients."""
    if not (discrete and (cancelling := balanced_size(A[:, 0]) > _CANCELLING).any()):
        yield from _stretches(A, start, grid, discrete, most)
        return
    T, inverse = (np.where(cancelling[:, None, None], M, np.eye(A.shape[-1]))[:, None] for M in _schur_basis(A[:, 0]))
    moved = np.sign(reachable(A) @ start.any(axis=(0, 1)))[..., None, None]  # the basis blurs exact zeros
    for exponent, Z in _stretches(inverse @ A @ T, inverse @ start, grid, discrete, most):
        yield exponent, (T @ Z.reshape(*Z.shape[:3], -1)).reshape(Z.shape) * moved


def _schur_basis(A: Array) -> tuple[Array, Array]:
    """T and its inverse, with T⁻¹ A T nearly triangular. Its powers lose little to rounding, where those of a loop
    with large gains that cancel lose nearly everything."""
    scales, links = np.ones(A.shape[:-1]), abs(A) * (1 - np.eye(A.shape[-1]))
    for _ in range(_BALANCING_ROUNDS):
        scaled = links * scales[:, None, :] / scales[:, :, None]
        rows, columns = scaled.sum(axis=2), scaled.sum(axis=1)
        scales *= np.divide(rows, columns, out=np.ones(rows.shape), where=rows * columns > 0) ** 0.25
    vectors = np.linalg.eig(A * scales[:, None, :] / scales[:, :, None])[1]
    Q = np.linalg.qr(vectors.real + vectors.imag)[0]  # a complex pair gives two real vectors of the same plane
    return scales[:, :, None] * Q, Q.mT / scales[:, None, :]


def _stretches(A: Array, start: Array, grid: Grid, discrete: bool, most: int) -> Iterator[tuple[int, Array]]:
    exponent = 0 if discrete else grid[0][0]
    step = [A if discrete else jet_exponential(A * 2.0**exponent)]
    for wanted, panels in grid:
        for _ in range(wanted - exponent):
            step = step[1:] or [_flushed(jet_product(step[0], step[0]))]
        exponent = wanted
        for done in range(0, panels, most):
            count = min(most, panels - done)
            samples = powers(step, start, DEGREE * count + 1)
            start = _flushed(samples[..., -1].copy())
            by_panel = samples[..., DEGREE * np.arange(count)[:, None] + np.arange(WIDTH)]
            yield exponent, fitted(by_panel, exponent if discrete else None)


def fitted(samples: Array, exponent: int | None) -> Array:
    """The coefficients of the polynomials through each panel's even samples. None stands for continuous time."""
    return samples if exponent == 0 else (samples.reshape(-1, WIDTH) @ _interpolation(exponent)).reshape(samples.shape)


@cache
def _interpolation(exponent: int | None) -> Array:
    if exponent is not None:
        return rounded(discrete_basis(DEGREE << exponent, range(0, WIDTH << exponent, 1 << exponent)).inv())
    t = np.linspace(0, 1, WIDTH)
    return np.linalg.inv([math.comb(DEGREE, i) * t**i * (1 - t) ** (DEGREE - i) for i in range(WIDTH)])
