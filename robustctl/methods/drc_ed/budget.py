"""Bounds on everything that disturbs the linear loop, and the peaks that follow from them.

With Kf(x) = K (1 + ripple) and the feedforward r held over each sample, the force that is left over is

    (Kf − K̂) r + Δcogging + Δfriction + Δ(mass·acceleration) + disturbance + K·ripple·x̃3.

It is at most `force + Lc |e| + Lv |ė| + K·ripple·|x̃3|`, which closes a small-gain loop around the linear one.

A motion from a table may step in acceleration as it starts and as it stops. Each step makes r jump, and leaves the
inertial force unbalanced until the next sample. These happen once, so each counts by the peak of its own response.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...plants.motions import Profile, profiles
from ...proof.affine import Affine
from ...proof.matrix_functions import neumann
from ...proof.rounding import Array, upper_product
from ...runtime.controller import compile_step
from ...runtime.law import Law, Port, Step
from ...runtime.laws import drc_ed as law
from ...runtime.laws.forces import Cogging, harmonics, polynomial
from . import model
from .current_loop import coefficients
from .problem import Problem

_MARGIN = 1.02  # on r and its steps, so that the same motion sampled at other instants stays within them
_ROUNDING = 1 + 1e-9  # covers the few sums and products of non-negative numbers below


def feedforward_samples(constants: law.Model, profile: Profile) -> Array:
    """The runtime's r in the standstill before a motion, at each of its samples, and in the standstill after."""
    reference = profile.at(np.arange(int(profile.duration / constants.Ts) + 3) * constants.Ts)
    reference = np.vstack([reference[0] * [1, 0, 0], reference])
    states = constants.friction.states if constants.friction else 0
    if not states:
        return law.feedforward(constants, [], list(reference.T))[0] + np.zeros(len(reference))

    def step(state: list[float], r: list[float]) -> Step:
        current, after = law.feedforward(constants, state, r)
        return Step([current], after)

    alone = Law(step, (0.0,) * states, (Port("r", 3, "the reference"),), 1)
    run = compile_step(alone, alone.memory())
    return np.array([run(r=row)[0] for row in reference.tolist()])


def _cogging_peaks(cogging: Cogging, reach: float) -> tuple[float, float]:
    """The largest force within `reach` of zero, and the largest slope within one pitch more."""

    def over(low: float, high: float) -> Affine:
        edges = np.linspace(low, high, 2001)
        return Affine.between(edges[:-1], edges[1:], 0)

    def peak(values: Affine | float) -> float:
        return float(Affine.of(values).magnitude.max())

    pitch, period = cogging.pitch, over(0.0, 1.001 * cogging.pitch)
    waves = [[n, a * n * 2 * np.pi / pitch, phase + np.pi / 2] for n, a, phase in cogging.harmonics]
    slopes = [i * c for i, c in enumerate(cogging.polynomial)][1:]
    return (
        peak(harmonics(cogging.harmonics, pitch, period)) + peak(polynomial(cogging.polynomial, over(-reach, reach))),
        peak(harmonics(waves, pitch, period)) + peak(polynomial(slopes, over(-reach - pitch, reach + pitch))),
    )


@dataclass(frozen=True)
class SingleStep:
    """What a step in acceleration at one end of a motion does."""

    current: float  # the step in r, A
    force: float  # N, unbalanced for one sample at most
    first: bool  # it may come with the law's first sample

    def peaks(self, gains: Array) -> Array:
        """From the gains of `with_single_steps` [..., output, input] to the peaks of `error_loop`'s outputs."""
        step = np.maximum(gains[..., model.SEEN_STEP], gains[..., model.FIRST_STEP] if self.first else 0.0)
        pulse = gains[..., model.PULSE_EARLY] + gains[..., model.PULSE_LATE]
        peaks = upper_product(np.stack([step, pulse], axis=-1), np.array([self.current, self.force]))
        command = peaks[..., model.COMMAND + 1 :].max(axis=-1, keepdims=True)
        return np.concatenate([peaks[..., : model.COMMAND], command], axis=-1)


class LoopInputs(NamedTuple):
    """Bounds on the inputs of `error_loop` other than the force, in their order there."""

    feedforward_step: float = 0.0  # A, from one sample to the next
    feedforward: float = 0.0  # A
    position_noise: float = 0.0
    current_noise: float = 0.0


@dataclass(frozen=True)
class Budget:
    forces: dict[str, float]  # by cause, N
    signals: LoopInputs
    coupling: Array  # 7 × 7, and `offset` below: see `peaks`
    offset: Array
    reach: float  # the largest error for which Lc holds
    least_mass: float
    steps: tuple[SingleStep, ...] = ()

    @property
    def force(self) -> float:
        return sum(self.forces.values()) * _ROUNDING

    @staticmethod
    def of(problem: Problem, constants: law.Model, *, single_steps: bool) -> "Budget":
        """Without `single_steps`, the steps at the motion's ends count as if they could recur at every sample."""
        Ts, motor, friction, drive = problem.sample_time, problem.motor, problem.friction, problem.drive
        motions = profiles(problem.motion, problem.sample_time)
        position, speed, acceleration, jerk = np.max([motion.peaks() for motion in motions], axis=0)
        first_jump, jump = np.max([motion.jumps for motion in motions], axis=0)
        currents = [feedforward_samples(constants, motion) for motion in motions]
        r = max(abs(series).max() for series in currents) * _MARGIN
        changes = [abs(np.diff(series)) * _MARGIN for series in currents]
        (m_low, m_high), (K_low, K_high) = motor.mass.range, motor.force_constant.range
        steps: tuple[SingleStep, ...] = ()
        if single_steps:
            (change,) = changes
            # The stop falls between the last sample of the motion and the first one after it.
            stop = int((np.arange(len(change)) * Ts <= motions[0].duration).sum())
            # If the motion starts between two samples, its first step takes in a part of the second one.
            steps = (
                SingleStep(change[0] + change[1], m_high * first_jump, first=True),
                SingleStep(change[stop], m_high * jump, first=False),
            )
            changes, jump = [np.delete(change, [0, stop])], 0.0
        r_step = max(change.max() for change in changes)

        ripple = sum(abs(term.amplitude) for term in motor.ripple)
        cogging, slope = _cogging_peaks(constants.cogging, position)
        Lc, most = slope * (1 + problem.cogging.percent / 100), 1 + friction.percent / 100
        # Near a reversal the estimate of dry friction may have the wrong sign, so the two add up.
        compensated = constants.friction is not None
        dry = max(friction.coulomb, friction.static or 0.0) * (most + compensated)
        viscous = friction.viscous * ((most - compensated) * speed + most * acceleration * Ts)
        K_error = max(K_high * (1 + ripple) - constants.force_constant, constants.force_constant - K_low * (1 - ripple))
        forces = {
            "friction": dry + viscous,
            "cogging": cogging * problem.cogging.percent / 100 + Lc * speed * Ts,
            "mass": max(m_high - constants.mass, constants.mass - m_low) * acceleration + m_high * (jerk * Ts + jump),
            "force_constant": K_error * r,
            "disturbance": motor.disturbance,
        }

        box = problem.linear_box
        loop = coefficients(problem, box.enclose(box.low[None], box.high[None]))
        b, b0, a1, a0, mismatch = (float(Affine.of(x).magnitude.max()) for x in (*loop, Affine.of(loop.b0) - loop.a0))
        e, de, x3, q, u, dde, force = range(7)
        coupling, offset = np.zeros((7, 7)), np.zeros(7)
        coupling[e, dde], coupling[de, dde] = Ts**2 / 8, Ts / 2
        coupling[x3, [x3, q, u]] = Ts * a1, Ts, Ts * b
        coupling[q, [x3, u]], offset[q] = (Ts * a0, Ts * b0), Ts * mismatch
        coupling[dde, [x3, force]] = K_high / m_low, 1 / m_low
        coupling[force, [e, de, x3]] = Lc, most * friction.viscous, K_high * ripple
        signals = LoopInputs(r_step, r, drive.encoder_resolution / 2, drive.current_noise)
        reach = motor.pitch if len(problem.cogging.polynomial) > 2 else np.inf
        return Budget(
            {name: float(value) for name, value in forces.items()},
            signals,
            coupling * _ROUNDING,
            offset * _ROUNDING,
            reach,
            m_low,
            steps,
        )

    def peaks(self, gains: Array, *, together: bool = False) -> Array:
        """From the gains of `error_loop` [..., output, input] to peaks of (error, command, current).

        The unknowns are the peaks over all time, between samples too, of (e, ė, x̃3, q̃, ũ, ë, force). The first
        five are their peaks at the samples plus what they can change within one, so Y ≤ known + W Y. If
        `together`, the axis before the outputs lists the vertices of one cell, which then share one bound.
        """
        lasting = gains[..., : model.COMMAND + 1, : model.PULSE_EARLY]
        per_newton = lasting[..., model.FORCE_EARLY] + lasting[..., model.FORCE_LATE]
        rest = upper_product(lasting[..., model.R_STEP :], np.array(self.signals)) + sum(
            step.peaks(gains) for step in self.steps
        )
        by_force, by_rest = (part.max(axis=-2, keepdims=True) if together else part for part in (per_newton, rest))
        W = self.coupling + np.zeros((*by_force.shape[:-1], 1, 1))
        W[..., :5, 6] += by_force[..., :5]
        known = self.offset * self.signals.feedforward + np.zeros((*by_force.shape[:-1], 1))
        known[..., :5] += by_rest[..., :5]
        known[..., 5] += sum(step.force for step in self.steps) / self.least_mass
        known[..., 6] += self.force
        Y = np.nan_to_num(upper_product(neumann(W * _ROUNDING), known[..., None])[..., 0], nan=np.inf, posinf=np.inf)
        at_samples = upper_product(per_newton, Y[..., 6:], times=np.multiply) + rest
        error = at_samples[..., model.ERROR] + self.coupling[0, 5] * Y[..., 5]
        peaks = np.broadcast_arrays(error, at_samples[..., model.COMMAND], Y[..., 2] + self.signals.feedforward)
        return np.nan_to_num(np.stack(peaks, axis=-1), nan=np.inf, posinf=np.inf) * _ROUNDING
