"""A TV-IMPC loop in either form, as the proofs see it: a linear law that moves within a polytope."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from ...files.gain_file import GainFile, law_inputs
from ...plants.sampled import Sampler
from ...proof.affine import Affine
from ...proof.blocks import block
from ...proof.box import Box
from ...proof.family import Values
from ...proof.frequency import Spectrum
from ...proof.linear import System, closed_loop_matrix
from ...proof.loop import ClosedLoop, SampledPlant
from ...proof.rounding import EPS, Array
from ...runtime.arithmetic import Numeric, Vector
from ...runtime.laws import regulator
from ...runtime.laws import tv_impc as law
from ...runtime.laws.exosystem import blended
from .model import coefficient_batches, columns, controller, delayed_plant, regulator_batches, regulator_controller
from .problem import Problem

_BATCH_NUMBERS = 200_000  # in one array of a batch of cells


class ScheduledLoop:
    """The law is affine in its coefficients and its scheduled gain, so it is a blend of the laws at the vertices."""

    def __init__(self, problem: Problem, file: GainFile) -> None:
        self.problem, model = problem, problem.plant.model
        self.gains = (regulator.Gains if "L" in file.gains else law.Gains).read(*law_inputs(file))
        self.polytope = self.gains.polytope
        if isinstance(self.gains, regulator.Gains):
            self.rows, model = self.gains.L, model.with_certain_output(problem.box.ranges)
        else:
            self.rows = self.gains.K  # either way, the scheduled gain at each vertex
        self.sampler = Sampler(model, problem.sample_time, problem.box)

    def batches(self, count: int) -> Iterator[Array]:
        """The coefficients [sample, coefficient], computed as the law does."""
        if isinstance(self.gains, regulator.Gains):
            return regulator_batches(self.gains.blocks, count)
        return coefficient_batches(self.gains.exosystem, self.gains.model.degree, count)

    def _controller(self, gain: Vector, coefficients: Vector, *, exact: bool) -> System:
        if isinstance(gains := self.gains, regulator.Gains):
            return regulator_controller(gains, gain, coefficients, exact=exact)
        return controller(gains.model, gain, gains.H, gains.L, coefficients, exact=exact)

    def frozen(self, coefficients: Array) -> System:
        """The law from y to u, at the coefficients of one sample or of a batch [sample, coefficient]."""
        values = coefficients.tolist() if coefficients.ndim == 1 else columns(coefficients)
        return self._controller(blended(self.rows, self.polytope.locate(values)[0]), values, exact=False)

    @property
    def widened(self) -> Affine:
        """The vertices, as balls that take in the slack."""
        vertices = np.array(self.polytope.vertices)
        return Affine(vertices, self.polytope.slack * (1 + 1e-9) + 64 * EPS * abs(vertices))

    @cached_property
    def controllers(self) -> System:
        """The law at each vertex, enclosed."""
        coefficients = [self.widened[:, i, None] for i in range(self.widened.shape[1])]
        system = self._controller([Affine.of(column) for column in columns(self.rows)], coefficients, exact=True)
        return system.batched(len(self.rows))

    @property
    def laws(self) -> Affine:
        """The same for `ClosedLoop`. The reference is left out."""
        return law_matrix(self.controllers)

    def sampled(self, values: Mapping[str, Numeric]) -> SampledPlant:
        return disturbed(self.sampler, values)

    def plant(self, values: Mapping[str, Numeric]) -> System:
        """From u to y."""
        if not isinstance(self.gains, regulator.Gains):  # its released certificates are for these enclosures
            return delayed_plant(self.problem, values)[0]
        plant = self.sampler.enclosed(values)
        return System(plant.transition, plant.drive, plant.C, np.zeros((1, 1)), discrete=True)

    def over(self, cells: Sequence[str]) -> Affine:
        """The whole loop's state matrix [cell, vertex], over cells of the plant's box."""
        box = self.problem.box
        plant = self.plant(box.enclose(*box.bounds(cells))).batched(len(cells))
        return closed_loop_matrix(plant.map(lambda M: M[:, None]), self.controllers)

    def in_batches(self, cells: Sequence[str]) -> Iterator[Sequence[str]]:
        """As many at a time as the inequalities at their corners have room for."""
        count = 1
        if isinstance(self.gains, regulator.Gains):  # the paper's form has released certificates, made cell by cell
            size = self.controllers.A.shape[-1] + len(self.gains.C)
            count += _BATCH_NUMBERS // (2 ** len(self.problem.box.ranges) * len(self.rows) * size**2)
        return (cells[first : first + count] for first in range(0, len(cells), count))

    def at(self, point: Array) -> Affine:
        """The same for one plant."""
        return closed_loop_matrix(self.plant(self.problem.box.values(point)), self.controllers)

    def spectrum(self) -> Spectrum:
        """The frozen loop. Further parameters, from 0 to 1, are the weights of each factor's corners after the first.

        Their box holds the simplex and more. The law is affine in them, which keeps its enclosures tight.
        """
        box, counts = self.problem.box, [len(factor) for factor in self.polytope.factors]
        names = [[f"~{factor}.{corner}" for corner in range(1, count)] for factor, count in enumerate(counts)]
        ranges = {name: (0.0, 1.0) for group in names for name in group}
        laws = self.laws.rearranged(lambda part: part.reshape(*counts, 1, *part.shape[1:]))

        def loop(values: Values) -> ClosedLoop:
            blend = laws
            for group in names:
                # The differences are taken between centers, so that the slack is counted once.
                corners = Affine(blend.center, 0 * blend.radius, blend.slopes)
                steps = (
                    (corners[j] - corners[0]) * values[name][:, None, None] for j, name in enumerate(group, start=1)
                )
                blend = sum(steps, corners[0]).widened(blend.radius.max(axis=0))
            return ClosedLoop(self.sampler.enclosed(values), blend)

        whole = Box({**box.nominal_values, **dict.fromkeys(ranges, 0.5)}, {**box.ranges, **ranges})
        return Spectrum(whole, loop, self.problem.sample_time, np.ones(1), self.problem.plant.weight)


def disturbed(sampler: Sampler, values: Mapping[str, Numeric]) -> SampledPlant:
    """With no disturbance of its own, the plant gets one at its input. The problem sees to it that this is exact
    wherever a bound rests on it."""
    plant = sampler.enclosed(values)
    if sampler.model.disturbances:
        return plant
    paths = np.ones((len(sampler.model.paths), 1))
    flow = plant.flow and plant.flow._replace(loads=plant.flow.B @ paths)
    return replace(plant, loads=plant.arrivals[..., : len(paths)] @ paths, F=np.zeros((1, 1)), flow=flow)


def law_matrix(controller: System) -> Numeric:
    """From (state, r, y) to (next state, u), with zeros for r."""
    unused = np.zeros((controller.A.shape[-1] + 1, 1))
    return block([[block([[controller.A], [controller.C]]), unused, block([[controller.B], [controller.D]])]])
