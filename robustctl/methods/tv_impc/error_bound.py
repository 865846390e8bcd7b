"""Bounds the error that a disturbance and the sensor's noise cause in the time-varying loop.

The law is a fixed one, Θ₀, plus a part that varies. That part takes signals q to p, with |p| ≤ W |q| at every sample.
If M holds the fixed loop's peak-to-peak gains, the peaks obey q ≤ M_qw w + M_qp W q, which bounds q and then the
error. Where the law varies too much for that series, an ellipsoid that the state cannot leave gives the bound.

A disturbance d counts by its size or, through its steady state Π d, mainly by its rate; whichever gives less.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...errors import CheckError
from ...files.values import NumberMatrix
from ...proof.affine import Affine
from ...proof.blocks import block
from ...proof.claims import Cells
from ...proof.family import Family, Values
from ...proof.linear import Feed, System, batch_of
from ...proof.loop import ClosedLoop
from ...proof.matrix_functions import inverse, neumann, swept_exponential
from ...proof.resolvent import static_gain
from ...proof.rounding import GROW, Array, upper_product
from ...runtime.arithmetic import Numeric
from .problem import Problem
from .scheduled import ScheduledLoop

# The first columns. Then come the plant's states, for a load between samples, and last the load in its steady state.
_NOISE, _LOAD, _STEP, _JUMP = range(4)


class GainProof(Cells):
    """At vertex i the law is about center + left·diag(shares[i])·right. The checker bounds what that leaves."""

    center: NumberMatrix
    left: list[list[float]]
    right: list[list[float]]
    shares: list[list[float]]


class Extents(NamedTuple):
    noise: float
    load: float
    step: float  # the load's change over a sample

    @staticmethod
    def of(problem: Problem) -> "Extents":
        assert problem.signals is not None
        size, rate = problem.signals.size_and_rate
        size = min(size, rate * (problem.exosystem.horizon + 2 * problem.sample_time))  # it starts from zero
        return Extents(
            (problem.signals.output_noise or [0.0])[0], size * GROW, min(2 * size, rate * problem.sample_time) * GROW
        )

    def by_column(self, count: int, *, by_steps: bool) -> Array:
        """The largest size of each column's signal, with the load counted by its size, or mainly by its steps."""
        sizes = np.full(count, min(self.load, self.step))
        sizes[[_NOISE, _JUMP]] = self.noise, self.step
        sizes[[_LOAD, _STEP, -1]] = (0.0, self.step, self.load) if by_steps else (self.load, 0.0, 0.0)
        return sizes


def _at_rest(loop: ClosedLoop, rows: Numeric) -> tuple[Affine, Affine]:
    """Π, the state at which a constant unit load leaves the loop, and `rows` times that."""
    feed = Feed(*(part[..., 1:2] for part in loop.signals.feed))
    both = static_gain(loop.system(feed, block([[np.eye(loop.size)], [rows]])))
    return both[..., : loop.size, :], both[..., loop.size :, :]


def _driven(loop: ClosedLoop, rest: Affine, sensed: Array) -> tuple[Numeric, Numeric]:
    """B and D for the columns named above, where `rest` is Π.

    `sensed` says how much of a sensor's error each output sees at once; the first is the true error. The load is the
    mean of d over a sample. What d does beyond that mean acts as kicks on the plant's states, and as a jump in what
    the sensor sees of it.
    """
    plant, signals = loop.plant, loop.signals
    through_y, jump = (sensed - np.eye(len(sensed), 1)) @ plant.F, float(plant.flow is not None)
    kicks = np.zeros((plant.states, 0))
    if flow := plant.flow:
        kicks = 2 * (swept_exponential(flow.A) @ flow.loads.ball()).radius * np.eye(plant.states)
    noise, load = signals.state[..., 2:3], signals.state[..., 1:2]
    B = block([[noise, load, rest, signals.sensed[..., 1:2] * jump, loop.padded(kicks)]])
    D = block([[sensed, through_y, 0 * sensed, through_y * jump, np.zeros((len(sensed), kicks.shape[-1]))]])
    return B, D


class SmallGain:
    """The signals q are the channels of `right` and then all of the law's arguments; p likewise."""

    def __init__(self, scheduled: ScheduledLoop, proof: GainProof) -> None:
        laws, self.scheduled, self.sizes = scheduled.laws, scheduled, Extents.of(scheduled.problem)
        (vertices, height, width), count = laws.shape, len(proof.right)
        try:
            self.center = np.array(proof.center).reshape(height, width)
            left, right, shares = (
                np.array(M, dtype=float).reshape(shape)
                for M, shape in (
                    (proof.left, (height, count)),
                    (proof.right, (count, width)),
                    (proof.shares, (vertices, count)),
                )
            )
        except ValueError:
            raise CheckError("the certificate's matrices do not fit the law") from None
        rest = (laws - self.center - (Affine.of(left) * shares[:, None]) @ right).magnitude.max(axis=0)
        self.left, self.right = np.hstack([left, np.eye(height)]), np.vstack([right, np.eye(width)])
        self.W = np.block(
            [[np.diag(abs(shares).max(axis=0)), np.zeros((count, width))], [np.zeros((height, count)), rest]]
        )

    def system(self, values: Values) -> System:
        """The last column is zero, and has the steady gains in D."""
        loop = ClosedLoop(self.scheduled.sampled(values), Affine.of(self.center))
        own, sensed = loop.own, np.vstack([[0.0], self.right[:, -1:]])
        q = block([[self.right[:, -1:] @ loop.plant.C, self.right[:, :own]]])
        rows = block([[loop.error_rows], [q]])
        rest, steady = _at_rest(loop, rows)
        B, D = _driven(loop, rest, sensed)
        steady = steady + D[..., _LOAD : _LOAD + 1]
        p = block([[loop.plant.drive @ self.left[own:]], [self.left[:own]]])
        return loop.system(
            block([[p, B, np.zeros((loop.size, 1))]]), rows, block([[np.zeros((len(sensed), p.shape[-1])), D, steady]])
        )

    @property
    def family(self) -> Family:
        return Family(self.scheduled.problem.box, self.system)

    def peaks(self, gains: Array, *, by_steps: bool) -> Array:
        """Those of the error and of q [..., row, 1], if the law did not vary."""
        outside = gains[..., len(self.W) :]
        return upper_product(outside, self.sizes.by_column(outside.shape[-1], by_steps=by_steps)[:, None])

    @np.errstate(all="ignore")
    def errors(self, gains: Array) -> Array:
        """From gains [cell, vertex, row, column], as [cell, vertex, 1]. Each cell takes the largest of each gain."""
        worst, count = gains.max(axis=1), len(self.W)
        around = upper_product(worst[..., :count], self.W) * GROW
        leverage = upper_product(around[:, :1], neumann(around[:, 1:]))
        ways = (self.peaks(worst, by_steps=way) for way in (False, True))
        errors = np.min([(peaks[:, :1] + upper_product(leverage, peaks[:, 1:]))[:, 0, 0] for peaks in ways], axis=0)
        return np.broadcast_to(np.where(np.isnan(errors), np.inf, errors * GROW)[:, None, None], (*gains.shape[:2], 1))


class Ellipsoid:
    """The loop's state x is extended by the signals w, each scaled to at most one, which it forgets at once.

    If xᵀ P x + Σ pᵢ wᵢ² falls by rate² along that system, then from rest xᵀ P x stays below rate²·Σ pᵢ / (1 − rate²).
    """

    def __init__(self, scheduled: ScheduledLoop, *, by_steps: bool) -> None:
        self.scheduled, self.by_steps, self.sizes = scheduled, by_steps, Extents.of(scheduled.problem)

    @np.errstate(all="ignore")
    def parts(self, cells: Sequence[str]) -> tuple[Affine, Affine, Array]:
        """The extended matrix [cell, vertex], the error's row, and the error that does not come through the state."""
        box, laws, load = self.scheduled.problem.box, self.scheduled.laws, slice(_LOAD, _LOAD + 1)
        plant = self.scheduled.sampled(box.enclose(*box.bounds(cells)))
        loop, mean = ClosedLoop(plant, laws[:, None]), ClosedLoop(plant, Affine.of(laws.center.mean(axis=0)))
        rest, steady = _at_rest(mean, mean.error_rows) if self.by_steps else (Affine.of(np.zeros((loop.size, 1))), 0.0)
        B, D = _driven(loop, rest, np.zeros((1, 1)))
        # Π is that of the mean law. At a vertex the loop does not quite rest there.
        drift = loop.split.times(rest) - rest + B[..., load]
        B, D = block([[B, drift]]), block([[D, D[..., load] + steady]])
        sizes = self.sizes.by_column(B.shape[-1], by_steps=self.by_steps)
        used = np.flatnonzero(sizes)
        A = block([[loop.A, B[..., used] * sizes[used]], [np.zeros((len(used), loop.size + len(used)))]])
        shape = (laws.shape[0], len(cells), *A.shape[-2:])
        return (
            A.rearranged(lambda part: np.broadcast_to(part, shape).swapaxes(0, 1)),
            batch_of(loop.error_rows, len(cells)),
            batch_of(D, len(cells)).magnitude[:, 0] @ sizes * GROW,
        )

    def over(self, cells: Sequence[str]) -> Affine:
        return self.parts(cells)[0]

    @np.errstate(all="ignore")
    def error(self, cells: Sequence[str], T: Array, P: Array, rate: float) -> float:
        """On cells where the function is known to fall."""
        _, row, direct = self.parts(cells)
        n, signals = row.shape[-1], np.diagonal(P[0])[row.shape[-1] :]
        apart = np.array_equal(T[n:], np.eye(len(T))[n:]) and np.array_equal(T[:, n:], np.eye(len(T))[:, n:])
        if len(P) != 1 or not apart or not np.array_equal(P[0, n:], np.diag(np.diagonal(P[0]))[n:]):
            raise CheckError("the certificate's function mixes the signals with the state")
        row = row @ T[:n, :n]
        reach = (row @ (inverse(Affine.of(P[0, :n, :n])) @ row.mT)).magnitude[:, 0, 0]
        level = (Affine.of(signals.sum() * GROW) / ((1 - Affine.of(rate)) * (1 + Affine.of(rate)))).magnitude
        errors = np.sqrt(upper_product(reach, level, times=np.multiply)) + direct
        return float(np.nan_to_num(errors, nan=np.inf, posinf=np.inf).max() * GROW)
