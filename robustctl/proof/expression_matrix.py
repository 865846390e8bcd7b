"""Matrices whose entries are expressions in the parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..runtime.arithmetic import Numeric
from ..runtime.expression import Tree, evaluate, names_in, parse
from .affine import Affine
from .blocks import joined
from .rounding import Array


@dataclass(frozen=True)
class ExpressionMatrix:
    trees: Sequence[Tree]  # row after row
    shape: tuple[int, int]

    @staticmethod
    def parsed(rows: Sequence[Sequence[float | str]]) -> "ExpressionMatrix":
        trees = [parse(entry).tree if isinstance(entry, str) else float(entry) for row in rows for entry in row]
        return ExpressionMatrix(trees, (len(rows), len(rows[0])))

    @staticmethod
    def zeros(height: int, width: int) -> "ExpressionMatrix":
        return ExpressionMatrix([0.0] * (height * width), (height, width))

    @cached_property
    def names(self) -> frozenset[str]:
        return frozenset().union(*map(names_in, self.trees))

    @property
    def is_zero(self) -> bool:
        return all(tree == 0.0 for tree in self.trees)

    @property
    def transposed(self) -> "ExpressionMatrix":
        height, width = self.shape
        return ExpressionMatrix([tree for j in range(width) for tree in self.trees[j::width]], (width, height))

    @cached_property
    def _varying(self) -> list[int]:
        return [place for place, tree in enumerate(self.trees) if names_in(tree)]

    @cached_property
    def _constant(self) -> Affine:
        """The other entries, which in a large matrix are nearly all, worked out once."""
        center, radius = np.zeros((2, len(self.trees)))
        for place, tree in enumerate(self.trees):
            if isinstance(tree, float):
                center[place] = tree
            elif not names_in(tree):
                ball = evaluate(tree, {}, Affine.of)
                center[place], radius[place] = ball.center, ball.radius
        return Affine(center, radius)

    @np.errstate(all="ignore")
    def at(self, values: Mapping[str, Numeric]) -> Array:
        """At numbers, or at arrays of them, whose axes then come first."""
        entries = [evaluate(self.trees[place], values) for place in self._varying]
        return joined(self._placed, [self._constant.center, *entries])

    @np.errstate(all="ignore")
    def enclosed(self, values: Mapping[str, Numeric]) -> Affine:
        """The same with every rounding error, at numbers or enclosures."""
        known = {name: Affine.of(values[name]) for name in self.names}
        entries = [evaluate(self.trees[place], known, Affine.of) for place in self._varying]
        return joined(self._placed, [self._constant, *entries])

    def _placed(self, parts: list[Array]) -> Array:
        constant, *entries = parts
        batch = np.broadcast_shapes(*{entry.shape for entry in entries})
        flat = np.array(np.broadcast_to(constant, (*batch, len(constant))))
        for place, entry in zip(self._varying, entries):
            flat[..., place] = entry
        return flat.reshape(*batch, *self.shape)
