"""What a tuner may move, and what it should reach."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from ..proof.rounding import Array
from ..proof.signal_gains import Peak
from ..runtime.arithmetic import Numeric
from .descent import Terms
from .estimates import Estimate, Sloped

SMALL = 1e-6  # a step, in coordinates of order one, whose difference stands for a slope
_AT_THE_BOUND = 1e-4  # of a unit step
_STABLE_ENOUGH = -0.3  # stabilising stops once the slowest pole decays at this part of the rate at which it grew


@dataclass(frozen=True)
class Space:
    """A set of laws. Its functions take candidates [candidate, variable]."""

    law: Callable[[Array], Array]  # matrices like `LinearLaw.matrix`
    bounds: tuple[Array, Array]
    steps: Array  # for each variable, a step over which the law is linear
    linear: bool
    # Further figures [candidate, entry] that are cheap in batches, as logarithms or the like.
    extras: Callable[[Array], dict[str, Array]] = lambda candidates: {}

    def law_slopes(self, x: Array, steps: Array) -> Array:
        """The law's change for each row of `steps`."""
        laws = self.law(np.vstack([x, x + steps]))
        return laws[1:] - laws[0]

    def walls(self, x: Array, directions: Array) -> tuple[Array, Array]:
        """The bounds, as G ξ ≤ h for the variables x + ξ·directions."""
        G, h = np.vstack([directions.T, -directions.T]), np.concatenate([self.bounds[1] - x, x - self.bounds[0]])
        sizes = np.linalg.norm(G, axis=1)
        kept = np.isfinite(h) & (sizes > 0)
        return G[kept] / sizes[kept, None], h[kept] / sizes[kept]

    def snapped(self, x: Array, T: Array) -> Array:
        """Within the bounds, and exactly on those that it has all but reached."""
        low, high = self.bounds
        near = np.minimum(_AT_THE_BOUND * abs(np.diag(T @ T.T)) ** 0.5, 1e-7 * (high - low))
        return np.where(x < low + near, low, np.where(x > high - near, high, x))


class Figures(dict[str, Array]):
    """Logarithms of figures [plant, entry, 1 + direction]: a value, then its slopes along any `directions`.

    Each is worked out on first use. `chain` takes slopes in the law's entries and the log scales to those slopes.
    """

    def __init__(
        self,
        estimate: Estimate,
        peaks: Mapping[str, Peak],
        names: frozenset[str],
        space: Space,
        x: Array,
        directions: Array | None = None,
        chain: Array | None = None,
    ) -> None:
        self.estimate, self.peaks, self.names, self.chain = estimate, peaks, names, chain
        candidates = x[None] if directions is None else np.vstack([x, x + SMALL * directions])
        self.extras = space.extras(candidates)
        self._of_peaks: dict[str, Array] = {}

    def __missing__(self, name: str) -> Array:
        self[name] = self._figure(name)
        return self[name]

    def _figure(self, name: str) -> Array:
        estimate = self.estimate
        if (values := self.extras.get(name)) is not None:
            return np.vstack([values[:1], (values[1:] - values[:1]) / SMALL]).T[None]
        if name == "growth":  # a logarithm already
            return self._joined(estimate.growth)
        if name == "time_constant":
            rates = logarithm(-self["growth"])
            return constant(np.log(estimate.estimator.gains.orders.period), rates) - rates
        if name in ("sensitivity", "unmodelled"):
            return logarithm(self._joined(getattr(estimate, name)))
        if not self._of_peaks:
            self._of_peaks = self._figures_of_peaks()
        return self._of_peaks[name]

    def _figures_of_peaks(self) -> dict[str, Array]:
        """All that the goal uses, in one pass. Each has its values, and its slopes in the peaks' logarithms."""
        gains, peaks = self.estimate.estimator.gains, np.maximum(self.estimate.peaks, 1e-300)
        logs, places = np.log(peaks), np.eye(peaks.shape[1])
        parts = {}
        for name in (name for name in sorted(self.names) if name in self.peaks):
            place = gains.place(self.peaks[name])
            own, picks = logs[:, place], places[place] + np.zeros((len(logs), 1, 1))
            if name == "size":  # the 2-norm of the outputs' errors
                total = np.logaddexp.reduce(2 * own, axis=1, keepdims=True)
                own, picks = total / 2, np.exp(2 * own - total)[:, None] @ picks
            elif name == "activity":  # the geometric mean of the inputs' efforts, which no choice of units tilts
                own, picks = own.mean(axis=1, keepdims=True), picks.mean(axis=1, keepdims=True)
            parts[name] = own, picks
        values, mixes = (np.concatenate(part, axis=1) for part in zip(*parts.values()))
        figures = self._joined(
            Sloped(values, lambda: self.estimate.peak_slopes(mixes * ((peaks > 1e-300) / peaks)[:, None]))
        )
        return dict(zip(parts, np.split(figures, np.cumsum([own.shape[1] for own, _ in parts.values()])[:-1], axis=1)))

    def _joined(self, figure: Sloped) -> Array:
        values = figure.values[..., None]
        return values if self.chain is None else np.concatenate([values, figure.slopes() @ self.chain], axis=-1)


def logarithm(figures: Array) -> Array:
    values = np.maximum(figures[..., :1], 1e-300)
    return np.concatenate([np.log(values), np.where(values > 1e-300, figures[..., 1:] / values, 0.0)], axis=-1)


def exponential_of(figures: Array) -> Array:
    values = np.exp(figures[..., :1])
    return np.concatenate([values, values * figures[..., 1:]], axis=-1)


def constant(values: Numeric, like: Array) -> Array:
    """Numbers as figures with no slopes."""
    return np.asarray(values)[..., None] * np.eye(1, like.shape[-1])[0]


def rows_of(figures: Array) -> Array:
    return figures.reshape(-1, figures.shape[-1])


def largest(figures: Array) -> Array:
    rows = rows_of(figures)
    return rows[rows[:, 0].argmax()]


@dataclass(frozen=True)
class Goal:
    """Make the largest of the objective's terms least, with each limited figure below its limit."""

    objective: Callable[[Figures], Array]
    watched: frozenset[str]  # the figures that matter to the objective
    limits: Mapping[str, Numeric] = field(default_factory=dict)
    minor: frozenset[str] = frozenset()  # further figures in the objective, which only break ties
    stable: bool = True  # only stable loops have its figures
    enough: float = -np.inf  # a cost at which to stop
    plain: "Goal | None" = None  # the same without the tie-breaks

    @property
    def names(self) -> frozenset[str]:
        return self.watched.union(self.limits, self.minor)

    def terms(self, figures: Figures) -> Terms | None:
        if self.stable and not figures.estimate.growth.values.max() < -1e-13:
            return None
        costs = rows_of(self.objective(figures))
        excesses = [rows_of(figures[name] - constant(np.log(limit), costs)) for name, limit in self.limits.items()]
        # Far from a limit, neither the distance nor the slope is of any use.
        terms = Terms(costs, np.vstack([costs[:0], *excesses]))
        terms.excesses[terms.excesses[:, 0] < -20] = constant(-20.0, costs)
        return terms if all(np.isfinite(part).all() for part in terms) else None


def stabilising(speed: float) -> Goal:
    """Move the poles inwards, from a loop whose fastest-growing mode has this `speed`."""

    def objective(figures: Figures) -> Array:
        growth = figures["growth"] / speed
        return np.concatenate([np.asinh(growth[..., :1]), growth[..., 1:] / np.hypot(1, growth[..., :1])], axis=-1)

    return Goal(objective, frozenset({"growth"}), stable=False, enough=_STABLE_ENOUGH)
