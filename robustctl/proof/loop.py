"""The loop that runs: a linear law, closed around a plant behind a zero-order hold.

The code here runs on arrays and enclosures alike. Time is in samples.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from flint import fmpq, fmpq_mat

from ..errors import CheckError
from ..runtime.arithmetic import Numeric, Vector
from .affine import Affine
from .blocks import block
from .linear import Feed, Split, System, center
from .rounding import EPS, UNDERFLOW, Array


class Flow(NamedTuple):
    """A continuous plant between two samples: ẋ = A x + B v + loads·(d, g), where v holds each path's input."""

    A: Numeric
    B: Numeric
    loads: Numeric
    C: Numeric
    D: Numeric
    paths: Array  # [input, path]: ones where a path carries an input
    switches: Array  # [path, state]: the waiting input by whose changes a path may jump between two samples


@dataclass(frozen=True)
class SampledPlant:
    """p⁺ = A p + B u + arrivals·taps·(p, u) + loads·(d, g), and y = C p + F d.

    p holds the plant's own states x, and then the inputs that are still on their way. The taps pick those that act
    during the sample. `loads` is for a disturbance d and a nonlinearity g that are held over the sample.
    """

    A: Array | Affine
    B: Array
    arrivals: Numeric
    taps: Array
    loads: Numeric
    C: Numeric
    F: Numeric
    states: int  # of x
    flow: Flow | None  # None for a plant that is given in discrete time

    @cached_property
    def transition(self) -> Numeric:
        return self.A + self.arrivals @ self.taps[:, : len(self.B)]

    @cached_property
    def drive(self) -> Numeric:
        """The whole matrix from u to p⁺."""
        return self.B + self.arrivals @ self.taps[:, len(self.B) :]

    def centers(self) -> "SampledPlant":
        """With plain arrays in place of enclosures."""
        A, arrivals, loads, C, F = map(center, (self.A, self.arrivals, self.loads, self.C, self.F))
        return SampledPlant(A, self.B, arrivals, self.taps, loads, C, F, self.states, self.flow)

    def sensors(self, measured: int) -> Numeric:
        """The rows that give y, and then the first `measured` states."""
        return block([[self.C], [np.eye(measured, len(self.B))]])


@dataclass(frozen=True)
class LinearLaw:
    """A law without its limits: `step(state, r, y, x)` returns the input u and the next state.

    It sums each output's r − y `integrators` times over, so a polynomial of lower degree leaves no lasting error.
    """

    step: Callable[[Vector, Vector, Vector, Vector], Sequence[Vector]]
    states: int
    outputs: int
    measured: int  # the plant's states that it reads: all or none
    integrators: int

    @cached_property
    def exact(self) -> list[list[fmpq]]:
        """The matrix from (state, r, y, x) to (next state, u), found by running the law itself in exact arithmetic."""
        sizes = (self.states, self.outputs, self.outputs, self.measured)
        width = sum(sizes)
        units = (_Combination(fmpq_mat(1, width, [int(i == j) for j in range(width)])) for i in range(width))
        u, state = self.step(*([next(units) for _ in range(size)] for size in sizes))[:2]
        return [(_Combination(fmpq_mat(1, width)) + entry).row.entries() for entry in (*state, *u)]

    @cached_property
    def matrix(self) -> Affine:
        return _enclosed(self.exact)

    def matrix_in(self, basis: Array) -> Affine:
        """The matrix of the same law with the state z, where its own state is basis·z.

        Any basis that has an inverse will do. So each row is first rounded to 53 bits in all, which bounds the work.
        """
        unit = np.frexp(abs(basis).max(axis=1, keepdims=True))[1] - 53
        basis, M = np.ldexp(np.round(np.ldexp(basis, -unit)), unit), fmpq_mat(self.exact)

        def padded(size: int) -> fmpq_mat:
            whole = np.eye(size)
            whole[: self.states, : self.states] = basis
            return fmpq_mat([[fmpq(*x.as_integer_ratio()) for x in row] for row in whole.tolist()])

        try:
            return _enclosed(padded(M.nrows()).solve(M * padded(M.ncols())).tolist())
        except ZeroDivisionError:
            raise CheckError("the certificate's basis is singular") from None


def _enclosed(exact: Sequence[Sequence[fmpq]]) -> Affine:
    rounded = np.array([[int(x.p) / int(x.q) if x else 0.0 for x in row] for row in exact])
    vanished = (rounded == 0) & np.array([[bool(x) for x in row] for row in exact])
    return Affine(rounded, EPS * abs(rounded) + UNDERFLOW * (vanished | ((rounded != 0) & (abs(rounded) < 1e-280))))


@dataclass(frozen=True)
class _Combination:
    """An exact linear combination of a law's arguments. It refuses whatever is not linear."""

    row: fmpq_mat

    def __add__(self, other: Numeric) -> "_Combination":
        return self if isinstance(other, float) and other == 0 else _Combination(self.row + other.row)

    def __mul__(self, factor: float) -> "_Combination":
        return _Combination(self.row * fmpq(*factor.as_integer_ratio()))

    def __sub__(self, other: Numeric) -> "_Combination":
        return self + other * -1.0

    def __rsub__(self, other: Numeric) -> "_Combination":
        return self * -1.0 + other

    __radd__, __rmul__ = __add__, __mul__


class ClosedLoop:
    """The loop's state is the plant's p, and then the law's. `law` is a matrix like `LinearLaw.matrix`."""

    def __init__(self, plant: SampledPlant, law: Numeric) -> None:
        (size, inputs), outputs = plant.B.shape, plant.C.shape[-2]
        own = law.shape[-2] - inputs
        self.plant, self.law, self.own, self.size = plant, law, own, size + own
        self.inputs, self.outputs, self.measured = inputs, outputs, law.shape[-1] - own - 2 * outputs

        # The law's next state and its output u, from the loop's state.
        answer = block([[law[..., own + outputs :] @ plant.sensors(self.measured), law[..., :own]]])
        self.input_rows = answer[..., own:, :]
        self.error_rows = block([[-plant.C, np.zeros((outputs, own))]])
        plant_rows = block([[plant.A, np.zeros((size, own))]]) + plant.B @ self.input_rows
        taps = np.hstack([plant.taps[:, :size], np.zeros((len(plant.taps), own))])
        self.split = Split(
            direct=block([[plant_rows], [answer[..., :own, :]]]),
            gain=self.padded(plant.arrivals),
            taps=taps + plant.taps[:, size:] @ self.input_rows,
        )
        self.A = self.split.direct + self.split.gain @ self.split.taps

    def padded(self, columns: Numeric) -> Numeric:
        """Columns that act on the first states only, as columns on all."""
        return block([[columns], [np.zeros((self.size - columns.shape[-2], columns.shape[-1]))]])

    def system(self, B: Numeric | Feed, C: Numeric, D: Numeric = None) -> System:
        feed = B if isinstance(B, Feed) else None
        columns: Numeric = self.whole(feed) if feed else B
        D = np.zeros((C.shape[-2], columns.shape[-1])) if D is None else D
        return System(self.A, columns, C, D, discrete=True, split=self.split, feed=feed)

    def whole(self, feed: Feed) -> Numeric:
        return feed.direct + self.split.gain @ feed.tapped

    def stability_only(self) -> System:
        return self.system(np.zeros((self.size, 0)), np.zeros((0, self.size)))

    def broken_at_the_input(self) -> System:
        """From a signal that is added to u, to u itself. That is S − I, where S is the sensitivity."""
        return self.system(self.injection, self.input_rows)

    @property
    def injection(self) -> Feed:
        return Feed(self.padded(self.plant.B), self.plant.taps[:, len(self.plant.B) :])

    @cached_property
    def signals(self) -> "Entrances":
        """How r, d, g and the errors of the sensors of y and x enter, in that order."""
        plant, own, m = self.plant, self.own, self.outputs
        loads, disturbances = plant.loads.shape[-1], plant.F.shape[-1]
        F = block([[plant.F, np.zeros((m, loads - disturbances))]])
        r, y, sensed = (
            self.law[..., part] for part in (slice(own, own + m), slice(own + m, own + 2 * m), slice(own + m, None))
        )
        answer = block([[r, y @ F, sensed]])
        u = answer[..., own:, :]
        sensed = Feed(block([[plant.B @ u], [answer[..., :own, :]]]), self.injection.tapped @ u)
        held = block([[np.zeros((self.size, m)), self.padded(plant.loads), np.zeros((self.size, m + self.measured))]])
        error = block([[np.eye(m), -F, np.zeros((m, m + self.measured))]])
        through_the_law = self.whole(sensed)
        return Entrances(
            through_the_law + held, sensed._replace(direct=sensed.direct + held), through_the_law, error, u
        )


class Entrances(NamedTuple):
    """Matrices with one column for each signal."""

    state: Numeric  # to the next state, if the signal is held over the sample
    feed: Feed  # the same, in two parts
    sensed: Numeric  # the part of that which comes through the law
    error: Numeric  # straight to the true error r − y
    input: Numeric  # straight to u
