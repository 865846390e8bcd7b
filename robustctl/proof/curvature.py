"""The smooth elementary functions, each with its slope and the range of its second derivative."""

from collections.abc import Callable

import numpy as np

from ..runtime.arithmetic import Numeric
from .rounding import EPS, Array

LIBRARY_ERROR = 16 * EPS  # relative error allowed to NumPy's elementary functions

Curvature = Callable[[Array, Array], tuple[Numeric, Numeric]]


def _monotone(second: Callable[[Array], Array]) -> Curvature:
    return lambda low, high: (np.minimum(second(low), second(high)), np.maximum(second(low), second(high)))


def _wave(second: Callable[[Array], Array]) -> Curvature:
    """A second derivative that lies within ±1 and changes no faster than its argument."""
    return lambda low, high: (np.maximum(second(low) - (high - low), -1), np.minimum(second(low) + (high - low), 1))


def _of_the_reciprocal(low: Array, high: Array) -> tuple[Array, Array]:
    """1/x is its tangent at c plus exactly (x − c)²/(c² x). Over a wide range that is far below Lagrange's bound."""
    least, most = _monotone(lambda x: 8 / ((low + high) ** 2 * x))(low, high)
    return least - 8 * EPS * abs(least), most + 8 * EPS * abs(most)


# name: (function, derivative, range of the second derivative on an interval)
SMOOTH: dict[str, tuple[Callable[[Array], Array], Callable[[Array], Array], Curvature]] = {
    "reciprocal": (np.reciprocal, lambda x: -1 / x**2, _of_the_reciprocal),
    "sqrt": (np.sqrt, lambda x: 0.5 / np.sqrt(x), _monotone(lambda x: -0.25 / np.sqrt(x) ** 3)),
    "exp": (np.exp, np.exp, _monotone(np.exp)),
    "log": (np.log, np.reciprocal, _monotone(lambda x: -1 / x**2)),
    "sin": (np.sin, np.cos, _wave(lambda x: -np.sin(x))),
    "cos": (np.cos, lambda x: -np.sin(x), _wave(lambda x: -np.cos(x))),
    "tanh": (np.tanh, lambda x: np.cosh(x) ** -2, lambda low, high: (-0.77, 0.77)),
    "atan": (np.atan, lambda x: 1 / (1 + x**2), lambda low, high: (-0.65, 0.65)),
    "asin": (np.asin, lambda x: ((1 - x) * (1 + x)) ** -0.5, _monotone(lambda x: x * ((1 - x) * (1 + x)) ** -1.5)),
}
