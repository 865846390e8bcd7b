"""Steps a nonlinear plant over one sample."""

from collections.abc import Callable

from ..errors import InputError
from ..runtime.arithmetic import Vector


def substeps(period: float, *rates: float) -> int:
    """How many Runge–Kutta steps a sample needs, for a plant whose fastest motions have these rates."""
    if not (steps := period * max(rates) / 0.7) <= 200:
        raise InputError(f"is too long to simulate a plant as fast as {max(rates):.3g} rad/s", key="sample_time")
    return int(steps) + 1


def runge_kutta(rate: Callable[[Vector, float], Vector], x: Vector, period: float, steps: int) -> Vector:
    """Classical fourth-order steps over one period. `rate` also gets the fraction of the period gone."""
    h = period / steps
    for i in range(steps):
        slopes = [rate(x, i / steps)]
        for part in (0.5, 0.5, 1.0):
            slopes.append(rate([a + part * h * b for a, b in zip(x, slopes[-1])], (i + part) / steps))
        x = [a + h / 6 * (k1 + 2.0 * (k2 + k3) + k4) for a, k1, k2, k3, k4 in zip(x, *slopes)]
    return x
