"""Vertex sets whose convex hull contains a matrix of expressions over a cell.

The matrix is brought, in exact arithmetic, to one matrix polynomial over one common denominator. If both
are multi-affine, the vertices are the values at the cell's corners. A parameter of degree d gets d copies,
entered symmetrically (Corollary 1 of Celentano et al.); that gives the d + 1 Bernstein control points along
its axis, which close in on the true set with the square of the cell's width. Functions such as sin or sqrt
become parameters of their own, ranging over an enclosure (Corollary 2).
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import reduce
from math import comb, prod

import numpy as np
from flint import fmpq, fmpq_mpoly_ctx

from ..runtime.arithmetic import Numeric
from ..runtime.expression import Tree, evaluate, names_in
from .affine import Affine
from .blocks import stacked
from .box import Box
from .expression_matrix import ExpressionMatrix
from .ratios import Ratio, TooComplex, with_atoms
from .rounding import EPS, Array

MAX_VERTICES = 1024


@dataclass(frozen=True)
class RationalMatrix:
    box: Box
    variables: list[Tree]  # uncertain parameters by name, and the sub-expressions that stand for themselves
    exponents: Array  # [monomial, variable]
    coefficients: Affine  # [monomial, entry]: the numerator's entries row by row, then the denominator
    shape: tuple[int, ...]

    @property
    def degrees(self) -> list[int]:
        return self.exponents.max(axis=0).tolist()

    @property
    def count(self) -> int:
        """Vertices per cell."""
        return prod(degree + 1 for degree in self.degrees)

    @property
    def structure(self) -> str:
        pairs = list(zip(self.variables, self.degrees))
        copied = [name for name, degree in pairs if degree > 1 and isinstance(name, str)]
        enclosed = sum(
            degree > 0 and not isinstance(tree, str) and bool(names_in(tree) & set(self.box.ranges))
            for tree, degree in pairs
        )
        parts = [f"copies of {', '.join(copied)}"] * bool(copied)
        parts += [f"{enclosed} function{'s' * (enclosed > 1)} enclosed"] * bool(enclosed)
        return "rational multi-affine" + (f" with {' and '.join(parts)}" if parts else "")

    @np.errstate(all="ignore")
    def vertices(self, low: Array, high: Array) -> Affine:
        """Balls [cell, vertex, row, column]. They are infinite where the denominator may change sign."""
        values = self.box.enclose(low, high)
        weights = Affine.of(np.ones((len(low), 1, len(self.exponents))))
        for variable, powers, degree in zip(self.variables, self.exponents.T, self.degrees):
            interval = Affine.of(evaluate(variable, values, Affine.of)) + np.zeros(len(low))
            along = _blossoms(Affine.of(interval.low), Affine.of(interval.high), degree)[..., powers]
            weights = (weights[:, :, None] * along[:, None]).rearranged(lambda w: w.reshape(len(w), -1, w.shape[-1]))
        points = weights @ self.coefficients
        bottom = points[..., -1:]
        definite = (bottom.low > 0).all(axis=1, keepdims=True) | (bottom.high < 0).all(axis=1, keepdims=True)
        result = points[..., :-1] / bottom
        result = Affine(result.center, np.where(definite, result.radius, np.inf))
        return result.rearranged(lambda part: part.reshape(*part.shape[:2], *self.shape))


def _blossoms(low: Affine, high: Affine, degree: int) -> Affine:
    """[cell, j, i]: the mean product of i among `degree` copies, j of them at `high` and the rest at `low`."""
    rows = []
    for j in range(degree + 1):
        sums = [Affine.of(np.ones(low.shape))]
        for copy in [high] * j + [low] * (degree - j):
            sums = [a + copy * b for a, b in zip([*sums, 0.0], [0.0, *sums])]
        rows.append(stacked([total / comb(degree, i) for i, total in enumerate(sums)]))
    return stacked(rows, -2)


def exact_matrices(box: Box, sources: Mapping[str, ExpressionMatrix]) -> tuple[dict[str, Array], Ratio, list[Tree]]:
    """The matrices as arrays of `Ratio`, the ratio one, and what the ratios' variables stand for."""
    atoms: dict[Tree, str] = {name: name for name in box.names}
    trees = {key: [with_atoms(tree, atoms) for tree in source.trees] for key, source in sources.items()}
    ring = fmpq_mpoly_ctx.get(("x", max(len(atoms), 1)), "lex")
    one = Ratio(ring.constant(1), ring.constant(1))
    values = {name: one.lifted(value) for name, value in box.nominal_values.items()}
    values |= {name: Ratio(variable, one.bottom) for name, variable in zip(atoms.values(), ring.gens())}
    matrices = {
        key: np.array([evaluate(tree, values, one.lifted) for tree in flat], dtype=object).reshape(sources[key].shape)
        for key, flat in trees.items()
    }
    return matrices, one, list(atoms)


def rational_matrix(
    box: Box,
    sources: Mapping[str, ExpressionMatrix],
    combine: Callable[[dict[str, Array], Callable[[Numeric], Array]], Array],
) -> RationalMatrix:
    """The exact form of `combine(matrices, lift)`, where `lift` makes a numeric array exact."""
    matrices, one, atoms = exact_matrices(box, sources)
    result = combine(matrices, np.vectorize(one.lifted, otypes=[object]))

    entries = [one.lifted(entry) for entry in result.ravel()]
    bottom = reduce(lambda a, b: a * Ratio.reduced(b, a).top, (entry.bottom for entry in entries))
    polynomials = [*((entry.top * (bottom / entry.bottom)).to_dict() for entry in entries), bottom.to_dict()]
    monomials = sorted({monomial for polynomial in polynomials for monomial in polynomial})
    exact = [[polynomial.get(monomial, fmpq(0)) for polynomial in polynomials] for monomial in monomials]
    rounded = np.array([[int(x.p) / int(x.q) for x in row] for row in exact])
    exponents = np.array([[int(power) for power in monomial[: len(atoms)]] for monomial in monomials], dtype=int)
    form = RationalMatrix(box, atoms, exponents, Affine(rounded, EPS * abs(rounded)), result.shape)
    if form.count > MAX_VERTICES:
        raise TooComplex
    return form
