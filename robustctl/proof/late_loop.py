"""Stability and peaks of a loop whose plant has dead times of any length.

The loop's matrices depend on z, and its poles are the zeros of det(z I − A(z)). That determinant tends to zⁿ, so all
its zeros are inside the unit circle exactly if its phase rises by n·π from ω = 0 to π. This is counted at one plant.
The box is connected, so if no plant has a pole on the circle, all are stable.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from flint import acb_mat

from ..errors import CheckError
from ..runtime.arithmetic import Numeric
from .affine import Affine, elementary
from .allowance import Allowance
from .blocks import block
from .box import Box
from .frequency import DELAY, NYQUIST, SENSITIVITY, UNMODELLED, Enclosed, Spectrum, delay_figure
from .linear import Feed, System
from .loop import ClosedLoop, SampledPlant
from .matrix_functions import guessed_inverse, largest_singular_value, neumann
from .resolvent import no_pole, transfer
from .rounding import Array

COMPLEMENTARY, NOISE_GAIN = 3, 4  # the figures after those of a `Spectrum`
_SWING = 0.6  # radians by which the phase may differ, within a cell, from that of its guessed inverse
_OCTAVES, _MOST_ROUNDS, _MOST_CELLS = 30, 60, 100_000  # of the cells on which the phase is followed


class Phased(NamedTuple):
    """A plant over cells of the parameters and the frequency. Its matrices are complex."""

    plant: SampledPlant
    kicks: Affine | None  # as in `delay_figure`; None if the least extra dead time could move the output at once
    algebraic: int  # states whose equations have no z in them, and so add no pole
    phase: dict[int, Array]  # by axis, how far the dead times' phase moves; this only guides a search


class Late(Protocol):
    """`plants.late.LatePlant`."""

    @property
    def box(self) -> Box: ...

    @property
    def inputs(self) -> Array: ...

    def cells(self, low: Array, high: Array) -> Numeric: ...

    def phased(self, cells: Numeric, chosen: Array, angle: Affine) -> Phased: ...


@dataclass(frozen=True, kw_only=True)
class LateSpectrum(Spectrum):
    """The loop is broken at the plant's outputs, which are not scaled. The noise gain is that from the sensors to u."""

    plant: Late
    law: Affine  # as for `ClosedLoop`

    @property
    def figures(self) -> int:
        return 1 if self.scaling is None else NOISE_GAIN + 1

    @cached_property
    def _nominal(self) -> Numeric:
        return self.plant.cells(self.box.nominal[None], self.box.nominal[None])

    @cached_property
    def sample(self) -> ClosedLoop:
        return ClosedLoop(
            self.plant.phased(self._nominal, np.zeros(1, dtype=int), Affine.of(np.ones(1))).plant, self.law
        )

    @property
    def work_per_cell(self) -> float:
        return 2 * super().work_per_cell

    @np.errstate(all="ignore")
    def over(self, low: Array, high: Array) -> Enclosed:
        parameters = len(self.box.ranges)
        corners, shared = np.unique(np.hstack([low[:, :-1], high[:, :-1]]), axis=0, return_inverse=True)
        angle = Affine.between(low[:, -1], high[:, -1], parameters)
        phased = self.plant.phased(self.plant.cells(*np.hsplit(corners, [parameters])), shared.ravel(), angle)
        loop, z = ClosedLoop(phased.plant, self.law), elementary("exp", angle * 1j)[:, None, None]
        system = (loop.stability_only() if self.scaling is None else _from_the_sensors(loop, phased.kicks)).batched(
            len(low)
        )
        found, radii = transfer(system, z), _radii(system, phased.phase, parameters + 1)
        if self.scaling is None:
            return Enclosed(np.where(found.regular | no_pole(system, z), 0.0, np.inf)[:, None], {}, {}, found, radii)

        m = loop.outputs
        T = found.value[:, :m, :m]
        matrices = {SENSITIVITY: T + np.eye(m), COMPLEMENTARY: T, NOISE_GAIN: found.value[:, m:, :m]}
        if self.weight is not None:
            matrices[UNMODELLED] = T * self.weights(low, high, angle)
        upper, slopes = np.zeros((len(low), self.figures)), {}
        for figure, M in matrices.items():
            upper[:, figure], slopes[figure] = largest_singular_value(M)
        if phased.kicks is not None:
            upper[:, DELAY] = delay_figure(found.value[:, m:, m:].magnitude @ self.plant.inputs, high[:, -1])
        return Enclosed(np.where(found.regular[:, None], upper, np.inf), matrices, slopes, found, radii)

    @np.errstate(all="ignore")
    def require_nominally_stable(self, allowance: Allowance) -> None:
        """On each cell of the circle, Y·(z I − A) = I − E for a guess Y, and |log det(I − E)| ≤ trace(|E| + |E|² + …).

        So the phase follows that of 1/det Y, from cell to cell, with no room to lose a turn.
        """
        edges = np.append(0.0, NYQUIST * 2.0 ** np.arange(-_OCTAVES, 1))
        low, high, n = edges[:-1], edges[1:], self.sample.size
        phases: dict[float, float] = {}  # by each cell's lower edge
        for _ in range(_MOST_ROUNDS):
            allowance.spend(len(low) * self.work_per_cell)
            angle = Affine.between(low, high, 0)
            plant, _, algebraic, _ = self.plant.phased(self._nominal, np.zeros(len(low), dtype=int), angle)
            loop, z = ClosedLoop(plant, self.law), elementary("exp", angle * 1j)[:, None, None]
            (direct, gain, taps), Y = loop.split, guessed_inverse((z * np.eye(n) - loop.A).center)
            E = (np.eye(n) - z * Y + Y @ Affine.of(direct) + (Y @ gain) @ taps).magnitude
            fine = np.trace(neumann(E), axis1=1, axis2=2) < n + _SWING
            phases.update(zip(low[fine], map(_phase, Y[fine])))
            if fine.all():
                steps = np.diff([phases[edge] for edge in sorted(phases)])
                if abs(((steps + np.pi) % (2 * np.pi) - np.pi).sum() + (n - algebraic) * np.pi) < np.pi / 2:
                    return
                raise CheckError("the nominal loop is unstable")
            middle = (low + high)[~fine] / 2
            low, high = np.append(low[~fine], middle), np.append(middle, high[~fine])
            if len(low) > _MOST_CELLS:
                break
        raise CheckError("the nominal loop is not shown to be stable")


def _phase(Y: Array) -> float:
    """Of the determinant, to within a twentieth of a radian."""
    determinant = acb_mat(Y.tolist()).det()
    middle = determinant.mid()
    if not abs(determinant - middle) * 20 < abs(middle):
        raise CheckError("the nominal loop is not shown to be stable")
    return float(middle.arg())


def _from_the_sensors(loop: ClosedLoop, kicks: Affine | None) -> System:
    """From the sensors' errors and any kicks, to y and then u."""
    m, signals = loop.outputs, loop.signals
    columns = loop.padded(np.zeros((0, 0)) if kicks is None else kicks)
    beside = np.zeros((m, columns.shape[-1]))
    feed = Feed(block([[signals.feed.direct[..., -m:], columns]]), block([[signals.feed.tapped[..., -m:], beside]]))
    D = block([[np.zeros((m, m)), beside], [signals.input[..., -m:], beside]])
    return loop.system(feed, block([[-loop.error_rows], [loop.input_rows]]), D)


def _radii(system: System, phase: dict[int, Array], axes: int) -> Array:
    """The radius of [direct gain], shared among the axes by how far each moves it."""
    M = block([[system.parts.direct, system.parts.gain]])
    moves = np.stack([abs(M.slopes.get(k, 0 * M.radius)) / (M.magnitude + 1e-300) for k in range(axes)], axis=1)
    moves += np.stack([phase.get(k, np.zeros(len(moves))) for k in range(axes)], axis=1)[..., None, None]
    return np.nan_to_num(moves / moves.sum(axis=1, keepdims=True) * np.minimum(M.radius, 1e100)[:, None])
