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
from ..runtime.arithmetic import Numeric
from .tape import Taped

_DECAY = 12.0  # a response is summed until its slowest mode has fallen by exp(−12)
_SLOWEST_POLES = 3  # that are watched; the slowest alone would have a kink wherever two change places
_BANDS = 24  # of frequencies, each of which reports its own peak, for the same reason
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
    instants: int  # at which a response is taken in its first stretch; each later one doubles its length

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
        largest = np.argsort(-sizes, axis=1, kind="stable")[:, :_SLOWEST_POLES]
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
    def peaks(self) -> Sloped:
        """The figures of `SignalGains`, for a loop that is stable."""
        gains, identity = self.estimator.gains, np.eye(self.loop.size)
        if not gains.active:
            nothing = np.zeros((self.estimator.plants, len(gains.choices)))
            return Sloped(nothing, lambda: np.zeros((*nothing.shape, self.law.size + len(self.scales))))
        settled = cache(lambda: (identity - self.loop.A).inverse())
        system = gains.system(self.loop, lambda part: part.C @ settled() @ part.B)
        moving = np.eye(len(gains.columns))[:, [column.part == "held" for column in gains.columns]]
        length = _DECAY / -self.growth.values.max()
        table = _summed_sizes(system.A, system.B @ moving, system.C, self.estimator.instants, length) @ moving.T
        table = table + abs(system.D)
        sums, best = gains.chosen(table.center[:, None])
        chosen = best[..., 0]  # loads are held here, so both ways are the same

        def slopes() -> Array:
            weights = np.zeros((chosen.shape[1], *table.shape))
            weights[..., gains.wanted] = gains.weights[chosen].sum(axis=2).swapaxes(0, 1)
            return self._in_the_law(table, weights)

        return Sloped(sums[np.arange(len(sums))[:, None, None], 0, chosen].sum(axis=-1), slopes)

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


def _summed_sizes(A: Taped, B: Numeric, C: Numeric, instants: int, length: float) -> Taped:
    """Σₖ |C Aᵏ B| over `length` samples, by the trapezoid rule on instants whose stride doubles with time."""
    if (columns := B.shape[-1]) > C.shape[-2]:
        return _summed_sizes(A.mT, C.mT, B.mT, instants, length).mT
    states, step = B, A
    for _ in range(instants.bit_length() - 1):
        states, step = block([[states, step @ states]]), step @ step
    stretches, strides = [states], [np.ones(instants)]
    every_other = np.arange(instants * columns).reshape(instants, columns)[::2].ravel()
    while instants * strides[-1][0] < length:
        early = states[..., every_other]
        stretches.append(step @ early)
        strides.append(np.full(instants // 2, 2 * strides[-1][0]))
        states, step = block([[early, stretches[-1]]]), step @ step
    stride = np.concatenate(strides)
    weights = (stride + np.append(1.0, stride[:-1])) / 2
    return abs(C @ block([stretches])) @ np.kron(weights[:, None], np.eye(columns))
