"""Loads that vary between the samples, as real ones do.

An impulse in the j-th derivative of a load, σ before a sample, shows k samples later as C Aᵏ qⱼ(σ), in the notation
of `signal_gains`. With Ā and E the continuous plant's matrices, and time in samples,

    q₀(σ) = exp(Ā σ) E,      Qⱼ = ∫₀¹ qⱼ,      qⱼ₊₁(σ) = ∫₀^σ qⱼ − G⁻¹ Qⱼ,

where Q₀ also has what the law senses of the load at once. Then cⱼ is C G⁻¹ Qⱼ, and ‖hⱼ‖ is ∫ Σₖ |C Aᵏ qⱼ(σ)| dσ. That
integrand is convex in q. So the trapezoid rule bounds it, once each of its columns is widened by how far q can be from
a straight line between two instants.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..runtime.arithmetic import Numeric
from .affine import Affine
from .blocks import block
from .loop import ClosedLoop, Flow
from .matrix_functions import exponential, swept_exponential
from .rounding import GROW, Array

Settled = Callable[[Numeric], tuple[Numeric, Numeric]]  # takes columns to G⁻¹ times them, and to C times that


class Kernel(NamedTuple):
    """For one order j, with a column for each load."""

    columns: Affine  # qⱼ at the instants, with the trapezoid rule's weights
    constant: Affine | None  # cⱼ₋₁ without D


def along_a_sample(values: Array) -> Array:
    """Numbers for instants or pieces, on an axis before those of a batch of matrices."""
    return values[:, None, None, None]


def flowing_kernels(
    loop: ClosedLoop, signals: Sequence[int], highest: int, instants: Array, settled: Settled, from_below: bool
) -> Iterator[Kernel]:
    """From order 0 to `highest`. Enclosures in here have the axes [instant or piece, cell, state, signal]."""
    flow = loop.plant.flow
    assert flow is not None
    E = flow.loads[..., [signal - loop.outputs for signal in signals]]
    transitions, integrals = _integrals(flow, E, max(highest, 1), instants)
    times, lengths = along_a_sample(instants), along_a_sample(np.diff(instants))

    # qⱼ, and then its repeated integrals from 0.
    own, swept = transitions @ E, swept_exponential(flow.A * lengths)
    repeated, constant = [loop.padded(columns) for columns in (own, *integrals)], None
    # Balls on each piece, for q₀″, q₀′, q₀, q₁, … Each is the derivative of the next.
    slope = flow.A @ own[:-1]
    spans = [loop.padded(swept @ columns.ball()) for columns in (flow.A @ slope, slope, own[:-1])]
    for order in range(highest + 1):
        q, bend, rate = repeated[0], spans[order], spans[order + 1]
        # A stiff mode's bend is huge, but the range of q or of its slope then gives a better bound.
        stray = np.minimum(bend.magnitude * lengths**2 / 8, rate.spread * lengths / 2)
        stray = (stray if order else np.minimum(stray, 2 * spans[2].spread)) * GROW + np.zeros(q[1:].shape)
        yield Kernel(_weighted(q, stray, lengths, from_below), constant)
        if order == highest:
            return
        if order:
            hull = Affine.between(np.minimum(q[:-1].low, q[1:].low), np.maximum(q[:-1].high, q[1:].high))
            spans.append(hull.widened(stray))
        steady, constant = settled(repeated[1][-1] + (0.0 if order else loop.signals.sensed[..., list(signals)]))
        power, integrals, repeated = Affine.of(np.ones(times.shape)), repeated[1:], []
        for fold, integral in enumerate(integrals, start=1):
            repeated.append(integral - steady * power)
            power = power * times / float(fold)


def load_kicks(A: Affine, E: Affine, instants: Array) -> Affine:
    """The columns of order 0, for loads that no sensor sees at once."""
    lengths, q = along_a_sample(np.diff(instants)), exponential(A * along_a_sample(instants)) @ E
    swept = swept_exponential(A * lengths)
    bend, span = (swept @ columns.ball() for columns in (A @ (A @ q[:-1]), q[:-1]))
    return _weighted(q, np.minimum(bend.magnitude * lengths**2 / 8, 2 * span.spread) * GROW, lengths, from_below=False)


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
