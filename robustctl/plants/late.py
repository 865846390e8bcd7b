"""A sampled plant whose dead times are exact and of any length, since in frequency they need no states.

In the notation of `sampled`, a path that is late by ℓ = N + f samples drives the state through

    b(z) = z⁻ᴺ·[G(1)·z⁻¹ + G(1 − f)·(1 − z⁻¹)] = e^(−jωℓ)·h(f).

The first form serves a cell whose ℓ spans less than two samples. In the second, h(0) = h(1) = G(1), and h stays near
that for every f; it serves any cell.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import numpy as np

from ..proof.affine import Affine, choice, elementary
from ..proof.blocks import block
from ..proof.box import Box
from ..proof.late_loop import Phased
from ..proof.linear import batch_of, center
from ..proof.loop import SampledPlant
from ..proof.matrix_functions import swept_exponential
from ..proof.rounding import GROW, Array
from ..runtime.arithmetic import Numeric
from ..runtime.expression import names_in
from .model import PlantModel
from .sampled import WHOLE, clipped, no_y_yet
from .sampling import zero_order_hold

_OWN_AXES = 100  # from here on, keys of slopes that belong to no axis of the box
_ANY_PHASE = 1.3  # a turn whose enclosure spreads further is better held by the unit disc


class Tap(NamedTuple):
    """How one past value of an input acts."""

    input: int
    age: int  # samples
    state: Array  # on the next state
    output: Array  # on the present output


class Sampled(NamedTuple):
    """At single plants, as arrays [plant, …]. Paths are the last axis."""

    A: Array
    C: Array
    D: Array
    whole: Array  # N
    newer: Array  # G(1 − f)
    older: Array  # G(1) − G(1 − f)
    seen: Array  # the age of the input that a feedthrough shows


def _turn(angle: Affine, inwards: Array | float = 0.0) -> Affine:
    """e^(−j·angle), and the points of the unit disc that are within `inwards` of it."""
    turn = elementary("exp", angle * -1j).widened(np.asarray(inwards))
    return choice(turn.spread < _ANY_PHASE, turn, Affine(np.zeros(turn.shape, dtype=complex), np.ones(turn.shape)))


@dataclass(frozen=True)
class _Cells:
    """Enclosures [cell, row, path]."""

    A: Affine
    C: Affine
    D: Affine
    late: Affine  # ℓ
    first: Affine  # N at its least
    full: Affine  # G(1)
    parts: Affine  # G(N + 1 − ℓ) and G(N + 2 − ℓ), clipped, on an axis after the first
    # For any σ from 0 to 1:
    built: Affine  # G(σ)
    kick: Affine  # exp(A σ) B
    bend: Affine  # A exp(A σ) B


@dataclass(frozen=True)
class LatePlant:
    model: PlantModel
    period: float
    box: Box

    def __post_init__(self) -> None:
        if self.model.discrete and self.feeds_through and not self.model.delay:
            raise no_y_yet()

    @property
    def feeds_through(self) -> bool:
        return not self.model.matrices["D"].is_zero

    @property
    def jumps(self) -> bool:
        """Whether the sampled output may jump as the dead time moves through its range."""
        return self.feeds_through and bool(self.model.dead_times.names & self.box.ranges.keys())

    @property
    def inputs(self) -> Array:
        """[path, input]: ones where a path carries an input."""
        return np.eye(self.model.sizes.inputs)[list(self.model.paths)]

    def on(self, box: Box) -> "LatePlant":
        return replace(self, box=box)

    def _lateness(self, values: Mapping[str, Numeric]) -> Affine:
        """A dead time that a widened box would make negative is taken as zero."""
        late = self.model.dead_times.enclosed(values) / self.period
        known = np.array([not names_in(tree) & self.box.ranges.keys() for tree in self.model.dead_times.trees])
        whole = known & (abs(late.center - late.center.round()) < WHOLE)
        late = choice(whole, Affine.of(late.center.round()), late.widened(np.maximum(-late.low, 0.0)))
        return choice(whole, Affine.of(late.center + self.model.delay), late + float(self.model.delay))

    def _built_up(self, A: Numeric, B: Numeric, spans: Numeric) -> tuple[Affine, Affine]:
        """Φ, and G at each of the `spans` [cell, span, path], as [cell, span, row, path]."""
        scale = spans[..., None, None]
        Phi, G = zero_order_hold(A[:, None, None] * scale, B.mT[:, None, :, :, None] * scale, self.period, alike=False)
        return Phi[:, 0, 0], G[..., 0].mT

    def at(self, points: Array) -> Sampled:
        count, values = len(points), self.box.columns(points)
        A, B, C, D = (batch_of(M, count).center for M in self.model.at(values)[:4])
        late = np.maximum(batch_of(self._lateness(values), count).center, self.model.delay)
        whole, seen = np.floor(late), np.maximum(np.ceil(late - WHOLE), 1)
        if self.model.discrete:
            return Sampled(A, C, D, whole, B, 0 * B, seen)
        A, G = map(center, self._built_up(A, B, np.concatenate([np.ones(late.shape), whole + 1 - late], axis=1)))
        return Sampled(A, C, D, whole, G[:, 1], G[:, 0] - G[:, 1], seen)

    def response(self, plants: Sampled, angles: Array) -> Array:
        """[plant, angle, output, input]"""
        back = -1j * angles[:, None, None]
        A, C, D, whole, newer, older, seen = (part[:, None] for part in plants)
        b = np.exp(back * whole) * (newer + older * np.exp(back))
        # Written for z − 1, which keeps its digits at the lowest frequencies.
        gap = np.expm1(-back) * np.eye(A.shape[-1]) + (np.eye(A.shape[-1]) - A)
        states = b / gap if A.shape[-1] == 1 else np.linalg.solve(gap, b)
        return (C @ states + D * np.exp(back * seen)) @ self.inputs

    def taps(self, plant: Sampled) -> Iterator[Tap]:
        """Of the first plant."""
        _, C, D, (whole,), newer, older, (seen,) = (part[0] for part in plant)
        for path, carried in enumerate(self.model.paths):
            taps = (
                Tap(carried, int(whole[path]), newer[:, path], np.zeros(len(C))),
                Tap(carried, int(whole[path]) + 1, older[:, path], np.zeros(len(C))),
                Tap(carried, int(seen[path]), np.zeros(C.shape[1]), D[:, path]),
            )
            yield from (tap for tap in taps if tap.state.any() or tap.output.any())

    def cells(self, low: Array, high: Array) -> _Cells:
        count, values, (n, _, _) = len(low), self.box.enclose(low, high), self.model.sizes
        A, B, C, D, late = (batch_of(M, count) for M in (*self.model.enclosed(values)[:4], self._lateness(values)))
        first = Affine.of(
            np.where(late.spread > 0, np.maximum(np.floor(late.low), self.model.delay), np.floor(late.center))
        )
        if self.model.discrete:
            return _Cells(A, C, D, late, first, B, B, B, B, B)
        spans = [Affine.of(np.ones(late.shape))]
        spans += [clipped(first + step - late) for step in (1.0, 2.0) if not self.model.dead_times.is_zero]
        Phi, G = self._built_up(A, B, block([[span] for span in spans]))
        paths, A, B = B.shape[-1], A.ball() * self.period, B.ball() * self.period
        swept = swept_exponential(block([[A, B], [np.zeros((paths, n + paths))]]))
        kick, bend = (swept[:, :n, :n] @ columns for columns in (B, A @ B))
        return _Cells(Phi, C, D, late, first, G[:, 0], G[:, 1:], swept[:, :n, n:], kick, bend)

    def phased(self, cells: _Cells, chosen: Array, angle: Affine) -> Phased:
        """The `chosen` cells, each at its own angles. A feedthrough gets one state for each input.

        An uncertain output gets the equation z·y = C x + (z − 1)·y. Its uncertainty then enters once, and not in every
        term of the law, where terms that cancel would each magnify it.
        """
        own = _Cells(*(getattr(cells, entry.name)[chosen] for entry in fields(cells)))
        angle, (n, inputs, outputs), matrices = angle[:, None, None], self.model.sizes, self.model.matrices
        b, extra = self._arrivals(own, angle), inputs * self.feeds_through
        C = block([[own.C, (own.D * self._shown(own.late, angle)) @ self.inputs]]) if extra else own.C
        A, size = block([[own.A, np.zeros((n, extra))], [np.zeros((extra, n + extra))]]), n + extra
        if algebraic := outputs * bool(
            (matrices["C"].names | matrices["D"].names) & self.box.ranges.keys() or self.jumps
        ):
            A = block([[A, np.zeros((size, outputs))], [C, (_turn(-angle) - 1) * np.eye(outputs)]])
            C, size = np.eye(outputs, size + outputs, size), size + outputs
        plant = SampledPlant(
            A=A,
            B=np.eye(size, inputs, -n) * bool(extra),
            arrivals=block([[b @ self.inputs], [np.zeros((size - n, inputs))]]),
            taps=np.eye(inputs, size + inputs, size),
            loads=np.zeros((size, 0)),
            C=C,
            F=np.zeros((outputs, 0)),
            states=n,
            flow=None,
        )
        phase = {k: abs(slope).max(axis=(1, 2)) for k, slope in (angle * own.late).slopes.items()}
        return Phased(plant, None if extra else own.kick.ball(), algebraic, phase)

    def _arrivals(self, own: _Cells, angle: Affine) -> Affine:
        turned = own.full * _turn(angle * own.late)
        if self.model.dead_times.is_zero:
            return turned
        # |1 − z⁻¹| ≤ ω. So h stays within 2 ω·|G| of its ends, and within an eighth of its bend in f.
        omega, built = angle.magnitude, own.built.magnitude
        bend = omega**2 * (built * (1 + omega) + 2 * own.kick.magnitude) + omega * own.bend.magnitude
        anywhere = turned.widened(np.minimum(2 * omega * built, bend / 8) * GROW)
        back = _turn(angle)
        steps = (own.parts[:, 0] + own.parts[:, 1] * back) * (1 - back) + own.full * _turn(angle * 2.0)
        near = steps * _turn(angle * own.first)
        return choice((own.late.high <= own.first.center + 2) & (near.radius < anywhere.radius), near, anywhere)

    def _shown(self, late: Affine, angle: Affine) -> Affine:
        """z^(1 − ⌈ℓ⌉). Where ⌈ℓ⌉ jumps, this holds both values and the line between them, so no pole can jump
        either."""
        least, most = (np.maximum(np.ceil(end - WHOLE), 1) for end in (late.low, late.high))
        own = {_OWN_AXES + path: (most - least) / 2 * row for path, row in enumerate(np.eye(late.shape[-1]))}
        ages = Affine((least + most) / 2 - 1, 0 * most, {axis: slope for axis, slope in own.items() if slope.any()})
        return _turn(angle * ages, (most > least) * angle.magnitude**2 / 8 * GROW)
