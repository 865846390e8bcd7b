"""The plant that a PIν controller is simulated against, with its delays and sensors."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ...plants.sampled import Sampler
from ...plants.sampling import ramped
from ...proof.box import Box
from ...proof.rounding import Array
from ...runtime.arithmetic import Numeric, Vector, added, product, total, where
from ...runtime.expression import parse
from ...runtime.law import split
from ...simulation.scenario import SimulatedPlant
from .problem import Problem


class Drive(NamedTuple):
    """Signals [sample, channel]. The loads have one sample more than the run."""

    reference: Array
    target: Array  # the reference behind any filter
    loads: Array
    forces: Array  # of the nonlinearity, unless the problem gives expressions for it
    noise: Array  # on y, then on x
    ramped: bool = True  # a load runs straight from one sample to the next; if not, it is held


def simulated_plant(problem: Problem, values: Mapping[str, float], drive: Drive) -> SimulatedPlant:
    """Exact for these signals. A nonlinearity is held over each sample."""
    simulation, Ts, (n, _, m), model = problem.simulation, problem.sample_time, problem.sizes, problem.plant.model
    plant, count = Sampler(model, Ts, Box(values, {})).at(np.zeros(0)), len(drive.reference)
    now, forced = np.hsplit(plant.loads, [model.disturbances])
    later = np.zeros(now.shape)
    if drive.ramped and not model.discrete:
        continuous = model.at(values)
        now, later = (np.eye(len(now), n) @ M for M in ramped(continuous.A, continuous.E, Ts))
    step = np.hstack([plant.transition, plant.drive, forced, now, later]).tolist()
    C, F, noisy = plant.C.tolist(), plant.F.tolist(), np.flatnonzero(drive.noise.any(axis=0))
    t = np.arange(count)[:, None] * Ts
    columns = [t, drive.reference, drive.target, drive.loads[:-1], drive.loads[1:], drive.forces, drive.noise[:, noisy]]

    def parts(w: Vector) -> list[Vector]:
        return split(w, *(column.shape[1] for column in columns))

    def observe(x: Vector, w: Vector) -> tuple[Vector, Vector]:
        _, _, r, d, *_ = parts(w)
        return r, added(product(C, x), product(F, d))

    def sense(x: Vector, w: Vector) -> list[Vector]:
        errors = dict(zip(noisy.tolist(), parts(w)[-1]))
        measured = [value + errors.get(i, 0.0) for i, value in enumerate([*observe(x, w)[1], *x[:n]])]
        return [parts(w)[1], measured[:m], measured[m:]]

    def nonlinearity(x: Vector, w: Vector, u: Vector) -> Vector:
        (time,), *_, g, _ = parts(w)
        if not simulation.nonlinearity:
            return g
        names = {
            f"{letter}{i + 1}": value for letter, vector in (("x", x[:n]), ("u", u)) for i, value in enumerate(vector)
        }
        return [parse(entry)({**values, **names, "t": time}) for entry in simulation.nonlinearity]

    def exceeds(x: Vector, w: Vector, u: Vector) -> Numeric:
        pairs = zip(nonlinearity(x, w, u), problem.signals.nonlinearity)
        return total(where(abs(g) > limit, 1.0, 0.0) for g, limit in pairs) > 0.0

    def advance(x: Vector, w: Vector, u: Vector) -> Vector:
        _, _, _, d, d_next, _, _ = parts(w)
        return product(step, [*x, *u, *nonlinearity(x, w, u), *d, *d_next])

    return SimulatedPlant(
        [*(simulation.x0 or [0.0] * n), *[0.0] * (len(step) - n)], np.hstack(columns), sense, advance, observe, exceeds
    )
