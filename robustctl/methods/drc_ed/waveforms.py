"""The signals that follow from the motion alone, and how the error bound may count them.

A signal that changes seldom does far less harm than one of the same size that may change at will. So each is split into
a smooth part, which counts by its change over a sample, and a remainder, which counts by its size. Any split is sound.
Several are offered, and each bound takes the one that suits it.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...plants.motions import Profile
from ...proof.rounding import Array
from ...runtime.laws import drc_ed as law
from ...runtime.laws.forces import Friction
from .lumped import ROUNDING, cogging_peaks

_WIDTHS = 4 ** np.arange(7)  # samples, of the moving averages that give the smooth parts
_EVALUATION = 1e-9  # of a signal's size; covers the rounding in its samples


class Band(NamedTuple):
    """Holds a signal from each sample to the next, so wherever the law samples it. It rests at both ends."""

    low: Array
    high: Array
    change: float = np.inf  # a bound on the signal's own change over a sample

    @staticmethod
    def around(samples: Array, stray: Array | float, change: float = np.inf) -> "Band":
        return Band(
            np.minimum(samples[:-1], samples[1:]) - stray, np.maximum(samples[:-1], samples[1:]) + stray, change
        )

    def times(self, factor: float) -> "Band":
        return Band(self.low * factor, self.high * factor, self.change * factor if factor else 0.0)

    def plus(self, other: "Band") -> "Band":
        return Band(self.low + other.low, self.high + other.high, self.change + other.change)

    def splits(self) -> Array:
        """Rows of (the remainder's size, the smooth part's change, the smooth part's size)."""
        size = max(abs(self.low).max(), abs(self.high).max())
        rows = [(size, 0.0, 0.0), (0.0, min(self.change, 2 * size), size), *self._smoothed()]
        return (np.array(rows) + _EVALUATION * size * np.array([1, 0, 1])) * ROUNDING

    def _smoothed(self) -> Iterator[tuple[float, float, float]]:
        for width in _WIDTHS:
            low, high = (np.pad(edge, width, mode="edge") for edge in self[:2])
            sums = np.cumsum(np.pad((low + high) / 2, (1 + width // 2, (width - 1) // 2), mode="edge"))
            smooth = (sums[width:] - sums[:-width]) / width
            yield max((high - smooth).max(), (smooth - low).max()), abs(np.diff(smooth)).max(), abs(smooth).max()


class Waveforms(NamedTuple):
    """The `Band.splits` of each, which hold for all of the problem's motions."""

    acceleration: Array  # m/s²
    speed: Array  # m/s
    cogging: Array  # N
    dry_friction: Array  # N, as the feedforward estimates it by Stribeck's curve
    needed: Array  # N: the rest of the feedforward

    @staticmethod
    def of(constants: law.Model, motions: list[Profile]) -> "Waveforms":
        return Waveforms(*np.max([[band.splits() for band in _bands(constants, motion)] for motion in motions], axis=0))


def _bands(constants: law.Model, motion: Profile) -> list[Band]:
    Ts, friction, (position, speed, acceleration, jerk) = constants.Ts, constants.friction, motion.peaks()
    samples = motion.at(np.arange(int(motion.duration / Ts) + 4) * Ts)
    x, v, a = np.vstack([[samples[0] * [1, 0, 0]] * 2, samples]).T
    slope = cogging_peaks(constants.cogging, position)[1]
    # The acceleration changes by its jerk, and steps only at the motion's ends. So the speed is near to its chords.
    inertia = Band.around(a, jerk * Ts, jerk * Ts + motion.jumps.max())
    moving = Band.around(v, (abs(np.diff(a)) + 2 * jerk * Ts) * Ts / 2, acceleration * Ts)
    cogging = Band.around(constants.cogging.force(x) + 0 * x, slope * speed * Ts / 2, slope * speed * Ts)
    needed = inertia.times(constants.mass).plus(cogging).plus(moving.times(friction.viscous if friction else 0.0))
    return [
        inertia,
        moving,
        cogging,
        _dry(friction, moving) if friction and not friction.elements else moving.times(0.0),
        needed,
    ]


def _dry(friction: Friction, speed: Band) -> Band:
    # The level is monotone in the size of the speed, and the tanh in the speed itself.
    slowest = np.where(speed.low * speed.high <= 0, 0.0, np.minimum(abs(speed.low), abs(speed.high)))
    levels = [friction.sliding(v) for v in (slowest, np.maximum(abs(speed.low), abs(speed.high)))]
    forces = [level * np.tanh(friction.sharpness * v) for level in levels for v in speed[:2]]
    return Band(np.min(forces, axis=0), np.max(forces, axis=0))
