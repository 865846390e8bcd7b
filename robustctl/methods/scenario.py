"""What a method hands to the simulator, and the signals that several methods share."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..errors import InputError, located
from ..numerics.affine import Array
from ..runtime.arithmetic import Scalar, Vector, floor
from ..runtime.expression import parse
from ..runtime.law import Law

# A run keeps all its samples. These limits hold its memory to about 2 GB.
MAX_STEPS = 5_000_000
MAX_VALUES = 30_000_000  # samples times signals


@dataclass(frozen=True)
class Plant:
    """A plant at one parameter point, in the arithmetic of `runtime.arithmetic`.

    Each function takes the plant's state x and the present row w of the scenario's signals.
    """

    initial: Sequence[float]
    signals: Array  # [sample, signal]
    sense: Callable[[Vector, Vector], Sequence[Vector]]  # the law's inputs, port by port
    advance: Callable[[Vector, Vector, Vector], Vector]  # (x, w, u) to the next x
    observe: Callable[[Vector, Vector], tuple[Vector, Vector]]  # the true reference and output
    # Of (x, w, u): whether something that depends on the motion, such as a force, is larger than the bound assumes.
    exceeds: Callable[[Vector, Vector, Vector], Scalar] = lambda x, w, u: False


@dataclass(frozen=True)
class Scenario:
    """One experiment, to be run on plants from the box."""

    plant: Callable[[Mapping[str, float]], Plant]
    label: str = ""
    settle: float = 0.0  # errors are measured from this time on
    bound: Sequence[float] | None = None  # on each output's error
    input_bound: Sequence[float] | None = None  # on each of the controller's outputs
    covered: bool = True  # the signals and the start are as the bounds assume
    exceeded: str = ""  # the warning for a run in which `Plant.exceeds` was ever true
    why_passed: str = ""  # what may make a covered run pass the bound, other than a false claim
    point: Array | None = None  # the only plant on which it is run
    law: Law | None = None  # in place of the gain file's
    comparison: bool = False
    warnings: list[str] = field(default_factory=list)
    error_unit: tuple[str, float] = ("", 1.0)  # for display: its name, and how many of it make one
    input_unit: str = ""

    def compared(self, name: str, law: Law) -> "Scenario":
        """The same experiment under a simpler law, which no bound covers."""
        return replace(self, label=labelled(name, self.label), law=law, bound=None, input_bound=None, comparison=True)


def labelled(*parts: str) -> str:
    return ", ".join(filter(None, parts))


def times(duration: float, period: float, key: str = "simulation.duration", *, signals: int = 1) -> Array:
    most = min(MAX_STEPS, MAX_VALUES // signals)
    if not 2 <= duration / period <= most:
        raise InputError(
            f"{duration:g} s is {duration / period:.3g} samples, and a run takes from 2 to {most:,}; choose from "
            f"{2 * period:g} to {most * period:g} s",
            key=key,
        )
    return np.arange(round(duration / period)) * period


@np.errstate(all="ignore")
def sampled(entries: Sequence[float | str], t: Array, values: Mapping[str, Any], key: str) -> Array:
    """Expressions in t at the given times, one column each."""
    with located(key=key):
        columns = np.zeros((len(t), len(entries)))
        for i, entry in enumerate(entries):
            columns[:, i] = parse(entry)({**values, "t": t})
        if not np.isfinite(columns).all():
            raise InputError(f"is not finite at t = {t[np.isfinite(columns).all(axis=1).argmin()]:g} s")
        return columns


def quantised(x: Scalar, resolution: float) -> Scalar:
    """What an encoder reads."""
    return floor(x / resolution + 0.5) * resolution if resolution else x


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
