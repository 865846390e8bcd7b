"""Peaks of a stable loop's frequency responses, over a box of parameters.

The angle ω, in radians per sample, is one more axis of the box, after the parameters. A certificate is a *tree* of
halvings, written depth first: a letter halves a cell along that axis, and a full stop is a cell that is enclosed as it
is. Every tree covers the box.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from operator import itemgetter
from string import ascii_lowercase
from typing import NamedTuple

import numpy as np

from ..errors import CheckError
from ..runtime.expression import Tree, evaluate
from .affine import Affine, elementary
from .allowance import Allowance
from .blocks import block
from .box import Box
from .family import Values
from .linear import Feed, System
from .loop import ClosedLoop
from .matrix_functions import largest_singular_value, swept_exponential
from .resolvent import Transfer, no_pole, transfer
from .rounding import GROW, Array
from .threads import in_threads

NYQUIST = math.nextafter(math.pi, 4.0)  # the double nearest to π is below it
SENSITIVITY, UNMODELLED, DELAY = range(3)  # the figures of a `Spectrum`
_BATCH_NUMBERS = 120_000  # in one array of a batch of cells


class Enclosed(NamedTuple):
    upper: Array  # [cell, figure]; infinite where no bound is shown
    # The others only guide a search.
    matrices: dict[int, Affine]  # whose σ̄ are the figures, the delay's aside
    slopes: dict[int, dict[int, Array]]  # of their squares
    transfer: Transfer
    radii: Array | None = None  # as `radius_causes` gives them, if they are known already


def whole(box: Box) -> tuple[Array, Array]:
    """The lower and upper corner of the box with its frequency axis."""
    return np.append(box.low, 0.0), np.append(box.high, NYQUIST)


def leaves(box: Box, tree: str) -> tuple[Array, Array]:
    """The corners of a tree's cells."""
    axes = {letter: axis for axis, letter in enumerate(ascii_lowercase[: len(box.ranges) + 1])}
    waiting, cells = [tuple(corner.tolist() for corner in whole(box))], []
    for letter in tree:
        if not waiting or not (letter == "." or letter in axes):
            raise CheckError("the certificate's tree is malformed")
        low, high = waiting.pop()
        if letter == ".":
            cells.append((low, high))
            continue
        upper_low, lower_high, axis = list(low), list(high), axes[letter]
        upper_low[axis] = lower_high[axis] = (low[axis] + high[axis]) / 2
        waiting += [(upper_low, high), (low, lower_high)]
    if waiting:
        raise CheckError("the certificate's tree does not cover the parameter box")
    corners = np.array(cells)
    return corners[:, 0], corners[:, 1]


def delay_figure(kicks: Array, angle: Array) -> Array:
    """Extra dead time on a path moves the instant σ, within a sample, at which each change of its input arrives.

    Let `kicks` bound the response of u to the kick exp(Ā σ) B, for every σ, and let g be its norm. Then τ samples more
    change the loop's gain by at most g·ω·τ, and never by more than 2 g. By the small-gain theorem it stays stable while
    that is below one at every frequency. For a discrete plant g is |T|, and τ is whole.
    """
    g = largest_singular_value(Affine.of(kicks * GROW))[0]
    return np.where(2 * g < 1, 0.0, g * angle * GROW)


@dataclass(frozen=True)
class Spectrum:
    """The figures of a loop, in this order. If it is stable somewhere and they are finite, it is stable throughout.

    - The sensitivity σ̄(D S D⁻¹), with the loop broken at the plant's input and D = diag(`scaling`).
    - `weight`·σ̄(D T D⁻¹), with T = I − S; zero without a weight.
    - One over the extra dead time that the loop is shown to bear, in samples; zero unless `delay`. See `delay_figure`.

    With no `scaling` there is one figure, which is zero where z is no pole.
    """

    box: Box
    loop: Callable[[Values], ClosedLoop]
    period: float
    scaling: Array | None = None
    weight: Tree | None = None  # an expression in s and the parameters
    delay: bool = False

    @property
    def figures(self) -> int:
        return 1 if self.scaling is None else DELAY + 1

    def system(self, values: Values) -> System:
        loop = self.loop(values)
        if self.scaling is None:
            return loop.stability_only()
        feed, flow = loop.injection, loop.plant.flow
        if self.delay and flow:
            kicks = loop.padded(swept_exponential(flow.A) @ flow.B.ball())
            feed = Feed(block([[feed.direct, kicks]]), np.pad(feed.tapped, ((0, 0), (0, kicks.shape[-1]))))
        return loop.system(feed, loop.input_rows)

    @cached_property
    def sample(self) -> ClosedLoop:
        return self.loop(self.box.enclose(self.box.nominal[None], self.box.nominal[None]))

    def batches(self, low: Array, high: Array) -> list[Array]:
        """The cells' places, in groups to enclose at once. Cells with the same parameters go together."""
        order = np.lexsort(np.hstack([low[:, -1:], low[:, :-1], high[:, :-1]]).T)
        size = max(2, _BATCH_NUMBERS // (self.sample.size**2 * low.shape[1]))
        return np.array_split(order, math.ceil(len(order) / size))

    @property
    def work_per_cell(self) -> float:
        """In units of an `Allowance`. The factors are seconds, fitted to timings."""
        n, jets = self.sample.size, len(self.box.ranges) + 2
        return 5e-6 * jets + jets**2 * (1e-6 + 1.5e-8 * n**2 * (1 + n / 30))

    @np.errstate(all="ignore")
    def over(self, low: Array, high: Array) -> Enclosed:
        parameters = len(self.box.ranges)
        # Many cells differ in frequency only, and share their matrices.
        corners, shared = np.unique(np.hstack([low[:, :-1], high[:, :-1]]), axis=0, return_inverse=True)
        system = self.system(self.box.enclose(*np.hsplit(corners, [parameters]))).batched(len(corners))
        angle = Affine.between(low[:, -1], high[:, -1], parameters)
        z = elementary("exp", angle * 1j)[:, None, None]
        found = transfer(system := system.map(itemgetter(shared.ravel())), z)
        if self.scaling is None:
            return Enclosed(np.where(found.regular | no_pole(system, z), 0.0, np.inf)[:, None], {}, {}, found)

        inputs, ratios = len(self.scaling), Affine.of(self.scaling[:, None]) / self.scaling
        T = found.value[..., :inputs] * ratios
        matrices = {SENSITIVITY: T + np.eye(inputs)}
        if self.weight is not None:
            matrices[UNMODELLED] = T * self.weights(low, high, angle)
        upper, slopes = np.zeros((len(low), self.figures)), {}
        for figure, M in matrices.items():
            upper[:, figure], slopes[figure] = largest_singular_value(M)
        if self.delay:
            flow, sizes = self.sample.plant.flow, found.value.magnitude
            kicks = sizes[..., inputs:] @ flow.paths.T if flow else sizes
            upper[:, DELAY] = delay_figure(kicks * ratios.magnitude * GROW, high[:, -1])
        return Enclosed(np.where(found.regular[:, None], upper, np.inf), matrices, slopes, found)

    def weights(self, low: Array, high: Array, angle: Affine) -> Affine:
        assert self.weight is not None
        values = {"s": angle * 1j / self.period, **self.box.enclose(low[:, :-1], high[:, :-1])}
        return (evaluate(self.weight, values, Affine.of) + np.zeros(len(low)))[:, None, None]

    def proved(self, tree: str, allowance: Allowance) -> Array:
        """Each figure's bound over the whole box and all frequencies."""
        allowance.spend(tree.count(".") * self.work_per_cell)
        low, high = leaves(self.box, tree)
        batches, bounds = self.batches(low, high), []
        for upper in in_threads(lambda chosen: self.over(low[chosen], high[chosen]).upper, batches):
            bounds.append(upper.max(axis=0))
            allowance.show(len(bounds) / len(batches))
        return np.max(bounds, axis=0)
