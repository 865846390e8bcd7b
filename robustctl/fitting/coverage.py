"""Decides whether any plant in a box explains a measurement."""

import numpy as np
from scipy.optimize import minimize

from ..job import Job
from ..proof.box import Box
from ..proof.rounding import Array
from ..runtime.expression import Tree, evaluate
from .least_squares import EFFORTS, Search
from .residuals import Comparison, Residuals, ResponseResiduals

_FALSE_ALARM = 1e-3  # the chance aimed at, of saying that a plant in the box is not
_NOISE_PEAK = 3.5  # standard errors, which no point of a frequency response passes by chance
_FREEDOM = 0.6  # the part of its size by which a parameter may leave the box in the search for a better plant


def uncovered(
    residuals: Residuals, box: Box, weight: Tree | None, seed: int, job: Job
) -> tuple[Array, Comparison, str]:
    """The best plant in the box, how it compares, and why it does not explain the measurement, if it does not."""
    for effort in EFFORTS:
        inside = Search(residuals, box)
        x, why = _judged(inside, inside.optima(seed, job, effort)[0], weight)
        if not why:
            break
    return inside.point(x), residuals.compared(inside.values(x)), why


def _judged(inside: Search, x: Array, weight: Tree | None) -> tuple[Array, str]:
    residuals = inside.residuals
    if isinstance(residuals, ResponseResiduals) and (weight is not None or residuals.errors.any()):
        x, why = _beyond_the_weight(inside, residuals, x, weight)
        if why or weight is not None:
            return x, why
    return x, _better_outside(inside, x) or residuals.misfit(inside.values(x))


def _better_outside(inside: Search, x: Array) -> str:
    if not len(x):
        return ""
    box = inside.box
    low, high = box.low - _FREEDOM * abs(box.low), box.high + _FREEDOM * np.maximum(abs(box.high), box.high - box.low)
    free = Search(inside.residuals, Box(box.nominal_values, dict(zip(box.names, zip(low, high)))))
    best = free.refined(free.coordinates(inside.point(x)))
    inside.residuals.reweigh(free.values(best))
    best = free.refined(best)
    if not free.clearly_worse(inside.misses(inside.refined(x)), best, len(x), _FALSE_ALARM):
        return ""
    return f"{box.describe(free.point(best))} fits it clearly better"


def _beyond_the_weight(
    inside: Search, residuals: ResponseResiduals, x: Array, weight: Tree | None
) -> tuple[Array, str]:
    speeds, noise = residuals.response.speeds, residuals.errors.max(axis=1)
    if not noise.any():  # what changes from one frequency to the next is noise
        noise = np.median(abs(np.diff(residuals.relative_errors(inside.values(x))))) * 2

    def excess(x: Array) -> Array:
        values = inside.values(x)
        allowed = abs(evaluate(weight or 0.0, {"s": 1j * speeds, **values})) + _NOISE_PEAK * noise * (
            1 + (weight is None)
        )
        return np.nan_to_num(residuals.relative_errors(values) / (allowed + 1e-12), nan=np.inf)

    if excess(x).max() > 1 and len(x):
        x = minimize(lambda x: excess(x).max(), x, method="Nelder-Mead", bounds=[(0, 1)] * len(x)).x
    if (worst := excess(x)).max() <= 1:
        return x, ""
    miss, hertz = residuals.relative_errors(inside.values(x))[worst.argmax()], speeds[worst.argmax()] / (2 * np.pi)
    return x, f"it is {100 * miss:.3g} % off at {hertz:.4g} Hz, beyond its noise and plant.unmodelled"
