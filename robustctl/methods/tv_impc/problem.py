"""The problem file of TV-IMPC."""

import math
from typing import Annotated, Literal, Self

from pydantic import Field

from ...errors import InputError
from ...files.names import require_names
from ...files.problem_file import DesignSection
from ...files.values import (
    AsKeyword,
    Count,
    Entry,
    NonNegative,
    Number,
    NumberMatrix,
    Numbers,
    Poles,
    Positive,
    Section,
    Sizes,
    require_length,
)
from ...plants.description import Plant
from ...plants.problem import PlantProblem, RuntimeSection
from ...plants.sampled import Sampler
from ...plants.signals import Bounds, Derivatives
from ...runtime.document import Json
from .exosystems import ExosystemSection, require_one_k

MAX_PLANT_ORDER = 12
MAX_DELAYED_ORDER = 40  # the certificate's size goes with its square
MAX_DELAY = 8  # samples, in the paper's form


class InnerLoop(Section):
    """u = v − kp y − kd ẏ, with a backward difference for ẏ."""

    kp: Number = 0.0
    kd: Number = 0.0


class LoadBounds(Section):
    """What the proved error is for. A list bounds the size."""

    disturbance: Bounds = []
    output_noise: Sizes | None = None

    @property
    def size_and_rate(self) -> tuple[float, float]:
        if not isinstance(table := self.disturbance, Derivatives):
            return (table[0] if table else 0.0), math.inf
        return (table.size or [math.inf])[0], (table.rate or [math.inf])[0]

    def resolved(self) -> Self:
        if isinstance(table := self.disturbance, Derivatives):
            if table.acceleration or table.jerk or table == Derivatives():
                raise InputError("takes size, rate or both for tv-impc", key="signals.disturbance")
            table.per_channel("signals.disturbance", size=1, rate=1)
        elif table:
            require_length(table, 1, "signals.disturbance", "one disturbance")
        return self.per_channel("signals", output_noise=1)


class DesignSettings(DesignSection):
    form: Annotated[Literal["paper", "regulator"], AsKeyword] | None = None
    error_max: Positive | None = None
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


class Taps(Section):
    first: int
    values: list[float]


class GainsSection(Section):
    K: NumberMatrix
    H: Numbers = []
    L1: Numbers | None = None
    L2: Number | None = None
    delay: Annotated[Count, Field(le=MAX_DELAY)] | None = None
    polytope: Polytope | None = None
    L: NumberMatrix | None = None
    taps: list[Taps] | None = None


class SimulationSection(Section):
    duration: Positive | None = None
    settle: NonNegative | None = None
    disturbance: Entry = 0.0
    resolution: NonNegative = 0.0


class Problem(PlantProblem):
    inner_loop: InnerLoop | None = None
    exosystem: ExosystemSection
    signals: LoadBounds | None = None
    design: DesignSettings = Field(default_factory=DesignSettings)
    gains: GainsSection | None = None
    runtime: RuntimeSection = Field(default_factory=RuntimeSection)
    simulation: SimulationSection = Field(default_factory=SimulationSection)

    def expressions(self) -> list[Json]:
        return [
            self.plant.expressions(),
            self.exosystem.matrices[0],
            self.exosystem.matrices[1],
            self.simulation.disturbance,
        ]

    def resolved(self) -> Self:
        problem = self.replaced(
            plant=self._resolved_plant(),
            exosystem=self.exosystem.resolved(self.parameters, self.sample_time),
            signals=self.signals and self.signals.resolved(),
        )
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
        if design.error_max and not self.signals:
            raise InputError("needs [signals], with bounds on the disturbance or the noise", key="design.error_max")
        if self.gains and self.gains.L:
            if not (self.gains.taps and self.gains.polytope) or self.gains.H or self.gains.L1 or self.inner_loop:
                raise InputError("is of the regulator form, and goes with K, taps and polytope alone", key="gains.L")
        elif self.gains:
            if (self.gains.L1 is None) != (self.gains.L2 is None):
                raise InputError("needs both L1 and L2, or neither for no ESO", key="gains")
            if self.gains.L1 is not None:
                require_length(self.gains.L1, n, "gains.L1", "one per state of the plant")
        names = [*self.parameters, "t", "k", "Ts", "y", "u", *(f"x{i + 1}" for i in range(n))]
        require_names(self.simulation.disturbance, names, "simulation.disturbance")
        require_one_k(self.simulation.disturbance, self.parameters, "simulation.disturbance")

    def _resolved_plant(self) -> Plant:
        # The paper gives its observer's gains in the canonical form (3), so num and den keep those states.
        plant = self.plant.resolved(self.parameters, companion=True)
        plant.require_only(
            ("D", "E", "F", "time", "delay", "dead_time", "unmodelled", "inputs", "outputs", "states"), "tv-impc"
        )
        states, inputs, outputs = plant.model.sizes
        if (inputs, outputs) != (1, 1) or plant.model.disturbances > 1:
            raise InputError("should have one input, one output and at most one disturbance for tv-impc", key="plant")
        if states > MAX_PLANT_ORDER:
            raise InputError(f"has order {states}; the limit is {MAX_PLANT_ORDER}", key="plant")
        if states + Sampler(plant.model, self.sample_time, plant.box(self.parameters)).waiting > MAX_DELAYED_ORDER:
            raise InputError(
                f"has more than {MAX_DELAYED_ORDER} states with its delays; choose a longer sample_time", key="plant"
            )
        return plant if plant.model.disturbances else self._loaded(plant)

    def _loaded(self, plant: Plant) -> Plant:
        """The default load adds to the input. `scheduled.disturbed` covers one path with no feedthrough."""
        if len(plant.model.paths) == 1:
            return plant if plant.model.matrices["D"].is_zero else plant.with_input_load()
        if self.simulation.disturbance or (self.signals and self.signals.size_and_rate[0]):
            raise InputError("has several dead times, so give the load's way as disturbance_tf", key="plant")
        return plant
