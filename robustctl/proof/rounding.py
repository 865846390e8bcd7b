"""What floating point can lose, and products of non-negative numbers that lose nothing."""

from collections.abc import Callable

import numpy as np

Array = np.ndarray

EPS = 2.0**-52  # twice the unit roundoff

UNDERFLOW = 1e-290  # far more than any sum of products can lose by underflow, and far from subnormal itself

GROW = 1 + 2.0**-36  # covers the rounding in a sum or product of up to 10⁵ non-negative numbers


def with_underflow(result: Array, a: Array, b: Array, times: Callable[[Array, Array], Array]) -> Array:
    """Raise the entries of a bound on times(a, b) that may have underflowed, since a later factor could make
    them matter. An entry that is zero by structure stays zero."""
    if not (small := result < UNDERFLOW).any():
        return result
    return result + UNDERFLOW * (small & (times(np.sign(a), np.sign(b)) > 0))


def upper_product(first: Array, *others: Array, times: Callable[[Array, Array], Array] = np.matmul) -> Array:
    """The product of non-negative arrays, in which nothing is lost to underflow. The caller allows for rounding."""
    for other in others:
        first = with_underflow(times(first, other), first, other, times)
    return first


def upper_norm(sizes: Array, axis: int) -> Array:
    """An upper bound on the 2-norm along an axis. Unlike a sum of squares, it works for sizes below 1e-154."""
    norm = np.hypot.reduce(sizes, axis=axis, initial=0.0) * GROW
    return norm + UNDERFLOW * (norm > 0)


def reachable(M: Array) -> Array:
    """Ones where some power of some matrix of a batch, the identity included, can have an entry other than zero."""
    size = M.shape[-1]
    links = (M != 0).reshape(-1, size, size).any(axis=0) + np.eye(size)
    for _ in range(size.bit_length()):
        links = np.sign(links @ links)
    return links
