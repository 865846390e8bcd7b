"""The problem file of the stepper method. Units are SI, with angles in radians."""

from typing import Annotated, Self

from pydantic import Field

from ...errors import InputError
from ...files.names import require_names
from ...files.problem_file import DesignSection, ProblemBase
from ...files.values import Count, Entry, NonNegative, Positive, Section
from ...plants.parameters import NonNegativeQuantity, PositiveQuantity, Quantity, box_of, exactly
from ...proof.box import Box


class Motor(Section):
    """The torque constant and cogging are given as such, or through the paper's inductances."""

    teeth: Annotated[Count, Field(ge=1, le=1000)]
    resistance: PositiveQuantity
    inductance: PositiveQuantity
    inertia: PositiveQuantity
    torque_constant: PositiveQuantity | None = None
    cogging: NonNegativeQuantity | None = None
    mutual_inductance: PositiveQuantity | None = None
    cogging_inductance: NonNegativeQuantity | None = None
    field_current: Positive = 1.0
    damping: NonNegativeQuantity = exactly(0.0)
    load: Quantity = exactly(0.0)
    load_shape: Entry = 1.0


class Drive(Section):
    voltage: Positive | None = None
    encoder_bits: Annotated[Count, Field(ge=4, le=40)] | None = None


class Trajectory(Section):
    reference: Entry
    duration: Positive


class DesignSettings(DesignSection):
    bandwidth_hz: Positive | None = None
    damping: Annotated[Positive, Field(le=10)] = 0.75
    c3: Positive | None = None
    variant: bool = False
    tune: bool = False
    evaluations: Annotated[Count, Field(ge=1, le=100_000)] = 300
    tune_duration: Positive | None = None
    damping_min: Annotated[NonNegative, Field(lt=1)] = 0.2
    error_max: Positive | None = None


class GainsSection(Section):
    a1: Positive
    sigma: Positive
    c1: Positive
    c2: Positive
    c3: Positive
    c4: Positive | None = None
    L: Positive
    gamma2: NonNegative = 0.0
    sigma2: NonNegative = 0.0
    gamma_zeta: NonNegative = 0.0
    sigma_zeta: NonNegative = 0.0


class RuntimeSection(Section):
    error_clip: Positive | None = None
    fault_error: Positive | None = None


class SimulationSection(Section):
    initial_error: Annotated[float, Field(gt=-1e3, lt=1e3)] = 0.0
    settle: NonNegative = 0.0


class Problem(ProblemBase):
    motor: Motor
    drive: Drive = Field(default_factory=Drive)
    trajectory: Trajectory
    design: DesignSettings = Field(default_factory=DesignSettings)
    gains: GainsSection | None = None
    runtime: RuntimeSection = Field(default_factory=RuntimeSection)
    simulation: SimulationSection = Field(default_factory=SimulationSection)

    @property
    def box(self) -> Box:
        return box_of({name: value for name, value in vars(self.motor).items() if hasattr(value, "nominal")})

    def resolved(self) -> Self:
        motor = self.motor
        if (motor.torque_constant is None) == (motor.mutual_inductance is None):
            raise InputError("give it or mutual_inductance, but not both", key="motor.torque_constant")
        if motor.cogging and motor.cogging_inductance:
            raise InputError("give it or cogging_inductance, but not both", key="motor.cogging")
        require_names(motor.load_shape, ["x", "t"], "motor.load_shape")
        require_names(self.trajectory.reference, ["t"], "trajectory.reference")
        if self.gains and self.gains.c4 is None:
            return self.replaced(gains=self.gains.replaced(c4=self.gains.c3))
        return self
