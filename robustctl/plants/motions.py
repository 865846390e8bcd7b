"""The reference motion, as a cubic in time on each of its pieces."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field

from ..errors import InputError
from ..files.samples import AngleSamples, PositionSamples
from ..files.values import Count, NonNegative, Positive, Positives, Section
from ..proof.rounding import Array

MAX_SAMPLES = 4_000_000


class Move(Section):
    """There and back, with a dwell at each end."""

    distance: Positive
    speed: Positive
    acceleration: Positive
    jerk: Positive
    dwell: NonNegative = 0.1


class Cam(Section):
    """A rise and return on every turn. Limits are per radian of cam angle."""

    rise: Positive
    speed: Positive
    acceleration: Positive
    jerk: Positive
    rpm: Annotated[Positives, Field(max_length=12)]
    start: NonNegative = 0.5
    dwell: NonNegative = 0.5
    turns: Annotated[Count, Field(ge=1, le=100)] = 1


class Motion(Section):
    move: Move | None = None
    cam: Cam | None = None
    csv: PositionSamples | None = None

    def require_one_kind(self) -> None:
        if sum(kind is not None for kind in vars(self).values()) != 1:
            raise InputError("needs exactly one of move, cam and csv", key="motion")
        if self.csv and len(self.csv.rows[0]) != 2:
            raise InputError(
                'needs one column of positions beside the time; name it, as in csv = { file = "…", columns = ["…"] }',
                key="motion.csv",
            )


class Rotation(Motion):
    """In radians."""

    csv: AngleSamples | None = None


@dataclass(frozen=True)
class Profile:
    """It stands still before and after. Its acceleration is continuous but for the `jumps` at the two ends."""

    label: str
    breaks: Array
    pieces: Array  # [piece, (position, speed, acceleration, jerk)] at each piece's start

    @property
    def duration(self) -> float:
        return float(self.breaks[-1])

    def _piece(self, t: Array) -> Array:
        return np.clip(np.searchsorted(self.breaks, t, side="right") - 1, 0, len(self.pieces) - 1)

    def jerk(self, t: Array) -> Array:
        return self.pieces[self._piece(t), 3] * (t <= self.duration)

    def at(self, t: Array) -> Array:
        """[sample, (position, speed, acceleration)]"""
        index = self._piece(t)
        x, v, a = _advanced(self.pieces[index].T, np.minimum(t, self.duration) - self.breaks[index])
        moving = t <= self.duration
        return np.column_stack([x, v * moving, a * moving])

    @property
    def jumps(self) -> Array:
        """The sizes of the steps in acceleration as it leaves a standstill, and as it comes to one."""
        return abs(self.at(self.breaks[[0, -1]])[:, 2])

    def peaks(self) -> Array:
        """Upper bounds on the sizes of position, speed, acceleration and jerk."""
        lengths = np.diff(self.breaks)
        a, j = self.pieces.T[2:]
        turning = np.clip(np.divide(-a, j, out=np.zeros(len(j)), where=j != 0), 0, lengths)
        ends = np.array([_advanced(self.pieces.T, dt) for dt in (0 * lengths, turning, lengths)])
        _, speed, acceleration = abs(ends).max(axis=0)
        position = abs(ends[:, 0]).max(axis=0) + acceleration * lengths**2 / 8
        return np.array([position.max(), speed.max(), acceleration.max(), abs(j).max()]) * (1 + 1e-9)


def _advanced(start: Array, dt: Array | float) -> tuple[Array, Array, Array]:
    x, v, a, j = start
    return x + dt * (v + dt * (a / 2 + dt * j / 6)), v + dt * (a + dt * j / 2), a + dt * j


def s_curve(distance: float, speed: float, acceleration: float, jerk: float) -> list[tuple[float, float]]:
    """The fastest move from rest to rest within the limits: seven segments of (duration, jerk)."""
    ramp = acceleration / jerk
    top = acceleration * (np.sqrt(ramp**2 + 4 * distance / acceleration) - ramp) / 2
    if top < acceleration * ramp:  # too short to reach the acceleration limit
        top = (distance**2 * jerk / 4) ** (1 / 3)
    top = min(top, speed)
    ramp = min(ramp, np.sqrt(top / jerk))
    level = max(top / (jerk * ramp) - ramp, 0.0)
    cruise = max(distance / top - 2 * ramp - level, 0.0)
    return [(ramp, jerk), (level, 0), (ramp, -jerk), (cruise, 0), (ramp, -jerk), (level, 0), (ramp, jerk)]


def _there_and_back(
    curve: list[tuple[float, float]], before: float, between: float, after: float
) -> tuple[Array, Array]:
    """Lengths and starting states of the pieces. Each dwell is set exactly at rest."""
    lengths, pieces, state = [], [], np.zeros(3)
    for dwell, direction in ((before, 1), (between, -1), (after, 0)):
        state = np.array([state[0] if direction < 0 else 0.0, 0.0, 0.0])
        for length, jerk in [(dwell, 0.0), *(curve if direction else [])]:
            if length > 0:
                lengths.append(length)
                pieces.append(np.append(state, direction * jerk))
                state = np.array(_advanced(pieces[-1], length))
    return np.array(lengths), np.array(pieces)


def _spline(t: Array, x: Array) -> Array:
    """The pieces of the cubic spline that starts and ends at zero speed.

    Solved here, as SciPy's interpolation would bring its optimisers into the checker.
    """
    h = np.diff(t)
    slopes = np.diff(x) / h
    diagonal = (2 * (np.append(h, 0) + np.append(0, h))).tolist()
    a = (6 * np.diff(slopes, prepend=0.0, append=0.0)).tolist()
    for i, step in enumerate(h.tolist()):
        diagonal[i + 1] -= step * step / diagonal[i]
        a[i + 1] -= step * a[i] / diagonal[i]
    a[-1] /= diagonal[-1]
    for i in reversed(range(len(h))):
        a[i] = (a[i] - h[i] * a[i + 1]) / diagonal[i]
    start, end = np.array(a[:-1]), np.array(a[1:])
    return np.column_stack([x[:-1], slopes - h * (2 * start + end) / 6, start, (end - start) / h])


def profiles(motion: Motion, sample_time: float) -> list[Profile]:
    """One profile, or one for each speed of a cam from slowest to fastest."""
    result = []
    if move := motion.move:
        curve = s_curve(move.distance, move.speed, move.acceleration, move.jerk)
        lengths, pieces = _there_and_back(curve, *[move.dwell] * 3)
        result.append(Profile("", np.append(0, lengths.cumsum()), pieces))
    elif cam := motion.cam:
        curve = s_curve(cam.rise, cam.speed, cam.acceleration, cam.jerk)
        angle = cam.start + cam.dwell + 2 * sum(length for length, _ in curve)
        if angle > 2 * np.pi:
            raise InputError(
                f"needs {angle:.3g} rad, more than one turn; raise its limits or shorten the dwell", key="motion.cam"
            )
        lengths, pieces = _there_and_back(curve, cam.start, cam.dwell, 2 * np.pi - angle)
        for rpm in sorted(cam.rpm):
            rate = rpm * np.pi / 30
            breaks = np.append(0, np.tile(lengths, cam.turns).cumsum()) / rate
            result.append(Profile(f"{rpm:g} rpm", breaks, np.tile(pieces * rate ** np.arange(4), (cam.turns, 1))))
    elif motion.csv:
        t, x = np.array(motion.csv.rows).T
        result.append(Profile("", t - t[0], _spline(t, x)))
    if not 2 <= (samples := result[0].duration / sample_time) <= MAX_SAMPLES:
        raise InputError(f"takes {samples:.3g} samples; it may take from 2 to {MAX_SAMPLES:,}", key="motion")
    return result
