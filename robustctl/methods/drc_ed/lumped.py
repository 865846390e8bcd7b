"""All that feedforward can miss as one force of any waveform, which is the paper's δM.

It is (Kf − K̂) r + Δcogging + Δfriction + Δ(mass·acceleration) + disturbance, for the feedforward r. It turns the
paper's ε into k, and format 1 files rest on it. `budget` has a finer account.
"""

from typing import NamedTuple

import numpy as np

from ...plants.motions import Profile, profiles
from ...proof.affine import Affine
from ...proof.rounding import Array
from ...runtime.controller import compile_step
from ...runtime.law import Law, Port, Step
from ...runtime.laws import drc_ed as law
from ...runtime.laws.forces import Cogging, harmonics, polynomial
from .problem import Problem

_MARGIN = 1.02  # on r and its steps, so that the same motion sampled at other instants stays within them
ROUNDING = 1 + 1e-9  # covers a few sums and products of non-negative numbers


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


def cogging_peaks(cogging: Cogging, reach: float) -> tuple[float, float]:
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


class Lumped(NamedTuple):
    force: float  # N
    feedforward: float  # A
    feedforward_step: float  # A, from one sample to the next
    cogging_slope: float  # N/m
    reach: float  # the largest error for which that slope holds

    @staticmethod
    def of(problem: Problem, constants: law.Model) -> "Lumped":
        Ts, motor, friction = problem.sample_time, problem.motor, problem.friction
        motions = profiles(problem.motion, problem.sample_time)
        position, speed, acceleration, jerk = np.max([motion.peaks() for motion in motions], axis=0)
        jump = max(motion.jumps[1] for motion in motions)
        currents = [feedforward_samples(constants, motion) for motion in motions]
        r = max(abs(series).max() for series in currents) * _MARGIN
        r_step = max(abs(np.diff(series)).max() for series in currents) * _MARGIN
        (m_low, m_high), (K_low, K_high), ripple = motor.mass.range, motor.force_constant.range, motor.total_ripple
        cogging, slope = cogging_peaks(constants.cogging, position)
        slope, most = slope * (1 + problem.cogging.percent / 100), 1 + friction.percent / 100
        # Near a reversal the estimate of dry friction may have the wrong sign, so the two add up.
        compensated = constants.friction is not None
        dry = max(friction.coulomb, friction.static or 0.0) * (most + compensated)
        viscous = friction.viscous * ((most - compensated) * speed + most * acceleration * Ts)
        K_error = max(K_high * (1 + ripple) - constants.force_constant, constants.force_constant - K_low * (1 - ripple))
        forces = (
            dry + viscous,
            cogging * problem.cogging.percent / 100 + slope * speed * Ts,
            max(m_high - constants.mass, constants.mass - m_low) * acceleration + m_high * (jerk * Ts + jump),
            K_error * r,
            motor.disturbance,
        )
        reach = motor.pitch if len(problem.cogging.polynomial) > 2 else np.inf
        return Lumped(float(sum(forces)) * ROUNDING, float(r), float(r_step), slope, reach)
