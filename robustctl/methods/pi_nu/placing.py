"""Gains that put the nominal loop's poles, or the observer's, where the problem asks."""

import numpy as np

from ...errors import located
from ...plants.filters import bessel, butterworth
from ...proof.linear import growth_rate
from ...proof.rounding import Array
from ...search.placement import place
from .layout import Layout
from .problem import PoleChoice, Problem


def poles_of(choice: PoleChoice, count: int) -> Array:
    if choice.poles is not None:
        return np.array([complex(pole) for pole in choice.poles])
    return butterworth(count) if choice.pattern == "butterworth" else bessel(count)


def as_rates(problem: Problem, poles: Array, *, sampled: bool) -> Array:
    """Poles in s, as those of ẋ or, for a `sampled` system, of (x⁺ − x)/Ts."""
    return np.expm1(poles * problem.sample_time) / problem.sample_time if sampled else poles


def integrating_plant(layout: Layout) -> tuple[Array, Array]:
    """The nominal plant without its delays and with its integrators, (A₀, B₀) of (33), in the rates of `as_rates`."""
    problem, z, n = layout.problem, layout.integrators, layout.n
    model, Ts = problem.plant.model, problem.sample_time
    plant, paths = model.at(problem.box.nominal_values), np.eye(layout.inputs)[list(model.paths)]
    A, B, chain, feed = plant.A, plant.B @ paths, np.eye(z, k=-layout.m), np.eye(z, layout.m)
    if model.discrete:
        A, B, chain, feed = (A - np.eye(n)) / Ts, B / Ts, (layout.chain - np.eye(z)) / Ts, layout.feed / Ts
    return np.block([[A, np.zeros((n, z))], [-feed @ plant.C, chain]]), np.vstack([B, -feed @ plant.D @ paths])


def placed_observer(layout: Layout) -> tuple[Array, list[str]]:
    """L for the poles of `[observer]`, and any warning about it."""
    problem, n, model = layout.problem, layout.n, layout.model
    assert problem.observer is not None
    poles, Ts = poles_of(problem.observer, n) * (problem.observer.scale or 1.0), problem.sample_time
    transition, C = model.transition[:n, :n], model.C[:, :n]

    def placed(A: Array, sampled: bool) -> Array:
        with located(key="observer"):
            return place(A.T, C.T, as_rates(problem, poles, sampled=sampled)).T

    if not problem.plant.model.discrete:
        L = placed(problem.plant.model.at(problem.box.nominal_values).A, sampled=False)
        if growth_rate(transition - layout.correction @ L @ C, discrete=True) < poles.real.max() * Ts / 2:
            return L, []
    L = np.linalg.solve(layout.correction, placed((transition - np.eye(n)) / Ts, sampled=True) * Ts)
    warning = (
        f"The observer's poles reach {abs(poles).max() * Ts:.2g} rad per sample, where a continuous design no longer "
        "holds, so they are placed on the sampled observer. Leave out observer.poles and observer.scale to have it "
        "designed with the rest."
    )
    return L, [] if problem.plant.model.discrete else [warning]
