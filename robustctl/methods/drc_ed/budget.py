"""Bounds on everything that drives the linear loop, and the peaks that follow from them.

Three kinds of signal drive it. Dry friction, the disturbance and the sensors' errors may have any waveform within
their bounds. The feedforward, and the forces by which it misses, follow from the motion; see `waveforms`. Lastly the
loop's own signals come back as a force of at most

    cogging's slope·|e| + viscous friction·|ė| + ripple·|i|,

which closes a small-gain loop around the linear one. It also takes in what each signal does between two samples.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...plants.motions import profiles
from ...proof.matrix_functions import neumann
from ...proof.rounding import Array, upper_product
from ...runtime.laws import drc_ed as law
from .lumped import ROUNDING, Lumped, cogging_peaks
from .model import BENDING, COMMAND, CURRENT, DOUBTFUL, ERROR, FORCE, NEEDED, SPEED
from .problem import Problem
from .stage import Columns, mode_speeds
from .waveforms import Waveforms

# The unknown peaks are those of the rows of `error_loop`, with one amplitude for each mode's two states, and then:
_FED_BACK, _PUSH = -2, -1  # the force above, and all force on the stage over its mass
_FAST_MODE = 4.0  # radians a sample; beyond this, a mode strays from its chord by no less than twice its amplitude


class Source(NamedTuple):
    """A signal on some columns. Each row of `sizes` is one way to count it, with a size for each column."""

    cause: str
    columns: Array
    sizes: Array

    def effect(self, gains: Array) -> Array:
        """From [..., vertex, row, column] to [..., vertex, row]. A cell keeps one way for all its vertices."""
        ways = np.nan_to_num(upper_product(gains[..., self.columns], self.sizes.T), nan=np.inf, posinf=np.inf)
        best = ways.max(axis=-3, keepdims=True).argmin(axis=-1, keepdims=True)
        return np.take_along_axis(ways, best, axis=-1)[..., 0]


class AmplifierGains(NamedTuple):
    """The peaks of the current and of its slope, per ampere of command. Either may be infinite."""

    current: float
    slope: float


@dataclass(frozen=True)
class Budget:
    sources: list[Source]
    force: Array  # the columns through which the fed-back force acts
    coupling: Array  # the peaks obey Y ≤ their values at the samples + offset + coupling·Y
    offset: Array
    through_amplifier: float  # the current is also at most this times the command
    reach: float  # the largest error for which the cogging's slope holds

    @staticmethod
    def of(problem: Problem, constants: law.Model, columns: Columns, amplifier: AmplifierGains) -> "Budget":
        Ts, motor, friction, box = problem.sample_time, problem.motor, problem.friction, problem.linear_box
        motions = profiles(problem.motion, Ts)
        position, speed, acceleration, _ = np.max([motion.peaks() for motion in motions], axis=0)
        cogging, slope = np.multiply(cogging_peaks(constants.cogging, position), 1 + problem.cogging.percent / 100)
        dry, viscous = np.multiply(
            [max(friction.coulomb, friction.static or 0.0), friction.viscous], 1 + friction.percent / 100
        )
        m_low, K_high, modes = motor.mass.range[0], motor.force_constant.range[1], motor.modes or []

        size = COMMAND + 3 + len(modes)
        W, offset = np.zeros((size, size)), np.zeros(size)
        W[_FED_BACK, [ERROR, SPEED, CURRENT]] = slope, viscous, K_high * motor.total_ripple
        W[_PUSH, [CURRENT, _FED_BACK]] = K_high / m_low, 1 / m_low
        offset[_PUSH] = (dry + viscous * speed + cogging + motor.disturbance) / m_low
        # A signal strays from its chord by an eighth of its bend, and from the nearer sample by half of its slope.
        W[[ERROR, SPEED], _PUSH] = Ts**2 / 8, Ts / 2
        offset[[ERROR, SPEED]] = Ts**2 / 8 * acceleration, Ts / 2 * acceleration
        W[CURRENT, COMMAND] = amplifier.slope * Ts / 2
        speeds = zip(*(mode_speeds(problem, box.values(end)) for end in (box.low, box.high)))
        for row, (mode, (slowest, fastest)) in enumerate(zip(modes, speeds), start=COMMAND + 1):
            share = max(map(abs, mode.share.range))
            W[row, _PUSH], W[SPEED, row] = Ts * share / slowest, fastest
            if fastest * Ts > _FAST_MODE:
                W[ERROR, row] = 2.0
            else:
                W[ERROR, row] = (fastest * Ts) ** 2 / 8 * np.hypot(1, 2 * mode.damping.range[1])
                W[ERROR, _PUSH] += Ts**2 / 8 * share
        sources = [
            source for source in _sources(problem, constants, columns, dry, slope, viscous) if source.sizes.any()
        ]
        reach = motor.pitch if len(problem.cogging.polynomial) > 2 else np.inf
        return Budget(sources, columns.flowing[0], W * ROUNDING, offset * ROUNDING, amplifier.current, reach)

    @np.errstate(all="ignore")
    def peaks(self, gains: Array) -> Array:
        """From the gains of `error_loop` [..., vertex, row, column] to the peaks of (error, command, current)."""
        amplitudes = gains[..., COMMAND + 1 :: 2, :] + gains[..., COMMAND + 2 :: 2, :]
        gains = np.concatenate([gains[..., : COMMAND + 1, :], amplitudes], axis=-2)
        per_newton = gains[..., self.force].sum(axis=-1)
        rest = sum((source.effect(gains) for source in self.sources), 0 * per_newton)

        # All vertices of a cell share one solution. There is one for each of the two bounds on the current.
        shape = (2, *per_newton.shape[:-2], 1)
        W, known = np.tile(self.coupling, (*shape, 1, 1)), np.tile(self.offset, (*shape, 1))
        W[..., :_FED_BACK, _FED_BACK] += per_newton.max(axis=-2, keepdims=True)
        known[..., :_FED_BACK] += rest.max(axis=-2, keepdims=True)
        W[1, ..., CURRENT, :], known[1, ..., CURRENT] = 0.0, 0.0
        W[1, ..., CURRENT, COMMAND] = self.through_amplifier
        Y = upper_product(neumann(W * ROUNDING), known[..., None])[..., 0]
        Y = np.nan_to_num(Y, nan=np.inf, posinf=np.inf).min(axis=0)

        at_samples = upper_product(per_newton, Y[..., _FED_BACK, None], times=np.multiply) + rest
        error = at_samples[..., ERROR] + self.offset[ERROR] + upper_product(Y, self.coupling[ERROR])
        peaks = np.stack(np.broadcast_arrays(error, at_samples[..., COMMAND], Y[..., CURRENT]), axis=-1)
        return np.nan_to_num(peaks, nan=np.inf, posinf=np.inf) * ROUNDING


def _sources(
    problem: Problem, constants: law.Model, columns: Columns, dry: float, slope: float, viscous: float
) -> Iterator[Source]:
    """`dry`, the cogging's `slope` and `viscous` are at their largest."""
    Ts, motor, drive, held = problem.sample_time, problem.motor, problem.drive, columns.held
    motions = profiles(problem.motion, Ts)
    _, speed, acceleration, jerk = np.max([motion.peaks() for motion in motions], axis=0)
    waves, m_high, K = Waveforms.of(constants, motions), motor.mass.range[1], constants.force_constant

    def any_waveform(cause: str, where: Array | int, size: float) -> Source:
        return Source(cause, np.ravel(where), np.full((1, np.size(where)), size * ROUNDING))

    def off(ends: list[float], assumed: float) -> float:
        return max(abs(end - assumed) for end in ends) * ROUNDING

    yield any_waveform("friction", columns.flowing[0], dry)
    yield any_waveform("disturbance", columns.flowing[0], motor.disturbance)
    yield any_waveform("sensors", columns.position_noise, drive.encoder_resolution / 2)
    yield any_waveform("sensors", columns.current_noise, drive.current_noise)
    # Real friction may do anything within its bound, so its estimate may be of no use.
    yield Source("friction_feedforward", held[DOUBTFUL], waves.dry_friction / K)
    if constants.friction and constants.friction.elements:
        # Maxwell elements remember the past, so only their largest force is known, and their steps along the motion.
        lumped, most = Lumped.of(problem, constants), max(constants.friction.coulomb, constants.friction.static)
        yield any_waveform("friction_feedforward", held[FORCE, 0], most * motor.force_constant.range[1] / K)
        yield Source("feedforward", held[NEEDED], np.array([[0.0, lumped.feedforward_step, lumped.feedforward]]))
    else:
        yield Source("feedforward", held[NEEDED], waves.needed / K)
    yield Source("force_constant", held[FORCE], waves.needed * off(motor.force_constant.range, K) / K)
    yield Source("mass", held[FORCE], waves.acceleration * off(motor.mass.range, constants.mass))
    yield Source("cogging", held[FORCE], waves.cogging * problem.cogging.percent / 100)
    yield Source(
        "friction", held[FORCE], waves.speed * off([viscous], problem.friction.viscous * bool(constants.friction))
    )
    # The forces above are held over each sample, and the true ones move on.
    yield any_waveform("sampling", columns.flowing[0], (m_high * jerk + slope * speed + viscous * acceleration) * Ts)
    jumps = np.max([motion.jumps for motion in motions], axis=0)
    yield any_waveform("steps", columns.pulses[0], m_high * jumps.sum())
    yield any_waveform("steps", columns.first_step, constants.mass * jumps[0] / K)
    if motor.modes:
        yield Source("modes", held[BENDING], waves.acceleration)
        yield any_waveform("sampling", columns.flowing[1], jerk * Ts)
        yield any_waveform("steps", columns.pulses[1], jumps.sum())
