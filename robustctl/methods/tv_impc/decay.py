"""Finds the Lyapunov functions that show the whole time-varying loop to decay.

The plant's parameters are constant, so each part of their box may have its own function. One is found for a part's
first-order model. The part is then cut into cells, until their remainders are small enough for the check; that needs
no further solves.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import compress

import numpy as np

from ...job import Job
from ...proof.affine import Affine
from ...proof.box import halves
from ...proof.linear import growth_rate
from ...proof.lyapunov import Coordinates, decays_on_each
from ...proof.rounding import Array
from ...runtime.document import Json
from ...runtime.laws import tv_impc as law
from ...search.lyapunov import find_certificate
from .scheduled import ScheduledLoop

NO_CERTIFICATE = (
    "no certificate found for the time-varying loop; the exosystem's frequencies, or the plant's parameters, may vary "
    "too widely for it"
)
# Beyond these, a more careful design is the quicker way to a certificate.
_MOST_SOLVES, _MOST_CELLS, _MOST_HALVINGS = 16, 3000, 40
_BEND = 1.15  # a part's slopes are stretched by this, to take in most of its curvature


Function = tuple[Array, Array]  # T and P


@dataclass(frozen=True)
class Covering:
    """The search for functions that fall by `rate` along the matrices `over(cells)`."""

    loop: ScheduledLoop
    over: Callable[[Sequence[str]], Affine]
    find: Callable[[Affine], Function | None]
    rate: float
    job: Job

    def functions(self, solves: int = _MOST_SOLVES) -> list[dict[str, Json]] | None:
        box = self.loop.problem.box
        functions: list[dict[str, Json]] = []
        waiting, room = [""], _MOST_CELLS
        for solve in range(solves):
            self.job.begin("certifying the time-varying loop", 1 - sum(0.5 ** len(cell) for cell in waiting))
            A = self.over([part := waiting.pop()])[0]
            model = Affine(A.center, np.zeros(A.shape), {k: _BEND * slope for k, slope in A.slopes.items()})
            found = self.find(model if box.ranges else A)
            if found and (cells := self._cells(part, found, room)):
                functions.append({"T": found[0], "P": found[1], "cells": cells})
                room -= len(cells)
            elif box.ranges and (found or self.find(Affine.of(A.center))):  # or else no smaller part would do either
                waiting += halves(part, _widest(A, len(box.ranges)))
            else:
                return None
            if not waiting:
                return functions
            if len(waiting) + solve >= solves:
                break
        return None

    def _cells(self, part: str, function: Function, room: int) -> list[str] | None:
        """At most `room` cells that cover `part`, on each of which the function is shown to fall."""
        parameters, coordinates = range(len(self.loop.problem.box.ranges)), Coordinates(function[0])
        done: list[str] = []
        cells = [part]
        while True:
            self.job.begin("certifying the time-varying loop")
            failing: list[str] = []
            for batch in self.loop.in_batches(cells):
                holds = decays_on_each(A := self.over(batch), *function, self.rate)
                if not decays_on_each(Affine.of(A.center[holds.argmin()][None]), *function, self.rate).all():
                    return None  # it fails at a single plant, so no smaller cell would help
                done += compress(batch, holds)
                failing += compress(batch, ~holds)
            if not (cells := failing):
                return done
            if not parameters or len(done) + 2 * len(cells) > room or len(cells[0]) >= _MOST_HALVINGS:
                return None
            trials = self.over([halves(cells[0], k)[0] for k in parameters])
            parameter = int(coordinates.matrix(trials).radius.sum(axis=(1, 2, 3)).argmin())
            cells = [half for cell in cells for half in halves(cell, parameter)]


def frozen_radius(loop: ScheduledLoop) -> float:
    corners = np.array([loop.at(point).center for point in loop.problem.box.landmarks()])
    return float(np.exp(growth_rate(corners, discrete=True).max()))


def loop_proof(loop: ScheduledLoop, job: Job) -> dict[str, Json] | None:
    """A `LoopProof` at the best of a few rates above the frozen one, or None."""
    box, design, frozen = loop.problem.box, loop.problem.design, frozen_radius(loop)
    if not frozen < (wanted := design.decay_max or 1):
        return None
    # How far each rate lies from the frozen one towards 1. The cells' remainders need much of that room.
    shares = (0.9,) if box.ranges else (0.02, 0.1, 0.4, 0.9) if isinstance(loop.gains, law.Gains) else (0.6, 0.95)
    digits = 3 - int(np.floor(np.log10(1 - frozen)))
    rates = sorted({min(round(frozen + share * (1 - frozen), digits), wanted) for share in shares})
    for rate in rates:
        thorough = rate == rates[-1] and not box.ranges
        find = partial(find_certificate, rate=rate, job=job, solver=design.solver, thorough=thorough)
        if functions := Covering(loop, loop.over, find, rate, job).functions():
            return {"rate": rate, "vertices": loop.polytope.vertices, "functions": functions}
    return None


def _widest(A: Affine, parameters: int) -> int:
    """The parameter that moves the loop's poles most, against their distance from the circle."""
    poles, vectors = np.linalg.eig(A.center)
    distance = np.sqrt(np.maximum(1 - abs(poles), 1e-12))
    moves = (abs(np.linalg.pinv(vectors) @ A.slopes.get(k, 0 * A.center) @ vectors) for k in range(parameters))
    relative = [move / distance[..., None] / distance[..., None, :] for move in moves]
    return int(np.argmax([(move * move.mT).sum() for move in relative]))
