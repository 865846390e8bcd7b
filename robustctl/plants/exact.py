"""Matrices of rational numbers, for results that rounding would spoil."""

from fractions import Fraction

import numpy as np
from flint import fmpq, fmpq_mat

from ..proof.rounding import Array
from ..runtime.arithmetic import Numeric


def as_rationals(M: Array) -> Numeric:
    """A matrix of rationals, each the shortest decimal that rounds to the entry: what the user typed."""
    entries = (Fraction(repr(x)) for x in M.ravel().tolist())
    return fmpq_mat(*M.shape, [fmpq(x.numerator, x.denominator) for x in entries])


def transfer_function(A: Array, B: Array, C: Array) -> tuple[Array, Array]:
    """(b, a) with C (zI − A)⁻¹ B = Σ bᵢ z⁻ⁱ / (1 + Σ aᵢ z⁻ⁱ), i = 1…n, each coefficient rounded only once."""
    open_loop = as_rationals(A).charpoly()
    numerator = (as_rationals(A) - as_rationals(B) * as_rationals(C)).charpoly() - open_loop
    b, a = ([int(p[i].p) / int(p[i].q) for i in reversed(range(len(A)))] for p in (numerator, open_loop))
    return np.array(b), np.array(a)
