"""The linear plant of DRC+ED, from the command to the position error and the current.

With F for the force on the stage beyond mass × the reference's acceleration a, the error is e = rigid + Σ ηⱼ, where

    mass·rigid″ = F,      ηⱼ″ + 2 ζⱼ ωⱼ ηⱼ′ + ωⱼ² ηⱼ = shareⱼ·(F/mass + a).

The states are (rigid, rigid′), (ηⱼ, ηⱼ′/ωⱼ) for each mode, the amplifier's, and the commands that are on their way. The
loads are a force and, if there are modes, a.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from ...plants.model import PlantModel
from ...plants.sampled import Sampler
from ...proof.affine import Affine
from ...proof.blocks import block
from ...proof.expression_matrix import ExpressionMatrix
from ...proof.flowing import load_kicks
from ...proof.linear import center
from ...proof.loop import SampledPlant
from ...proof.rounding import Array
from ...runtime.arithmetic import Numeric
from ...runtime.expression import Tree
from .problem import Problem

_PIECE = 0.4  # radians of the fastest mode, between the instants at which a force is followed within a sample
_MOST_PIECES = 16


class Columns(NamedTuple):
    """Of `error_loop`. A held signal has three: for its size, for its change over a sample, and for where it rests."""

    held: Array  # [signal, 3]
    position_noise: int
    current_noise: int
    flowing: Array  # [force and then bending, instant]: for a signal of any waveform
    # For what happens only once, if the motion steps in acceleration. Their gains are peaks after a single impulse.
    pulses: Array  # as `flowing`, for a signal that lasts one sample at most
    first_step: Array  # a step in the feedforward that comes with the law's first sample


@dataclass(frozen=True)
class Sampled:
    """The stage at some plants or cells."""

    plant: SampledPlant
    kicks: Numeric  # the columns of `Columns.flowing`
    force_constant: Numeric
    mechanical: int  # the states of the rigid body and the modes

    def centers(self) -> "Sampled":
        return Sampled(self.plant.centers(), center(self.kicks), center(self.force_constant), self.mechanical)


def mode_speeds(problem: Problem, values: Mapping[str, Numeric]) -> list[Numeric]:
    """In rad/s."""
    modes = enumerate(problem.motor.modes or [], start=1)
    return [
        values[f"mode{j}_frequency"] if mode.frequency else values[f"mode{j}_frequency_hz"] * (2 * math.pi)
        for j, mode in modes
    ]


def mechanics(problem: Problem) -> PlantModel:
    """From the current to the error."""
    count = len(modes := problem.motor.modes or [])
    A: list[list[float | str]] = [[0.0] * (2 + 2 * count) for _ in range(2 + 2 * count)]
    A[0][1] = 1.0
    E: list[list[float | str]] = [[0.0, 0.0], ["1/mass", 0.0]]
    for j, mode in enumerate(modes, start=1):
        speed = f"mode{j}_frequency" if mode.frequency else f"(2*pi*mode{j}_frequency_hz)"
        A[2 * j][2 * j + 1], A[2 * j + 1][2 * j : 2 * j + 2] = speed, [f"-{speed}", f"-2*mode{j}_damping*{speed}"]
        E += [[0.0, 0.0], [f"mode{j}_share/{speed}/mass", f"mode{j}_share/{speed}"]]
    loads = 1 + bool(modes)
    rows = {
        "A": A,
        "B": [[force and f"force_constant*{force}"] for force, _ in E],
        "C": [[1.0, 0.0] * (1 + count)],
        "E": [row[:loads] for row in E],
    }
    zeros = {"D": (1, 1), "F": (1, loads), "N": (len(A), 0)}
    matrices = {name: ExpressionMatrix.parsed(entries) for name, entries in rows.items()}  # type: ignore[arg-type]
    matrices |= {name: ExpressionMatrix.zeros(*shape) for name, shape in zeros.items()}
    return PlantModel(matrices, (0,), ExpressionMatrix.zeros(1, 1))


def _in_series(amplifier: PlantModel, body: PlantModel) -> PlantModel:
    """For a continuous amplifier."""
    (A, B, C, D), (Am, Bm, Cm, Em) = (
        [model.matrices[name] for name in names] for model, names in ((amplifier, "ABCD"), (body, "ABCE"))
    )

    def driven(row: ExpressionMatrix) -> ExpressionMatrix:
        trees: list[Tree] = [("*", b, c) if b and c else 0.0 for b in Bm.trees for c in row.trees]
        return ExpressionMatrix(trees, (Bm.shape[0], row.shape[1]))

    def joined(*rows: Sequence[ExpressionMatrix]) -> ExpressionMatrix:
        lines = [
            [tree for M in row for tree in M.trees[i * M.shape[1] : (i + 1) * M.shape[1]]]
            for row in rows
            for i in range(row[0].shape[0])
        ]
        return ExpressionMatrix([tree for line in lines for tree in line], (len(lines), len(lines[0])))

    zeros, n, m, loads = ExpressionMatrix.zeros, A.shape[0], Am.shape[0], Em.shape[1]
    matrices = {
        "A": joined([Am, driven(C)], [zeros(n, m), A]),
        "B": joined([driven(D)], [B]),
        "C": joined([Cm, zeros(1, n)], [zeros(1, m), C]),
        "D": joined([zeros(*D.shape)], [D]),
        "E": joined([Em], [zeros(n, loads)]),
        "F": zeros(2, loads),
        "N": zeros(n + m, 0),
    }
    return replace(amplifier, matrices=matrices)


def amplifier_sampler(problem: Problem, model: PlantModel | None = None) -> Sampler:
    """Of the current loop, or of a `model` that starts with it, behind the drive's delay."""
    model = model or problem.current_loop.model
    try:
        return Sampler(replace(model, delay=model.delay + problem.drive.delay), problem.sample_time, problem.linear_box)
    except InputError as error:
        raise InputError(error.message.replace("plant.delay", "drive.delay"), key="current_loop") from None


class Stage:
    """A discrete current loop holds its current over each sample."""

    def __init__(self, problem: Problem) -> None:
        Ts, box, amplifier, body = (
            problem.sample_time,
            problem.linear_box,
            problem.current_loop.model,
            mechanics(problem),
        )
        amplifier = amplifier.with_certain_output(box.ranges)  # which makes the enclosures tighter
        self.mechanical, self.discrete = body.sizes.states, amplifier.discrete
        self.body = Sampler(body, Ts, box)
        self.sampler = amplifier_sampler(problem, amplifier if self.discrete else _in_series(amplifier, body))
        fastest = max(mode_speeds(problem, box.values(box.high)), default=0.0) * Ts
        pieces = min(2 ** math.ceil(math.log2(max(fastest / _PIECE, 1.0))), _MOST_PIECES)
        self.instants = np.arange(pieces + 1) / pieces

        loads, once = body.disturbances, problem.motion.csv is not None
        held, kicks = 2 + loads, loads * len(self.instants)
        flowing = 3 * held + 2 + np.arange(kicks).reshape(loads, -1)
        self.columns = Columns(
            held=np.arange(3 * held).reshape(3, held).T,
            position_noise=3 * held,
            current_noise=3 * held + 1,
            flowing=flowing,
            pulses=(flowing + kicks)[:, : kicks * once],
            first_step=np.array([3 * held + 2 + 2 * kicks] * once, dtype=int),
        )

    def plant(self, values: Mapping[str, Numeric]) -> SampledPlant:
        plant = self.sampler.enclosed(values)
        if not self.discrete:
            return plant
        body, (size, _), m = self.body.enclosed(values), plant.B.shape, self.mechanical

        def below(columns: Numeric) -> Numeric:
            return block([[np.zeros((m, columns.shape[-1]))], [columns]])

        return SampledPlant(
            A=block([[body.A, body.drive @ plant.C], [np.zeros((size, m)), plant.A]]),
            B=below(plant.B),
            arrivals=below(plant.arrivals),
            taps=np.pad(plant.taps, ((0, 0), (m, 0))),
            loads=block([[body.loads], [np.zeros((size, body.loads.shape[-1]))]]),
            C=block([[body.C, np.zeros((1, size))], [np.zeros((1, m)), plant.C]]),
            F=np.zeros((2, body.loads.shape[-1])),
            states=m + plant.states,
            flow=None,
        )

    def over(self, values: Mapping[str, Affine]) -> Sampled:
        body, Ts = self.body.model.enclosed(values), self.body.period
        kicks = load_kicks(body.A * Ts, body.E * Ts, self.instants)  # [instant, cell, state, load]
        columns = kicks.rearranged(lambda part: np.moveaxis(part, 0, -1).reshape(*part.shape[1:3], -1))
        return Sampled(self.plant(values), columns, values["force_constant"][:, None, None], self.mechanical)
