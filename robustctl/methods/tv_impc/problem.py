"""The problem file of TV-IMPC."""

from collections.abc import Iterator
from typing import Annotated, Self

from pydantic import Field

from ...errors import InputError
from ...files.labels import Labels
from ...files.names import names_used, require_names
from ...files.problem_file import DesignSection, ProblemBase
from ...files.values import (
    Count,
    Entry,
    Limits,
    Matrix,
    NonNegative,
    Number,
    NumberMatrix,
    Numbers,
    Poles,
    Positive,
    Section,
    require_length,
    require_shape,
)
from ...plants.description import Plant
from ...plants.doubts import plant_doubts
from ...plants.parameters import Parameters, box_of
from ...proof.box import Box
from ...runtime.document import Json
from ...runtime.laws.exosystem import MAX_ORDER

MAX_PLANT_ORDER = 12
MAX_DELAY = 8  # samples
MAX_HORIZON = 5_000_000  # samples


class InnerLoop(Section):
    """u = v − kp y − kd ẏ, with a backward difference for ẏ."""

    kp: Number = 0.0
    kd: Number = 0.0


class Exosystem(Section):
    S: Matrix
    Q: Matrix
    w0: Numbers | None = None
    horizon: Positive


class DesignSettings(DesignSection):
    sensitivity_max: Annotated[Positive, Field(gt=1)] = 2.0
    disturbance_bandwidth: Positive | None = None
    decay_max: Annotated[Positive, Field(lt=1)] | None = None
    eso: bool = True
    eso_poles: Poles | None = None
    eso_bandwidth: Positive | None = None


class Polytope(Section):
    center: list[float]
    factors: list[list[list[float]]]
    vertices: list[list[float]]
    slack: float


class GainsSection(Section):
    K: NumberMatrix
    H: Numbers = []
    L1: Numbers | None = None
    L2: Number | None = None
    delay: Annotated[Count, Field(le=MAX_DELAY)] | None = None
    polytope: Polytope | None = None


class RuntimeSection(Section):
    input_limits: Limits | None = None


class SimulationSection(Section):
    duration: Positive | None = None
    settle: NonNegative | None = None
    disturbance: Entry = 0.0
    resolution: NonNegative = 0.0


class Problem(ProblemBase):
    parameters: Parameters = {}
    plant: Plant
    inner_loop: InnerLoop | None = None
    exosystem: Exosystem
    design: DesignSettings = Field(default_factory=DesignSettings)
    gains: GainsSection | None = None
    runtime: RuntimeSection = Field(default_factory=RuntimeSection)
    simulation: SimulationSection = Field(default_factory=SimulationSection)

    @property
    def box(self) -> Box:
        return self.plant.box(self.parameters)

    @property
    def labels(self) -> Labels:
        return self.plant.labels

    def expressions(self) -> list[Json]:
        return [self.plant.expressions(), self.exosystem.S, self.exosystem.Q, self.simulation.disturbance]

    def doubts(self) -> Iterator[str]:
        return plant_doubts(self.plant, self.parameters)

    def resolved(self) -> Self:
        problem = self.replaced(plant=self._resolved_plant())
        problem._require_exosystem()
        problem._require_consistent()
        return problem

    def _require_consistent(self) -> None:
        design, n = self.design, self.plant.model.sizes.states
        if design.eso_poles is not None:
            require_length(design.eso_poles, n + 1, "design.eso_poles", "one per state and one for the disturbance")
            if max(abs(complex(pole)) for pole in design.eso_poles) >= 1:
                raise InputError("are poles in z, and should lie inside the unit circle", key="design.eso_poles")
            if design.eso_bandwidth:
                raise InputError("is given together with eso_bandwidth; keep one", key="design.eso_poles")
        if self.runtime.input_limits:
            require_length(self.runtime.input_limits, 1, "runtime.input_limits", "one input; write [[low, high]]")
        if self.gains:
            if (self.gains.L1 is None) != (self.gains.L2 is None):
                raise InputError("needs both L1 and L2, or neither for no ESO", key="gains")
            if self.gains.L1 is not None:
                require_length(self.gains.L1, n, "gains.L1", "one per state of the plant")
        names = [*self.parameters, "t", "k", "Ts", "y", "u", *(f"x{i + 1}" for i in range(n))]
        require_names(self.simulation.disturbance, names, "simulation.disturbance")

    def _resolved_plant(self) -> Plant:
        # The paper gives its observer's gains in the canonical form (3), so num and den keep those states.
        plant = self.plant.resolved(self.parameters, companion=True)
        plant.require_only(("E", "time", "delay", "inputs", "outputs", "states"), "tv-impc")
        states, inputs, outputs = plant.model.sizes
        if (inputs, outputs) != (1, 1) or plant.model.disturbances > 1:
            raise InputError("should have one input, one output and at most one disturbance for tv-impc", key="plant")
        if states > MAX_PLANT_ORDER:
            raise InputError(f"has order {states}; the limit is {MAX_PLANT_ORDER}", key="plant")
        if plant.delay > MAX_DELAY:
            raise InputError(f"is limited to {MAX_DELAY} samples for tv-impc", key="plant.delay")
        return plant

    def _require_exosystem(self) -> None:
        exosystem, order = self.exosystem, len(self.exosystem.S)
        require_shape(exosystem.S, order, order, "exosystem.S", "it is square")
        require_shape(exosystem.Q, 1, order, "exosystem.Q", "one column per state of the exosystem")
        if order > MAX_ORDER:
            raise InputError(f"has order {order}; the limit is {MAX_ORDER}", key="exosystem.S")
        if exosystem.w0 is not None:
            require_length(exosystem.w0, order, "exosystem.w0", "one per state of the exosystem")
        if not 1 <= exosystem.horizon / self.sample_time <= MAX_HORIZON:
            raise InputError(f"should span from 1 to {MAX_HORIZON:,} samples", key="exosystem.horizon")
        for name, entries in (("S", exosystem.S), ("Q", exosystem.Q)):
            require_names(entries, [*self.parameters, "t", "k", "Ts"], f"exosystem.{name}")
            for used in sorted(names_used(entries) & box_of(self.parameters).ranges.keys()):
                raise InputError(
                    f"uses {used}, which is uncertain; the controller must know it exactly", key=f"exosystem.{name}"
                )
            if "k" in self.parameters and "k" in names_used(entries):
                raise InputError(
                    "uses k, which is both the sample index and a parameter; rename the parameter",
                    key=f"exosystem.{name}",
                )
        if "k" in self.parameters and "k" in names_used(self.simulation.disturbance):
            raise InputError(
                "uses k, which is both the sample index and a parameter; rename the parameter",
                key="simulation.disturbance",
            )
