"""Boxes of uncertain parameters, and their cells.

A cell is named by the halvings that lead to it: "aB" is the upper half in the second parameter of the lower
half in the first. The whole box is "".
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from string import ascii_lowercase

import numpy as np

from ..errors import CheckError
from ..runtime.arithmetic import Numeric
from .affine import Affine
from .rounding import EPS, Array

MAX_HALVINGS = 120


@dataclass(frozen=True)
class Box:
    """Nominal values of all parameters, and ranges of the uncertain ones.

    A point is an array with one entry per uncertain parameter, in the order of `names`.
    """

    nominal_values: Mapping[str, float]
    ranges: Mapping[str, tuple[float, float]]

    @property
    def names(self) -> list[str]:
        # Sorted, because cells refer to positions and JSON does not promise to keep the order of keys.
        return sorted(self.ranges)

    @property
    def low(self) -> Array:
        return np.array([self.ranges[name][0] for name in self.names])

    @property
    def high(self) -> Array:
        return np.array([self.ranges[name][1] for name in self.names])

    @property
    def nominal(self) -> Array:
        return np.array([self.nominal_values[name] for name in self.names])

    def corners(self) -> Array:
        return np.array(list(product(*zip(self.low, self.high))))

    def samples(self, count: int, seed: int) -> Array:
        return np.random.default_rng(seed).uniform(self.low, self.high, (count, len(self.ranges)))

    def landmarks(self) -> Array:
        """The nominal point, then the corners."""
        return np.vstack([self.nominal, self.corners()]) if self.ranges else self.nominal[None]

    def survey(self, count: int = 64) -> Array:
        """The landmarks, then points spread over the box (Roberts' low-discrepancy sequence)."""
        if not self.ranges:
            return self.landmarks()
        ratio, dimension = 2.0, len(self.ranges)
        for _ in range(40):
            ratio = (1 + ratio) ** (1 / (dimension + 1))
        fractions = (0.5 + np.outer(np.arange(1, count + 1), ratio ** -np.arange(1.0, dimension + 1))) % 1
        return np.vstack([self.landmarks(), self.low + fractions * (self.high - self.low)])

    def grid(self, counts: Sequence[int]) -> tuple[Array, Array]:
        """The lower and upper corners of an even grid of cells."""
        edges = [np.linspace(low, high, count + 1) for low, high, count in zip(self.low, self.high, counts)]
        return np.array(list(product(*(e[:-1] for e in edges)))), np.array(list(product(*(e[1:] for e in edges))))

    def widened(self, factor: float) -> "Box":
        """With every range `factor` times as wide about its nominal value, and rounded outwards."""
        low, high = (self.nominal + factor * (end - self.nominal) for end in (self.low, self.high))
        rounding = 4 * EPS * (abs(self.nominal) + high - low)
        ends = zip((low - rounding * (low < self.nominal)).tolist(), (high + rounding * (high > self.nominal)).tolist())
        return Box(self.nominal_values, dict(zip(self.names, ends)))

    def values(self, point: Array) -> dict[str, float]:
        """All parameters by name, at one point."""
        return {**self.nominal_values, **self.named(point)}

    def columns(self, points: Array) -> dict[str, Numeric]:
        """All parameters by name, the uncertain ones as arrays over a batch of points."""
        return {**self.nominal_values, **dict(zip(self.names, points.T))}

    def contains(self, values: Mapping[str, float]) -> bool:
        ranges = {name: (x, x) for name, x in self.nominal_values.items()} | dict(self.ranges)
        return all(name in ranges and ranges[name][0] <= x <= ranges[name][1] for name, x in values.items())

    def named(self, point: Array) -> dict[str, float]:
        return dict(zip(self.names, map(float, point)))

    def describe(self, point: Array) -> str:
        return ", ".join(f"{name} = {x:.6g}" for name, x in self.named(point).items()) or "the nominal values"

    def bounds(self, cells: Sequence[str]) -> tuple[Array, Array]:
        """The cells' lower and upper corners. Two halves share one float, so they leave no gap."""
        lows, highs, whole = [], [], (self.low.tolist(), self.high.tolist())
        for cell in cells:
            low, high = map(list, whole)
            for letter in cell:
                k = ascii_lowercase.index(letter.lower())
                (high if letter.islower() else low)[k] = (low[k] + high[k]) / 2
            lows.append(low)
            highs.append(high)
        return np.array(lows), np.array(highs)

    def enclose(self, low: Array, high: Array) -> dict[str, Affine]:
        """All parameters by name, as enclosures over a batch of cells."""
        known = {name: Affine.of(np.full(len(low), value)) for name, value in self.nominal_values.items()}
        return known | {name: Affine.between(low[:, k], high[:, k], k) for k, name in enumerate(self.names)}

    def require_cover(self, cells: Sequence[str]) -> None:
        """Refuse cells that leave any part of the box out."""
        letters = set(ascii_lowercase[: len(self.ranges)])
        if any(
            len(cell) > MAX_HALVINGS or not letters.issuperset(cell.lower()) or not cell.isascii() for cell in cells
        ):
            raise CheckError("a cell of the certificate is not in the parameter box")
        covered = set(cells)
        for depth in range(max(map(len, cells), default=0), 0, -1):
            halves = [cell for cell in covered if len(cell) == depth]
            covered.update(cell[:-1] for cell in halves if cell[:-1] + cell[-1].swapcase() in covered)
        if "" not in covered:
            raise CheckError("the certificate's cells do not cover the parameter box")


def halves(cell: str, parameter: int) -> list[str]:
    letter = ascii_lowercase[parameter]
    return [cell + letter, cell + letter.upper()]


def thinned(points: Array, limit: int) -> Array:
    """Evenly spaced ones from the first on, and no more than `limit`. Fewer than that are all kept."""
    return points[:: 1 + len(points) // limit]
