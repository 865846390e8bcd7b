"""What the problems of all methods with a `[plant]` have in common."""

from collections.abc import Iterator

from ..files.labels import Labels
from ..files.problem_file import ProblemBase
from ..files.values import Limits, Section
from ..proof.box import Box
from .description import Plant
from .doubts import plant_doubts
from .parameters import Parameters


class RuntimeSection(Section):
    input_limits: Limits | None = None


class PlantProblem(ProblemBase):
    parameters: Parameters = {}
    plant: Plant

    @property
    def box(self) -> Box:
        return self.plant.box(self.parameters)

    @property
    def labels(self) -> Labels:
        return self.plant.labels

    def doubts(self) -> Iterator[str]:
        return plant_doubts(self.plant, self.parameters)
