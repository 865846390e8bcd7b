"""Polynomials on the panels of a time grid, in a basis whose coefficients bound their norm.

In continuous time that is Bernstein's basis. On the samples k = 0 … N it is its discrete form,

    bᵢ(k) = C(k, i)·C(N − k, d − i) / C(N, d),      i = 0 … d.

Either way the bᵢ are non-negative, sum to one, and all have the same area. So the mean size of the coefficients
bounds the mean size of the polynomial, and a panel of a million samples costs no more than one of sixteen.
"""

from functools import cache
from math import comb, prod
from typing import NamedTuple

import numpy as np
from flint import fmpq, fmpq_mat

from .rounding import EPS, Array

DEGREE = 8
WIDTH = DEGREE + 1  # coefficients on one panel


class Panel(NamedTuple):
    """Matrices that act from the right on a row of coefficients. A panel is DEGREE·2^exponent long."""

    weights: Array  # the sizes of the coefficients, so weighted, bound the norm
    rate: Array  # to the coefficients of the derivative, or of the value one sample later
    end: Array  # to the value at which the next panel should start
    rounding: Array  # the sizes, so weighted, bound what `rate` and `end` lose to rounding
    pieces: Array  # to the coefficients on shorter pieces, which bound the norm more tightly
    piece_weights: Array
    piece_width: int  # coefficients on one piece


@cache
def continuous_panel(exponent: int, halvings: int) -> Panel:
    length, i = DEGREE * 2.0**exponent, np.arange(float(WIDTH))
    derivative = (np.diag(2 * i - DEGREE) - np.diag(i[1:], -1) + np.diag(DEGREE - i[:-1], 1)).T
    left = np.array([[comb(i, j) / 2**i for i in range(WIDTH)] for j in range(WIDTH)])  # de Casteljau
    return Panel(
        weights=np.full(WIDTH, length / WIDTH),
        rate=derivative / length,  # exact, as the length is a power of two
        end=np.eye(WIDTH)[-1],
        rounding=np.full(WIDTH, 16 * EPS),
        pieces=_halved([left] * halvings),
        piece_weights=np.full(WIDTH << halvings, length / WIDTH / 2**halvings),
        piece_width=WIDTH,
    )


@cache
def discrete_panel(exponent: int, halvings: int) -> Panel:
    length = DEGREE << exponent
    if exponent:
        weights, rate = np.full(WIDTH, length / WIDTH), _rewritten(length, length, 1)
        end = rate[:, -1]
    else:  # the coefficients are the samples themselves, and the last is the next panel's first
        weights, rate, end = np.append(np.ones(DEGREE), 0.0), np.eye(WIDTH, k=-1), np.eye(WIDTH)[-1]
    if exponent > halvings:
        pieces = _halved([_rewritten(length >> done, length >> (done + 1), 0) for done in range(halvings)])
        piece_weights, piece_width = np.full(WIDTH << halvings, length / WIDTH / 2**halvings), WIDTH
    else:  # few enough samples to take one by one
        pieces = rounded(discrete_basis(length, range(length))) if exponent else np.eye(WIDTH, DEGREE)
        piece_weights, piece_width = np.ones(length), 1
    return Panel(weights, rate, end, 16 * EPS * (abs(rate) @ weights + abs(end)), pieces, piece_weights, piece_width)


def discrete_basis(length: int, samples: range) -> fmpq_mat:
    """bᵢ(k) on a panel of `length` samples, one row for each i. As a polynomial it also has values beyond them."""

    def falling(x: int, count: int) -> int:
        return prod(range(x, x - count, -1))

    last = length - 1
    return fmpq_mat(
        [
            [
                fmpq(comb(DEGREE, i) * falling(k, i) * falling(last - k, DEGREE - i), falling(last, DEGREE))
                for k in samples
            ]
            for i in range(WIDTH)
        ]
    )


@cache
def _rewritten(length: int, shorter: int, first: int) -> Array:
    """From a panel's coefficients to those of the same polynomial on the `shorter` panel that starts at `first`."""
    return rounded(discrete_basis(length, range(first, first + WIDTH)) * discrete_basis(shorter, range(WIDTH)).inv())


def rounded(M: fmpq_mat) -> Array:
    return np.array([[int(x.p) / int(x.q) for x in row] for row in M.tolist()])


def _halved(left_halves: list[Array]) -> Array:
    """Halve every piece once for each matrix. By symmetry, the right half is the left one mirrored."""
    pieces = [np.eye(WIDTH)]
    for left in left_halves:
        pieces = [piece @ half for piece in pieces for half in (left, left[::-1, ::-1])]
    return np.hstack(pieces)
