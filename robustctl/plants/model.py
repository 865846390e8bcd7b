"""A plant in state space, whichever way the user wrote it."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from ..proof.expression_matrix import ExpressionMatrix
from ..runtime.arithmetic import Numeric
from .parameters import Tolerance


class Matrices(NamedTuple):
    """ẋ or x⁺ = A x + B v + E d + N g, and y = C x + D v + F d.

    v has one entry for each *path*: an input, behind that path's dead time. Most plants have one path for each input.
    d is the disturbance, and g a bounded nonlinearity.
    """

    A: Numeric
    B: Numeric
    C: Numeric
    D: Numeric
    E: Numeric
    F: Numeric
    N: Numeric


class Dimensions(NamedTuple):
    states: int
    inputs: int
    outputs: int


@dataclass(frozen=True, eq=False)
class PlantModel:
    matrices: Mapping[str, ExpressionMatrix]  # by their names in `Matrices`
    paths: tuple[int, ...]  # the input that each path carries
    dead_times: ExpressionMatrix  # one row, with each path's in seconds
    discrete: bool = False
    delay: int = 0  # whole samples of computation
    physical: bool = True  # the user chose the states, and so may measure them
    hull: Mapping[str, Tolerance] = field(default_factory=dict)  # parameters that move the plant among its vertices
    doubts: tuple[str, ...] = ()

    @property
    def sizes(self) -> Dimensions:
        outputs, states = self.matrices["C"].shape
        return Dimensions(states, 1 + max(self.paths), outputs)

    @property
    def disturbances(self) -> int:
        return self.matrices["E"].shape[1]

    @property
    def nonlinearities(self) -> int:
        return self.matrices["N"].shape[1]

    @property
    def names(self) -> frozenset[str]:
        """The parameters that it depends on."""
        return self.dead_times.names.union(*(matrix.names for matrix in self.matrices.values()))

    def at(self, values: Mapping[str, Numeric]) -> Matrices:
        return Matrices(**{name: matrix.at(values) for name, matrix in self.matrices.items()})

    def enclosed(self, values: Mapping[str, Numeric]) -> Matrices:
        return Matrices(**{name: matrix.enclosed(values) for name, matrix in self.matrices.items()})

    def with_certain_output(self, uncertain: Collection[str]) -> "PlantModel":
        """The same response from one input to one output, with the uncertainty moved from C to B if that is possible.

        To a Lyapunov function that covers a range of plants, an uncertain C looks like a sensor whose gain jumps at
        every sample, which an observer bears badly. An uncertain B is smoothed by the plant.
        """
        A, B, C, E, N = (self.matrices[name] for name in "ABCEN")
        single = B.shape[1] == C.shape[0] == 1 and E.is_zero and N.is_zero
        if not single or C.names.isdisjoint(uncertain) or not B.names.isdisjoint(uncertain):
            return self
        dual = {"A": A.transposed, "B": C.transposed, "C": B.transposed}
        return replace(self, matrices={**self.matrices, **dual}, physical=False)
