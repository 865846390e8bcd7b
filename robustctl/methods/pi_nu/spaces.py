"""The sets of gains that a design may choose from, each as a function of well-scaled variables."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ...errors import InputError, SpecificationError
from ...plants.filters import bessel, butterworth
from ...proof.rounding import Array
from ...search.placement import Assignment, ackermann, place, state_scales
from .model import Feedback, observer_of
from .problem import Observer, PoleChoice, Problem


@dataclass(frozen=True)
class Space:
    gains: Callable[[Array], Feedback]  # of candidates [candidate, variable]
    bounds: tuple[Array, Array]
    starts: Array
    scale: Callable[[Array], float] | None = None  # g of one candidate, where poles are placed


def poles_of(choice: PoleChoice, count: int) -> Array:
    if choice.poles is not None:
        return np.array([complex(pole) for pole in choice.poles])
    return butterworth(count) if choice.pattern == "butterworth" else bessel(count)


def observer_gain(problem: Problem) -> Array | None:
    if (observer := problem.observer) is None and problem.plant.model.physical:
        return None
    if observer is None or (observer.poles is None and observer.scale is None):
        design = problem.design
        speed = max(design.scale_range or design.scale or [1.0]) * abs(poles_of(design, 1)).max()
        observer = Observer(scale=min(4 * speed if design.placed else np.inf, 0.1 / problem.sample_time))
    plant = problem.plant.model.at(problem.box.nominal_values)
    return place(plant.A.T, plant.C.T, poles_of(observer, len(plant.A)) * (observer.scale or 1.0)).T


def kp_limit(problem: Problem) -> Array:
    design = problem.design
    return np.array(design.kp_max) if design.kp_max else np.full(problem.sizes[1:], design.gain_max or np.inf)


class _Nominal:
    """The nominal plant with its integrators, (A₀, B₀) of (33)."""

    def __init__(self, problem: Problem) -> None:
        plant = problem.plant.model.at(problem.box.nominal_values)
        self.problem, self.C = problem, plant.C
        (m, self.n), z = self.C.shape, problem.design.order * problem.sizes.outputs
        self.A = np.block([[plant.A, np.zeros((self.n, z))], [-np.eye(z, m) @ self.C, np.eye(z, k=-m)]])
        self.B = np.eye(self.n + z, self.n) @ plant.B
        self.observer = observer_of(problem, observer_gain(problem))
        self.cancel = problem.design.kp == "cancel"
        # A state and an input that hold each output at one.
        balance = np.block([[plant.A, plant.B], [self.C, np.zeros((m, self.B.shape[1]))]])
        self.steady = np.linalg.pinv(balance, rcond=0.0)[:, self.n :]

    def feedback(self, K: Array, Kp: Array) -> Feedback:
        """From u = −K (x, z) and a choice of Kp, which leaves the poles where they are (Remark 9)."""
        Ke = -K[..., : self.n]
        if self.cancel:
            # Theorem 6: if Kp r + Ke x is already the steady input, the integrators have no error to build up.
            Kp = self.steady[self.n :] - Ke @ self.steady[: self.n]
        return Feedback(Kp + np.zeros((*K.shape[:-1], 1)), -K[..., self.n :], Ke + Kp @ self.C, self.observer)


def spaces(problem: Problem) -> Iterator[Space]:
    design, nominal = problem.design, _Nominal(problem)
    rng = np.random.default_rng(design.seed)
    if design.placed:
        for low, high in [design.scale_range] if design.scale_range else [(g, g) for g in design.scale or [1.0]]:
            yield _placed(nominal, low, high, rng)
    elif design.gain_max is None:
        raise InputError("needs `poles`, or `gain_max` for a search over all gains", key="design")
    else:
        yield from _free(nominal, design.gain_max, rng)


def _placed(nominal: _Nominal, low: float, high: float, rng: np.random.Generator) -> Space:
    """Variables: log g if it may vary, Kp, and with several inputs the eigenvector freedom W."""
    A, B, problem = nominal.A, nominal.B, nominal.problem
    poles, (_, inputs, outputs) = poles_of(problem.design, len(A)), problem.sizes
    sizes = [int(low < high), 0 if nominal.cancel else inputs * outputs, B.size if inputs > 1 else 0]

    @lru_cache(maxsize=64)
    def placer(g: float) -> Callable[[Array], Array]:
        if inputs > 1:
            return Assignment.of(A, B, g * poles).gain
        K = ackermann(A, B, g * poles)
        return lambda W: np.broadcast_to(K, (len(W), *K.shape))

    def scale(x: Array) -> float:
        return float(np.clip(low * (high / low) ** x[0], low, high)) if sizes[0] else low

    def gains(candidates: Array) -> Feedback:
        _, Kp, W = np.split(candidates, np.cumsum(sizes[:2]), axis=1)
        scales = np.array([scale(x) for x in candidates])
        K = np.empty((len(candidates), *B.T.shape))
        for g in set(scales.tolist()):
            K[scales == g] = placer(g)(W[scales == g].reshape((scales == g).sum(), inputs, -1))
        Kp = np.sinh(Kp).reshape(len(K), inputs, -1) * unit if sizes[1] else Kp
        return nominal.feedback(K, np.clip(Kp, -limit, limit) if sizes[1] else Kp)

    limit, speed = kp_limit(problem), np.sqrt(low * high) * abs(poles).min()
    typical = abs(place(A, B, np.sqrt(low * high) * poles)[:, nominal.n :][:, :outputs]).max(axis=0) / speed
    unit = np.minimum(np.where(limit > 0, limit, 1.0), np.maximum(typical, 1e-100))
    reach = np.minimum(np.asinh(limit / unit), 12.0).ravel()[: sizes[1]]
    bounds = (
        np.concatenate([np.zeros(sizes[0]), -reach, np.full(sizes[2], -np.inf)]),
        np.concatenate([np.ones(sizes[0]), reach, np.full(sizes[2], np.inf)]),
    )
    levels = np.linspace(0, 1, 9) if sizes[0] else np.zeros(1)
    count = len(levels) * (1 if inputs == 1 else 12 if sizes[0] else 64)
    starts = np.hstack(
        [
            np.resize(levels, count)[:, None][:, : sizes[0]],
            np.zeros((count, sizes[1])),
            rng.standard_normal((count, sizes[2])),
        ]
    )
    return Space(gains, bounds, starts, scale)


def _free(nominal: _Nominal, gain_max: float, rng: np.random.Generator) -> Iterator[Space]:
    """Variables: every gain, on an asinh scale. Starts: LQ regulators from slow to as fast as the sampling."""
    from scipy.linalg import solve_continuous_are

    A, B, n, problem = nominal.A, nominal.B, nominal.n, nominal.problem
    _, inputs, outputs = problem.sizes
    limits = np.hstack([kp_limit(problem), np.full(B.T.shape, gain_max)])
    speeds = abs(np.linalg.eigvals(A))
    fastest = 0.3 / problem.sample_time
    slowest = min(speeds[speeds > 1e-9 * fastest].min(initial=fastest), fastest / 100) / 100
    found = False
    for speed in np.geomspace(slowest, fastest, 24):
        scales = state_scales(A, B, speed)
        weights = np.where(np.arange(len(A)) >= len(A) - outputs, 1.0, 10 ** rng.uniform(-4, 0, len(A)))
        As, Bs = A * scales / scales[:, None] / speed, B / scales[:, None] / speed
        try:
            K = Bs.T @ solve_continuous_are(As, Bs, np.diag(weights), np.eye(inputs))
        except (np.linalg.LinAlgError, ValueError):
            continue
        typical = 0.2 * abs(K).max() / scales
        K = K / scales
        # Start with half of the output feedback acting on the error, as far as Kp's limit allows.
        Kp = 0.5 * (K[:, :n] * scales[:n]) @ np.linalg.pinv(nominal.C * scales[:n])
        Kp = np.clip(Kp, -limits[:, :outputs], limits[:, :outputs])
        start = np.hstack([Kp, Kp @ nominal.C - K[:, :n], -K[:, n:]])
        unit = np.hstack([typical[n : n + outputs] / speed, typical]) + np.zeros(limits.shape)
        unit = np.minimum(unit, np.where(limits > 0, limits, np.inf))

        def gains(candidates: Array, unit: Array = unit) -> Feedback:
            values = np.clip(np.sinh(candidates).reshape(-1, *unit.shape) * unit, -limits, limits)
            Kp, Ks, Ki = np.split(values, [outputs, outputs + n], axis=-1)
            if nominal.cancel:
                return nominal.feedback(-np.concatenate([Ks - Kp @ nominal.C, Ki], axis=-1), Kp)
            return Feedback(Kp, Ki, Ks, nominal.observer)

        reach = np.asinh(limits / unit).ravel()
        found = True
        yield Space(gains, (-reach, reach), np.clip(np.asinh(start / unit).ravel(), -reach, reach)[None])
    if not found:
        raise SpecificationError("no regulator was found for the nominal plant; give design.poles", key="design")
