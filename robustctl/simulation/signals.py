"""Signals at the sample times."""

from collections.abc import Mapping, Sequence

import numpy as np

from ..errors import InputError, located
from ..proof.rounding import Array
from ..runtime.arithmetic import Numeric, floor
from ..runtime.expression import parse

# A run keeps all its samples. These limits hold its memory to about 2 GB.
MAX_STEPS = 5_000_000

MAX_VALUES = 30_000_000  # samples times signals


def sample_times(duration: float, period: float, key: str = "simulation.duration", *, signals: int = 1) -> Array:
    most = min(MAX_STEPS, MAX_VALUES // signals)
    if not 2 <= duration / period <= most:
        raise InputError(
            f"{duration:g} s is {duration / period:.3g} samples, and a run takes from 2 to {most:,}; choose from "
            f"{2 * period:g} to {most * period:g} s",
            key=key,
        )
    return np.arange(round(duration / period)) * period


@np.errstate(all="ignore")
def sampled_signals(entries: Sequence[float | str], t: Array, values: Mapping[str, Numeric], key: str) -> Array:
    """Expressions in t at the given times, one column each."""
    with located(key=key):
        columns = np.zeros((len(t), len(entries)))
        for i, entry in enumerate(entries):
            columns[:, i] = parse(entry)({**values, "t": t})
        if not np.isfinite(columns).all():
            raise InputError(f"is not finite at t = {t[np.isfinite(columns).all(axis=1).argmin()]:g} s")
        return columns


def quantised(x: Numeric, resolution: float) -> Numeric:
    """What an encoder reads."""
    return floor(x / resolution + 0.5) * resolution if resolution else x
