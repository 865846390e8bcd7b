"""Quick estimates, at a few plants, of what a law's proofs would give, with their slopes in the law's matrix."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from ..proof.blocks import block
from ..proof.linear import System
from ..proof.loop import ClosedLoop, SampledPlant
from ..proof.rounding import Array
from ..proof.signal_gains import SignalGains
from .tape import Taped

_DECAY = 12.0  # a response is summed until its slowest mode has fallen by exp(−12)
_BANDS = 24  # of frequencies, each with its own peak; the highest alone has a kink where two change places
_OFF_THE_CIRCLE = 1 + 1e-12  # open-loop poles may lie on it


class Sloped(NamedTuple):
    """Figures [plant, entry], and on demand their slopes [plant, entry, …] in the law's entries and the log scales."""

    values: Array
    slopes: Callable[[], Array]


@dataclass(frozen=True)
class Estimator:
    """What stays the same from one law to the next."""

    plant: SampledPlant  # a batch
    plants: int
    gains: SignalGains
    measured: int
    angles: Array
    weights: Array | float  # [plant, angle]: the size of `plant.unmodelled`
    instants: int  # at which a response is taken while the time doubles
    poles: int  # how many of the slowest are watched

    @cached_property
    def circle(self) -> Array:
        return np.exp(1j * self.angles) * _OFF_THE_CIRCLE

    @cached_property
    def responses(self) -> Array:
        """From u to what the law measures [plant, angle, sensor, input]."""
        sensors = self.plant.sensors(self.measured)
        system = System(self.plant.transition, self.plant.drive, sensors, np.zeros((1, 1)))
        responses = system.response(self.circle)
        return np.broadcast_to(responses, (self.plants, *responses.shape[-3:]))


class Estimate:
    """Each figure is worked out when it is first asked for. `logs` scales the inputs, as in `Spectrum`."""

    def __init__(self, estimator: Estimator, law: Array, logs: Array) -> None:
        self.estimator, self.law, self.scales = estimator, law, np.exp(logs)
        self.variable = Taped(np.broadcast_to(law, (estimator.plants, *law.shape)))
        self.loop = ClosedLoop(estimator.plant, self.variable)

    def _in_the_law(self, result: Taped, weights: Array) -> Array:
        slopes = result.slopes(weights, self.variable).reshape(len(weights), self.estimator.plants, -1).swapaxes(0, 1)
        return np.concatenate([slopes, np.zeros((*slopes.shape[:2], len(self.scales)))], axis=-1)

    @cached_property
    def poles(self) -> Array:
        return np.linalg.eigvals(self.loop.A.center) + 0j

    @cached_property
    def growth(self) -> Sloped:
        """The logs of the largest poles' sizes."""
        A, sizes = self.loop.A.center, np.where(self.poles.imag >= 0, abs(self.poles), 0.0)
        largest = np.argsort(-sizes, axis=1, kind="stable")[:, : self.estimator.poles]
        poles = np.take_along_axis(self.poles, largest, axis=1).T
        poles = np.where(abs(poles) > 1e-3, poles, 1e-3)

        def slopes() -> Array:
            # Just beside a pole, the resolvent is nearly its right eigenvector times its left one, which is the slope.
            beside = poles + 1e-7 * abs(1 - poles) + 1e-13
            projection = np.linalg.inv(beside[..., None, None] * np.eye(A.shape[-1]) - A)
            projection /= (np.trace(projection, axis1=-2, axis2=-1) * poles)[..., None, None]
            return self._in_the_law(self.loop.A, projection.real.mT)

        return Sloped(np.log(abs(poles)).T, slopes)

    @cached_property
    def _peak_gains(self) -> Taped:
        gains, identity = self.estimator.gains, np.eye(self.loop.size)
        settled = cache(lambda: (identity - self.loop.A).inverse())
        system = gains.system(self.loop, lambda part: part.C @ settled() @ part.B)
        length = _DECAY / -self.growth.values.max()
        rows, columns = (np.eye(len(used))[:, used] for used in gains.responding)
        sizes = _summed_sizes(system.A, system.B @ columns, rows.T @ system.C, self.estimator.instants, length)
        return rows @ sizes @ columns.T + abs(system.D)

    @cached_property
    def _peak_weights(self) -> Array:
        """Of the wanted gains in each figure [plant, figure, pair]. Loads are held here, so both ways are the same."""
        gains = self.estimator.gains
        return gains.weights[gains.chosen(self._peak_gains.center[:, None])[1][..., 0]].sum(axis=2)

    @cached_property
    def peaks(self) -> Array:
        """The figures of `SignalGains` [plant, figure], for a loop that is stable."""
        if not (gains := self.estimator.gains).active:
            return np.zeros((self.estimator.plants, len(gains.choices)))
        return (self._peak_weights @ self._peak_gains.center[:, gains.wanted, None])[..., 0]

    def peak_slopes(self, mixes: Array) -> Array:
        """The slopes of sums of the peaks, with the weights `mixes` [plant, sum, figure]. Each sum costs one pass."""
        if not (gains := self.estimator.gains).active:
            return np.zeros((*mixes.shape[:2], self.law.size + len(self.scales)))
        weights = np.zeros((mixes.shape[1], *self._peak_gains.shape))
        weights[..., gains.wanted] = (mixes @ self._peak_weights).swapaxes(0, 1)
        return self._in_the_law(self._peak_gains, weights)

    @cached_property
    def _frequency_responses(self) -> tuple[Array, Array]:
        """The law's resolvent [angle], and the sensitivity [plant, angle]."""
        own, law, first_sensor = self.loop.own, self.law, self.loop.own + self.loop.outputs
        resolvent = np.linalg.inv(self.estimator.circle[:, None, None] * np.eye(own) - law[:own, :own])
        K = law[own:, :own] @ resolvent @ law[:own, first_sensor:] + law[own:, first_sensor:]
        difference = np.eye(len(self.scales)) - K @ self.estimator.responses
        return resolvent, 1 / difference if len(self.scales) == 1 else np.linalg.inv(difference)

    @property
    def unscaled_sensitivity(self) -> Array:
        return self._frequency_responses[1]

    def sizes(self, *, weighted: bool = False) -> Array:
        """σ̄ of the scaled S or, if `weighted`, of the weight times the scaled T [plant, angle]."""
        M = self._scaled(self._frequency_responses[1], weighted)
        sizes = abs(M[..., 0, 0]) if len(self.scales) == 1 else np.sqrt(np.linalg.eigvalsh(M.conj().mT @ M)[..., -1])
        return sizes * self.estimator.weights if weighted else sizes

    def _scaled(self, S: Array, complementary: bool) -> Array:
        return (S - complementary * np.eye(len(self.scales))) * (self.scales[:, None] / self.scales)

    @cached_property
    def sensitivity(self) -> Sloped:
        return self._band_peaks(weighted=False)

    @cached_property
    def unmodelled(self) -> Sloped:
        return self._band_peaks(weighted=True)

    def _band_peaks(self, *, weighted: bool) -> Sloped:
        sizes, plants = self.sizes(weighted=weighted), np.arange(self.estimator.plants)[:, None]
        width = -(-sizes.shape[1] // _BANDS)
        places = np.minimum(np.arange(_BANDS * width), sizes.shape[1] - 1).reshape(_BANDS, width)
        at = places[np.arange(_BANDS), sizes[:, places].argmax(axis=-1)]
        values = sizes[plants, at]

        def slopes() -> Array:
            """dσ = Re(uᴴ D dS D⁻¹ v) for the singular vectors u and v, and dS = S dK P S."""
            resolvent, S = self._frequency_responses[0][at], self._frequency_responses[1][plants, at]
            U, singular, Vh = np.linalg.svd(self._scaled(S, weighted))
            u, v, own, law = U[..., :1], Vh[..., :1, :].conj().mT, self.loop.own, self.law
            before = (u.conj().mT * self.scales) @ S
            after = self.estimator.responses[plants, at] @ S @ (v / self.scales[:, None])
            rows = block([[before @ law[own:, :own] @ resolvent, before]])
            sensed = resolvent @ law[:own, own + self.loop.outputs :] @ after
            columns = block([[sensed], [np.zeros((self.loop.outputs, 1))], [after]])
            in_the_law = (rows.mT * columns.mT).real.reshape(*at.shape, -1) / np.maximum(singular[..., :1], 1e-300)
            return values[..., None] * np.concatenate([in_the_law, abs(u[..., 0]) ** 2 - abs(v[..., 0]) ** 2], axis=-1)

        return Sloped(values, slopes)


def _summed_sizes(A: Taped, B: Taped, C: Taped, instants: int, length: float) -> Taped:
    """Σₖ |C Aᵏ B| over `length` samples, by the trapezoid rule on stretches of `instants` even steps.

    Each stretch after the first ends at twice the time at which it starts. Within one, the low bits of a step's number
    act on B and the high bits on C, so that few products are as large as A.
    """
    bits = instants.bit_length() - 1
    doublings = max(0, int(np.ceil(np.log2(length / instants))))
    powers = [A]  # A, A², A⁴, …
    for _ in range(bits + doublings - 1):
        powers.append(powers[-1] @ powers[-1])
    strides = [0, *range(doublings)]  # as powers of two
    right = Taped.stacked([B, *(power @ B for power in powers[bits:])])
    left = Taped.stacked([C] * len(strides))
    for bit in range(bits):
        step = Taped.stacked([powers[stride + bit] for stride in strides])
        if bit < bits // 2:
            right = block([[right, step @ right]])
        else:
            left = block([[left], [left @ step]])
    (rows, columns), steps = (C.shape[-2], B.shape[-1]), 2.0 ** np.array(strides)
    weights = np.ones((left.shape[-2], right.shape[-1])) * steps[:, None, None]
    weights[:, :rows, :columns] = ((steps + np.append(1.0, steps[:-1])) / 2)[:, None, None]
    return (abs(left @ right) * weights).folded(rows, columns)
