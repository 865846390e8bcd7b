"""Frequency and step responses of a PID loop at single plants, in plain floating point."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ...plants.late import LatePlant, Sampled
from ...proof.box import Box
from ...proof.late_loop import LateSpectrum
from ...proof.linear import System
from ...proof.loop import LinearLaw
from ...proof.rounding import Array
from ...search.margins import Steps
from .model import spectrum
from .problem import Problem

_LOWEST = 1e-10  # radians a sample; no pole that a double can place is slower
_PHASE_STEP, _TURNS = 0.25, 10  # radians of a dead time's phase between frequencies, and the turns so followed
_AROUND_A_POLE = np.sinh(np.linspace(-3, 3, 21))  # in units of its distance from the circle
_REFINEMENTS = 8
_FIRST_PERIOD, _LONGER_PERIODS = 30, 14  # in radians of the crossover; the times that it is tripled
_HARMONICS = 2048  # of a step response
_SETTLED = 3e-3  # of its size; what a step response may have left in its last half


def largest_gain(M: Array) -> Array:
    """σ̄ of each matrix of a batch."""
    if M.shape[-1] == 1:
        return abs(M[..., 0, 0])
    if M.shape[-1] > 2:
        return np.linalg.svd(np.nan_to_num(M), compute_uv=False)[..., 0]
    half = (M.real**2 + M.imag**2).sum(axis=(-2, -1)) / 2
    return np.sqrt(half + np.sqrt(np.maximum(half**2 - abs(determinant(M)) ** 2, 0.0)))


def determinant(M: Array) -> Array:
    if M.shape[-1] > 2:
        return np.linalg.det(M)
    return M[..., 0, 0] if M.shape[-1] == 1 else M[..., 0, 0] * M[..., 1, 1] - M[..., 0, 1] * M[..., 1, 0]


def inverse(M: Array) -> Array:
    if M.shape[-1] > 2:
        return np.linalg.inv(M)
    adjugate = np.trace(M, axis1=-2, axis2=-1)[..., None, None] * np.eye(2) - M if M.shape[-1] == 2 else 1.0
    return adjugate / determinant(M)[..., None, None]


def times(A: Array, B: Array) -> Array:
    """A @ B, which NumPy does slowly for tiny complex matrices."""
    return sum((A[..., :, k, None] * B[..., None, k, :] for k in range(1, A.shape[-1])), A[..., :, :1] * B[..., :1, :])


@dataclass(frozen=True)
class Plants:
    """Some plants of a box."""

    late: LatePlant
    points: Array

    @cached_property
    def sampled(self) -> Sampled:
        return self.late.at(self.points)

    @cached_property
    def poles(self) -> Array:
        return np.linalg.eigvals(np.nan_to_num(self.sampled.A))

    @property
    def delay(self) -> float:
        """The longest, in samples."""
        return float(self.sampled.whole.max() + 1)

    @property
    def spinning(self) -> float:
        """The angle from which on the dead time's phase is best taken as anything: it turns too fast, or varies too
        much."""
        return float(
            min(2 * np.pi * _TURNS / self.delay, 2 * np.pi / (np.ptp(self.sampled.whole, axis=0).max() + 1e-9))
        )

    def angles(self, per_decade: int) -> Array:
        """Frequencies that follow the poles and the first turns of the dead time. They are sparse far below both."""
        rates = np.log(self.poles.ravel() + 1e-300 + 0j)
        slowest = min(abs(rates[abs(rates) > 100 * _LOWEST]).min(initial=1.0), 1 / self.delay) / 300
        ringing = rates[rates.imag > 5 * abs(rates.real)]
        near = ringing.imag[:, None] + np.maximum(abs(ringing.real), 1e-4 * ringing.imag)[:, None] * _AROUND_A_POLE
        parts = (
            np.geomspace(min(_LOWEST, slowest), slowest, 30),
            np.geomspace(slowest, np.pi, int(per_decade * np.log10(np.pi / slowest))),
            np.arange(1, 2 * np.pi * _TURNS / _PHASE_STEP) * _PHASE_STEP / max(self.delay, 4),
            np.exp(np.round(np.log(abs(near.ravel()) + _LOWEST), 4)),
        )
        return np.unique(np.minimum(np.concatenate(parts), np.pi))

    def response(self, angles: Array) -> Array:
        return self.late.response(self.sampled, angles)

    def open_phase(self, angles: Array, integrals: int) -> Array:
        """e^(j·phase) [plant, angle] of the open loop's characteristic function, which tends to one for large z."""
        lag = -np.expm1(-1j * angles)
        factors = (1 - self.poles)[:, None] + self.poles[:, None] * lag[:, None]
        return np.exp(1j * (np.angle(factors).sum(axis=-1) + integrals * np.angle(lag)))


def phase_steps(characteristic: Array) -> Array:
    """From zero to the first frequency, and then from each to the next. For a stable loop they sum to zero."""
    steps = np.angle(characteristic[..., 1:] * characteristic[..., :-1].conj())
    return np.concatenate([np.angle(characteristic[..., :1]), steps], axis=-1)


def is_stable(steps: Array) -> Array:
    return (abs(steps.sum(axis=-1)) < np.pi / 2) & (abs(steps[..., 0]) < np.pi / 4)


@dataclass(frozen=True)
class LateLoop:
    """A gain file's law on the plant."""

    problem: Problem
    plant: LatePlant
    law: LinearLaw

    @property
    def box(self) -> Box:
        return self.plant.box

    def widened(self, factor: float) -> Self:
        return replace(self, plant=self.plant.on(self.box.widened(factor)))

    def circle(self) -> LateSpectrum:
        return spectrum(self.problem, self.plant, self.law, peaks=False)

    def controller(self, angles: Array) -> tuple[Array, Array]:
        """From r, and from −y."""
        M, n = self.law.matrix.center, self.law.states
        response = System(M[:n, :n] - np.eye(n), M[:n, n:], M[n:, :n], M[n:, n:]).response(np.expm1(1j * angles))
        return response[..., : self.law.outputs], -response[..., self.law.outputs :]

    @np.errstate(all="ignore")
    def rates(self, points: Array) -> Array:
        """How near the Nyquist curve comes to −1: negative if the loop is stable, and infinite if it is undefined."""
        plants = Plants(self.plant, points)
        defined = np.all([np.isfinite(part).all(axis=(1, 2)) for part in plants.sampled], axis=0)
        if not defined.all():
            rates = np.full(len(points), np.inf)
            rates[defined] = self.rates(points[defined]) if defined.any() else 0.0
            return rates
        angles, values, fresh = np.zeros(0), np.zeros((len(points), 0)), plants.angles(20)
        for _ in range(_REFINEMENTS):
            difference = determinant(
                np.eye(self.law.outputs) + times(plants.response(fresh), self.controller(fresh)[1])
            )
            new = difference * plants.open_phase(fresh, self.law.outputs * self.law.integrators)
            order = np.argsort(angles := np.append(angles, fresh))
            angles, values = angles[order], np.hstack([values, new])[:, order]
            steps = phase_steps(values)
            if not (coarse := (abs(steps[:, 1:]) > 0.7).any(axis=0)).any() or len(angles) * len(points) > 1e6:
                break
            fresh = np.linspace(angles[:-1][coarse], angles[1:][coarse], 5)[1:-1].ravel()
        return abs(values).min(axis=1) * np.where(is_stable(steps), -1.0, 1.0)

    def step_responses(self, plants: Plants, period: int | None = None) -> tuple[Steps, int]:
        """With an axis of plants first. They come from the harmonics of a period, which is also returned.

        Unless it is given, it is one in which they settle.
        """
        angles, identity = plants.angles(10), np.eye(self.law.outputs)
        S = largest_gain(inverse(identity + times(plants.response(angles), self.controller(angles)[1])))
        crossover = angles[(S > 0.5).argmax(axis=1)].min() if self.law.integrators else np.pi
        given, period = period, period or 8 * int(max(_FIRST_PERIOD / crossover, 12 * plants.delay, 64) / 8)
        for _ in range(_LONGER_PERIODS):
            samples, *responses = self._over_a_period(plants, period)
            half, end = len(samples) // 2, 7 * len(samples) // 8  # the last instants ring with the period's own start
            if given or all(np.ptp(each[:, half:end], axis=1).max() < _SETTLED * abs(each).max() for each in responses):
                break
            period *= 3
        return Steps(samples[:end], responses[0][:, :end], responses[1][:, :end]), period

    def _over_a_period(self, plants: Plants, period: int) -> tuple[Array, Array, Array]:
        count = min(period // 2, _HARMONICS)
        angles = np.maximum(np.arange(count + 1), 1e-4) * 2 * np.pi / period
        P, (from_r, from_y) = plants.response(angles), self.controller(angles)
        from_load = times(inverse(np.eye(self.law.outputs) + times(P, from_y)), P)

        samples, lag = np.arange(2 * count) * period / (2 * count), -np.expm1(-1j * angles)[:, None, None]
        # A plain lag is taken out first. What is left has no jump, so few harmonics follow it well.
        pole = np.exp(-_FIRST_PERIOD / period)
        plain, rising = (1 - pole) * (1 - lag) / (1 - pole + pole * lag), 1 - pole ** samples[:, None, None]

        def response(spectrum: Array) -> Array:
            end = spectrum[:, :1].real
            return end * rising + np.fft.irfft((spectrum - end * plain) / lag, axis=1) * 2 * count / period

        return samples, response(times(from_load, from_r)), response(from_load)
