"""The recursion that an exosystem's output obeys, and its place in a polytope."""

from dataclasses import dataclass
from itertools import product as every
from math import prod

from ...errors import located
from ..arithmetic import Numeric, Vector, divide, dot, maximum, solved, total
from ..document import Fields, Rows
from ..expression import Expression, parse

MAX_ORDER = 24
MAX_COUPLED = 8  # states that the recursion, or one block of the regulator form, may tie together
MAX_VERTICES = 64


@dataclass(frozen=True)
class Exosystem:
    """w(k+1) = S(k) w(k) and r = Q(k) w."""

    S: list[list[Expression]]
    Q: list[Expression]
    constants: dict[str, float]
    Ts: float

    @staticmethod
    def read(table: Fields, Ts: float) -> "Exosystem":
        Q = table.array("Q", None, text=True)
        if not 1 <= len(Q) <= MAX_ORDER:
            raise table.error("Q", f"a list of 1 to {MAX_ORDER} entries")
        S, names = table.array("S", len(Q), len(Q), text=True), table.table("constants")
        constants = {name: names.number(name) for name in names.data}
        with located(key=table.prefix.rstrip(".")):
            *rows, outputs = [[parse(entry) for entry in row] for row in (*S, Q)]
            for row in (*rows, outputs):
                for entry in row:
                    entry.require([*constants, "t", "k", "Ts"])
        return Exosystem(rows, outputs, constants, Ts)

    def values(self, k: Numeric) -> dict[str, Numeric]:
        return {**self.constants, "k": k, "t": k * self.Ts, "Ts": self.Ts}

    def at(self, k: Numeric) -> tuple[list[list[Numeric]], list[Numeric]]:
        values = self.values(k)
        return [[entry(values) for entry in row] for row in self.S], [entry(values) for entry in self.Q]

    def observability(self, k: Numeric) -> list[Vector]:
        """The rows that give r(k), r(k−1), …, r(k−ρ) from w(k−ρ)."""
        rows: list[Vector] = []
        for back in range(len(self.Q) + 1):
            S, Q = self.at(k - back)
            rows = [*([dot(row, column) for column in zip(*S)] for row in rows), Q]
        return rows

    def recursion(self, k: Numeric) -> list[Numeric]:
        """λ(k), such that r(k) + Σ λᵢ(k) r(k−i) = 0 whatever w is."""
        now, *past = self.observability(k)
        return solved([[*equation, -target] for equation, target in zip(zip(*past), now)])


def schedule(coming: list[Vector], degree: int) -> list[Numeric]:
    """The coefficients that the law needs at sample k, from λ(k+1), λ(k+2), …

    First αᵢ(k) = λᵢ(k+i) of the observer form; then, for a relative degree d, λᵢ(k+d) for i < d.
    """
    order = len(coming[0])
    return [*(coming[i][i] for i in range(order)), *coming[degree - 1][: degree - 1]]


@dataclass(frozen=True)
class Polytope:
    """A product of simplices around `center`, and a margin of `slack` around that.

    Each factor's rows give its barycentric coordinates from (1, coefficients − center).
    """

    center: list[float]
    factors: list[Rows]
    vertices: Rows
    slack: float

    @staticmethod
    def read(table: Fields, size: int) -> "Polytope":
        listed = table.data.get("factors")
        if not isinstance(listed, list) or len(listed) > 8:
            raise table.error("factors", "a list of matrices")
        factors = [Fields({"factors": rows}, table.prefix).array("factors", None, size + 1) for rows in listed]
        if not 1 <= (count := prod(map(len, factors))) <= MAX_VERTICES:
            raise table.error("factors", f"for 1 to {MAX_VERTICES} vertices")
        return Polytope(
            table.array("center", size), factors, table.array("vertices", count, size), table.positive("slack")
        )

    def locate(self, coefficients: Vector) -> tuple[list[Numeric], Numeric]:
        """Convex weights σ, and the 1-norm by which Σ σᵢ·vertexᵢ misses the coefficients."""
        offset = [1.0, *(a - b for a, b in zip(coefficients, self.center))]
        shares = []
        for rows in self.factors:
            parts = [maximum(dot(row, offset), 0.0) for row in rows]
            shares.append([divide(part, total(parts)) for part in parts])
        sigma = [prod(choice, start=1.0) for choice in every(*shares)]
        reached = (dot(sigma, [x - middle for x in axis]) for axis, middle in zip(zip(*self.vertices), self.center))
        return sigma, total(abs(a - b) for a, b in zip(reached, offset[1:]))


def blended(rows: Rows, sigma: Vector) -> list[Numeric]:
    """Σ σᵢ·rowᵢ. It is written about the first row, so that rows that are all the same give exactly that row."""
    return [column[0] + dot(sigma, [entry - column[0] for entry in column]) for column in zip(*rows)]
