"""Quotients of polynomials in the parameters, in exact arithmetic."""

from dataclasses import dataclass

from flint import fmpq, fmpq_mpoly

from ..runtime.arithmetic import Numeric
from ..runtime.expression import Tree

# No real plant comes near these. They stop a file from keeping the arithmetic busy.
MAX_TERMS, MAX_DEGREE, MAX_BITS = 1024, 128, 20_000


class TooComplex(ArithmeticError):
    """An exact form would be too large to be of use."""


@dataclass(frozen=True)
class Ratio:
    """A quotient of polynomials with rational coefficients, in lowest terms."""

    top: fmpq_mpoly
    bottom: fmpq_mpoly

    @staticmethod
    def reduced(top: fmpq_mpoly, bottom: fmpq_mpoly) -> "Ratio":
        if max(len(top), len(bottom)) > MAX_TERMS or max(top.total_degree(), bottom.total_degree()) > MAX_DEGREE:
            raise TooComplex
        if any(x.height_bits() > MAX_BITS for x in (*top.coeffs(), *bottom.coeffs())):
            raise TooComplex
        common = top.gcd(bottom) * bottom.leading_coefficient()
        return Ratio(top / common, bottom / common)

    def lifted(self, other: Numeric) -> "Ratio":
        if isinstance(other, Ratio):
            return other
        ring = self.top.context()
        exact = other if isinstance(other, fmpq) else fmpq(*float(other).as_integer_ratio())
        return Ratio(ring.constant(exact), ring.constant(1))

    def __bool__(self) -> bool:
        return not self.top.is_zero()

    def __truediv__(self, other: Numeric) -> "Ratio":
        return self.apply("divide", self, other)

    def __add__(self, other: Numeric) -> "Ratio":
        other = self.lifted(other)
        return Ratio.reduced(self.top * other.bottom + other.top * self.bottom, self.bottom * other.bottom)

    def __mul__(self, other: Numeric) -> "Ratio":
        other = self.lifted(other)
        return Ratio.reduced(self.top * other.top, self.bottom * other.bottom)

    def __neg__(self) -> "Ratio":
        return Ratio(-self.top, self.bottom)

    def __sub__(self, other: Numeric) -> "Ratio":
        return self + -other

    def __rsub__(self, other: Numeric) -> "Ratio":
        return -self + other

    __radd__, __rmul__ = __add__, __mul__

    def apply(self, name: str, a: Numeric, b: Numeric) -> "Ratio":
        """Division, the only function that is left once the others have become parameters."""
        b = self.lifted(b)
        if b.top.is_zero():
            raise ZeroDivisionError
        return Ratio(b.bottom, b.top) * a


def with_atoms(tree: Tree, atoms: dict[Tree, str]) -> Tree:
    """The tree with a name in place of each part that is not rational, such as sqrt(k). `atoms` gains those names."""
    if not isinstance(tree, tuple):
        return tree
    whole_power = tree[0] == "^" and isinstance(tree[2], float) and tree[2].is_integer()
    if whole_power or tree[0] in ("+", "-", "*", "/", "negate"):
        return (tree[0], *(with_atoms(operand, atoms) for operand in tree[1:]))
    return atoms.setdefault(tree, f"#{len(atoms)}")
