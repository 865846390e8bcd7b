"""The problem file of TV-IMPC."""

from collections.abc import Iterator
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from ...errors import InputError
from ...files.names import names_used, require_names
from ...files.problem_file import DesignSection, ProblemBase, amend
from ...files.values import (
    AsKeyword,
    Count,
    Entries,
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
from ...plants.doubts import sampled_by_mistake
from ...plants.parameters import Parameters, box_of, evaluate_matrix, exactly, require_finite
from ...proof.box import Box
from ...runtime.document import Json
from ...runtime.laws.exosystem import MAX_ORDER

MAX_PLANT_ORDER = 12
MAX_HORIZON = 5_000_000  # samples


class Plant(Section):
    """State space, with the disturbance entering through E; or num/den in falling powers of s or z."""

    time: Annotated[Literal["continuous", "discrete"], AsKeyword] = "continuous"
    A: Matrix | None = None
    B: Matrix | None = None
    C: Matrix | None = None
    E: Matrix | None = None
    num: Entries | None = None
    den: Entries | None = None
    delay: Annotated[Count, Field(le=8)] = 0

    def entries(self) -> dict[str, Json]:
        given = self.model_dump(exclude_none=True, exclude={"time", "delay"})
        return {name: [value] if name in ("num", "den") else value for name, value in given.items()}

    @property
    def order(self) -> int:
        return len(self.A or []) or len(self.den or []) - 1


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
    delay: Annotated[Count, Field(le=8)] | None = None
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
        return box_of(self.parameters, names_used(list(self.plant.entries().values())))

    def at(self, point: Json) -> "Problem":
        """This problem with its parameters known exactly."""
        return self.model_copy(update={"parameters": {name: exactly(x) for name, x in self.box.values(point).items()}})

    def expressions(self) -> list[Json]:
        return [*self.plant.entries().values(), self.exosystem.S, self.exosystem.Q, self.simulation.disturbance]

    def doubts(self) -> Iterator[str]:
        if "time" not in self.plant.model_fields_set:
            given = {
                name: evaluate_matrix(rows, self.box.nominal_values) for name, rows in self.plant.entries().items()
            }
            yield from sampled_by_mistake(given["A"] if "A" in given else np.diag(np.roots(given["den"][0])))

    def settle(self) -> None:
        self._settle_plant()
        self._settle_exosystem()
        design, n = self.design, self.plant.order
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

    def _settle_plant(self) -> None:
        plant = self.plant
        if plant.num is not None or plant.den is not None:
            if plant.entries().keys() != {"num", "den"}:
                raise InputError("needs both num and den, and then none of A, B, C and E", key="plant")
            for name in ("num", "den"):
                values = getattr(plant, name)
                amend(plant, **{name: values[next((i for i, x in enumerate(values) if x != 0), len(values)) :]})
            if not 0 < len(plant.num or []) < len(plant.den or []):
                raise InputError("should be non-zero and of lower degree than den", key="plant.num")
        else:
            for name in sorted({"A", "B", "C"} - plant.entries().keys()):
                raise InputError("is missing; give A, B and C, or num and den", key=f"plant.{name}")
            n = plant.order
            for name, shape in {"A": (n, n), "B": (n, 1), "E": (n, 1), "C": (1, n)}.items():
                if (given := getattr(plant, name)) is not None:
                    amend(plant, **{name: require_shape(given, *shape, f"plant.{name}", "one input and one output")})
        if plant.order > MAX_PLANT_ORDER:
            raise InputError(f"has order {plant.order}; the limit is {MAX_PLANT_ORDER}", key="plant")
        for name, entries in plant.entries().items():
            require_names(entries, self.parameters, f"plant.{name}")
            require_finite(entries, self.box, f"plant.{name}")

    def _settle_exosystem(self) -> None:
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


def from_matrices(matrices: dict[str, Json], discrete: bool) -> dict[str, Json]:
    return {"plant": {"time": "discrete" if discrete else "continuous", **matrices}}
