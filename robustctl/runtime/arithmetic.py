"""Scalar functions that work on floats, on arrays and on anything with an `apply` method.

Laws, plants and users' expressions are written with these and with ordinary operators, so the same code
can be run, traced, vectorised or enclosed. Floats follow C: a domain error gives NaN, not an exception.
Names are those of the Python array API.
"""

import math
import operator
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

Scalar = Any
Vector = Sequence[Scalar]

ELEMENTARY = ("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "exp", "log", "sqrt")


def _quiet(function: Callable[..., float]) -> Callable[..., float]:
    def quiet(*arguments: float) -> float:
        try:
            return function(*arguments)
        except OverflowError:
            return math.inf
        except (ValueError, ZeroDivisionError):
            return math.nan

    return quiet


# Defined by choices, so that Python, C and the simulator agree on them. A NaN in `a` is kept.
CHOICES: dict[str, Callable[..., Any]] = {
    "minimum": lambda a, b: where(b < a, b, a),
    "maximum": lambda a, b: where(a < b, b, a),
    "sign": lambda a: where(a > 0, 1.0, where(a < 0, -1.0, 0.0)),
}

ON_FLOATS: dict[str, Callable[..., Any]] = {
    **CHOICES,
    **{name: _quiet(getattr(math, name)) for name in (*ELEMENTARY, "pow")},
    "divide": _quiet(operator.truediv),
    "floor": lambda x: x // 1.0,
    "where": lambda condition, a, b: a if condition else b,
}


def call(name: str, *arguments: Scalar) -> Scalar:
    """Apply the function `name` in the arithmetic of its arguments."""
    for argument in arguments:
        if hasattr(argument, "apply"):
            return argument.apply(name, *arguments)
    for argument in arguments:
        if not isinstance(argument, int | float):
            return getattr(argument.__array_namespace__(), name)(*arguments)
    return ON_FLOATS[name](*arguments)


sin = partial(call, "sin")
cos = partial(call, "cos")
exp = partial(call, "exp")
tanh = partial(call, "tanh")
floor = partial(call, "floor")
divide = partial(call, "divide")
power = partial(call, "pow")
minimum = partial(call, "minimum")
maximum = partial(call, "maximum")
sign = partial(call, "sign")


def where(condition: Scalar, a: Scalar, b: Scalar) -> Scalar:
    """`a if condition else b`. Both sides are always evaluated."""
    if isinstance(condition, bool):
        return a if condition else b
    return call("where", condition, a, b)


def clip(x: Scalar, low: Scalar, high: Scalar) -> Scalar:
    return minimum(maximum(x, low), high)


def total(terms: Iterable[Scalar]) -> Scalar:
    """Sum from left to right. The built-in `sum` compensates floats on some Python versions."""
    result: Scalar = 0.0
    for term in terms:
        result = result + term
    return result


def dot(row: Vector, column: Vector) -> Scalar:
    return total(a * b for a, b in zip(row, column, strict=True))


def product(matrix: Sequence[Vector], column: Vector) -> list[Scalar]:
    return [dot(row, column) for row in matrix]


def added(*vectors: Vector) -> list[Scalar]:
    return [total(entries) for entries in zip(*vectors, strict=True)]
