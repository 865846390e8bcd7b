"""Warnings about a plant that is valid, but is probably not the one that was meant."""

from collections.abc import Iterator, Mapping

import numpy as np

from .description import Plant
from .parameters import Tolerance

_LARGEST_SAMPLED_POLE = 1.1  # a sampled plant may be a little unstable


def plant_doubts(plant: Plant, parameters: Mapping[str, Tolerance], table: str = "plant") -> Iterator[str]:
    yield from (f"{table}.{text}" for text in plant.model.doubts)
    if "time" in plant.model_fields_set or plant.tf:
        return
    poles = np.linalg.eigvals(plant.model.matrices["A"].at(plant.box(parameters).nominal_values))
    moving = poles[abs(poles) > 1e-9]  # the others may be delays
    if len(moving) and np.all((moving.real > 1e-9) & (abs(moving) <= _LARGEST_SAMPLED_POLE)):
        yield (
            f"{table}: it is taken to be in continuous time, where it is unstable, but its poles lie where a discrete "
            f'model has them. Set {table}.time to "discrete" if it is one, or to "continuous" if it is not.'
        )
