"""From continuous time to samples."""

import numpy as np

from ..proof.affine import Affine
from ..proof.blocks import block
from ..proof.linear import center
from ..proof.matrix_functions import exponential
from ..proof.rounding import Array
from ..runtime.arithmetic import Numeric


def zero_order_hold(A: Numeric, B: Numeric, period: float, *, alike: bool = True) -> tuple[Affine, Affine]:
    """The zero-order-hold discretisation (Φ, Γ), enclosed. For `alike`, see `exponential`."""
    n, inputs = B.shape[-2:]
    both = exponential(Affine.of(block([[A, B], [np.zeros((inputs, n + inputs))]])) * period, alike=alike)
    return both[..., :n, :n], both[..., :n, n:]


def with_input_delay(A: Numeric, B: Numeric, samples: int) -> tuple[Numeric, Numeric]:
    """A sampled plant with one input, behind a delay. The waiting inputs are further states, newest first."""
    if not samples:
        return A, B
    n = A.shape[-1]
    waiting = [np.zeros((samples, n)), np.eye(samples, k=-1)]
    return block([[A, B @ np.eye(1, samples, samples - 1)], waiting]), np.eye(n + samples, 1, -n)


def ramped(A: Array, E: Array, period: float) -> tuple[Array, Array]:
    """The matrices by which an input's values at the start and the end of a sample reach the next state."""
    n, width = E.shape
    chain = np.block([[A, E], [np.zeros((width, n + width))]])
    transition, slope = map(center, zero_order_hold(chain, np.eye(n + width, width, -n) / period, period))
    return transition[:n, n:] - slope[:n], slope[:n]
