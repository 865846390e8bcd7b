"""Scalar functions that work on floats, on arrays and on anything with an `apply` method.

Laws, plants and users' expressions are written with these and with ordinary operators, so the same code
can be run, traced, vectorised or enclosed. Floats follow C: they give NaN or an infinity, never an exception.
Names are those of the Python array API.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

# A float, an array, a traced value or an enclosure: whatever has the arithmetic operators. It is the one place where
# the types are left open, since the same code really runs on all of them.
Numeric = Any
Vector = Sequence[Numeric]

ELEMENTARY = ("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "exp", "log", "sqrt")


def like_c(name: str) -> Callable[[float], float]:
    """A function of `math` that returns what C does where Python would raise."""
    function = getattr(math, name)

    def tolerant(x: float) -> float:
        try:
            return function(x)
        except OverflowError:
            return math.copysign(math.inf, x) if name == "sinh" else math.inf
        except ValueError:
            return -math.inf if name == "log" and x == 0 else math.nan

    return tolerant


def float_divide(a: float, b: float) -> float:
    return a / b if b else a * math.copysign(math.inf, b)


def float_power(base: float, exponent: float) -> float:
    try:
        return math.pow(base, exponent)
    except (OverflowError, ValueError):
        if base < 0 and exponent % 1:
            return math.nan
        return math.copysign(math.inf, base) if exponent % 2 == 1 else math.inf


def float_floor(x: float) -> float:
    return x // 1.0 if math.isfinite(x) else x


# Defined by choices, so that Python, C and the simulator agree on them. A NaN in `a` is kept.
CHOICES: dict[str, Callable[..., Any]] = {
    "minimum": lambda a, b: where(b < a, b, a),
    "maximum": lambda a, b: where(a < b, b, a),
    "sign": lambda a: where(a > 0, 1.0, where(a < 0, -1.0, 0.0)),
}

ON_FLOATS: dict[str, Callable[..., Any]] = {
    **CHOICES,
    **{name: like_c(name) for name in ELEMENTARY},
    "pow": float_power,
    "divide": float_divide,
    "floor": float_floor,
    "isfinite": math.isfinite,
    "where": lambda condition, a, b: a if condition else b,
}


def call(name: str, *arguments: Numeric) -> Numeric:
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
isfinite = partial(call, "isfinite")


def where(condition: Numeric, a: Numeric, b: Numeric) -> Numeric:
    """`a if condition else b`. Both sides are always evaluated."""
    if isinstance(condition, bool):
        return a if condition else b
    return call("where", condition, a, b)


def clip(x: Numeric, low: Numeric, high: Numeric) -> Numeric:
    return minimum(maximum(x, low), high)


def total(terms: Iterable[Numeric]) -> Numeric:
    """Sum from left to right. The built-in `sum` compensates floats on some Python versions."""
    result: Numeric = 0.0
    for term in terms:
        result = result + term
    return result


def dot(row: Vector, column: Vector) -> Numeric:
    return total(a * b for a, b in zip(row, column, strict=True))


def product(matrix: Sequence[Vector], column: Vector) -> list[Numeric]:
    return [dot(row, column) for row in matrix]


def added(*vectors: Vector) -> list[Numeric]:
    return [total(entries) for entries in zip(*vectors, strict=True)]


def solved(rows: list[list[Numeric]]) -> list[Numeric]:
    """x with A x = b, from the rows of [A b]. It pivots by choices rather than branches, so it can be traced."""
    n = len(rows)
    for i in range(n):
        for j in range(i + 1, n):
            swap = abs(rows[j][i]) > abs(rows[i][i])
            rows[i], rows[j] = (
                [where(swap, b, a) for a, b in zip(*pair)] for pair in ((rows[i], rows[j]), (rows[j], rows[i]))
            )
        for j in range(i + 1, n):
            factor = divide(rows[j][i], rows[i][i])
            rows[j] = [a - factor * b for a, b in zip(rows[j], rows[i])]
    x: list[Numeric] = []
    for i in reversed(range(n)):
        x.insert(0, divide(rows[i][n] - dot(rows[i][i + 1 : n], x), rows[i][i]))
    return x
