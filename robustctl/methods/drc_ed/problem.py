"""The problem file of DRC+ED. Units are SI."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated, Literal, Self

from pydantic import Field

from ...errors import InputError, located, suggestion
from ...files.filters import Notches, require_below_nyquist
from ...files.labels import Label, labelled
from ...files.names import names_used, require_names
from ...files.problem_file import DesignSection, ProblemBase
from ...files.values import (
    AsKeyword,
    Count,
    Entry,
    NonNegative,
    Number,
    Numbers,
    OneOrMore,
    Positive,
    Positives,
    Section,
    require_length,
)
from ...plants.description import Plant
from ...plants.motions import Motion
from ...plants.parameters import MAX_UNCERTAIN, Parameters, PositiveQuantity, Quantity, Tolerance, between, box_of
from ...plants.transfer import require_weight
from ...proof.box import Box
from ...runtime.document import Json
from ...runtime.expression import parse
from ...runtime.laws.filters import MAX_NOTCHES

Percent = Annotated[NonNegative, Field(le=100)]
MAX_LOOP_ORDER = 12


class Harmonic(Section):
    """amplitude·sin(order·2πx/pitch + phase)"""

    order: Annotated[Count, Field(ge=1, le=100)]
    amplitude: Number
    phase: Number = 0.0


Harmonics = Annotated[list[Harmonic], Field(max_length=24)]


class Mode(Section):
    """A resonance, which adds share/(mass·(s² + 2·damping·ω s + ω²)) to the response from force to position."""

    frequency: PositiveQuantity | None = None  # rad/s
    frequency_hz: PositiveQuantity | None = None
    damping: PositiveQuantity
    share: Quantity


class Motor(Section):
    mass: PositiveQuantity
    force_constant: PositiveQuantity
    pitch: Positive
    ripple: Harmonics = []
    disturbance: NonNegative = 0.0
    modes: Annotated[list[Mode], OneOrMore, Field(max_length=MAX_NOTCHES)] | None = None
    unmodelled: Entry | None = None

    @property
    def total_ripple(self) -> float:
        return sum(abs(term.amplitude) for term in self.ripple)

    @property
    def quantities(self) -> dict[str, Tolerance]:
        """Those of the linear loop, by their names in the box."""
        modes = enumerate(self.modes or [], start=1)
        own = {f"mode{j}_{name}": quantity for j, mode in modes for name, quantity in vars(mode).items() if quantity}
        return {"mass": self.mass, "force_constant": self.force_constant, **own}


class CurrentLoop(Plant):
    """From the command to the current. `bandwidth_hz` stands for a first-order lag."""

    bandwidth_hz: PositiveQuantity | None = None

    def checked(self, parameters: Mapping[str, Tolerance]) -> Self:
        if not self.bandwidth_hz:
            loop = self.resolved(parameters, "current_loop", companion=len(self.den or []) == 3)
        elif self.given() or self.vertices or self.tf or self.num or self.den or self.time == "discrete":
            raise InputError("cannot be given beside a model of the loop; keep one", key="current_loop.bandwidth_hz")
        else:
            own, speed = {"bandwidth_hz": self.bandwidth_hz}, "2*pi*bandwidth_hz"
            lag = self.replaced(A=[[f"-{speed}"]], B=[[speed]], C=[[1.0]]).resolved(
                {**parameters, **own}, "current_loop"
            )
            loop = lag.replaced(A=None, B=None, C=None)
            loop._model = replace(lag.model, hull=own)
        loop.require_only(("D", "time", "delay", "dead_time", "unmodelled"), "drc-ed's current loop", "current_loop")
        if loop.model.sizes[1:] != (1, 1) or loop.model.sizes.states > MAX_LOOP_ORDER:
            raise InputError(
                f"should have one input, one output and at most {MAX_LOOP_ORDER} states", key="current_loop"
            )
        return loop


class Cogging(Section):
    harmonics: Harmonics = []
    polynomial: Annotated[Numbers, Field(max_length=8)] = []
    percent: Percent = 0.0


class Maxwell(Section):
    stiffness: Positives
    shares: Positives
    attraction: Positive


class Friction(Section):
    coulomb: NonNegative = 0.0
    static: NonNegative | None = None
    stribeck_speed: Positive = 0.002
    shape: Annotated[Positive, Field(le=4)] = 2.0
    sharpness: Positive = 2000.0
    viscous: NonNegative = 0.0
    percent: Percent = 0.0
    feedforward: Annotated[Literal["stribeck", "maxwell-slip", "none"], AsKeyword] = "stribeck"
    maxwell: Maxwell | None = None


class Drive(Section):
    current_limit: Positive
    current_noise: NonNegative = 0.0
    encoder_resolution: NonNegative = 0.0
    delay: Annotated[Count, Field(le=4)] = 1


class Rates(Section):
    k: Positive | None = None
    epsilon: Positive | None = None
    k_s: Positive | None = None
    psi0: Positive | None = None
    psi1: Positive | None = None
    eta: Positive | None = None

    def require_one_rate(self, table: str) -> None:
        if self.k and self.epsilon:
            raise InputError("sets k too; give one of epsilon and k", key=f"{table}.epsilon")
        if self.k_s and not self.epsilon:
            raise InputError("needs epsilon, with which it sets k", key=f"{table}.k_s")


class GainsSection(Rates):
    notches: Notches | None = None
    low_pass_hz: Positive | None = None


class DesignSettings(Rates, DesignSection):
    ed: bool = True
    filter: Annotated[Literal["none", "notch", "low-pass"], AsKeyword] | None = None
    sensitivity_max: Annotated[Positive, Field(gt=1)] = 2.0
    noise_max: Positive = 0.1
    error_max: Positive | None = None
    speed_filter: Positive | None = None
    demand_filter: Positive | None = None
    gap: Annotated[Positive, Field(ge=0.005, le=10)] = 0.05


class SimulationSection(Section):
    plant: dict[str, Number] = {}
    friction: Annotated[Literal["stribeck", "maxwell-slip"], AsKeyword] = "stribeck"
    disturbance: Entry = 0.0
    settle: NonNegative | None = None


class Problem(ProblemBase):
    parameters: Parameters = {}
    motor: Motor
    cogging: Cogging = Field(default_factory=Cogging)
    friction: Friction = Field(default_factory=Friction)
    current_loop: CurrentLoop
    drive: Drive
    motion: Motion
    design: DesignSettings = Field(default_factory=DesignSettings)
    gains: GainsSection | None = None
    simulation: SimulationSection = Field(default_factory=SimulationSection)

    @property
    def port_labels(self) -> dict[str, list[Label]]:
        return labelled(
            r="position (m), speed (m/s), acceleration (m/s2)",
            y="position (m)",
            i="current (A)",
            u="current command (A)",
        )

    @property
    def linear_box(self) -> Box:
        """The parameters of the linear loop. Friction and cogging reach it only as a bounded force."""
        loop = self.current_loop.box(self.parameters)
        weighted = box_of(self.parameters, names_used(self.motor.unmodelled))
        motor = box_of(self.motor.quantities)
        return Box({**loop.nominal_values, **motor.nominal_values}, {**loop.ranges, **weighted.ranges, **motor.ranges})

    @property
    def box(self) -> Box:
        """With the factors on friction and cogging."""
        percents = {"friction": self.friction.percent, "cogging": self.cogging.percent}
        factors = box_of({name: between(1 - p / 100, 1.0, 1 + p / 100) for name, p in percents.items()})
        linear = self.linear_box
        return Box({**linear.nominal_values, **factors.nominal_values}, {**linear.ranges, **factors.ranges})

    def expressions(self) -> list[Json]:
        return [self.current_loop.expressions(), self.motor.unmodelled, self.simulation.disturbance]

    def resolved(self) -> Self:
        taken = {*self.motor.quantities, "friction", "cogging", "x", "v"}
        for name in sorted(
            self.parameters.keys() & (taken | {"bandwidth_hz"} if self.current_loop.bandwidth_hz else taken)
        ):
            raise InputError("is a name that this method uses itself; rename it", key=f"parameters.{name}")
        problem = self.replaced(
            current_loop=self.current_loop.checked(self.parameters), friction=self._resolved_friction()
        )
        problem._require_consistent()
        return problem

    def _require_consistent(self) -> None:
        if len(self.linear_box.ranges) > MAX_UNCERTAIN:
            raise InputError(
                f"has too many uncertain entries; the limit is {MAX_UNCERTAIN}, with those of the motor and its modes",
                key="parameters",
            )
        self._require_stage()
        if self.motor.total_ripple >= 1:
            raise InputError(
                "is a fraction of the force constant, and should add up to less than 1", key="motor.ripple"
            )
        self.motion.require_one_kind()
        self.design.require_one_rate("design")
        if self.design.eta and not self.design.ed:
            raise InputError("has no effect with ed = false; remove one of them", key="design.eta")
        if self.gains:
            self.gains.require_one_rate("gains")
            require_below_nyquist(self.gains.notches, self.gains.low_pass_hz, self.sample_time, "gains")
            given = {"k": self.gains.k or self.gains.epsilon, "psi0": self.gains.psi0, "psi1": self.gains.psi1}
            for name in (name for name, value in given.items() if not value):
                raise InputError("is missing; give k (or epsilon), psi0 and psi1, and eta for ED", key=f"gains.{name}")
        names = self.box.nominal_values
        for name in sorted(self.simulation.plant.keys() - names.keys()):
            raise InputError(f"is not a parameter; {suggestion(name, names)}", key=f"simulation.plant.{name}")
        require_names(self.simulation.disturbance, [*self.parameters, "t", "x", "v"], "simulation.disturbance")

    def _require_stage(self) -> None:
        motor = self.motor
        for place, mode in enumerate(motor.modes or []):
            if (mode.frequency is None) == (mode.frequency_hz is None):
                raise InputError("needs either frequency, in rad/s, or frequency_hz", key=f"motor.modes[{place}]")
        if self.design.filter == "notch" and not motor.modes:
            raise InputError("needs motor.modes, which say where a notch belongs", key="design.filter")
        require_names(motor.unmodelled, [*self.parameters, "s"], "motor.unmodelled")
        if motor.unmodelled is not None:
            with located(key="motor.unmodelled"):
                require_weight(parse(motor.unmodelled).tree, self.parameters)
            if self.current_loop.unmodelled is not None:
                raise InputError(
                    "cannot be given beside current_loop.unmodelled, as each is proved alone; keep the larger one",
                    key="motor.unmodelled",
                )

    def _resolved_friction(self) -> Friction:
        friction = self.friction
        if friction.static is None:
            friction = friction.replaced(static=friction.coulomb)
        if maxwell := friction.maxwell:
            require_length(maxwell.shares, len(maxwell.stiffness), "friction.maxwell.shares", "one per stiffness")
            if abs(sum(maxwell.shares) - 1) > 1e-6:
                raise InputError("should add up to 1", key="friction.maxwell.shares")
            if not (friction.coulomb and friction.static):
                raise InputError("needs friction.coulomb and friction.static above zero", key="friction.maxwell")
        elif "maxwell-slip" in (friction.feedforward, self.simulation.friction):
            raise InputError(
                "is missing; Maxwell-slip friction needs stiffness, shares and attraction", key="friction.maxwell"
            )
        return friction
