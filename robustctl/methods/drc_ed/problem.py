"""The problem file of DRC+ED. Units are SI."""

from typing import Annotated, Literal, Self

from pydantic import Field

from ...errors import InputError, suggestion
from ...files.names import require_names
from ...files.problem_file import DesignSection, ProblemBase
from ...files.values import (
    AsKeyword,
    Count,
    Entry,
    NonNegative,
    Number,
    Numbers,
    Positive,
    Positives,
    Section,
    require_length,
)
from ...plants.description import Plant
from ...plants.motions import Motion
from ...plants.parameters import Parameters, PositiveQuantity, between, box_of
from ...proof.box import Box
from ...runtime.document import Json

Percent = Annotated[NonNegative, Field(le=100)]
_LINEAR = ("mass", "force_constant")
_MOTOR_NAMES = (*_LINEAR, "friction", "cogging")


class Harmonic(Section):
    """amplitude·sin(order·2πx/pitch + phase)"""

    order: Annotated[Count, Field(ge=1, le=100)]
    amplitude: Number
    phase: Number = 0.0


Harmonics = Annotated[list[Harmonic], Field(max_length=24)]


class Motor(Section):
    mass: PositiveQuantity
    force_constant: PositiveQuantity
    pitch: Positive
    ripple: Harmonics = []
    disturbance: NonNegative = 0.0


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


class GainsSection(Section):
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


class DesignSettings(GainsSection, DesignSection):
    ed: bool = True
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
    current_loop: Plant
    drive: Drive
    motion: Motion
    design: DesignSettings = Field(default_factory=DesignSettings)
    gains: GainsSection | None = None
    simulation: SimulationSection = Field(default_factory=SimulationSection)

    @property
    def linear_box(self) -> Box:
        """The parameters of the linear loop. Friction and cogging reach it only as a bounded force."""
        loop, motor = (
            self.current_loop.box(self.parameters),
            box_of({name: getattr(self.motor, name) for name in _LINEAR}),
        )
        return Box({**loop.nominal_values, **motor.nominal_values}, {**loop.ranges, **motor.ranges})

    @property
    def box(self) -> Box:
        """With the factors on friction and cogging."""
        percents = {"friction": self.friction.percent, "cogging": self.cogging.percent}
        factors = box_of({name: between(1 - p / 100, 1.0, 1 + p / 100) for name, p in percents.items()})
        linear = self.linear_box
        return Box({**linear.nominal_values, **factors.nominal_values}, {**linear.ranges, **factors.ranges})

    def expressions(self) -> list[Json]:
        return [self.current_loop.expressions(), self.simulation.disturbance]

    def resolved(self) -> Self:
        for name in sorted(self.parameters.keys() & {*_MOTOR_NAMES, "x", "v"}):
            raise InputError("is a name that this method uses itself; rename it", key=f"parameters.{name}")
        problem = self.replaced(current_loop=self._resolved_current_loop(), friction=self._resolved_friction())
        problem._require_consistent()
        return problem

    def _require_consistent(self) -> None:
        if len(self.linear_box.ranges) > 8:
            raise InputError(
                "has too many uncertain entries; the limit is 8, with mass and force constant", key="parameters"
            )
        if sum(abs(term.amplitude) for term in self.motor.ripple) >= 1:
            raise InputError(
                "is a fraction of the force constant, and should add up to less than 1", key="motor.ripple"
            )
        if sum(kind is not None for kind in vars(self.motion).values()) != 1:
            raise InputError("needs exactly one of move, cam and csv", key="motion")
        if self.motion.csv and len(self.motion.csv.rows[0]) != 2:
            raise InputError(
                'needs one column of positions beside the time; name it, as in csv = { file = "…", columns = ["…"] }',
                key="motion.csv",
            )
        self.design.require_one_rate("design")
        if self.design.eta and not self.design.ed:
            raise InputError("has no effect with ed = false; remove one of them", key="design.eta")
        if self.gains:
            self.gains.require_one_rate("gains")
            given = {"k": self.gains.k or self.gains.epsilon, "psi0": self.gains.psi0, "psi1": self.gains.psi1}
            for name in (name for name, value in given.items() if not value):
                raise InputError("is missing; give k (or epsilon), psi0 and psi1, and eta for ED", key=f"gains.{name}")
        names = self.box.nominal_values
        for name in sorted(self.simulation.plant.keys() - names.keys()):
            raise InputError(f"is not a parameter; {suggestion(name, names)}", key=f"simulation.plant.{name}")
        require_names(self.simulation.disturbance, [*self.parameters, "t", "x", "v"], "simulation.disturbance")

    def _resolved_current_loop(self) -> Plant:
        loop = self.current_loop.resolved(self.parameters, "current_loop", companion=True)
        loop.require_only((), "drc-ed's current loop", "current_loop")
        if loop.model.sizes != (2, 1, 1):
            raise InputError("should be of second order, with one zero, one input and one output", key="current_loop")
        return loop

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
