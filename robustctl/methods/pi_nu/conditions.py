"""The rank conditions (3), checked before anything is designed."""

import numpy as np

from ...errors import SpecificationError
from ...files.wording import pole_text
from ...search.structure import loses_rank, uncontrollable_modes
from .problem import Problem


def require_conditions(problem: Problem, *, placing: bool, observing: bool) -> None:
    """Refuse a plant for which no PIν controller exists, at the nominal point or at a corner.

    A stable mode that cannot be moved or seen matters only where poles are to be placed. With the state
    measured, observability is not needed: the paper's own Example 1 lacks it.
    """
    box, (_, inputs, outputs) = problem.box, problem.sizes
    if inputs < outputs:
        raise SpecificationError(
            f"{inputs} input{'s' * (inputs > 1)} cannot steer {outputs} outputs; add an input or drop an output",
            key="plant.B",
        )
    points = box.landmarks()
    for index, point in enumerate(points[:: 1 + len(points) // 10]):
        plant = problem.plant.model.at(box.values(point))
        A, B, C = plant.A, plant.B, plant.C
        where = f" at {box.describe(point)}" if box.ranges else ""
        for mode in uncontrollable_modes(A, B)[:1]:
            if mode.real >= 0 or (placing and not index):
                advice = "" if mode.real >= 0 else ", or leave out design.poles"
                raise SpecificationError(
                    f"the mode at s = {pole_text(mode)} is uncontrollable{where}; change the inputs{advice}",
                    key="plant.B",
                )
        if loses_rank(np.block([[A, B], [C, np.zeros((outputs, inputs))]])):
            cause = "the outputs are not independent" if loses_rank(C) else "the plant has a transmission zero at s = 0"
            raise SpecificationError(
                f"{cause}{where}, so no input can hold every output at a constant; choose other outputs, or "
                "drop a state that integrates one",
                key="plant.C",
            )
        for mode in uncontrollable_modes(A.T, C.T)[:1] if observing else ():
            if mode.real >= 0 or (problem.observer and not index):
                raise SpecificationError(
                    f"the mode at s = {pole_text(mode)} is unobservable{where}; measure the state, or add an output",
                    key="plant.C",
                )
