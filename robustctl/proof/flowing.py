"""Loads that vary between the samples, as real ones do.

An impulse in the j-th derivative of a load, σ before a sample, shows k samples later as Cⱼ Aᵏ qⱼ(σ), in the notation
of `signal_gains`. With Ā and E the continuous plant's matrices, and time in samples,

    q₀(σ) = exp(Ā σ) E,      Qⱼ = ∫₀¹ qⱼ,      qⱼ₊₁(σ) = G ∫₀^σ qⱼ − Qⱼ,

where Q₀ also has what the law senses of the load at once. Then cⱼ is Cⱼ₊₁ Qⱼ, and ‖hⱼ‖ is ∫ Σₖ |Cⱼ Aᵏ qⱼ(σ)| dσ. That
integrand is convex in q. So the trapezoid rule bounds it, once each of its columns is widened by how far q can be from
a straight line between two instants.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .affine import Affine
from .blocks import block
from .loop import ClosedLoop, Flow
from .matrix_functions import exponential, swept_exponential
from .rounding import GROW, Array


class Kernel(NamedTuple):
    """qⱼ for one load."""

    columns: Affine  # [cell, state, instant], with the trapezoid rule's weights
    total: Affine  # Qⱼ, as a column


def along_a_sample(values: Array) -> Array:
    """Numbers for instants or pieces, on an axis before those of a batch of matrices."""
    return values[:, None, None, None]


def flowing_kernels(
    loop: ClosedLoop, signals: Sequence[int], highest: int, instants: Array, from_below: bool
) -> list[list[Kernel]]:
    """[signal][order]. Enclosures in here have the axes [instant or piece, cell, state, signal]."""
    flow, count = loop.plant.flow, len(signals)
    assert flow is not None
    E = flow.loads[..., [signal - loop.outputs for signal in signals]]
    transitions, integrals = _integrals(flow, E, highest + 1, instants)
    times, lengths = along_a_sample(instants), along_a_sample(np.diff(instants))

    def G(columns: Affine) -> Affine:
        return columns - loop.split.times(columns)

    # q″ on each piece, as a ball. For j ≥ 2 it is G² qⱼ₋₂.
    during = transitions[:-1].ball() @ swept_exponential(flow.A * lengths)
    slope = flow.A @ E
    bends = [loop.padded(during @ (flow.A @ slope).ball()), G(loop.padded(during @ slope.ball()))]

    # `repeated[l]` is the l-fold integral of qⱼ from 0.
    repeated = [loop.padded(columns) for columns in (transitions @ E, *integrals)]
    kernels: list[list[Kernel]] = [[] for _ in signals]
    for order in range(highest + 1):
        q, total = repeated[0], repeated[1][-1] + (0.0 if order else loop.signals.sensed[..., list(signals)])
        stray = bends[order].magnitude * lengths**2 / 8 * GROW + np.zeros(q[1:].shape)
        columns = _weighted(q, stray, lengths, from_below).rearranged(lambda part: np.moveaxis(part, 0, -2))
        for place in range(count):
            kernels[place].append(Kernel(columns[..., place], total[..., place : place + 1]))
        if order + 2 <= highest:
            hull = Affine.between(np.minimum(q[:-1].low, q[1:].low), np.maximum(q[:-1].high, q[1:].high))
            bends.append(G(G(hull.widened(stray))))
        power, later = Affine.of(np.ones(times.shape)), []
        for fold, integral in enumerate(repeated[1:] if order < highest else []):
            later.append(G(integral) - total * power)
            power = power * times / (fold + 1.0)
        repeated = later
    return kernels


def _integrals(flow: Flow, E: Affine, folds: int, instants: Array) -> tuple[Affine, list[Affine]]:
    """exp(Ā σ), and the first `folds` repeated integrals of exp(Ā σ) E."""
    n, count = E.shape[-2:]
    width = folds * count
    chain = block([[flow.A, E, np.zeros((n, width - count))], [np.zeros((width, n)), np.eye(width, k=count)]])
    whole = exponential(chain * along_a_sample(instants))[..., :n, :]
    return whole[..., :n], [whole[..., first : first + count] for first in range(n, n + width, count)]


def _weighted(q: Affine, stray: Array, lengths: Array, from_below: bool) -> Affine:
    """The trapezoid rule's terms or, `from_below`, the integral over each piece and then a column of zeros."""
    before, after = ([(1, 0), *[(0, 0)] * 3], [(0, 1), *[(0, 0)] * 3])
    if from_below:
        return (((q[:-1] + q[1:]) * 0.5).widened(stray) * lengths).rearranged(lambda part: np.pad(part, after))
    weights = (np.pad(lengths, before) + np.pad(lengths, after)) / 2
    return q.widened(np.maximum(np.pad(stray, before), np.pad(stray, after))) * weights
