"""Finds the parameters with the smallest residuals, from several starts."""

import numpy as np
from scipy.optimize import least_squares
from scipy.special import fdtri

from ..job import Job
from ..proof.box import Box
from ..proof.rounding import Array
from .noise import Spread, local_sizes, spread_of
from .residuals import LogResiduals, Residuals

_WIDE = 10  # a positive range whose ends differ by this factor is searched by its logarithm
_LOOKS = 20  # points that are looked at, for each unknown
_STARTS = 2  # of them are refined, and one more for every two unknowns
_CHEAP_RESPONSE = 4  # times more of both for a frequency response, which has few rows and many optima
EFFORTS = (1, 5)  # the search is repeated with more of both before a fit is doubted
_STEP = 1e-6  # of the differences that give slopes, as a part of a range
_HOPS = [side * rows for rows in (0.5, 1, 3, 10) for side in (-1, 1)]  # rows of a log
_BETTER = 1e-6  # the part of the cost that a hop must save
_HUGE = 1e30


class Search:
    """Its coordinates run from 0 to 1 over each range."""

    def __init__(self, residuals: Residuals, box: Box) -> None:
        self.residuals, self.box = residuals, box
        self.by_logs = (box.low > 0) & (box.high > _WIDE * box.low)
        self.ends = [self._warped(end) for end in (box.low, box.high)]
        self.resting = self.coordinates(box.nominal)  # the best so far for a plant that starts at rest

    def _warped(self, point: Array) -> Array:
        return np.where(self.by_logs, np.log(np.maximum(point, 1e-300)), point)

    def coordinates(self, point: Array) -> Array:
        return np.clip((self._warped(point) - self.ends[0]) / (self.ends[1] - self.ends[0]), 0, 1)

    def point(self, x: Array) -> Array:
        warped = self.ends[0] + np.clip(x, 0, 1) * (self.ends[1] - self.ends[0])
        return np.clip(np.where(self.by_logs, np.exp(warped * self.by_logs), warped), self.box.low, self.box.high)

    def values(self, x: Array) -> dict[str, float]:
        return self.box.values(self.point(x))

    def misses(self, x: Array) -> Array:
        try:
            misses = self.residuals(self.values(x)).ravel()
        except np.linalg.LinAlgError:  # the plant is undefined here
            misses = np.full(len(self.residuals.nuisance), np.nan)
        return np.clip(np.nan_to_num(misses, nan=_HUGE), -_HUGE, _HUGE)

    def cost(self, x: Array) -> float:
        return float(np.sum(self.misses(x) ** 2))

    def slopes(self, x: Array) -> Array:
        here, steps = self.misses(x), np.where(x < 0.5, _STEP, -_STEP)
        return np.column_stack(
            [(self.misses(x + step * unit) - here) / step for step, unit in zip(steps, np.eye(len(x)))]
        )

    def refined(self, x: Array, evaluations: int = 100) -> Array:
        if not len(x):
            return x
        found = least_squares(
            self.misses,
            np.clip(x, 1e-7, 1 - 1e-7),
            self.slopes,
            (0, 1),
            ftol=1e-8,
            xtol=1e-8,
            gtol=None,
            max_nfev=evaluations,
        )
        return np.asarray(found.x)

    def optima(self, seed: int, job: Job, effort: int) -> list[Array]:
        """Local optima from several starts, the best first. The residuals are then weighted for that one."""
        count, is_log = len(self.box.ranges), isinstance(self.residuals, LogResiduals)
        effort *= 1 if is_log else _CHEAP_RESPONSE
        looks = np.random.default_rng([seed, effort]).random((_LOOKS * effort * count, count))
        # A range that starts at zero may hold values far smaller than its end.
        looks[::2] **= np.where((self.box.low >= 0) & (self.box.high > _WIDE * self.box.low) & ~self.by_logs, 3, 1)
        found = []
        # Each kind of start leads to optima that the other hides.
        for turn, from_rest in enumerate([True, False] if is_log else [False]):
            self.residuals.from_rest = from_rest
            starts = sorted(looks[turn * len(looks) // 2 :], key=self.cost)[: _STARTS + count * effort // 2]
            for done, start in enumerate([self.coordinates(self.box.nominal), *starts][turn:]):
                job.begin(f"fitting {self.residuals.name}", done / (len(starts) + 1))
                found.append(self.refined(start, 40))
            if from_rest:
                self.resting = min(found, key=self.cost)
        if is_log:
            found.append(self.refined(self.resting, 40))
        best, *others = sorted(found, key=self.cost)
        return [self.settled(best), *others]

    def settled(self, x: Array) -> Array:
        """The optimum near x under the weights that it gives itself."""
        for _ in range(3):
            self.residuals.reweigh(self.values(x))
            x = self._hopped(self.refined(x))
        return x

    def _hopped(self, x: Array) -> Array:
        """An input that changes at every row gives a dead time one optimum for each row. This moves between them."""
        if not isinstance(self.residuals, LogResiduals):
            return x
        row, delays = float(np.median(np.diff(self.residuals.log.t))), self.residuals.model.dead_times
        for unit, name in zip(np.eye(len(x)), self.box.names):
            while name in delays.names:
                step = _STEP if x @ unit < 0.5 else -_STEP
                seconds = abs(delays.at(self.values(x + step * unit)) - delays.at(self.values(x))).max()
                hops = [np.clip(x + rows * row * _STEP / (seconds + 1e-300) * unit, 0, 1) for rows in _HOPS]
                if self.cost(best := min(hops, key=self.cost)) >= (1 - _BETTER) * self.cost(x):
                    break
                x = self.refined(best)
        return x

    def spread(self, x: Array, influences: Array) -> Spread:
        """Of sums of the noise with the weights [residual, sum]."""
        slopes = np.linalg.qr(self.slopes(x))[0] if len(x) else np.zeros((len(influences), 0))
        residuals = self.residuals(self.values(x))
        fitted = np.hstack([self.residuals.nuisance, slopes]).reshape(*residuals.shape, -1)
        # What a model lacks shows in one band of a frequency response, and says little of the others.
        sizes = np.ones(residuals.shape) if isinstance(self.residuals, LogResiduals) else local_sizes(residuals)
        return spread_of(influences.reshape(*residuals.shape, -1) * sizes[..., None], residuals / sizes, fitted)

    def clearly_worse(self, other: Array, x: Array, unknowns: int, chance: float) -> bool:
        """Whether the misses `other` are worse than at the optimum x, which had more `unknowns`, by an F test."""
        here = self.misses(x)
        if (worse := float(other @ other - here @ here)) <= 0:
            return False
        deviation, freedom = self.spread(x, ((other - here) / np.linalg.norm(other - here))[:, None])
        return bool(worse / max(deviation.item(), 0.5) ** 2 > unknowns * fdtri(unknowns, freedom.item(), 1 - chance))
