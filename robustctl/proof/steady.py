"""Shows, in exact arithmetic, which signals leave no lasting trace in the loop's error or input.

Let a signal be the polynomial tᵏ/k!. Once the transient has gone the whole loop follows polynomials, whose
coefficients are those for tᵏ⁻¹/(k − 1)! and one new constant. While u stays constant the hold changes nothing, so
these constants solve linear equations in the plant's own matrices, which are quotients of polynomials in the
parameters. A constant that is zero as such a quotient is zero for every plant whose loop is stable.
"""

from collections.abc import Mapping, Sequence
from math import factorial

import numpy as np
from flint import fmpq, fmpq_mat

from .box import Box
from .expression_matrix import ExpressionMatrix
from .loop import LinearLaw
from .ratios import Ratio
from .rounding import Array
from .vertices import exact_matrices

Equation = dict[int, Ratio]  # the coefficients that are not zero, by the place of their unknown


class SteadyStates:
    """The unknowns are the plant's state x, the law's state, the input u and the output y."""

    def __init__(
        self,
        box: Box,
        matrices: Mapping[str, ExpressionMatrix],
        paths: Sequence[int],
        law: LinearLaw,
        period: float,
        *,
        discrete: bool,
    ) -> None:
        plant, self.one, atoms = exact_matrices(box, {name: matrices[name] for name in "ABCDEF"})
        self.discrete, self.outputs, self.period = discrete, law.outputs, period
        self.point = [fmpq(1009 + 97 * k, 1013 + 2 * k * k) for k in range(max(len(atoms), 1))]  # any but special ones
        n, own, m = len(plant["A"]), law.states, law.outputs
        self.states, self.first_input = n, n + own
        self.first_output = self.first_input + 1 + max(paths)
        # Each equation has a place for each unknown, and then for each of r and d.
        first_signal = self.first_output + m
        places = [*range(n), *(self.first_input + path for path in paths)]
        places += range(first_signal + m, first_signal + m + plant["E"].shape[1])
        rates, outputs = (np.hstack([plant[name] for name in names]) for names in ("ABE", "CDF"))
        sensed = [*range(n, n + own), *range(first_signal, first_signal + m), *range(self.first_output, first_signal)]
        rows = [zip(places, row) for row in rates]
        rows += [zip([*sensed, *range(law.measured)], map(self.one.lifted, row)) for row in law.exact]
        rows += [zip(places, row) for row in outputs]
        self.equations: list[Equation] = []
        for unknown, row in enumerate(rows):
            equation: Equation = {unknown: -self.one} if discrete or unknown >= n else {}
            for place, coefficient in row:
                _add(equation, place, coefficient)
            self.equations.append(equation)

    def vanishing(self, signal: int, most: int) -> Array:
        """For each error and then each input, how many of its first constants are zero, up to `most`.

        `signal` counts the references, and then the disturbances.
        """
        size, m = len(self.equations), self.outputs
        counts = np.zeros(size - self.first_input, dtype=int)
        constants: list[list[Ratio]] = []
        for degree in range(most):
            known = self._carried(constants) if degree else [row.get(size + signal) for row in self.equations]
            if (solution := self._solved(known)) is None:
                break
            errors = [solution[self.first_output + i] - float(not degree and i == signal) for i in range(m)]
            inputs = solution[self.first_input : self.first_output]
            counts += (counts == degree) & [not constant for constant in (*errors, *inputs)]
            constants.insert(0, solution)
            if any(inputs):
                break
        return counts

    def _carried(self, constants: list[list[Ratio]]) -> list[Ratio | None]:
        """What the polynomials' higher terms, the lowest first, add to each state's change over a sample."""
        changes: list[Ratio | None] = [None] * len(self.equations)
        for state in range(self.first_input):
            if state < self.states and not self.discrete:
                changes[state] = -constants[0][state] / self.period
            else:
                terms = (term[state] / float(-factorial(power)) for power, term in enumerate(constants, start=1))
                changes[state] = sum(terms, self.one * 0.0)
        return changes

    def _solved(self, known: list[Ratio | None]) -> list[Ratio] | None:
        """The unknowns that make each equation, plus its `known` term, zero; None if none were found.

        A solution at one point shows which unknowns are zero, which is usually most. Only the rest are solved for.
        """
        size = len(self.equations)
        numbers = fmpq_mat(size, size)
        for row, equation in enumerate(self.equations):
            for place in (place for place in equation if place < size):
                numbers[row, place] = self._at_point(equation[place])
        guess = numbers.solve(fmpq_mat([[self._at_point(term) if term else 0] for term in known])).entries()
        rows = [
            {place: value for place, value in equation.items() if place < size and guess[place]}
            | ({size: term} if term else {})
            for equation, term in zip(self.equations, known)
        ]
        solution = _eliminated(rows, size)
        return None if solution is None else [solution.get(place, self.one * 0.0) for place in range(size)]

    def _at_point(self, ratio: Ratio) -> fmpq:
        return ratio.top(*self.point) / ratio.bottom(*self.point)


def _add(equation: Equation, place: int, term: Ratio) -> None:
    total = equation.pop(place) + term if place in equation else term
    if total:
        equation[place] = total


def _eliminated(rows: list[Equation], constant: int) -> Equation | None:
    """Gauss's elimination, shortest equation first. `constant` is the place of the term with no unknown."""
    pivots: list[tuple[int, Equation]] = []
    while rows := sorted(filter(None, rows), key=len, reverse=True):
        row = rows.pop()
        if row.keys() == {constant}:
            return None
        pivot = min(row.keys() - {constant}, key=lambda place: (len(row[place].top) + len(row[place].bottom), place))
        divisor = -row.pop(pivot)
        pivots.append((pivot, {place: value / divisor for place, value in row.items()}))
        for other in (other for other in rows if pivot in other):
            factor = other.pop(pivot)
            for place, value in pivots[-1][1].items():
                _add(other, place, factor * value)
    solution: Equation = {}
    for pivot, row in reversed(pivots):
        for place, value in row.items():
            if place == constant or place in solution:
                _add(solution, pivot, value if place == constant else value * solution[place])
    return solution
