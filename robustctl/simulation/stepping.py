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
_BLOCK = 500


def _symbolic(program: Program) -> tuple[list[Any], list[Any]]:
    inputs = [casadi.SX.sym("x", len(group)) for group in program.inputs]
    entries = [[vector[i] for i in range(vector.numel())] for vector in inputs]
    outputs = program.replay(lambda name, *x: _OPERATIONS[name](*x), *entries, lift=casadi.SX)
    return inputs, [casadi.densify(casadi.vertcat(casadi.SX(0, 1), *group)) for group in outputs]


class ProgramRunner:
    """Iterates a program from (state, signals) to (next state, record)."""

    def __init__(self, program: Program) -> None:
        self._sizes = len(program.inputs[0]), len(program.outputs[1])
        self._block = casadi.Function("step", *_symbolic(program)).mapaccum("block", _BLOCK)

    def run(self, initial: Sequence[float], signals: Array, stop: Callable[[Array], bool] | None = None) -> Array:
        """The records [sample, entry], one for each row of `signals`, or until `stop` says so of a block."""
        count = len(signals)
        states, records = np.empty((_BLOCK, self._sizes[0])), np.empty((count + _BLOCK, self._sizes[1]))
        state, rows = np.array(initial, dtype=float), np.zeros((_BLOCK, signals.shape[1]))
        buffer, evaluate = self._block.buffer()
        for index, argument in enumerate((state, rows)):
            if argument.size:
                buffer.set_arg(index, argument.data)
        buffer.set_res(0, states.data)
        for first in range(0, count, _BLOCK):
            rows[: count - first] = signals[first : first + _BLOCK]
            buffer.set_res(1, records[first : first + _BLOCK].data)
            evaluate()
            state[:] = states[-1]
            if stop and stop(records[first : min(first + _BLOCK, count)]):
                return records[: min(first + _BLOCK, count)]
        return records[:count]


def derivatives(function: Callable[[Numeric], Numeric], t: Array, order: int) -> Array:
    """A function of time and its derivatives up to `order`, one column each, differentiated exactly."""
    (time,), columns = _symbolic(trace(lambda time: [[function(time[0])]], 1))
    for _ in range(order):
        columns.append(casadi.jacobian(columns[-1], time))
    result = np.empty((len(t) + _BLOCK, order + 1))
    block = casadi.Function("signal", [time], [casadi.densify(casadi.vertcat(*columns))]).map(_BLOCK)
    buffer, evaluate = block.buffer()
    instants = np.zeros(_BLOCK)
    buffer.set_arg(0, instants.data)
    for first in range(0, len(t), _BLOCK):
        instants[: len(t) - first] = t[first : first + _BLOCK]
        buffer.set_res(0, result[first : first + _BLOCK].data)
        evaluate()
    return result[: len(t)]
