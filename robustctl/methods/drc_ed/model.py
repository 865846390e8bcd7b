"""The linear sampled loop of DRC+ED. Everything that is not linear enters it as a bounded force."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ...plants.sampling import with_input_delay, zero_order_hold
from ...proof.affine import Affine
from ...proof.blocks import block, matrix
from ...proof.linear import System, closed_loop_matrix, matrices_of
from ...runtime.arithmetic import Numeric
from ...runtime.document import Json
from ...runtime.laws import drc_ed as law
from .current_loop import Electrical, coefficients
from .problem import Harmonic, Problem

# The inputs and outputs of `error_loop`. A tilde marks a signal less its steady value under the feedforward r.
FORCE_EARLY, FORCE_LATE, R_STEP, R, POSITION_NOISE, CURRENT_NOISE = range(6)
# `with_single_steps` adds inputs for what happens only once: a force that lasts one sample, a step in r that the
# running law sees, and one that comes with the law's first sample.
PULSE_EARLY, PULSE_LATE, SEEN_STEP, FIRST_STEP = range(6, 10)
ERROR, SPEED, CURRENT_TILDE, Q_TILDE, APPLIED_TILDE, COMMAND = range(6)
_FIRST_SAMPLES = 2  # the differentiators make the command peak at once, so these samples are taken one by one


def friction_constants(problem: Problem, kind: str) -> dict[str, Json]:
    friction = problem.friction
    maxwell = friction.maxwell if kind == "maxwell-slip" else None
    return friction.model_dump(exclude={"percent", "feedforward", "maxwell"}) | {
        "elements": [[k, share / sum(maxwell.shares)] for k, share in zip(maxwell.stiffness, maxwell.shares)]
        if maxwell
        else [],
        "attraction": maxwell.attraction if maxwell else 0.0,
    }


def harmonic_rows(terms: list[Harmonic]) -> list[list[float]]:
    return [[float(term.order), term.amplitude, term.phase] for term in terms]


def constants(problem: Problem, stored: Mapping[str, Json] | None = None) -> dict[str, Json]:
    """What the law needs besides the gains."""
    electrical, motor, design, Ts = Electrical.of(problem), problem.motor, problem.design, problem.sample_time
    result = {
        "mass": motor.mass.nominal,
        "force_constant": motor.force_constant.nominal,
        "b": electrical.loop.b,
        "z0": electrical.z0,
        "a34": float(electrical.A[0, 1]),
        "inverse_gain": electrical.loop.a0 / electrical.loop.b0,
        "BP": (electrical.B @ electrical.P).tolist(),
        "filters": [design.speed_filter or 2 * Ts, design.demand_filter or 4 * Ts],
        "current_limit": problem.drive.current_limit,
        "cogging": {
            "pitch": motor.pitch,
            "harmonics": harmonic_rows(problem.cogging.harmonics),
            "polynomial": problem.cogging.polynomial,
        },
    }
    if problem.friction.feedforward != "none":
        result["friction"] = friction_constants(problem, problem.friction.feedforward)
    return result


def controller(model: law.Model, gains: law.Gains, *, exact: bool) -> System:
    """The runtime's feedback without its limit, from (error, current, r) to the command."""
    model, n = replace(model, limit=None), gains.states
    u, state = matrices_of(lambda s, w: law.feedback(model, gains, s, w[2], w[0], w[1])[:2], n, 3, exact=exact)
    return System(state[..., :n], state[..., n:], u[..., :n], u[..., n:], discrete=True)


class SampledMotor:
    """The plant about the feedforward r, sampled, with states (e, ė, x̃3, q̃) and then the delayed commands.

    ë = (K/m) x̃3 + force/m, where x̃3 = current − r;   x̃3' = −a1 x̃3 + q̃ + b ũ;   q̃' = b0 ũ − a0 x̃3 + (b0 − a0) r.
    """

    def __init__(self, problem: Problem, values: Mapping[str, Numeric]) -> None:
        Ts, delay = problem.sample_time, problem.drive.delay
        b, b0, a1, a0 = coefficients(problem, values)
        mass = Affine.of(values["mass"])
        A = matrix([[0, 1, 0, 0], [0, 0, values["force_constant"] / mass, 0], [0, 0, -a1, 1], [0, 0, -a0, 0]])
        transition, inputs = zero_order_hold(A, matrix([[0, 0], [0, 0], [b, 0], [b0, b0 - a0]]), Ts)
        (transition, command), pad = with_input_delay(transition, inputs[..., :1], delay), np.eye(4 + delay, 4)
        self.system = System(transition, command, np.eye(4 + delay)[[0, 2]], np.zeros((2, 1)), discrete=True)
        self.feedforward: Numeric = pad @ inputs[..., 1:]
        self.steady = matrix([[0], [0], [1], [a1 - b], *[[1]] * delay])
        # A force at any instant of a sample acts as a convex mix of kicks at the sample's two ends, and the two
        # weights average one half. So two inputs, each within the force's bound, cover every waveform exactly.
        kick = Ts / 2 / mass
        self.force: Numeric = pad @ matrix([[kick * Ts, 0], [kick, kick], [0, 0], [0, 0]])

    def rounded(self) -> "SampledMotor":
        """With plain arrays in place of enclosures, for the search."""
        self.system = self.system.centers()
        self.feedforward, self.steady, self.force = (
            Affine.of(M).center for M in (self.feedforward, self.steady, self.force)
        )
        return self


def feedback_part(system: System) -> System:
    return System(system.A, system.B[..., :2], system.C, system.D[..., :2], discrete=True)


def error_loop(plant: SampledMotor, control: System, gains: law.Gains) -> System:
    """The closed loop, with the inputs and outputs listed at the top of this module.

    All states are taken about their steady values under r, so r drives the loop mainly through its steps.
    """
    P, sensors = plant.system, feedback_part(control)
    n, rest = P.A.shape[-1], np.array(law.at_rest(gains, 0.0, 1.0, 1.0))[:, None]
    both = np.array([[0.0], [1.0], [1.0]])  # r reaches the law directly, and through the measured current
    command_r = control.C @ rest + control.D @ both
    B = block(
        [
            [plant.force, -plant.steady, plant.feedforward + P.B @ (command_r - 1.0), P.B @ sensors.D],
            [np.zeros((len(rest), 2)), -rest, control.A @ rest - rest + control.B @ both, sensors.B],
        ]
    )
    command = [block([[sensors.D @ P.C, sensors.C]]), block([[np.zeros((1, 3)), command_r, sensors.D]])]
    states = np.eye(n + len(rest))
    applied = [states[n - 1 : n], np.zeros((1, 6))] if n > 4 else [command[0], command[1] - np.eye(1, 6, R)]
    C, D = (
        block([[first], [second], [third]])
        for first, second, third in zip((states[:4], np.zeros((4, 6))), applied, command)
    )
    return System(closed_loop_matrix(P, sensors), B, C, D, discrete=True)


def with_single_steps(loop: System, gains: law.Gains) -> System:
    """`error_loop` with four more inputs, whose peak-to-peak gains bound the peaks after a single unit impulse.

    A response that starts and ends at zero peaks at no more than half of the sum of the sizes of its changes.
    Those changes are the impulse response of (A, (A − I) B, C, C B). That is loose for the command, so further
    outputs give it at each of the first samples after the impulse, and then its peak over the later ones.
    """
    size = loop.A.shape[-1]
    # At its first sample the law takes r as it finds it, so the memory of α is not left behind by the step.
    memory = np.eye(size, gains.states, gains.states - size) @ np.array(law.at_rest(gains, 0.0, 1.0, 0.0))[:, None]
    impulses = block([[loop.B[..., : R_STEP + 1], loop.B[..., R_STEP : R_STEP + 1] + memory]])
    command = [loop.C[..., COMMAND:, :]]
    for _ in range(_FIRST_SAMPLES):
        command.append(command[-1] @ loop.A)
    *first, later = command
    unused = np.zeros((1, PULSE_EARLY))
    B = block([[loop.B, (loop.A - np.eye(size)) @ impulses * 0.5]])
    C = block([[loop.C], [np.zeros((len(first), size))], [later]])
    D = block(
        [
            [loop.D, loop.C @ impulses * 0.5],
            *([unused, row @ impulses] for row in first),
            [unused, later @ impulses * 0.5],
        ]
    )
    return replace(loop, B=B, C=C, D=D)
