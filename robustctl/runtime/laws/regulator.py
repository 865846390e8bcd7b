"""TV-IMPC in regulator form, which cancels none of the plant's poles or zeros.

Let u* be the input that makes y follow r. It is a fixed filter, the *taps*, applied to r a few samples either side.
So u* = Q v for a state v that obeys an exosystem of its own, v⁺ = S v, which the law can compute ahead. About that
motion, with e = y − r,

    x⁺ = A x + B (u − Q v − load),      v⁺ = S v,      load⁺ = load,      e = C x.

The law observes (x, v, load) from e, and applies u = K x + Q v + load. Its copy of S is the internal model.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ...errors import InputError
from ..arithmetic import Numeric, Vector, added, dot, product, solved
from ..document import Fields, Rows
from ..expression import Expression
from ..law import Law, Port, Status, Step, flag, limited, split
from .exosystem import MAX_COUPLED, Exosystem, Polytope, blended

MAX_STATES = 80  # of the plant's model, with its delays
MAX_TAPS = 41
_CLOCK = frozenset({"t", "k"})


class Transform(NamedTuple):
    """v(k) = T·w(k + first) and u*(k) = row·w(k + first), for one block."""

    T: list[Vector]
    row: Vector


@dataclass(frozen=True)
class Block:
    """States of the exosystem that no others act on, such as one tone. One that never changes needs no taps."""

    exosystem: Exosystem
    first: int = 0  # the sample, relative to the present one, on which the first tap acts
    taps: Sequence[float] = ()

    @property
    def size(self) -> int:
        return len(self.exosystem.Q)

    @property
    def output_varies(self) -> bool:
        return _varies(self.exosystem.Q)

    @property
    def varies(self) -> bool:
        return self.output_varies or any(map(_varies, self.exosystem.S))

    @property
    def scheduled(self) -> int:
        """How many coefficients it has: the entries of its S, and those of its Q if they vary."""
        return self.size * (self.size + self.output_varies) * self.varies

    def entries(self, k: Numeric) -> list[Numeric]:
        """S(k) row by row, and Q(k) if it varies."""
        S, Q = self.exosystem.at(k)
        return [*(entry for row in S for entry in row), *Q[: self.size * self.output_varies]]

    def matrices(self, entries: Vector) -> tuple[list[Vector], Vector]:
        """S and Q from the form of `entries`."""
        if not self.varies:
            S, Q = self.exosystem.at(0.0)
            return list(S), Q
        *rows, output = split(entries, *[self.size] * (self.size + 1))
        return rows, output or [entry(self.exosystem.values(0.0)) for entry in self.exosystem.Q]

    def transform(self, window: Sequence[Vector]) -> Transform:
        """From the entries at each tap's sample, by Horner's rule."""
        rows: list[Vector] = [[0.0] * self.size] * (self.size + self.output_varies)
        for tap, entries in reversed(list(zip(self.taps, window, strict=True))):
            S, Q = self.matrices(entries)
            own = [*([float(i == j) for j in range(self.size)] for i in range(self.size)), Q]
            rows = [added(_times(row, S), [tap * entry for entry in part]) for row, part in zip(rows, own)]
        return Transform(rows[: self.size], rows[-1])

    def coefficients(self, now: Transform, later: Transform, entries: Vector) -> list[Numeric]:
        """The entries of v's exosystem, T(k + 1) S T(k)⁻¹ and row·T(k)⁻¹. `entries` are those at the first tap."""
        S = self.matrices(entries)[0]
        rows = [*(_times(row, S) for row in later.T), *[now.row] * self.output_varies]
        return [x for row in rows for x in solved([[*column, target] for column, target in zip(zip(*now.T), row)])]


def _varies(entries: Sequence[Expression]) -> bool:
    return any(entry.names & _CLOCK for entry in entries)


def _times(row: Vector, matrix: Sequence[Vector]) -> list[Numeric]:
    return [dot(row, column) for column in zip(*matrix)]


def blocks_of(exosystem: Exosystem) -> list[Block]:
    """The finest split of the states into groups that do not act on each other."""
    groups: list[set[int]] = []
    for i, row in enumerate(exosystem.S):
        tied = {i, *(j for j, entry in enumerate(row) if entry.tree != 0.0)}
        groups = [group for group in groups if not group & tied] + [tied.union(*(g for g in groups if g & tied))]
    parts = [
        Exosystem(
            [[exosystem.S[i][j] for j in own] for i in own],
            [exosystem.Q[i] for i in own],
            exosystem.constants,
            exosystem.Ts,
        )
        for own in sorted(map(sorted, groups))
    ]
    if any(len(part.Q) > MAX_COUPLED for part in parts):
        raise InputError(f"ties more than {MAX_COUPLED} states together; write it in blocks", key="exosystem.S")
    return [Block(part) for part in parts]


@dataclass(frozen=True)
class Gains:
    A: Rows  # the nominal plant, with the inputs that are on their way as further states
    B: list[float]
    C: list[float]
    blocks: list[Block]
    polytope: Polytope
    K: list[float]
    L: Rows  # one row per vertex, over x, v and, if it is one longer, the load
    limits: Rows | None

    @staticmethod
    def read(stored: Fields, constants: Fields, Ts: float) -> "Gains":
        plant = constants.table("plant")
        if not 1 <= (n := len(C := plant.array("C", None))) <= MAX_STATES:
            raise plant.error("C", f"for 1 to {MAX_STATES} states")
        blocks, listed = blocks_of(Exosystem.read(constants.table("exosystem"), Ts)), stored.data.get("taps")
        if not isinstance(listed, list) or len(listed) != len(blocks):
            raise stored.error("taps", "a list with one table for each block of the exosystem")
        for place, entry in enumerate(listed):
            table = Fields({"taps": entry}, stored.prefix).table("taps")
            taps, first = table.array("values", None), table.number("first")
            if (
                bool(taps) != blocks[place].varies
                or len(taps) > MAX_TAPS
                or not first.is_integer()
                or abs(first) > 1000
            ):
                raise table.error("values", f"1 to {MAX_TAPS} numbers for a block that varies, and else none")
            blocks[place] = Block(blocks[place].exosystem, int(first), taps)
        polytope = Polytope.read(stored.table("polytope"), sum(block.scheduled for block in blocks))
        L, order = stored.array("L", len(polytope.vertices), None), sum(block.size for block in blocks)
        if len(L[0]) - n - order not in (0, 1):
            raise stored.error("L", f"rows of {n + order} or {n + order + 1} numbers")
        K, limits = stored.array("K", 1, n)[0], constants.optional("input_limits", 1, 2)
        return Gains(plant.array("A", n, n), plant.array("B", n), C, blocks, polytope, K, L, limits)


def feedback(gains: Gains, L: Vector, coefficients: Vector, state: Vector, e: Numeric) -> Step:
    """The law at frozen coefficients. Without limits it is linear in the state and affine in (L, coefficients)."""
    x, *models, load = split(state, len(gains.C), *(block.size for block in gains.blocks), 1)
    matrices = list(
        map(Block.matrices, gains.blocks, split(coefficients, *(block.scheduled for block in gains.blocks)))
    )
    correction = dot(gains.K, x)
    demand = sum((dot(Q, v) for (_, Q), v in zip(matrices, models)), sum(load, correction))
    (u,), status = limited([demand], gains.limits)
    if gains.limits:  # anti-windup: the observer is told what was really applied
        correction = correction + (u - demand)
    predicted = added(product(gains.A, x), [entry * correction for entry in gains.B])
    predicted += [entry for (S, _), v in zip(matrices, models) for entry in product(S, v)]
    miss = e - dot(gains.C, x)
    return Step([u], [value + gain * miss for value, gain in zip([*predicted, *load], L, strict=True)], status)


def build(stored: Fields, constants: Fields, Ts: float) -> Law:
    gains = Gains.read(stored, constants, Ts)
    varying = [block for block in gains.blocks if block.varies]
    # Each block remembers its entries at the taps' samples, and its transform.
    memories = []
    for block in varying:
        window = [block.entries(float(block.first + j)) for j in range(len(block.taps))]
        T, row = block.transform(window)
        memories.append([*(x for entries in (*window, *T) for x in entries), *row])

    def step(state: Vector, r: Vector, y: Vector) -> Step:
        (k, left), *kept, rest = split(state, 2, *map(len, memories), len(gains.L[0]))
        coefficients: list[Numeric] = []
        updated: list[Numeric] = []
        for block, memory in zip(varying, kept):
            parts = split(memory, *[block.scheduled] * len(block.taps), *[block.size] * (block.size + 1))
            (oldest, *window), (*T, row) = parts[: len(block.taps)], parts[len(block.taps) :]
            window.append(block.entries(k + float(block.first + len(block.taps))))
            later = block.transform(window)
            coefficients += block.coefficients(Transform(T, row), later, oldest)
            updated += [*(x for entries in (*window, *later.T) for x in entries), *later.row]
        sigma, miss = gains.polytope.locate(coefficients)
        outside = flag(Status.OUTSIDE, (miss > gains.polytope.slack) | (left > 0.0))  # stays set until reset
        u, rest, status, _ = feedback(gains, blended(gains.L, sigma), coefficients, rest, y[0] - r[0])
        return Step(u, [k + 1.0, outside, *updated, *rest], status + outside)

    clock = (0.0, 0.0, *(x for memory in memories for x in memory))
    ports = Port("r", 1, "the reference"), Port("y", 1, "the measured output")
    return Law(step, (*clock, *[0.0] * len(gains.L[0])), ports, 1, clock=len(clock))
