"""The problem file of PIν."""

from collections.abc import Iterator
from typing import Annotated, ClassVar, Literal, NamedTuple

from pydantic import BeforeValidator, Field, ValidationInfo

from ...errors import InputError, suggestion
from ...files.names import names_used, require_names
from ...files.problem_file import DesignSection, ProblemBase, amend
from ...files.samples import SignalSamples
from ...files.values import (
    MAX_STATES,
    AsKeyword,
    Count,
    Entries,
    Interval,
    Limits,
    Matrix,
    NonNegative,
    NumberMatrix,
    Numbers,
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
from ...plants.doubts import sampled_by_mistake
from ...plants.parameters import Parameters, box_of, evaluate_matrix, require_finite
from ...proof.box import Box
from ...runtime.document import Json

PATTERNS = ("butterworth", "bessel")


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


class Dimensions(NamedTuple):
    states: int
    inputs: int
    outputs: int


class Plant(Section):
    """ẋ = A x + B u + E d + N g and y = C x + F d, where g is any bounded nonlinearity."""

    hints: ClassVar = {
        "D": "the input may not feed through, so leave it out; a disturbance's feedthrough is F",
        **dict.fromkeys(("num", "den"), "this method needs A, B and C, from MATLAB's ssdata or robustctl.from_control"),
    }

    A: Matrix
    B: Matrix
    C: Matrix
    E: Matrix | None = None
    F: Matrix | None = None
    N: Matrix | None = None

    def entries(self) -> dict[str, Json]:
        return self.model_dump(exclude_none=True)


class Rates(Section):
    reference: Sizes
    disturbance: Sizes = []


class Signals(Rates):
    nonlinearity: Sizes = []
    higher: Annotated[list[Rates], Field(max_length=4)] = []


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
    order: Annotated[Count, Field(ge=1, le=6)] = 1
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
    Kp: NumberMatrix
    Ki: Annotated[list[NumberMatrix], BeforeValidator(_one_per_integrator, json_schema_input_type=Json)]
    Ks: NumberMatrix
    L: NumberMatrix | None = None


class RuntimeSection(Section):
    input_limits: Limits | None = None
    bumpless: bool = True
    reference_filter: Positive | None = None


class SimulationSection(Section):
    duration: Positive | None = None
    settle: NonNegative = 0.0
    reference: Entries | None = None
    disturbance: Entries | None = None
    nonlinearity: Entries | None = None
    csv: SignalSamples | None = None
    x0: Numbers | None = None
    output_noise: Sizes | None = None
    state_noise: Sizes | None = None


class Problem(ProblemBase):
    parameters: Parameters = {}
    plant: Plant
    signals: Signals
    design: Annotated[DesignSettings, BeforeValidator(_sorted_out)] = Field(default_factory=DesignSettings)
    observer: Annotated[Observer, BeforeValidator(_sorted_out)] | None = None
    gains: GainsSection | None = None
    runtime: RuntimeSection = Field(default_factory=RuntimeSection)
    simulation: SimulationSection = Field(default_factory=SimulationSection)

    @property
    def box(self) -> Box:
        return box_of(self.parameters, names_used(list(self.plant.entries().values())))

    @property
    def sizes(self) -> Dimensions:
        return Dimensions(len(self.plant.A), len(self.plant.B[0]), len(self.plant.C))

    def expressions(self) -> list[Json]:
        simulation = self.simulation
        return [*self.plant.entries().values(), simulation.reference, simulation.disturbance, simulation.nonlinearity]

    def doubts(self) -> Iterator[str]:
        yield from sampled_by_mistake(evaluate_matrix(self.plant.A, self.box.nominal_values))

    def settle(self) -> None:
        self._settle_plant()
        self._settle_design()
        self._settle_signals()
        if self.gains:
            self._settle_gains(self.gains)

    def _settle_plant(self) -> None:
        plant, n = self.plant, len(self.plant.A)
        require_shape(plant.A, n, n, "plant.A", "it is square")
        for name in ("B", "E", "N"):
            if (given := getattr(plant, name)) is not None:
                amend(plant, **{name: require_shape(given, n, None, f"plant.{name}", "one row per state")})
        amend(plant, C=require_shape(plant.C, None, n, "plant.C", "one column per state"))
        if plant.F is not None:
            width = len(plant.E[0]) if plant.E else None
            amend(plant, F=require_shape(plant.F, len(plant.C), width, "plant.F", "outputs by disturbances"))
        widths = [len(matrix[0]) for matrix in plant.entries().values()]
        if max(n + self.design.order * len(plant.C), *widths) > MAX_STATES:
            raise InputError(
                f"is too large: the limit is {MAX_STATES} states with the integrators, and as many inputs", key="plant"
            )
        for name, entries in plant.entries().items():
            require_names(entries, self.parameters, f"plant.{name}")
            require_finite(entries, self.box, f"plant.{name}")

    def _settle_design(self) -> None:
        design, (n, inputs, outputs) = self.design, self.sizes
        design.require(n + design.order * outputs, "design.poles", "states + order × outputs")
        if design.scale and design.scale_range:
            raise InputError("is given as a list and as a range; keep one", key="design.scale")
        if design.scale_range and design.scale_range[0] <= 0:
            raise InputError("should be positive", key="design.scale")
        if design.kp_max is not None:
            limit = (
                [[design.kp_max[0][0]] * outputs] * inputs
                if len(design.kp_max) * len(design.kp_max[0]) == 1
                else design.kp_max
            )
            amend(
                design, kp_max=require_shape(limit, inputs, outputs, "design.kp_max", "one number, or the shape of Kp")
            )
            if min(map(min, limit)) < 0:
                raise InputError("should not be negative", key="design.kp_max")
        require_length(design.weights, 2, "design.weights", "on the error and on the time constant")
        _per_channel(design, "design", error_max=outputs, effort_max=inputs)
        _per_channel(self.runtime, "runtime", input_limits=inputs)
        if design.effort_max and self.plant.N and design.order > 1:
            raise InputError("cannot be bounded with a nonlinearity above order 1; remove it", key="design.effort_max")
        if self.observer:
            self.observer.require(n, "observer.poles", "one per state")

    def _settle_signals(self) -> None:
        plant, simulation, (n, inputs, outputs) = self.plant, self.simulation, self.sizes
        disturbances = len((plant.E or plant.F or [[]])[0])
        nonlinearities = len(plant.N[0]) if plant.N else 0
        for i, rates in enumerate([self.signals, *self.signals.higher]):
            key = f"signals.higher[{i - 1}]" if i else "signals"
            if not disturbances and not any(rates.disturbance):
                amend(rates, disturbance=[])
            require_length(rates.reference, outputs, f"{key}.reference", "one per row of C")
            require_length(rates.disturbance, disturbances, f"{key}.disturbance", "one per column of E and F")
        require_length(self.signals.nonlinearity, nonlinearities, "signals.nonlinearity", "one per column of N")
        _per_channel(
            simulation, "simulation", reference=outputs, disturbance=disturbances, nonlinearity=nonlinearities,
            output_noise=outputs, state_noise=n,
        )  # fmt: skip
        if simulation.x0 is not None:
            require_length(simulation.x0, n, "simulation.x0", "one per state")
        names = [*self.parameters, "t"]
        require_names(simulation.reference, names, "simulation.reference")
        require_names(simulation.disturbance, names, "simulation.disturbance")
        names += [f"{letter}{i + 1}" for letter, count in (("x", n), ("u", inputs)) for i in range(count)]
        require_names(simulation.nonlinearity, names, "simulation.nonlinearity")
        if simulation.csv:
            width = len(simulation.csv.rows[0]) - 1
            if width not in (outputs, outputs + disturbances):
                raise InputError(
                    f"has {width} columns after the time, but needs {outputs} for the references, "
                    f"then optionally {disturbances} for the disturbances; name them, as in "
                    'csv = { file = "…", columns = ["…"] }',
                    key="simulation.csv",
                )
            if simulation.reference or (simulation.disturbance and width > outputs):
                raise InputError("gives a signal that is also given as an expression; keep one", key="simulation.csv")

    def _settle_gains(self, gains: GainsSection) -> None:
        n, inputs, outputs = self.sizes
        Ki = gains.Ki
        if inputs == 1 and len(Ki) == 1 and len(Ki[0]) == self.design.order:
            Ki = [[row] for row in Ki[0]]
        require_length(Ki, self.design.order, "gains.Ki", "one matrix per integrator, as design.order says")
        amend(
            gains,
            Kp=require_shape(gains.Kp, inputs, outputs, "gains.Kp", "inputs by outputs"),
            Ki=[require_shape(K, inputs, outputs, f"gains.Ki[{i}]", "inputs by outputs") for i, K in enumerate(Ki)],
            Ks=require_shape(gains.Ks, inputs, n, "gains.Ks", "inputs by states"),
        )
        if gains.L is not None:
            amend(gains, L=require_shape(gains.L, n, outputs, "gains.L", "states by outputs"))


def _per_channel(section: Section, table: str, **counts: int) -> None:
    """Repeat a single value for every channel, and check the length of a list."""
    for name, count in counts.items():
        if (values := getattr(section, name)) is not None:
            values = values * count if len(values) == 1 and count else values
            amend(section, **{name: require_length(values, count, f"{table}.{name}", "one per channel")})


def from_matrices(matrices: dict[str, Json], discrete: bool) -> dict[str, Json]:
    if discrete:
        raise InputError("should be in continuous time for pi-nu", key="system")
    return {"plant": matrices}
