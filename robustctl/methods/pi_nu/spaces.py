"""The sets of gains that a design may choose from."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ...proof.rounding import Array, reachable
from ...search.goals import SMALL, Space
from ...search.placement import Assignment, ackermann
from ...search.tuner import TOLERANCE
from ...search.whitening import HUGE
from .layout import Layout
from .majorant_costs import MajorantCosts
from .placing import as_rates, integrating_plant, poles_of

GAIN_ROOM = 1 - 1.5 * TOLERANCE  # gains that are no variables themselves are held this far within their limits
_SCALE_LEVELS = 9  # that are tried as starts in a range of g
_EIGENVECTOR_STARTS = 64  # with several inputs; the eigenvectors give the cost many local minima


@dataclass(frozen=True)
class Choices:
    """The variables that set K. Those that set L, if it is free, come after them."""

    gain: Callable[[Array], Array]
    bounds: tuple[Array, Array]
    steps: Array
    direct: Array  # the entries of K whose limits `bounds` already holds
    scale: Callable[[Array], float] | None = None  # g of one candidate, where poles are placed


class GainSpace:
    def __init__(self, layout: Layout, choices: Choices, L: Array | None) -> None:
        """`L` is the observer's gain, if it is not free."""
        self.layout, self.choices, self.fixed = layout, choices, L
        self.free = layout.n * layout.m if layout.observed and L is None else 0
        # The outputs say nothing of a state that never reaches them, so its estimate takes no correction.
        self.seen = np.sign(abs(layout.model.C).sum(axis=0) @ reachable(layout.model.transition))[: layout.n, None]
        limits = layout.limits()
        self.limited = np.isfinite(limits) & ~choices.direct
        self.limits = np.maximum(limits[self.limited], 1e-300) * GAIN_ROOM
        self.majorant = MajorantCosts(layout) if layout.problem.design.bound == "majorant" else None
        low, high = (np.append(ends, np.full(self.free, side * np.inf)) for ends, side in zip(choices.bounds, (-1, 1)))
        steps = np.append(choices.steps, np.full(self.free, HUGE))
        self.space = Space(self._law, (low, high), steps, linear=bool((steps == HUGE).all()), extras=self._extras)

    def matrices(self, candidates: Array) -> tuple[Array, Array]:
        own, rest = np.hsplit(candidates, [len(self.choices.steps)])
        L = rest.reshape(len(rest), self.layout.n, -1) * self.seen if self.fixed is None else self.fixed[None]
        return self.choices.gain(own), L

    def variables(self, own: Array, L: Array | None) -> Array:
        return np.append(own, L if self.free and L is not None else [])

    def _law(self, candidates: Array) -> Array:
        return self.layout.law(*self.matrices(candidates))

    def _extras(self, candidates: Array) -> dict[str, Array]:
        if not (self.limits.size or self.majorant):
            return {"gains": np.zeros((len(candidates), 0))}
        K, L = self.matrices(candidates)
        loads = K[:, self.limited] / self.limits
        return {"gains": np.asinh(np.hstack([loads, -loads]) - 1), **(self.majorant(K, L) if self.majorant else {})}


def free_choices(layout: Layout) -> tuple[Choices, Callable[[Array], Array]]:
    """Every gain is a variable, but for a Kp that cancels the lag. Also returns the way from K to the variables."""
    limits, m, z = layout.limits(), layout.m, layout.integrators
    if layout.problem.design.kp != "cancel":
        bounds, steps = (-limits.ravel(), limits.ravel()), np.full(limits.size, HUGE)
        return Choices(lambda x: x.reshape(len(x), *limits.shape), bounds, steps, limits >= 0), np.ravel

    def gain(candidates: Array) -> Array:
        return layout.from_state_feedback(candidates.reshape(len(candidates), layout.inputs, -1), None)

    def variables(K: Array) -> Array:
        return -np.hstack([K[:, m + z :] - K[:, :m] @ layout.model.C[:, : layout.estimated], K[:, m : m + z]]).ravel()

    far = np.full(limits[:, m:].size, np.inf)
    return Choices(gain, (-far, far), np.full(len(far), HUGE), limits < 0), variables


def placed_choices(layout: Layout, low: float, high: float, rng: np.random.Generator) -> tuple[Choices, Array]:
    """The variables are log g if it may vary, Kp, and with several inputs the eigenvectors' freedom W. With starts."""
    problem, inputs, m, (A, B) = layout.problem, layout.inputs, layout.m, integrating_plant(layout)
    poles, cancel = poles_of(problem.design, len(A)), problem.design.kp == "cancel"
    sizes = [int(low < high), 0 if cancel else inputs * m, B.size if inputs > 1 else 0]

    @lru_cache(maxsize=64)
    def placer(g: float) -> Callable[[Array], Array]:
        wanted = as_rates(problem, g * poles, sampled=problem.plant.model.discrete)
        if inputs > 1:
            return Assignment.of(A, B, wanted).gain
        K = ackermann(A, B, wanted)
        return lambda W: np.broadcast_to(K, (len(W), *K.shape))

    def scale(x: Array) -> float:
        return (high if x[0] == 1 else float(low * (high / low) ** np.clip(x[0], -0.01, 1.01))) if sizes[0] else low

    def gain(candidates: Array) -> Array:
        _, Kp, W = np.split(candidates, np.cumsum(sizes[:2]), axis=1)
        scales = np.array([scale(x) for x in candidates])
        K = np.empty((len(candidates), *B.T.shape))
        for g in set(scales.tolist()):
            K[scales == g] = placer(g)(W[scales == g].reshape((scales == g).sum(), inputs, -1))
        return layout.from_state_feedback(K, None if cancel else Kp.reshape(len(K), inputs, m))

    reach = layout.limits()[:, :m].ravel()[: sizes[1]]
    bounds = (
        np.concatenate([np.zeros(sizes[0]), -reach, np.full(sizes[2], -np.inf)]),
        np.concatenate([np.ones(sizes[0]), reach, np.full(sizes[2], np.inf)]),
    )
    levels = np.linspace(0, 1, _SCALE_LEVELS) if sizes[0] else np.zeros(1)
    count = len(levels) * (1 if inputs == 1 else _EIGENVECTOR_STARTS // (5 if sizes[0] else 1))
    starts = [
        np.resize(levels, count)[:, None][:, : sizes[0]],
        np.zeros((count, sizes[1])),
        rng.standard_normal((count, sizes[2])),
    ]
    direct = np.zeros((inputs, layout.width), dtype=bool)
    direct[:, :m] = not cancel
    return Choices(gain, bounds, np.repeat([SMALL, HUGE, SMALL], sizes), direct, scale), np.hstack(starts)
