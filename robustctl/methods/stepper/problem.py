"""The problem file of the stepper method. Units are SI, with angles in radians."""

from typing import Annotated, Self

from pydantic import Field

from ...errors import InputError
from ...files.labels import Label, labelled
from ...files.names import require_names
from ...files.problem_file import DesignSection, ProblemBase
from ...files.values import Count, Entry, NonNegative, Positive, Section
from ...plants.motions import Rotation
from ...plants.parameters import NonNegativeQuantity, PositiveQuantity, Quantity, box_of, exactly
from ...proof.box import Box


class Motor(Section):
    """The torque constant and cogging are given as such, in a datasheet's terms, or as the paper's inductances."""

    teeth: Annotated[Count, Field(ge=1, le=1000)] = 0  # follows from the step angle if it is left out
    step_angle: Annotated[Positive, Field(ge=0.09, le=90)] | None = None  # degrees
    holding_torque: PositiveQuantity | None = None
    rated_current: Positive | None = None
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
    delay: Annotated[Count, Field(le=4)] | None = None
    current_limit: Positive | None = None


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
    encoder_offset: Annotated[float, Field(ge=-1, le=1)] | None = None  # counts
    truncate: bool | None = None


class Problem(ProblemBase):
    motor: Motor
    drive: Drive = Field(default_factory=Drive)
    trajectory: Trajectory | None = None
    motion: Rotation | None = None
    design: DesignSettings = Field(default_factory=DesignSettings)
    gains: GainsSection | None = None
    runtime: RuntimeSection = Field(default_factory=RuntimeSection)
    simulation: SimulationSection = Field(default_factory=SimulationSection)

    @property
    def port_labels(self) -> dict[str, list[Label]]:
        return labelled(
            r="angle (rad), speed (rad/s), acceleration (rad/s2), jerk (rad/s3)",
            y="angle (rad)",
            u="phase A (V), phase B (V)",
        )

    @property
    def box(self) -> Box:
        return box_of({name: value for name, value in vars(self.motor).items() if hasattr(value, "nominal")})

    @property
    def current_limit(self) -> tuple[str, float | None]:
        """The limit on the peak of a phase's current, and its key."""
        if self.drive.current_limit:
            return "drive.current_limit", self.drive.current_limit
        return "motor.rated_current", self.motor.rated_current

    def resolved(self) -> Self:
        motor = self.motor
        if sum(key is not None for key in (motor.torque_constant, motor.holding_torque, motor.mutual_inductance)) != 1:
            raise InputError(
                "give exactly one of it, holding_torque and mutual_inductance", key="motor.torque_constant"
            )
        if motor.holding_torque and not motor.rated_current:
            raise InputError("is missing; holding_torque is stated at that current", key="motor.rated_current")
        if motor.cogging and motor.cogging_inductance:
            raise InputError("give it or cogging_inductance, but not both", key="motor.cogging")
        require_names(motor.load_shape, ["x", "t"], "motor.load_shape")
        if (self.trajectory is None) == (self.motion is None):
            raise InputError("give either it or [motion]", key="trajectory")
        if self.trajectory:
            require_names(self.trajectory.reference, ["t"], "trajectory.reference")
        if self.motion:
            self.motion.require_one_kind()
        gains = self.gains and self.gains.replaced(c4=self.gains.c4 or self.gains.c3)
        return self.replaced(motor=motor.replaced(teeth=self._teeth()), gains=gains)

    def _teeth(self) -> int:
        """Two phases make four steps for each tooth."""
        teeth, angle = self.motor.teeth, self.motor.step_angle
        if not angle:
            if not teeth:
                raise InputError("is missing; give it, or step_angle in degrees", key="motor.teeth")
            return teeth
        if abs(90 / angle - (whole := teeth or round(90 / angle))) > 0.01:
            raise InputError(
                f"should be 90° over the number of teeth, such as {90 / whole:.4g}", key="motor.step_angle"
            )
        return whole
