"""Matrix inequalities, decided in ball arithmetic at given values."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..runtime.arithmetic import Numeric
from .affine import Affine
from .matrix_functions import positive_definite
from .rounding import Array


@dataclass(frozen=True)
class Above:
    """The inequality `matrix ≻ level · I`, for every matrix of a stack."""

    matrix: Numeric
    level: float = 0.0

    @property
    def excess(self) -> Numeric:
        return self.matrix - self.level * np.eye(self.matrix.shape[-1])


Inequalities = Callable[..., Sequence[Above]]


def inequalities_hold(inequalities: Inequalities, values: Mapping[str, Array]) -> bool:
    """Whether every inequality holds strictly at `values`, decided in ball arithmetic."""
    exact = {name: Affine.of(value) for name, value in values.items()}
    return all(positive_definite(Affine.of(each.excess)).all() for each in inequalities(**exact))
