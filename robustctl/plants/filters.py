"""The poles of standard low-pass filters."""

import math

import numpy as np
from flint import fmpq_poly

from ..proof.rounding import Array


def butterworth(order: int) -> Array:
    """The poles of the Butterworth filter with a cutoff of 1 rad/s."""
    upper = np.exp(1j * np.pi * (2 * np.arange(order // 2) + order + 1) / (2 * order))
    return np.concatenate([upper, upper.conj(), -np.ones(order % 2)])


def bessel(order: int) -> Array:
    """The poles of the Bessel filter whose high-frequency asymptote is that of `butterworth`."""
    factorial = math.factorial
    terms = [
        factorial(2 * order - k) // (2 ** (order - k) * factorial(k) * factorial(order - k)) for k in range(order + 1)
    ]
    roots = np.array([complex(root) for root, _ in fmpq_poly(terms).complex_roots()])
    return roots / math.exp(math.log(terms[0]) / order)
