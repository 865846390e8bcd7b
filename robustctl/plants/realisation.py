"""State-space matrices for transfer functions, as exact functions of the parameters.

Each factor of a denominator becomes one link of a chain, from the fastest factor to the slowest. Every state is scaled,
by a power of two, so that its gain from the link's input peaks near one. The entries of A are then of the size of the
poles, however large the coefficients are.

An uncertain time constant acts inside its own link, and an uncertain gain at the chain's input. The states then depend
on the parameters little more than the output does, which keeps enclosures tight.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from math import prod

from flint import fmpq, fmpq_mat, fmpq_mpoly

from ..proof.ratios import Ratio, TooComplex
from .transfer import Algebra, degree

Exact = list[list[Ratio]]

_INTEGRATOR = 1e-7  # a pole this much slower than the fastest is scaled as an integrator, as it may be a rounded one


@dataclass(frozen=True)
class Realisation:
    A: Exact
    B: Exact
    C: Exact
    D: Exact


@dataclass(frozen=True)
class _Link:
    """One factor d of a denominator. Its state j is gain·scales[j]·sʲ/d times the link's input."""

    monic: list[Ratio]  # the coefficients of d, from the lowest power to the leading one
    scales: list[float]
    gain: Ratio  # one at the nominal plant

    @property
    def speed(self) -> float:
        return self.scales[0] ** (1 / len(self.scales))


def realise(algebra: Algebra, columns: Sequence[Sequence[Ratio]]) -> Realisation:
    """From proper rational functions [input][output]."""
    outputs, zero = len(columns[0]), algebra.zero
    chains = [(j, *chain) for j, column in enumerate(columns) for chain in _chains(algebra, column)]
    n = sum(degree(denominator) for _, _, denominator in chains)
    A, B, C, D = (
        [[zero] * width for _ in range(height)]
        for height, width in ((n, n), (n, len(columns)), (outputs, n), (outputs, len(columns)))
    )
    first = 0
    for j, members, denominator in chains:
        links = _links(algebra, denominator)
        if links and len(members) == 1:
            links[0] = replace(
                links[0], gain=links[0].gain * _relative(algebra, _content(algebra, columns[j][members[0]].top))
            )
        starts = _add_chain(A, B, j, first, links, algebra.one)
        first += degree(denominator)
        leading = algebra.coefficients(denominator)[-1]
        for i in members:
            top = columns[j][i].top * (denominator / columns[j][i].bottom)
            numerator = [coefficient / leading for coefficient in algebra.coefficients(top)]
            D[i][j] = _add_output(C[i], numerator, links, starts, algebra.one)
    result = _observable_part(algebra, Realisation(A, B, C, D))
    if algebra.discrete:  # it was realised in z − 1
        for i, row in enumerate(result.A):
            row[i] = row[i] + 1.0
    return result


def _chains(algebra: Algebra, column: Sequence[Ratio]) -> list[tuple[list[int], fmpq_mpoly]]:
    """The outputs that share poles, with their least common denominator. Each such group gets one chain."""
    groups: list[tuple[list[int], fmpq_mpoly]] = []
    for i, entry in enumerate(column):
        members, denominator = [i], entry.bottom
        for group in [group for group in groups if degree(group[1].gcd(entry.bottom))]:
            groups.remove(group)
            members, denominator = members + group[0], denominator * group[1] / denominator.gcd(group[1])
        if entry:  # zero needs no states
            groups.append((members, denominator))
    return groups


def _links(algebra: Algebra, denominator: fmpq_mpoly) -> list[_Link]:
    monics, gains = [], []
    for factor, power in denominator.factor()[1]:
        coefficients = algebra.coefficients(factor)
        count = int(power) if degree(factor) else 0
        monics += [[c / coefficients[-1] for c in coefficients]] * count
        gains += [_relative(algebra, algebra.one / coefficients[-1])] * count
    nominal = [[abs(float(algebra.at_nominal(c))) for c in monic] for monic in monics]
    # An integrator has no speed of its own, and takes that of the slowest other pole.
    roots = [speed for magnitudes in nominal for speed in _root_sizes(magnitudes)]
    # The poles of a discrete plant are also judged against one, the size of z itself.
    negligible = _INTEGRATOR * max(float(algebra.discrete), 0.0, *roots)
    slowest = min((speed for speed in roots if speed > negligible), default=1.0)
    links = []
    for monic, magnitudes, gain in zip(monics, nominal, gains):
        speeds = [speed if speed > negligible else slowest for speed in _root_sizes(magnitudes)]
        links.append(_Link(monic, [2.0 ** round(math.log2(prod(speeds[j:]))) for j in range(len(speeds))], gain))
    return sorted(
        links, key=lambda link: (-link.speed, len(link.scales), [float(algebra.at_nominal(c)) for c in link.monic])
    )


def _content(algebra: Algebra, polynomial: fmpq_mpoly) -> Ratio:
    """The product of its factors that are free of s."""
    factors = (factor**power for factor, power in polynomial.factor()[1] if not degree(factor))
    return Ratio(prod(factors, start=algebra.one.top), algebra.one.bottom)


def _relative(algebra: Algebra, ratio: Ratio) -> Ratio:
    """Over its nominal value; one if that is zero."""
    nominal = algebra.at_nominal(ratio)
    return ratio * Ratio(algebra.ring.constant(1 / nominal), algebra.one.bottom) if nominal else algebra.one


def _root_sizes(coefficients: list[float]) -> Iterator[float]:
    """Estimates of the roots' sizes, from the smallest: the slopes of Newton's polygon."""
    low = next(power for power, size in enumerate(coefficients) if size)
    yield from [0.0] * low
    while low < len(coefficients) - 1:
        size, high = min(
            ((coefficients[low] / coefficients[high]) ** (1 / (high - low)), high)
            for high in range(low + 1, len(coefficients))
            if coefficients[high]
        )
        yield from [size] * (high - low)
        low = high


def _add_chain(A: Exact, B: Exact, column: int, first: int, links: list[_Link], one: Ratio) -> list[int]:
    """Fill in the rows of the chain's states, and return where each link's states start."""
    starts: list[int] = []
    for link in links:
        last, gain = first + len(link.scales) - 1, link.scales[-1]
        for j, size in enumerate(link.scales):
            if first + j < last:
                A[first + j][first + j + 1] = one * (size / link.scales[j + 1])
            A[last][first + j] = link.monic[j] * (-gain / size)
        if starts:
            A[last][starts[-1]] = link.gain * gain
        else:
            B[last][column] = link.gain * gain
        starts.append(first)
        first = last + 1
    return starts


def _add_output(row: list[Ratio], numerator: list[Ratio], links: list[_Link], starts: list[int], one: Ratio) -> Ratio:
    """Fill in a row of C, and return the feedthrough.

    Dividing by the last link's factor leaves a remainder, which that link's states can make, and a quotient for the
    links before it.
    """
    for index in reversed(range(len(links))):
        link, order = links[index], len(links[index].scales)
        before = prod((other.gain * other.scales[0] for other in links[:index]), start=link.gain)
        numerator = list(numerator)
        for power in reversed(range(order, len(numerator))):
            for j in range(order):
                numerator[power - order + j] -= numerator[power] * link.monic[j]
        for j, coefficient in enumerate(numerator[:order]):
            row[starts[index] + j] = coefficient / (before * link.scales[j])
        numerator = numerator[order:]
    return numerator[0] if numerator else one * 0.0


def _observable_part(algebra: Algebra, system: Realisation) -> Realisation:
    """Without the states that no output sees for any parameters: the copies of a pole that several inputs share."""
    n = len(system.A)
    if len(system.B[0] if n else []) < 2:
        return system
    A, seen = (fmpq_mat([[algebra.at_nominal(x) for x in row] for row in M]) for M in (system.A, system.C))
    rows: list[list[fmpq]] = []
    for _ in range(n):
        rows, seen = rows + seen.tolist(), seen * A
    if fmpq_mat(rows).rank() == n:
        return system
    try:
        basis = _row_space(algebra, system)
        kept = sorted(basis)
        return Realisation(
            [[row[k] for k in kept] for row in (_times(basis[i], system.A) for i in kept)],
            [_times(basis[i], system.B) for i in kept],
            [[row[k] for k in kept] for row in system.C],
            system.D,
        )
    except TooComplex:  # the copies stay; an unstable one is then refused later, as a mode that is unobservable
        return system


def _row_space(algebra: Algebra, system: Realisation) -> dict[int, list[Ratio]]:
    """The reduced rows of [C; C A; …], by the column of each one's pivot."""
    basis: dict[int, list[Ratio]] = {}
    waiting = list(system.C)
    while waiting:
        row = waiting.pop(0)
        for pivot, known in basis.items():
            row = _minus_a_multiple(row, row[pivot], known)
        if any(row):
            pivot = max(range(len(row)), key=lambda k: (abs(algebra.at_nominal(row[k])), bool(row[k])))
            row = [x / row[pivot] for x in row]
            basis = {k: _minus_a_multiple(known, known[pivot], row) for k, known in basis.items()} | {pivot: row}
            waiting.append(_times(row, system.A))
    return basis


def _minus_a_multiple(row: list[Ratio], factor: Ratio, other: list[Ratio]) -> list[Ratio]:
    return [a - factor * b if b else a for a, b in zip(row, other)] if factor else row


def _times(row: list[Ratio], matrix: Exact) -> list[Ratio]:
    return [sum((a * b for a, b in zip(row, column) if a and b), row[0] * 0.0) for column in zip(*matrix)]
