"""Checks a DRC+ED gain file of format 1: a rigid stage and the paper's current loop, under the `Lumped` force."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ...errors import CheckError
from ...files.gain_file import GainFile
from ...files.problem_file import validate
from ...plants.sampling import with_input_delay, zero_order_hold
from ...proof.affine import Affine
from ...proof.allowance import Allowance
from ...proof.blocks import block, matrix
from ...proof.claims import Cells
from ...proof.family import Family
from ...proof.linear import System, closed_loop_matrix, matrices_of
from ...proof.matrix_functions import neumann
from ...proof.rounding import Array, upper_product
from ...runtime.arithmetic import Numeric
from ...runtime.laws import drc_ed as law
from .current_loop import coefficients, has_the_papers_form
from .lumped import ROUNDING, Lumped
from .model import read_law
from .problem import Problem

# The inputs and outputs of `_error_loop`. A tilde marks a signal less its steady value under the feedforward r.
FORCE_EARLY, FORCE_LATE, R_STEP, R, POSITION_NOISE, CURRENT_NOISE = range(6)
ERROR, SPEED, CURRENT_TILDE, Q_TILDE, APPLIED_TILDE, COMMAND = range(6)


def require_covered(problem: Problem, file: GainFile) -> None:
    new = problem.motor.modes or file.gains.keys() & {"notches", "low_pass_hz"}
    if new or not has_the_papers_form(problem):
        raise CheckError("the problem has keys that a format 1 certificate does not cover")


def state_matrix(problem: Problem, file: GainFile, values: Mapping[str, Numeric]) -> Numeric:
    return closed_loop_matrix(_SampledMotor(problem, values).system, _feedback_part(_controller(*read_law(file))))


def peaks(problem: Problem, file: GainFile, allowance: Allowance) -> Array:
    """Of the error, the command and the current."""
    (model, gains), box = read_law(file), problem.linear_box
    proof, control = validate(Cells, file.certificate["peak"], prefix="certificate.peak."), _controller(model, gains)
    family = Family(box, lambda values: _error_loop(_SampledMotor(problem, values), control, gains))
    lumped, batches = Lumped.of(problem, model), family.proved_gains(proof.cells, proof.grids, allowance)
    error, command, current = np.max([_peaks(problem, lumped, batch).max(axis=(0, 1)) for batch in batches], axis=0)
    # The amplifier alone gives a second bound on the current, which is the better one if it is fast.
    amplifier = Family(box, lambda values: _amplifier(problem, values)).gains(*box.bounds(proof.cells)).upper
    return np.array([error if error < lumped.reach else np.inf, command, min(current, amplifier.max() * command)])


def _peaks(problem: Problem, lumped: Lumped, gains: Array) -> Array:
    """From the gains [cell, vertex, output, input].

    The unknowns are the peaks over all time, between samples too, of (e, ė, x̃3, q̃, ũ, ë, force). The first five are
    their peaks at the samples plus what they can change within one, so Y ≤ known + W Y.
    """
    Ts, box, motor, drive = problem.sample_time, problem.linear_box, problem.motor, problem.drive
    loop, m_low, K_high = (
        coefficients(problem, box.enclose(box.low[None], box.high[None])),
        motor.mass.range[0],
        motor.force_constant.range[1],
    )
    b, b0, a1, a0, mismatch = (float(Affine.of(x).magnitude.max()) for x in (*loop, Affine.of(loop.b0) - loop.a0))
    e, de, x3, q, u, dde, force = range(7)
    coupling, viscous = np.zeros((7, 7)), (1 + problem.friction.percent / 100) * problem.friction.viscous
    coupling[e, dde], coupling[de, dde] = Ts**2 / 8, Ts / 2
    coupling[x3, [x3, q, u]] = Ts * a1, Ts, Ts * b
    coupling[q, [x3, u]] = Ts * a0, Ts * b0
    coupling[dde, [x3, force]] = K_high / m_low, 1 / m_low
    coupling[force, [e, de, x3]] = lumped.cogging_slope, viscous, K_high * motor.total_ripple
    coupling *= ROUNDING

    signals = [lumped.feedforward_step, lumped.feedforward, drive.encoder_resolution / 2, drive.current_noise]
    per_newton, rest = (
        gains[..., FORCE_EARLY] + gains[..., FORCE_LATE],
        upper_product(gains[..., R_STEP:], np.array(signals)),
    )
    W, known = np.tile(coupling, (len(gains), 1, 1, 1)), np.zeros((len(gains), 1, 7))
    W[..., :dde, force] += per_newton.max(axis=1, keepdims=True)[..., :dde]
    known[..., :dde] = rest.max(axis=1, keepdims=True)[..., :dde]
    known[..., [q, force]] += Ts * mismatch * ROUNDING * lumped.feedforward, lumped.force
    Y = np.nan_to_num(upper_product(neumann(W * ROUNDING), known[..., None])[..., 0], nan=np.inf, posinf=np.inf)
    at_samples = upper_product(per_newton, Y[..., force:], times=np.multiply) + rest
    error = at_samples[..., ERROR] + coupling[e, dde] * Y[..., dde]
    found = np.broadcast_arrays(error, at_samples[..., COMMAND], Y[..., x3] + lumped.feedforward)
    return np.nan_to_num(np.stack(found, axis=-1), nan=np.inf, posinf=np.inf) * ROUNDING


def _amplifier(problem: Problem, values: Mapping[str, Numeric]) -> System:
    b, b0, a1, a0 = coefficients(problem, values)
    return System(matrix([[-a1, 1], [-a0, 0]]), matrix([[b], [b0]]), np.eye(1, 2), np.zeros((1, 1)))


def _controller(model: law.Model, gains: law.Gains) -> System:
    """The runtime's feedback without its limit, from (error, current, r) to the command."""
    model, n = replace(model, limit=None), gains.states
    u, state = matrices_of(lambda s, w: law.feedback(model, gains, s, w[2], w[0], w[1])[:2], n, 3)
    return System(state[..., :n], state[..., n:], u[..., :n], u[..., n:], discrete=True)


class _SampledMotor:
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


def _feedback_part(system: System) -> System:
    return System(system.A, system.B[..., :2], system.C, system.D[..., :2], discrete=True)


def _error_loop(plant: _SampledMotor, control: System, gains: law.Gains) -> System:
    """The closed loop, with the inputs and outputs listed at the top of this module.

    All states are taken about their steady values under r, so r drives the loop mainly through its steps.
    """
    P, sensors = plant.system, _feedback_part(control)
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
