"""Runs a traced step over many samples on CasADi's virtual machine, which needs no compiler."""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import casadi
import numpy as np

from ..proof.rounding import Array
from ..runtime.arithmetic import ELEMENTARY, Numeric
from ..runtime.trace import Program, trace

_OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(casadi, name) for name in (*ELEMENTARY, "floor")},
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "negative": operator.neg,
    "less": operator.lt,
    "pow": casadi.power,
    "abs": casadi.fabs,
    "isfinite": lambda x: casadi.fabs(x) < np.inf,
    "and": casadi.logic_and,
    "or": casadi.logic_or,
    "where": casadi.if_else,
}
BLOCK = 500  # samples that are run at once


def _symbolic(program: Program) -> tuple[list[Any], list[Any]]:
    inputs = [casadi.SX.sym("x", len(group)) for group in program.inputs]
    entries = [[vector[i] for i in range(vector.numel())] for vector in inputs]
    outputs = program.replay(lambda name, *x: _OPERATIONS[name](*x), *entries, lift=casadi.SX)
    return inputs, [casadi.densify(casadi.vertcat(casadi.SX(0, 1), *group)) for group in outputs]


class ProgramRunner:
    """Iterates a program from (state, signals) to (next state, record)."""

    def __init__(self, program: Program) -> None:
        self._sizes = len(program.inputs[0]), len(program.outputs[1])
        self._block = casadi.Function("step", *_symbolic(program)).mapaccum("block", BLOCK)

    def run(
        self,
        initial: Sequence[float],
        signals: Array,
        stop: Callable[[Array], bool] | None = None,
        echoes: Sequence[tuple[int, int]] = (),
    ) -> Array:
        """The records [sample, entry], one for each row of `signals`, or until `stop` says so of a block.

        `echoes` fill the last signals, each with an entry of the record of some samples ago.
        """
        count = len(signals)
        states, records = np.empty((BLOCK, self._sizes[0])), np.empty((count + BLOCK, self._sizes[1]))
        state, rows = np.array(initial, dtype=float), np.zeros((BLOCK, signals.shape[1]))
        buffer, evaluate = self._block.buffer()
        for index, argument in enumerate((state, rows)):
            if argument.size:
                buffer.set_arg(index, argument.data)
        buffer.set_res(0, states.data)
        for first in range(0, count, BLOCK):
            rows[: count - first] = signals[first : first + BLOCK]
            for column, (entry, age) in enumerate(echoes, start=-len(echoes)):
                then = np.arange(first - age, first - age + BLOCK)
                rows[:, column] = np.where(then >= 0, records[np.maximum(then, 0), entry], 0.0)
            buffer.set_res(1, records[first : first + BLOCK].data)
            evaluate()
            state[:] = states[-1]
            if stop and stop(records[first : min(first + BLOCK, count)]):
                return records[: min(first + BLOCK, count)]
        return records[:count]


def derivatives(function: Callable[[Numeric], Numeric], t: Array, order: int) -> Array:
    """A function of time and its derivatives up to `order`, one column each, differentiated exactly."""
    (time,), columns = _symbolic(trace(lambda time: [[function(time[0])]], 1))
    for _ in range(order):
        columns.append(casadi.jacobian(columns[-1], time))
    result = np.empty((len(t) + BLOCK, order + 1))
    block = casadi.Function("signal", [time], [casadi.densify(casadi.vertcat(*columns))]).map(BLOCK)
    buffer, evaluate = block.buffer()
    instants = np.zeros(BLOCK)
    buffer.set_arg(0, instants.data)
    for first in range(0, len(t), BLOCK):
        instants[: len(t) - first] = t[first : first + BLOCK]
        buffer.set_res(0, result[first : first + BLOCK].data)
        evaluate()
    return result[: len(t)]
