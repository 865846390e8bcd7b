"""What no PIν controller can do, and the true cause of a loop that fails."""

import math

import numpy as np

from ...errors import InputError, SpecificationError
from ...files.gain_file import GainFile
from ...files.wording import pole_text
from ...plants.signals import derivative_name
from ...proof.box import thinned
from ...proof.linear import growth_rate
from ...proof.rounding import Array
from ...proof.running import ERROR, RunningLoop
from ...search.structure import loses_rank, uncontrollable_modes
from .continuous import Feedback, error_dynamics, has_ideal_loop
from .problem import Problem

_ON_THE_EDGE = 1e-9  # of a sample; a mode that decays by less is not taken as stable


def require_conditions(problem: Problem, *, placing: bool, observing: bool) -> None:
    """The rank conditions (3), at the nominal point and some corners.

    A stable mode that cannot be moved or seen matters only where poles are to be placed. With the state
    measured, observability is not needed: the paper's own Example 1 lacks it.
    """
    box, model, (n, inputs, outputs) = problem.box, problem.plant.model, problem.sizes
    if inputs < outputs and problem.design.order:
        raise SpecificationError(
            f"{inputs} input{'s' * (inputs > 1)} cannot steer {outputs} outputs; add an input or drop an output",
            key="plant.B",
        )
    observer_placed = bool(problem.observer and (problem.observer.placed or problem.observer.scale))
    points, letter, paths = box.landmarks(), "sz"[model.discrete], np.eye(inputs)[list(model.paths)]

    def lasting(mode: complex) -> bool:
        return (abs(mode) - 1 if model.discrete else mode.real * problem.sample_time) > -_ON_THE_EDGE

    def lost(A: Array, B: Array, every: bool) -> list[complex]:
        """The modes that matter and cannot be moved, the lasting ones first."""
        if not (every or any(map(lasting, np.linalg.eigvals(A)))):
            return []
        return sorted(
            (mode for mode in uncontrollable_modes(A, B) if every or lasting(mode)), key=lasting, reverse=True
        )

    for index, point in enumerate(thinned(points, 10)):
        plant = model.at(box.values(point))
        A, B, C = plant.A, plant.B, plant.C
        where = f" at {box.describe(point)}" if box.ranges else ""
        for mode in lost(A, B, placing and not index)[:1]:
            advice = "" if lasting(mode) else ", or leave out design.poles"
            raise SpecificationError(
                f"the mode at {letter} = {pole_text(mode)} is uncontrollable{where}; change the inputs{advice}",
                key="plant.B",
            )
        if problem.design.order and loses_rank(
            np.block([[A - model.discrete * np.eye(n), B @ paths], [C, plant.D @ paths]])
        ):
            dependent = loses_rank(np.hstack([C, plant.D]))
            cause = (
                "the outputs are not independent"
                if dependent
                else f"the plant has a transmission zero at {letter} = {model.discrete:d}"
            )
            raise SpecificationError(
                f"{cause}{where}, so no input can hold every output at a constant; choose other outputs, or "
                "drop a state that integrates one",
                key="plant.C",
            )
        for mode in lost(A.T, C.T, observer_placed and not index)[:1] if observing else ():
            advice = (
                "measure the state, or add an output"
                if lasting(mode)
                else "leave out observer.poles and observer.scale"
            )
            raise SpecificationError(
                f"the mode at {letter} = {pole_text(mode)} is unobservable{where}; {advice}", key="plant.C"
            )


def require_bounded_error(loop: RunningLoop) -> None:
    for signal in loop.orders.unbounded(ERROR)[:1]:
        zeros = min(
            loop.orders.zeros("error", output, loop.signals.index(signal)) for output in range(loop.law.outputs)
        )
        lowest = int(np.isfinite(signal.bounds).argmax())
        raise InputError(
            f"lets the error grow without limit, as nothing below its {derivative_name(lowest)} is bounded; bound "
            f"its {derivative_name(zeros)} too, or set design.order = {lowest}",
            key=f"signals.{signal.kind}",
        )


def require_sampling_is_not_the_cause(problem: Problem, file: GainFile, point: Array, rate: float) -> None:
    """For a loop that is unstable at `point`, blame the sampling if the ideal loop is stable there."""
    if rate < 0 or not has_ideal_loop(problem):
        return
    ideal, _ = error_dynamics(problem.plant.model.at(problem.box.values(point)), Feedback.of(problem, file.gains))
    if growth_rate(ideal, discrete=False) < 0:
        raise SpecificationError(
            f"the sampled loop is unstable at {problem.box.describe(point)} (spectral radius "
            f"{math.exp(min(rate, 700)):.6g}), though the continuous one is stable; shorten the sample time, or slow "
            "the loop down",
            key="sample_time",
        )
