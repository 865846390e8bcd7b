"""Wraps a cloud of coefficient vectors in a polytope with few vertices."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from ...proof.box import thinned
from ...proof.rounding import Array
from ...runtime.document import Json

SLACK = 1e-6
_MOST_EXTREMES = 8  # axes; the others are at the level of rounding
_FLOAT_SLACK = 2e-5  # room for the rounding of a law that runs in single precision
_PADDING = 0.01  # lets a quasi-periodic exosystem stay inside after the horizon


@dataclass(frozen=True)
class Cloud:
    """The law's coefficients at every sample of the horizon, which may be millions."""

    points: Array  # [sample, coefficient]

    @cached_property
    def mean(self) -> Array:
        return self.points[0] + (self.points - self.points[0]).mean(axis=0)

    @cached_property
    def axes(self) -> Array:
        """Unit directions [axis, coefficient], from the widest to the thinnest."""
        if not self.points.size:
            return np.zeros((0, 0))
        return np.linalg.svd(np.linalg.qr(self.points - self.mean, mode="r"))[2]

    @cached_property
    def extremes(self) -> Array:
        """The samples at both ends of each axis."""
        along = (self.points - self.mean) @ self.axes[:_MOST_EXTREMES].T
        return np.unique([along.argmin(axis=0), along.argmax(axis=0)]) if along.size else np.zeros(1, dtype=int)

    @cached_property
    def ends(self) -> Array:
        """The samples at both ends and in the middle of the widest axis."""
        along = (self.points - self.mean) @ self.axes[0] if self.points.size else np.zeros(1)
        return np.unique([along.argmin(), abs(along - (along.min() + along.max()) / 2).argmin(), along.argmax()])


def enclose(cloud: Cloud, intervals: int, slack: float = SLACK) -> dict[str, Json]:
    """A `Polytope`: an interval along each of the widest `intervals` axes, times a simplex across the rest.

    With r axes, a box would have 2^r vertices. A simplex has r + 1 but is loose, which does no harm across
    the thin axes. Axes thinner than the slack are left out.
    """
    widths = abs((cloud.points - cloud.mean) @ cloud.axes.T).max(axis=0)
    return _wrapped(cloud, widths > slack / (4 * len(cloud.mean) ** 1.5), widths, intervals, slack)


def enclose_thinly(cloud: Cloud, slack: float, most: int) -> dict[str, Json]:
    """With the fewest axes that leave about `slack`, and with the slack that they really leave."""
    along, count = (cloud.points - cloud.mean) @ cloud.axes.T, 0
    while True:
        needed = 2.2 * abs(along[:, count:] @ cloud.axes[count:]).sum(axis=1).max() + 1e-10
        if needed <= slack or count == most:
            return _wrapped(cloud, np.arange(len(cloud.axes)) < count, abs(along).max(axis=0), 1, 1e-10) | {
                "slack": max(needed, min(slack, _FLOAT_SLACK))
            }
        count += 1


def _wrapped(cloud: Cloud, kept: Array, widths: Array, intervals: int, slack: float) -> dict[str, Json]:
    mean, offsets = cloud.mean, cloud.points - cloud.mean
    axes, widths = cloud.axes[kept], np.maximum(widths[kept], 2 * slack)
    groups = [[i] for i in range(min(intervals, len(axes)))]
    groups += [list(range(intervals, len(axes)))] * (len(axes) > intervals)
    factors, corners = [], []
    for group in groups:
        to_unit = axes[group] / widths[group, None]
        rows = _simplex(offsets @ to_unit.T, slack / widths[group].min())
        factors.append(np.column_stack([rows[:, 0], rows[:, 1:] @ to_unit]))
        corners.append(np.linalg.inv(rows)[1:].T * widths[group] @ axes[group])
    vertices = [mean + sum(parts) for parts in product(*corners)]
    return {"center": mean, "factors": factors, "vertices": vertices, "slack": slack}


def _simplex(points: Array, margin: float) -> Array:
    """The barycentric rows of a regular simplex around the points, in the best of some seeded orientations."""
    size, rng = points.shape[1], np.random.default_rng(0)
    normals = np.linalg.svd(np.eye(size + 1) - 1 / (size + 1))[0][:, :size]  # they sum to zero
    few = thinned(points, 2000)
    turned = (normals @ np.linalg.qr(rng.standard_normal((size, size)))[0] for _ in range(200 if size > 1 else 1))
    normals = min(turned, key=lambda candidate: (few @ candidate.T).max(axis=0).sum())
    offsets = (points @ normals.T).max(axis=0) + _PADDING + margin
    return np.column_stack([offsets, -normals]) / offsets.sum()
