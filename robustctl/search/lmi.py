"""Linear matrix inequalities on cvxpy.

A problem is a function from named matrices to inequalities, written with ordinary array operations. It is
run on unit vectors to get the solver's data, and again on the solver's answer in ball arithmetic. Only that
second run decides: a solver's status is never believed.
"""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from ..errors import SolverError
from ..job import Job, out_of_time
from ..proof.blocks import block
from ..proof.inequalities import Inequalities, inequalities_hold
from ..proof.rounding import Array
from ..runtime.arithmetic import Numeric

SOLVERS = ("clarabel", "scs")


@dataclass(frozen=True)
class Variable:
    """A matrix, or a stack of them along leading axes."""

    shape: tuple[int, ...]
    symmetric: bool = False

    @property
    def size(self) -> int:
        *stack, rows, columns = self.shape
        return prod(stack) * (rows * (rows + 1) // 2 if self.symmetric else rows * columns)

    def filled(self, values: Array) -> Array:
        """The matrices for vectors [..., size] of free entries."""
        if not self.symmetric:
            return values.reshape(*values.shape[:-1], *self.shape)
        rows, columns = np.tril_indices(self.shape[-1])
        result = np.empty((*values.shape[:-1], *self.shape))
        result[..., rows, columns] = result[..., columns, rows] = values.reshape(*result.shape[:-2], -1)
        return result


def symmetric(lower: Sequence[Sequence[Numeric]]) -> Numeric:
    """A symmetric block matrix from its lower triangle, so that no transpose can be missed.

    A number on the diagonal is that multiple of the identity. Elsewhere the only number allowed is 0.
    """
    if [len(row) for row in lower] != list(range(1, len(lower) + 1)):
        raise ValueError("give the lower triangle: one block in the first row, two in the second, …")
    sizes: dict[int, int] = {}
    for i, row in enumerate(lower):
        for j, entry in enumerate(row):
            if not isinstance(entry, int | float):
                sizes[i], sizes[j] = entry.shape[-2:]
            elif i != j and entry != 0:
                raise ValueError(f"block ({i}, {j}) is a number other than 0; write the matrix that is meant")

    def part(i: int, j: int) -> Numeric:
        entry = lower[max(i, j)][min(i, j)]
        if isinstance(entry, int | float):
            return entry * np.eye(sizes[i], sizes[j])
        return entry.mT if j > i else entry

    return block([[part(i, j) for j in range(len(lower))] for i in range(len(lower))])


@dataclass(frozen=True)
class Solution:
    values: dict[str, Array]
    solver: str


def solve_inequalities(
    variables: Mapping[str, Variable],
    inequalities: Inequalities,
    job: Job,
    *,
    solver: str = "clarabel",
    minimise: Callable[..., Numeric] | None = None,
    margin: float = 1e-4,
    second_opinion: bool = True,
) -> Solution | None:
    """Values at which the inequalities hold, or None if none were found; that does not prove there are none.

    Leading axes of the variables must pass through `inequalities`, which should be scaled to order one.
    With an objective, each is held `margin` inside its limit. Without one, the least eigenvalue is
    maximised against the mean one, so that strictness does not depend on an arbitrary scale.
    The other solver is tried if the first one crashes or, with `second_opinion`, if its answer fails the check.
    """
    ends = np.cumsum([variable.size for variable in variables.values()])

    def unpacked(x: Array) -> dict[str, Array]:
        parts = np.split(x, ends[:-1], axis=-1)
        return {name: variable.filled(part) for (name, variable), part in zip(variables.items(), parts)}

    maps = _affine_maps(lambda x: [each.excess for each in inequalities(**unpacked(x))], ends[-1])
    cost = None if minimise is None else np.reshape(minimise(**unpacked(np.eye(ends[-1]))), -1)
    problem, x = _conic(maps, cost, margin)
    crashes = []
    for name in sorted(SOLVERS, key=lambda name: name != solver):
        if job.remaining <= 0:
            break
        try:
            with warnings.catch_warnings(action="ignore"):
                _run(problem, name, min(job.remaining, 1e6))
        except (KeyboardInterrupt, SystemExit):
            raise
        except BaseException as crash:  # a panic in Rust code is not an Exception
            crashes.append(f"{name}: {str(crash)[:100]}")
            continue
        if x.value is not None and inequalities_hold(inequalities, values := unpacked(x.value)):
            return Solution(values, name)
        hopeless = cost is None and problem.status == "optimal" and problem.value < -1e-4
        if hopeless or problem.status == "infeasible" or (job.remaining > 0 and not second_opinion):
            return None
    if job.remaining <= 0:
        raise out_of_time("solving matrix inequalities")
    if len(crashes) == len(SOLVERS):
        raise SolverError(f"both solvers failed ({'; '.join(crashes)}); check the problem's scaling")
    return None


def _run(problem: Any, solver: str, seconds: float) -> None:
    """`problem.solve`, taken apart: SCS catches Ctrl-C itself, and cvxpy would report that as a plain failure."""
    options = _OPTIONS[solver](seconds)
    data, chain, inverse = problem.get_problem_data(solver.upper(), canon_backend="SCIPY", solver_opts=options)
    answer = chain.solve_via_data(problem, data, solver_opts=options)
    if solver == "scs" and answer["info"]["status_val"] == _SCS_INTERRUPTED:
        raise KeyboardInterrupt
    problem.unpack_results(answer, chain, inverse)


_SCS_INTERRUPTED = -5
_OPTIONS: dict[str, Callable[[float], dict[str, float]]] = {
    "clarabel": lambda seconds: {"time_limit": seconds, "max_threads": 1},
    "scs": lambda seconds: {"time_limit_secs": seconds, "eps_abs": 1e-6, "eps_rel": 1e-6, "max_iters": 5000},
}


def _affine_maps(function: Callable[[Array], list[Array]], count: int) -> list[tuple[Numeric, Array]]:
    """(A, b) for each result, with result(x) = b + (A x).reshape(b.shape)."""
    from scipy import sparse

    offsets = function(np.zeros(count))
    step = max(1, 500_000 // sum(offset.size for offset in offsets))
    columns: list[list[Numeric]] = [[] for _ in offsets]
    for first in range(0, count, step):
        units = np.eye(min(step, count - first), count, first)
        for parts, result, offset in zip(columns, function(units), offsets):
            if abs(result - result.mT).max() > 1e-9 * abs(result).max():
                raise ValueError("an inequality is not symmetric; a transpose is missing")
            change = np.broadcast_to(result - offset, (len(units), *offset.shape))
            parts.append(sparse.csr_array(change.reshape(len(units), -1)))
    return [(sparse.vstack(parts).T, offset) for parts, offset in zip(columns, offsets)]


def _conic(maps: list[tuple[Numeric, Array]], cost: Array | None, margin: float) -> tuple[Any, Any]:
    """One stacked constraint per family: cvxpy's cost is per expression, not per entry."""
    import cvxpy

    x = cvxpy.Variable(maps[0][0].shape[1])
    least = cvxpy.Variable() if cost is None else margin
    constraints, trace, count = [], 0.0, 0.0
    for A, b in maps:
        size = b.shape[-1]
        identity = np.broadcast_to(np.eye(size), b.shape).ravel()
        stack = cvxpy.reshape(A @ x + b.ravel() - least * identity, (b.size // size**2, size, size), order="C")
        constraints.append(cvxpy.PSD(stack))
        trace, count = trace + (identity @ A) @ x, count + identity.sum()
    if cost is not None:
        return cvxpy.Problem(cvxpy.Minimize(cost @ x), constraints), x
    homogeneous = not any(b.any() for _, b in maps)
    return cvxpy.Problem(cvxpy.Maximize(least), [*constraints, trace / count == 1 if homogeneous else least <= 1]), x
