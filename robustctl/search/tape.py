"""Reverse-mode differentiation for batches of matrices.

One backward pass gives a figure's slope in every entry of a matrix, at about the cost of the figure itself. A `Taped`
has the same few operations as an enclosure, so the search differentiates the very code that the proofs run.
"""

from collections.abc import Callable, Sequence
from itertools import count
from operator import itemgetter

import numpy as np

from ..proof.blocks import block
from ..proof.linear import center
from ..proof.rounding import Array
from ..runtime.arithmetic import Numeric

# Takes the slopes of some figures in a result [figure, *result] to their slopes in one operand.
Pullback = Callable[[Array], Array]

_ORDER = count()


class Taped:
    """Matrices [batch, row, column] that remember how they were made. The members of a batch never mix."""

    __array_ufunc__ = None  # makes NumPy defer to the reflected operators

    def __init__(self, value: Array, operands: Sequence[tuple[Numeric, Pullback]] = ()) -> None:
        self.center, self.shape, self.order = value, value.shape, next(_ORDER)
        self.operands = [(operand, back) for operand, back in operands if isinstance(operand, Taped)]

    def __add__(self, other: Numeric) -> "Taped":
        return Taped(self.center + center(other), [(self, _same), (other, _same)])

    def __sub__(self, other: Numeric) -> "Taped":
        return Taped(self.center - center(other), [(self, _same), (other, np.negative)])

    def __rsub__(self, other: Numeric) -> "Taped":
        return Taped(other - self.center, [(self, np.negative)])

    def __mul__(self, factor: Numeric) -> "Taped":
        return Taped(self.center * factor, [(self, lambda slopes: slopes * factor)])

    __radd__, __rmul__ = __add__, __mul__

    def __abs__(self) -> "Taped":
        return Taped(abs(self.center), [(self, lambda slopes: slopes * np.sign(self.center))])

    def __matmul__(self, other: Numeric) -> "Taped":
        return _product(self, other)

    def __rmatmul__(self, other: Numeric) -> "Taped":
        return _product(other, self)

    @property
    def mT(self) -> "Taped":
        return Taped(self.center.mT, [(self, lambda slopes: slopes.mT)])

    def __getitem__(self, index: Numeric) -> "Taped":
        """The index starts with an ellipsis, and takes no entry twice."""

        def scattered(slopes: Array) -> Array:
            whole = np.zeros((len(slopes), *self.shape))
            whole[index] = slopes
            return whole

        return Taped(self.center[index], [(self, scattered)])

    def inverse(self) -> "Taped":
        Y = np.linalg.inv(self.center)
        return Taped(Y, [(self, lambda slopes: -Y.mT @ slopes @ Y.mT)])

    @staticmethod
    def block(rows: Sequence[Sequence[Numeric]]) -> "Taped":
        operands: list[tuple[Numeric, Pullback]] = []
        top = 0
        for row in rows:
            left = 0
            for entry in row:
                height, width = entry.shape[-2:]
                operands.append((entry, itemgetter((..., slice(top, top + height), slice(left, left + width)))))
                left += width
            top += height
        return Taped(block([[center(entry) for entry in row] for row in rows]), operands)

    @staticmethod
    def stacked(parts: Sequence["Taped"]) -> "Taped":
        """Along a new axis after the batch."""
        operands = [(part, itemgetter((slice(None), slice(None), place))) for place, part in enumerate(parts)]
        return Taped(np.stack([part.center for part in parts], axis=1), operands)

    def folded(self, rows: int, columns: int) -> "Taped":
        """The sum of all blocks of this size, over a stack."""
        batch, stack, height, width = self.shape
        blocks = (batch, stack, height // rows, rows, width // columns, columns)

        def spread(slopes: Array) -> Array:
            return np.broadcast_to(slopes[:, :, None, None, :, None], (len(slopes), *blocks)).reshape(-1, *self.shape)

        return Taped(self.center.sum(axis=1).reshape(batch, *blocks[2:]).sum(axis=(1, 3)), [(self, spread)])

    def slopes(self, weights: Array, variable: "Taped") -> Array:
        """For figures that are sums of this matrix's entries times `weights` [figure, *shape], their slopes."""
        waiting, nodes = {self.order: weights}, {self.order: self}
        while waiting and (order := max(waiting)) != variable.order:
            slopes = waiting.pop(order)
            for operand, back in nodes[order].operands:
                nodes[operand.order], part = operand, back(slopes)
                waiting[operand.order] = waiting[operand.order] + part if operand.order in waiting else part
        return waiting[variable.order]


def _same(slopes: Array) -> Array:
    return slopes


def _product(left: Numeric, right: Numeric) -> Taped:
    a, b = center(left), center(right)
    return Taped(a @ b, [(left, lambda slopes: slopes @ b.mT), (right, lambda slopes: a.mT @ slopes)])
