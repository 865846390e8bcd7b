"""A linear plant for a controller to be simulated against, with its delays and sensors."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..plants.experiment import SimulationSection
from ..plants.late import LatePlant, Tap
from ..plants.model import PlantModel
from ..plants.sampling import ramped, zero_order_hold
from ..plants.signals import Signals
from ..proof.box import Box
from ..proof.rounding import Array
from ..runtime.arithmetic import Numeric, Vector, product, total, where
from ..runtime.expression import parse
from ..runtime.law import split
from .scenario import SimulatedPlant
from .stepping import BLOCK


@dataclass(frozen=True)
class Setting:
    """What a simulation needs of a problem."""

    model: PlantModel
    box: Box
    sample_time: float
    signals: Signals
    simulation: SimulationSection
    order: int  # the law's integrators


class Drive(NamedTuple):
    """Signals [sample, channel]. The loads have one sample more than the run."""

    reference: Array
    target: Array  # the reference behind any filter
    loads: Array
    forces: Array  # of the nonlinearity, unless the problem gives expressions for it
    noise: Array  # on y, then on x
    ramped: bool = True  # a load runs straight from one sample to the next; if not, it is held


def simulated_plant(setting: Setting, values: Mapping[str, float], drive: Drive) -> SimulatedPlant:
    """Exact for these signals. A nonlinearity is held over each sample.

    After the plant's own states come each input's recent values, newest first. Older ones are echoes.
    """
    simulation, Ts, model, count = setting.simulation, setting.sample_time, setting.model, len(drive.reference)
    (n, inputs, m), own, late = model.sizes, model.at(values), LatePlant(model, Ts, Box(values, {}))
    taps = list(late.taps(plant := late.at(np.zeros((1, 0)))))
    loads = np.hstack([own.E, own.N])
    now, forced = np.hsplit(
        loads if model.discrete else zero_order_hold(own.A, loads, Ts)[1].center, [model.disturbances]
    )
    later = np.zeros(now.shape)
    if drive.ramped and not model.discrete:
        now, later = ramped(own.A, own.E, Ts)
    step = np.column_stack([plant.A[0], *(tap.state for tap in taps), forced, now, later]).tolist()
    shown = [tap for tap in taps if tap.output.any()]
    sensed = np.column_stack([own.C, *(tap.output for tap in shown), own.F]).tolist()
    echoes = sorted({(tap.input, tap.age) for tap in taps if tap.age >= BLOCK})
    depths = [max((tap.age for tap in taps if tap.input == i and tap.age < BLOCK), default=0) for i in range(inputs)]
    noisy = np.flatnonzero(drive.noise.any(axis=0))
    t = np.arange(count)[:, None] * Ts
    columns = [t, drive.reference, drive.target, drive.loads[:-1], drive.loads[1:], drive.forces, drive.noise[:, noisy]]

    def parts(w: Vector) -> list[Vector]:
        return split(w, *(column.shape[1] for column in columns))

    def past(tap: Tap, x: Vector, w: Vector) -> Numeric:
        if tap.age >= BLOCK:
            return w[echoes.index((tap.input, tap.age)) - len(echoes)]
        return x[n + sum(depths[: tap.input]) + tap.age - 1]

    def observe(x: Vector, w: Vector) -> tuple[Vector, Vector]:
        _, _, r, d, *_ = parts(w)
        return r, product(sensed, [*x[:n], *(past(tap, x, w) for tap in shown), *d])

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
        pairs = zip(nonlinearity(x, w, u), setting.signals.nonlinearity)
        return total(where(abs(g) > limit, 1.0, 0.0) for g, limit in pairs) > 0.0

    def advance(x: Vector, w: Vector, u: Vector) -> Vector:
        _, _, _, d, d_next, _, _ = parts(w)
        acting = [past(tap, x, w) if tap.age else u[tap.input] for tap in taps]
        lines = [value for new, line in zip(u, split(x[n:], *depths)) for value in [new, *line][:-1]]
        return [*product(step, [*x[:n], *acting, *nonlinearity(x, w, u), *d, *d_next]), *lines]

    initial, signals = (
        [*(simulation.x0 or [0.0] * n), *[0.0] * sum(depths)],
        np.hstack([*columns, np.zeros((count, len(echoes)))]),
    )
    return SimulatedPlant(initial, signals, sense, advance, observe, exceeds, echoes)
