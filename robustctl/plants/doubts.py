"""Warnings about a plant that is valid, but is probably not the one that was meant."""

from collections.abc import Iterator

import numpy as np

from ..proof.rounding import Array

_LARGEST_SAMPLED_POLE = 1.1  # a sampled plant may be a little unstable


def sampled_by_mistake(A: Array) -> Iterator[str]:
    """For a plant that is continuous only by default. Its poles may all lie where a sampled model has them."""
    poles = np.linalg.eigvals(np.nan_to_num(A))
    moving = poles[abs(poles) > 1e-9]  # the others may be delays
    if len(moving) and np.all((moving.real > 1e-9) & (abs(moving) <= _LARGEST_SAMPLED_POLE)):
        yield (
            "plant: it is taken to be in continuous time, where it is unstable, but its poles lie where a discrete "
            'model has them. Set plant.time to "discrete" if it is one, or to "continuous" if it is not.'
        )
