"""Records what a function of scalars does, as a straight-line program.

A law is written once, with loops over its matrices. Its trace has the loops unrolled and the gains folded
in, and is what the runtime compiles, the simulator replays and the exporter prints as C.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

from .arithmetic import CHOICES, Numeric, Vector


def _operator(name: str, swap: bool = False) -> Callable[..., Numeric]:
    def method(self: "Node", *other: Numeric) -> Numeric:
        return self.apply(name, *other, self) if swap else self.apply(name, self, *other)

    return method


class Node:
    """One intermediate value of a trace. Equal computations share one node."""

    __slots__ = ("index", "known", "name", "operands")
    __array_ufunc__ = None

    def __init__(self, known: dict[Numeric, "Node"], name: str, operands: tuple[Numeric, ...]) -> None:
        self.known, self.name, self.operands, self.index = known, name, operands, len(known)
        known[name, operands] = self

    def apply(self, name: str, *operands: Numeric) -> Numeric:
        if name in CHOICES:
            return CHOICES[name](*operands)
        operands = tuple(x if isinstance(x, Node) else float(x) for x in operands)
        if (simple := _simplified(name, operands)) is not None:
            return simple
        known = self.known.get((name, operands))
        return Node(self.known, name, operands) if known is None else known

    def __bool__(self) -> bool:
        raise TypeError("a traced value cannot steer an if statement; use arithmetic.where")

    __add__, __radd__ = _operator("add"), _operator("add", swap=True)
    __sub__, __rsub__ = _operator("subtract"), _operator("subtract", swap=True)
    __mul__, __rmul__ = _operator("multiply"), _operator("multiply", swap=True)
    __truediv__, __rtruediv__ = _operator("divide"), _operator("divide", swap=True)
    __lt__, __gt__ = _operator("less"), _operator("less", swap=True)
    __and__ = __rand__ = _operator("and")
    __or__ = __ror__ = _operator("or")
    __neg__, __abs__ = _operator("negative"), _operator("abs")


def _simplified(name: str, operands: tuple[Numeric, ...]) -> Numeric | None:
    """The result, where zeros and ones decide it. Gain matrices are full of them."""
    match name, *operands:
        case ("add", 0.0, x) | ("add" | "subtract" | "or", x, 0.0):
            return x
        case ("multiply", 1.0, x) | ("multiply" | "divide" | "and", x, 1.0):
            return x
        case ("multiply" | "divide", 0.0, _) | ("multiply" | "and", _, 0.0):
            return 0.0
        case ("subtract", 0.0, _) | ("multiply", -1.0, _):
            return -operands[1]
        case ("where", float() as condition, a, b):
            return a if condition else b
        case ("where", _, a, b) if a == b:
            return a
    return None


@dataclass(frozen=True)
class Program:
    """`outputs` as a function of `inputs`. Outputs and operands are nodes or floats."""

    inputs: tuple[tuple[Node, ...], ...]
    outputs: tuple[tuple[Numeric, ...], ...]
    steps: tuple[Node, ...]

    def replay(
        self, apply: Callable[..., Numeric], *inputs: Vector, lift: Callable[[float], Numeric] = float
    ) -> list[list[Numeric]]:
        """Run in another arithmetic: `apply(name, *operands)` does each step, `lift` each constant."""
        values = {node: x for nodes, given in zip(self.inputs, inputs) for node, x in zip(nodes, given)}

        def value(x: Numeric) -> Numeric:
            return values[x] if isinstance(x, Node) else lift(x)

        for node in self.steps:
            values[node] = apply(node.name, *map(value, node.operands))
        return [[value(x) for x in group] for group in self.outputs]

    def spell(
        self, syntax: Mapping[str, str], literal: Callable[[float], str], inputs: Sequence[Sequence[str]]
    ) -> tuple[list[tuple[str, str, Node]], list[list[str]]]:
        """Source text: (variable, expression, node) assignments, then an expression for each output."""
        text = {node: name for nodes, names in zip(self.inputs, inputs) for node, name in zip(nodes, names)}
        uses = Counter(x for group in (*self.outputs, *(s.operands for s in self.steps)) for x in group)

        def spelt(x: Numeric) -> str:
            return text[x] if isinstance(x, Node) else literal(x)

        assignments: list[tuple[str, str, Node]] = []
        for node in self.steps:
            operands = [spelt(x) for x in node.operands]
            text[node] = syntax[node.name].format(*operands)
            if uses[node] > 1 or len(text[node]) > 60:
                assignments.append((f"v{len(assignments)}", text[node], node))
                text[node] = assignments[-1][0]
        return assignments, [[spelt(x) for x in group] for group in self.outputs]


def trace(function: Callable[..., Sequence[Vector]], *sizes: int) -> Program:
    """Trace a function from vectors of the given sizes to a sequence of vectors."""
    known: dict[Numeric, Node] = {}
    inputs = tuple(tuple(Node(known, "input", (i, j)) for j in range(n)) for i, n in enumerate(sizes))
    outputs = tuple(tuple(x if isinstance(x, Node) else float(x) for x in v) for v in function(*inputs))
    needed = set(_nodes(x for group in outputs for x in group))
    for node in reversed(known.values()):
        if node in needed:
            needed.update(_nodes(node.operands))
    steps = tuple(node for node in known.values() if node in needed and node.name != "input")
    return Program(inputs, outputs, steps)


def _nodes(values: Numeric) -> Iterator[Node]:
    return (x for x in values if isinstance(x, Node))


def python_literal(x: float) -> str:
    return f"({x!r})" if math.copysign(1.0, x) < 0 else repr(x)


INFIX = {
    "add": "({} + {})",
    "subtract": "({} - {})",
    "multiply": "({} * {})",
    "divide": "({} / {})",
    "negative": "(-{})",
    "less": "({} < {})",
}
