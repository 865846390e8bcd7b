"""The problem file of PIν."""

from collections.abc import Iterator
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, ValidationInfo

from ...errors import InputError, suggestion
from ...files.problem_file import DesignSection
from ...files.values import (
    MAX_STATES,
    AsKeyword,
    Count,
    Interval,
    NonNegative,
    NumberMatrix,
    Poles,
    Positive,
    Positives,
    Section,
    Sizes,
    as_keyword,
    as_nested_lists,
    require_length,
    require_shape,
)
from ...plants.description import Plant
from ...plants.experiment import SimulationSection
from ...plants.model import Dimensions
from ...plants.problem import PlantProblem, RuntimeSection
from ...plants.sampled import Sampler
from ...plants.signals import NO_STATES, Signals
from ...proof.box import Box
from ...runtime.document import Json

PATTERNS = ("butterworth", "bessel")
PLAIN_FEEDBACK = "set design.order = 0 for feedback with no integrator; a list in [signals] then bounds the size"


def _sorted_out(table: Json) -> Json:
    """Move `poles = "bessel"` and `scale = { range = … }` to keys of their own, each with one type."""
    if not isinstance(table, dict):
        return table
    table = dict(table)
    if isinstance(name := as_keyword(table.get("poles")), str) and name.isalpha():
        if name not in PATTERNS:
            raise InputError(f"unknown pattern '{name[:40]}'; {suggestion(name[:40], PATTERNS)}", key="poles")
        table["pattern"] = table.pop("poles")
    if isinstance(scale := table.get("scale"), dict) and scale.keys() == {"range"}:
        table["scale_range"] = table.pop("scale")["range"]
    return table


class PoleChoice(Section):
    poles: Poles | None = None
    pattern: Annotated[Literal["butterworth", "bessel"], AsKeyword] | None = None

    @property
    def placed(self) -> bool:
        return self.poles is not None or self.pattern is not None

    def require(self, count: int, key: str, why: str) -> None:
        if self.poles is not None:
            require_length(self.poles, count, key, why)
            if self.pattern:
                raise InputError("is given together with a pattern; keep one", key=key)
            if max(complex(pole).real for pole in self.poles) >= 0:
                raise InputError("should all have negative real parts", key=key)


class Observer(PoleChoice):
    scale: Positive | None = None


class DesignSettings(PoleChoice, DesignSection):
    order: Annotated[Count, Field(ge=0, le=6)] = 1
    scale: Positives | None = None
    scale_range: Interval | None = None
    kp_max: NumberMatrix | None = None
    gain_max: Positive | None = None
    kp: Annotated[Literal["optimal", "cancel"], AsKeyword] = "optimal"
    bound: Annotated[Literal["peak", "majorant"], AsKeyword] = "peak"
    objective: Annotated[Literal["error", "time-constant", "weighted"], AsKeyword] = "error"
    error_target: NonNegative = 0.0
    time_constant_target: NonNegative = 0.0
    weights: Sizes = [1.0, 1.0]
    error_max: Positives | None = None
    time_constant_max: Positive | None = None
    effort_max: Positives | None = None
    sensitivity_max: Annotated[Positive, Field(gt=1)] | None = None
    range_margin: bool = False
    cells: Annotated[Count, Field(ge=1, le=4096)] | None = None
    proof_cells: Annotated[Count, Field(ge=1, le=200_000)] = 3000
    gap: Annotated[Positive, Field(ge=0.001, le=10)] = 0.01


def _one_per_integrator(value: Json, info: ValidationInfo) -> Json:
    """A single matrix stands for a list of one."""
    value = as_nested_lists(value, info)
    if not isinstance(value, list):
        return [value]
    return [value] if value and isinstance(value[0], list) and not any(isinstance(x, list) for x in value[0]) else value


class GainsSection(Section):
    Kp: NumberMatrix | None = None
    Ki: Annotated[list[NumberMatrix], BeforeValidator(_one_per_integrator, json_schema_input_type=Json)] = []
    Ks: NumberMatrix | None = None
    L: NumberMatrix | None = None
    Ku: NumberMatrix | None = None


class RuntimeSettings(RuntimeSection):
    bumpless: bool = True
    reference_filter: Positive | None = None


class Problem(PlantProblem):
    signals: Signals
    design: Annotated[DesignSettings, BeforeValidator(_sorted_out)] = Field(default_factory=DesignSettings)
    observer: Annotated[Observer, BeforeValidator(_sorted_out)] | None = None
    gains: GainsSection | None = None
    runtime: RuntimeSettings = Field(default_factory=RuntimeSettings)
    simulation: SimulationSection = Field(default_factory=SimulationSection)

    @property
    def sizes(self) -> Dimensions:
        return self.plant.model.sizes

    @property
    def nominal_plant(self) -> Sampler:
        """The model that an observer runs."""
        return Sampler(self.plant.model, self.sample_time, Box(self.box.nominal_values, {}))

    def expressions(self) -> list[Json]:
        return [self.plant.expressions(), self.simulation.expressions()]

    def doubts(self) -> Iterator[str]:
        yield from super().doubts()
        yield from self.signals.doubts()
        if self.observer and any(self.signals.state_noise or []):
            yield "signals.state_noise has no effect, as the observer takes the place of those sensors."

    def resolved(self) -> Self:
        problem = self.replaced(plant=self._resolved_plant())
        return problem.replaced(
            design=problem._resolved_design(),
            signals=problem.signals.resolved(problem.plant.model),
            runtime=problem.runtime.per_channel("runtime", input_limits=problem.sizes.inputs),
            simulation=problem.simulation.resolved(problem.plant.model, problem.parameters),
            gains=problem.gains and problem._resolved_gains(problem.gains),
        )

    def _resolved_plant(self) -> Plant:
        plant = self.plant.resolved(self.parameters, loaded=self.signals.loaded)
        model = plant.model
        Sampler(model, self.sample_time, plant.box(self.parameters))  # it refuses delays that it cannot sample
        states, inputs, outputs = model.sizes
        if max(states + self.design.order * outputs, inputs, model.disturbances, model.nonlinearities) > MAX_STATES:
            raise InputError(
                f"is too large: the limit is {MAX_STATES} states with the integrators, and as many inputs", key="plant"
            )
        return plant

    def _resolved_design(self) -> DesignSettings:
        design, (n, inputs, outputs) = self.design, self.sizes
        design.require(n + design.order * outputs, "design.poles", "states + order × outputs")
        if design.scale and design.scale_range:
            raise InputError("is given as a list and as a range; keep one", key="design.scale")
        if design.scale_range and design.scale_range[0] <= 0:
            raise InputError("should be positive", key="design.scale")
        if (limit := design.kp_max) is not None:
            limit = [limit[0] * outputs] * inputs if len(limit) * len(limit[0]) == 1 else limit
            design = design.replaced(
                kp_max=require_shape(limit, inputs, outputs, "design.kp_max", "one number, or the shape of Kp")
            )
            if min(map(min, limit)) < 0:
                raise InputError("should not be negative", key="design.kp_max")
        require_length(design.weights, 2, "design.weights", "on the error and on the time constant")
        if design.effort_max and not design.order:
            raise InputError(
                "is the input itself at order 0; give runtime.input_limits instead", key="design.effort_max"
            )
        if self.observer:
            self.observer.require(n, "observer.poles", "one per state")
        return design.per_channel("design", error_max=outputs, effort_max=inputs)

    def _resolved_gains(self, gains: GainsSection) -> GainsSection:
        n, inputs, outputs = self.sizes
        order, Ki = self.design.order, gains.Ki
        if not order and any(np.any(K) for K in Ki):
            raise InputError("needs an integrator, and design.order is 0; leave one of them out", key="gains.Ki")
        if inputs == 1 and len(Ki) == 1 and len(Ki[0]) == order:
            Ki = [[row] for row in Ki[0]]
        if order and not Ki:
            raise InputError(f"is missing; give it, or {PLAIN_FEEDBACK}", key="gains.Ki")
        Ki = require_length(
            Ki[: len(Ki) * bool(order)], order, "gains.Ki", "one matrix per integrator, as design.order says"
        )
        if any(map(any, gains.Ks or [])) and not (self.plant.model.physical or gains.L):
            raise InputError(f"{NO_STATES}; leave it out, or give the plant as matrices", key="gains.Ks")
        waiting = self.nominal_plant.waiting
        if gains.Ku and not (waiting and (gains.L or self.observer)):
            raise InputError("needs an observer and a plant with a delay; leave it out", key="gains.Ku")

        def or_zeros(name: str, width: int, why: str) -> list[list[float]]:
            if (given := getattr(gains, name)) in (None, [[0]]):
                return [[0.0] * width] * inputs
            return require_shape(given, inputs, width, f"gains.{name}", why)

        return gains.replaced(
            Kp=or_zeros("Kp", outputs, "inputs by outputs"),
            Ki=[require_shape(K, inputs, outputs, f"gains.Ki[{i}]", "inputs by outputs") for i, K in enumerate(Ki)],
            Ks=or_zeros("Ks", n, "inputs by states"),
            L=gains.L and require_shape(gains.L, n, outputs, "gains.L", "states by outputs"),
            Ku=gains.Ku and or_zeros("Ku", waiting, "inputs by the samples of all their delays"),
        )
