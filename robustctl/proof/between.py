"""How far the error of a continuous plant can stray, between two samples, from the straight line that joins them.

With time in samples, Ψ(σ) = ∫₀^σ exp(A t) dt, and φ for what acts on the plant beyond its value at the sample,

    x(σ) − x(0) = Ψ(σ) ẋ(0) + J(σ),      J(σ) = ∫₀^σ exp(A (σ − t)) φ(t) dt.

At σ = 1 this gives ẋ(0) from the state's change Δx. So with W(σ) = C Ψ(σ) Ψ(1)⁻¹ − σ C, the output strays by

    W(σ) Δx + C J(σ) − (W(σ) + σ C) J(1),

and by the changes in its direct terms. W is zero at both ends, so it is at most half of ∫|W′|. All of this is small at
a sensible sample time, and is bounded coarsely.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from .affine import Affine
from .blocks import block
from .flowing import along_a_sample
from .loop import SampledPlant
from .matrix_functions import exponential, inverse, swept_exponential
from .rounding import GROW, Array, upper_product
from .signal_gains import Signal

_PIECES = 4  # of each stretch of `stiff_instants`


def stiff_instants(A: Array, pieces: int) -> Array:
    """Instants from 0 to 1 that follow exp(A σ): stretches that halve towards 0 until the fastest mode is resolved."""
    halvings = int(np.clip(np.ceil(np.log2(abs(np.linalg.eigvals(A)).max() + 1e-9)), 0, 30))
    ends = [0.0, *2.0 ** np.arange(-halvings, 1)]
    return np.unique([np.linspace(start, end, pieces + 1) for start, end in pairwise(ends)])


@np.errstate(all="ignore")
def straying(plant: SampledPlant, nominal: Array, changes: Array, signals: Sequence[Signal], period: float) -> Array:
    """For each cell and output. `changes` [cell, state] bounds the change of each state of the loop over a sample.

    `nominal` is the nominal plant's A, which only chooses the instants.
    """
    flow, n, m = plant.flow, plant.states, plant.C.shape[-2]
    assert flow is not None
    instants = stiff_instants(nominal, _PIECES)
    A, C, lengths = flow.A.ball(), flow.C.ball(), along_a_sample(np.diff(instants))
    during = exponential(A * along_a_sample(instants[:-1])) @ swept_exponential(A * lengths)
    integral = exponential(block([[A, np.eye(n)], [np.zeros((n, 2 * n))]]))[..., :n, n:]

    def over_the_sample(enclosure: Affine) -> Array:
        return (enclosure.magnitude * lengths).sum(axis=0) * GROW

    def change(signal: Signal) -> float:
        return signal.per_sample(1, period)[0] * period

    loads = [signal for signal in signals if signal.kind in ("disturbance", "nonlinearity")]
    swings = np.array([change(load) if load.kind == "disturbance" else load.bounds[0] for load in loads])
    jumps = changes[:, : len(plant.B)] @ flow.switches.T
    acting = np.hstack([jumps, np.tile(swings, (len(jumps), 1))])[..., None]
    entering, sensed = block([[flow.B, flow.loads]]).ball(), C @ during

    W = over_the_sample(sensed @ inverse(integral) - C) / 2
    output = (
        upper_product(W, changes[:, :n, None])
        + upper_product(over_the_sample(sensed @ entering), acting)
        + upper_product(W + C.magnitude, over_the_sample(during @ entering), acting)
        + upper_product(block([[flow.D, plant.F]]).magnitude, acting[:, : jumps.shape[1] + plant.F.shape[-1]])
    )
    # A reference strays from its chord by at most twice its size, half its change, or an eighth of its bend.
    references = [
        min(np.multiply([*signal.per_sample(0, period), np.inf, np.inf][:3], (2, 1 / 2, 1 / 8)))
        for signal in signals[:m]
    ]
    return (output[..., 0] + references) * GROW
