"""Reads transfer functions into exact quotients of polynomials in s and the uncertain parameters."""

from collections.abc import Collection, Iterable, Iterator
from fractions import Fraction
from functools import reduce
from typing import NamedTuple

import numpy as np
from flint import fmpq, fmpq_mpoly, fmpq_mpoly_ctx

from ..errors import InputError
from ..proof.box import Box
from ..proof.ratios import Ratio, with_atoms
from ..runtime.expression import Tree, evaluate, names_in

VARIABLE = "#variable"  # stands for s or z in a tree; no parameter can have this name


class Term(NamedTuple):
    """A rational function behind a dead time. Most transfer functions are one term; (1 − exp(−s))/s is two."""

    rational: Ratio
    dead_time: Ratio


def with_variable(tree: Tree, letter: str) -> Tree:
    if isinstance(tree, tuple):
        return (tree[0], *(with_variable(operand, letter) for operand in tree[1:]))
    return VARIABLE if tree == letter else tree


def polynomial_tree(coefficients: Iterable[Tree]) -> Tree:
    """From coefficients in falling powers."""
    return reduce(lambda total, coefficient: ("+", ("*", total, VARIABLE), coefficient), coefficients)


class Algebra:
    """The exact arithmetic in which a plant's transfer functions are read and realised.

    Its first unknown is s, or z − 1 for a discrete plant, whose poles crowd around z = 1. The others are the uncertain
    parameters and the *atoms*: parts such as sqrt(k) and exp(−L·s), which are not rational.
    """

    def __init__(self, trees: Iterable[Tree], box: Box, *, discrete: bool) -> None:
        self.box, self.discrete = box, discrete
        self.atoms: dict[Tree, str] = {name: name for name in (VARIABLE, *box.names)}
        for tree in trees:
            self._collect(tree)
        self.ring = fmpq_mpoly_ctx.get(("x", len(self.atoms)), "lex")
        self.zero, self.one = self.number(0.0), self.number(1.0)
        self.unknowns = [Ratio(generator, self.one.bottom) for generator in self.ring.gens()]
        self.values = {name: self.number(value) for name, value in box.nominal_values.items()}
        self.values[VARIABLE] = self.unknowns[0] + float(discrete)
        self.nominal = [fmpq(0)] * len(self.atoms)
        self.delays: list[int] = []  # the unknowns that are dead times
        for place, (tree, name) in list(enumerate(self.atoms.items()))[1:]:
            self.values[name] = self.unknowns[place]
            if VARIABLE in names_in(tree):
                self.delays.append(place)
                continue
            self.nominal[place] = _decimal(evaluate(tree, box.nominal_values))
            if not names_in(tree) & box.ranges.keys():
                self.values[name] = self.one * Ratio(self.ring.constant(self.nominal[place]), self.one.bottom)

    def _collect(self, tree: Tree) -> None:
        known = len(self.atoms)
        with_atoms(tree, self.atoms)
        for atom in list(self.atoms)[known:]:
            if isinstance(atom, tuple) and VARIABLE in names_in(atom):
                if atom[0] != "exp" or self.discrete:
                    raise _not_rational(self.discrete)
                self._collect(atom[1])

    def number(self, value: float) -> Ratio:
        return Ratio(self.ring.constant(_decimal(value)), self.ring.constant(1))

    def read(self, tree: Tree) -> Ratio:
        return evaluate(with_atoms(tree, self.atoms), self.values, self.number)

    def terms(self, tree: Tree) -> list[Term]:
        whole = self.read(tree)
        (below, bottom), *others = self._by_delay(whole.bottom).items()
        if others:
            raise InputError("has a dead time inside a sum in its denominator; give the plant without its feedback")
        terms = []
        for above, top in self._by_delay(whole.top).items():
            parts = (self._dead_time(place) * (a - b) for place, a, b in zip(self.delays, above, below) if a != b)
            terms.append(Term(Ratio.reduced(top, bottom), sum(parts, self.zero)))
        return terms

    def _by_delay(self, polynomial: fmpq_mpoly) -> dict[tuple[int, ...], fmpq_mpoly]:
        """The parts of a polynomial, by their powers of the dead times."""
        parts: dict[tuple[int, ...], dict[tuple[int, ...], fmpq]] = {}
        for powers, coefficient in polynomial.to_dict().items():
            rest = tuple(0 if place in self.delays else power for place, power in enumerate(powers))
            parts.setdefault(tuple(int(powers[place]) for place in self.delays), {})[rest] = coefficient
        return {powers: self.ring.from_dict(part) for powers, part in parts.items()}

    def _dead_time(self, place: int) -> Ratio:
        seconds = -self.read(list(self.atoms)[place][1]) / self.unknowns[0]  # type: ignore[index]
        if any(side.degrees()[k] > 0 for side in (seconds.top, seconds.bottom) for k in (0, *self.delays)):
            raise _not_rational(self.discrete)
        return seconds

    def coefficients(self, polynomial: fmpq_mpoly) -> list[Ratio]:
        """Those of the powers of the first unknown, from the lowest."""
        parts: list[dict[tuple[int, ...], fmpq]] = [{} for _ in range(degree(polynomial) + 1)]
        for (power, *rest), coefficient in polynomial.to_dict().items():
            parts[power][(0, *rest)] = coefficient
        return [Ratio(self.ring.from_dict(part), self.one.bottom) for part in parts]

    def at_nominal(self, ratio: Ratio) -> fmpq:
        return ratio.top(*self.nominal) / ratio.bottom(*self.nominal)

    def tree(self, ratio: Ratio) -> Tree:
        """An expression for a ratio that is free of s. It is factored, which keeps its enclosures tight."""
        if not ratio:
            return 0.0
        (above, tops), (below, bottoms) = ratio.top.factor(), ratio.bottom.factor()
        constant, steps = fmpq(above) / below, []
        for operation, sign, factors in (("*", 1, tops), ("/", -1, bottoms)):
            for factor, power in factors:
                leading = factor.leading_coefficient()
                constant *= leading ** (sign * int(power))
                steps += [(operation, _sum_of(list(self._monomials(factor / leading))))] * int(power)
        return reduce(lambda tree, step: _applied(step[0], tree, step[1]), steps, _constant(constant))

    def _monomials(self, polynomial: fmpq_mpoly) -> Iterator[Tree]:
        for powers, coefficient in polynomial.to_dict().items():
            factors = (atom for atom, power in zip(self.atoms, powers) for _ in range(power))
            yield reduce(lambda tree, atom: _applied("*", tree, atom), factors, _constant(coefficient))


def degree(polynomial: fmpq_mpoly) -> int:
    """In s."""
    return int(polynomial.degrees()[0])


def _decimal(value: float) -> fmpq:
    """The number as the user typed it, so that z² − 1.9 z + 0.9 has a root at exactly one."""
    try:
        return fmpq(*Fraction(repr(float(value))).as_integer_ratio())
    except ValueError:
        raise ZeroDivisionError from None


def _constant(value: fmpq) -> Tree:
    """A double, or the sum of two where one is not exact. The enclosure of that sum covers what is still left."""
    exact = Fraction(int(value.p), int(value.q))
    rest = float(exact - Fraction(float(exact)))
    return ("+", float(exact), rest) if rest else float(exact)


def _applied(operation: str, left: Tree, right: Tree) -> Tree:
    return right if (operation, left) == ("*", 1.0) else (operation, left, right)


def _sum_of(trees: list[Tree]) -> Tree:
    middle = len(trees) // 2
    return ("+", _sum_of(trees[:middle]), _sum_of(trees[middle:])) if middle else trees[0]


def _not_rational(discrete: bool) -> InputError:
    if discrete:
        return InputError("may use z only in + - * / and whole powers; write a delay of three samples as z^-3")
    return InputError("may use s only in + - * /, in whole powers, and in a dead time such as exp(-L*s)")


def _factors(algebra: Algebra, tree: Tree) -> list[fmpq_mpoly]:
    """The numerator and the denominator of a product as it is written, with nothing cancelled."""
    if isinstance(tree, tuple) and tree[0] in ("*", "/"):
        left, right = (_factors(algebra, side) for side in tree[1:])
        return [a * b for a, b in zip(left, right if tree[0] == "*" else right[::-1])]
    ratio = algebra.read(tree)
    return [ratio.top, ratio.bottom]


def hidden_unstable_factor(algebra: Algebra, tree: Tree) -> bool:
    """Whether a product or a quotient cancels a pole that is not stable at the nominal plant."""
    top, bottom = _factors(algebra, tree)
    common = top.gcd(bottom)
    for place in algebra.delays:  # a dead time that cancels hides nothing
        common = common.subs({place: 1})
    if top.is_zero() or common.is_zero():
        return False
    roots = np.roots([float(algebra.at_nominal(c)) for c in reversed(algebra.coefficients(common))])
    return bool(np.any(abs(1 + roots) >= 1 if algebra.discrete else roots.real >= 0))


def require_weight(tree: Tree | None, parameters: Collection[str]) -> None:
    """Refuse a weight in s that has no value at s = jω."""
    if not isinstance(tree, tuple) or "s" in parameters or "s" not in names_in(tree):
        return
    operation, *operands = tree
    whole_power = operation == "^" and isinstance(operands[1], float) and operands[1].is_integer()
    if not (whole_power or operation in ("+", "-", "*", "/", "negate", "exp")):
        raise _not_rational(discrete=False)
    for operand in operands:
        require_weight(operand, parameters)
