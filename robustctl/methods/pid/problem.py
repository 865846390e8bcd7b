"""The problem file of the PID method."""

from collections.abc import Iterator
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field

from ...errors import InputError
from ...files.filters import Notches, require_below_nyquist
from ...files.problem_file import DesignSection
from ...files.values import (
    AsKeyword,
    Entry,
    NonNegative,
    Number,
    NumberMatrix,
    Positive,
    Positives,
    Section,
    Sizes,
    number,
    require_shape,
)
from ...plants.experiment import SimulationSection
from ...plants.late import LatePlant
from ...plants.problem import PlantProblem, RuntimeSection
from ...plants.signals import Signals
from ...proof.rounding import Array
from ...runtime.document import Json
from ...runtime.laws.pid import MAX_LOOPS
from .series import series_constants

FILTER_RATIO = 10  # Td over the derivative filter's time constant, unless that is given: the usual choice in drives
AboveOne = Annotated[Positive, Field(gt=1)]


def _part(value: Json) -> float:
    if isinstance(value, str) and value.strip().endswith("%"):
        return number(value.strip()[:-1]) / 100
    if (part := number(value)) >= 1:
        raise InputError(f'is a part of the step, such as 0.05; for percent, write "{part:g} %"')
    return part


class Filters(Section):
    """The parts of the law that `design` does not tune."""

    derivative_filter: NonNegative | None = None
    notches: Notches | None = None
    low_pass_hz: Positive | None = None
    filter: Entry | None = None
    b: Number | None = None
    c: Number | None = None

    def given(self) -> dict[str, Json]:
        return self.model_dump(mode="json", include=set(Filters.model_fields), exclude_none=True)

    def require_usable(self, sample_time: float, table: str) -> None:
        require_below_nyquist(self.notches, self.low_pass_hz, sample_time, table)
        if self.filter is not None:
            series_constants(self.filter, sample_time, f"{table}.filter")


class DesignSettings(Filters, DesignSection):
    structure: Annotated[Literal["p", "i", "pi", "pd", "pid"], AsKeyword] | None = None
    diagonal: bool = False
    sensitivity_max: AboveOne | None = None
    complementary_max: AboveOne | None = None
    noise_gain_max: Positive | None = None
    overshoot_max: Annotated[float, Field(ge=0), BeforeValidator(_part, json_schema_input_type=float | str)] | None = (
        None
    )
    error_max: Positives | None = None
    range_margin: bool = False
    gap: Annotated[Positive, Field(ge=0.001, le=10)] = 0.01


class GainsSection(Filters):
    Kp: NumberMatrix | None = None
    Ki: NumberMatrix | None = None
    Kd: NumberMatrix | None = None
    Ti: Positives | None = None
    Td: Sizes | None = None


class Problem(PlantProblem):
    signals: Signals | None = None
    design: DesignSettings = Field(default_factory=DesignSettings)
    gains: GainsSection | None = None
    runtime: RuntimeSection = Field(default_factory=RuntimeSection)
    simulation: SimulationSection = Field(default_factory=SimulationSection)

    @property
    def loops(self) -> int:
        return self.plant.model.sizes.outputs

    @property
    def late_plant(self) -> LatePlant:
        return LatePlant(self.plant.model, self.sample_time, self.box)

    def expressions(self) -> list[Json]:
        return [self.plant.expressions(), self.simulation.expressions()]

    def doubts(self) -> Iterator[str]:
        yield from super().doubts()
        yield from self.signals.doubts() if self.signals else ()

    def resolved(self) -> Self:
        plant = self.plant.resolved(self.parameters)
        # A transfer function gets a load at its input if anything would use one.
        simple = not self.signals and len(set(plant.model.paths)) == len(plant.model.paths)
        if not plant.model.physical and (
            simple or self.simulation.disturbance or (self.signals and self.signals.loaded)
        ):
            plant = self.plant.resolved(self.parameters, loaded=True)
        model, (_, inputs, outputs) = plant.model, plant.model.sizes
        if inputs != outputs or inputs > MAX_LOOPS:
            raise InputError(
                f"has {inputs} inputs and {outputs} outputs; pid needs as many of each, and at most {MAX_LOOPS}. Pair "
                "them, or use pi-nu",
                key="plant",
            )
        if model.nonlinearities and not self.signals:
            raise InputError("is a nonlinearity, which needs a bound in signals.nonlinearity", key="plant.N")
        for table, key in ((self.signals, "signals"), (self.simulation, "simulation")):
            if table and table.state_noise is not None:
                raise InputError("has no effect, as pid reads the outputs only; leave it out", key=f"{key}.state_noise")
        if self.signals and self.signals.higher:
            raise InputError("belongs to pi-nu; use the table form of the signals", key="signals.higher")
        if self.design.error_max and not self.signals:
            raise InputError("needs [signals], with bounds on the reference or the load", key="design.error_max")
        self.design.require_usable(self.sample_time, "design")
        problem = self.replaced(
            plant=plant,
            signals=self.signals and self.signals.resolved(model),
            design=self.design.per_channel("design", error_max=outputs),
            runtime=self.runtime.per_channel("runtime", input_limits=inputs),
            simulation=self.simulation.resolved(model, self.parameters),
            gains=self.gains and self._in_parallel_form(self.gains, outputs),
        )
        _ = problem.late_plant  # it refuses a plant that no law can close a loop around
        return problem

    def _in_parallel_form(self, gains: GainsSection, loops: int) -> GainsSection:
        """With everything that the law needs. Filters that `[gains]` leaves out are those of `[design]`."""
        gains.require_usable(self.sample_time, "gains")
        gains = gains.per_channel("gains", Ti=loops, Td=loops)

        def matrix(name: str) -> Array:
            if (given := getattr(gains, name)) is None:
                return np.zeros((loops, loops))
            if np.shape(given) in ((1, 1), (1, loops)):
                return np.diag(given[0] * (loops // len(given[0])))
            return np.array(require_shape(given, loops, loops, f"gains.{name}", "inputs by outputs, or one per loop"))

        Kp, Ki, Kd = map(matrix, ("Kp", "Ki", "Kd"))
        for time, gain in (("Ti", "Ki"), ("Td", "Kd")):
            if getattr(gains, time) and (getattr(gains, gain) or not Kp.any()):
                raise InputError(f"goes with Kp, in place of {gain}", key=f"gains.{time}")
        Ki, Kd = Kp / gains.Ti if gains.Ti else Ki, Kp * gains.Td if gains.Td else Kd
        if not (Kp.any() or Ki.any() or Kd.any()):
            raise InputError("has no gain; give Kp with Ki and Kd, or with Ti and Td", key="gains")
        if Ki.any() and np.linalg.matrix_rank(Ki / np.maximum(abs(Ki).max(axis=1, keepdims=True), 1e-300)) < loops:
            raise InputError("is singular; give every loop an integral, or none", key="gains.Ki")
        rest = {"derivative_filter": float(default_filter(Kp, Kd)), "b": 1.0, "c": 0.0}
        rest |= {
            name: value
            for table in (self.design, gains)
            for name in Filters.model_fields
            if (value := getattr(table, name)) is not None
        }
        return gains.replaced(Kp=Kp.tolist(), Ki=Ki.tolist(), Kd=Kd.tolist(), Ti=None, Td=None, **rest)


def default_filter(Kp: Array, Kd: Array) -> Array:
    """For gains [..., input, output]."""
    proportional, derivative = (np.linalg.norm(K, axis=(-2, -1)) for K in (Kp, Kd))
    return derivative / FILTER_RATIO / np.where(proportional > 0, proportional, np.inf)
