"""Builds the certificate for given PID gains."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ...errors import InputError, SpecificationError
from ...files.gain_file import Figure, GainFile
from ...files.wording import numbers_text, rounded_up
from ...job import Job
from ...plants.signals import derivative_name
from ...proof.box import thinned
from ...proof.frequency import DELAY, SENSITIVITY, UNMODELLED
from ...proof.guarantee import GRACE
from ...proof.late_loop import COMPLEMENTARY, NOISE_GAIN
from ...proof.rounding import Array
from ...proof.running import ERROR, INPUT
from ...runtime.document import Json
from ...search.aliasing import aliasing_doubts
from ...search.branch import Unproved, Unstable
from ...search.frequency_tree import FrequencyTree, frequency_tree
from ...search.running_proof import USUAL_CELLS, Aims, PeakSearch, add_range_margin
from ...search.saturation import saturation_doubts
from ..contract import Draft, unproved_file
from .check import requirements
from .figures import add_figures, corners
from .model import constants, linear_law, running_loop, spectrum
from .problem import Problem
from .responses import LateLoop, inverse, largest_gain, times

PLACES = [SENSITIVITY, COMPLEMENTARY, NOISE_GAIN, UNMODELLED]  # in a `LateSpectrum`, of the tuner's figures
_WORK = 14.0  # units of an `Allowance`
_SIDE_GAP, _DELAY_GAP = 0.05, 0.5  # on peaks that nothing limits; the delay margin's own argument loses this much
_JUMP_GAP, _JUMP_WORK = 0.02, 0.3  # where the sampled output jumps with the dead time, no cell closes the gap
_ROUNDING = 1 + 1e-5  # a bound this far within its limit is still within it in the gain file
MOST_WAITING = 64  # samples of delay over all inputs, beyond which no error bound is tried


@dataclass(frozen=True)
class Margins:
    """Gains with the proof of their peaks."""

    file: GainFile
    loop: LateLoop
    found: FrequencyTree
    slowest: float  # radians a sample, below which little happens


def prove_margins(problem: Problem, gains: dict[str, Json], limits: Array, job: Job) -> Margins:
    """`limits` are in the tuner's order. The proof goes further where that decides one."""
    file, box = unproved_file(problem, gains, constants), problem.box
    loop = LateLoop(problem, problem.late_plant, linear_law(file))

    def require_stable(points: Array) -> None:
        points = thinned(points, 100)
        if np.isinf((rates := loop.rates(points)).max()):
            raise SpecificationError(
                f"the plant is undefined at {box.describe(points[rates.argmax()])}; narrow the ranges", key="parameters"
            )
        if rates.max() >= 0:
            raise Unstable(box, points[rates.argmax()], rates.max())

    require_stable(box.nominal[None])
    require_stable((plants := corners(loop)).points)
    gap, work = 0.9 * problem.design.gap, _WORK
    if loop.plant.jumps:
        gap, work = max(gap, _JUMP_GAP), _JUMP_WORK * (1 + len(box.ranges))
    most, gaps = np.full(len(PLACES) + 1, np.inf), np.full(len(PLACES) + 1, _SIDE_GAP)
    most[PLACES], gaps[DELAY] = limits, _DELAY_GAP
    gaps[np.isfinite(most)] = gaps[SENSITIVITY] = gaps[COMPLEMENTARY] = gap

    def good_enough(attained: Array, spent: float) -> Array:
        goal = np.maximum(attained, np.eye(len(most))[SENSITIVITY]) * (1 + gaps * (1 + 10 * spent**2))
        return np.where(attained * _ROUNDING**2 < most, np.minimum(goal, most / _ROUNDING), goal)

    rounds = iter(range(10**6))

    def inspect(points: Array) -> None:
        """Cells have no bound at first, as they are wide. One that still has none may hold an unstable plant."""
        if next(rounds) > 5 * (1 + len(box.ranges)):
            require_stable(points)

    angles = plants.angles(10)
    S = largest_gain(inverse(np.eye(problem.loops) + times(plants.response(angles), loop.controller(angles)[1])))
    slowest = angles[(abs(S - S[:, :1]) > 0.05).argmax(axis=1)].min()
    responses = spectrum(problem, loop.plant, loop.law, peaks=True)
    found = frequency_tree(responses, slowest, job, "bounding the sensitivity", good_enough, work, inspect)
    if not np.isfinite(found.upper).all():
        job.begin("bounding the sensitivity")
        raise Unproved(
            f"no certificate found: the proof over frequency did not close, and the sensitivity reaches "
            f"{found.attained[SENSITIVITY]:.3g}; lower the gains, or narrow the ranges"
        )
    file.certificate["frequency"] = {"tree": found.tree}
    return Margins(file, loop, found, slowest)


def completed(margins: Margins, job: Job, *, designed: bool) -> Draft:
    file, loop, problem = margins.file, margins.loop, margins.loop.problem
    file.figures.update(margins.found.sensitivity_figures(problem.box, problem.sample_time, "output"))
    for name, place in (("peak_complementary", COMPLEMENTARY), ("peak_noise_gain", NOISE_GAIN)):
        file.figures[name] = Figure(margins.found.attained[place], "checked", "the highest found")
    add_figures(loop, file)
    if problem.design.range_margin:
        add_range_margin(loop, file, problem.design.gap, margins.slowest, job.share(0.6))
    if problem.signals and (why := _add_peaks(loop, file, job.share(0.8))):
        file.warnings.append(f"No error_bound is proved, as {why}.")
    if problem.plant.unmodelled is not None and corners(loop).delay <= MOST_WAITING / problem.loops:
        file.warnings.extend(aliasing_doubts(running_loop(problem, loop.law)))
    return Draft(file, partial(_review, loop, file, 0.0 if designed else GRACE))


def _add_peaks(loop: LateLoop, file: GainFile, job: Job) -> str | None:
    """Returns why it could not."""
    problem, design = loop.problem, loop.problem.design
    too_long = f"the dead times come to more than {MOST_WAITING} samples; a longer sample_time would allow one"
    try:
        running = running_loop(problem, loop.law)
    except InputError as error:
        return too_long if "late by" in error.message else f"the plant {error.message}"
    if len(running.nominal.B) - running.nominal.states > MOST_WAITING:
        return too_long
    for signal in running.orders.unbounded(ERROR)[:1]:
        lacking = derivative_name(loop.law.integrators)
        return f"the {signal.kind} can drive the error without limit; bound its {lacking} too"
    limits = {ERROR: design.error_max, INPUT: running.input_room if running.limits else None}
    try:
        peaks = PeakSearch(running, Aims(design.gap, USUAL_CELLS, limits), job)
    except Unproved:
        return "its proof did not close"
    file.certificate["peak"] = peaks.proof
    file.figures.update(peaks.figures())
    return None


def _review(loop: LateLoop, file: GainFile, grace: float, figures: dict[str, Figure], warnings: list[str]) -> None:
    problem = loop.problem
    for requirement in requirements(problem, file):
        key, limit, (name,) = requirement.key, requirement.limit, requirement.figures
        if limit is None or not requirement.binding:
            continue
        if name not in figures:
            raise SpecificationError(f"cannot be shown. {warnings[-1]}", key=key)
        reached = np.array(figures[name].value)
        if np.any(
            reached
            > np.multiply(limit, 1 + grace * name.endswith(("sensitivity_bound", "complementary_bound", "gain_bound")))
        ):
            enough = f", or raise the limit to {numbers_text(rounded_up((reached * 1.01).tolist(), 3))}"
            raise SpecificationError(
                f"{name} is {numbers_text(reached, 5)}, above the limit of {numbers_text(limit)}; "
                + ("change the gains" if grace else "change the other limits")
                + enough * key.startswith("design"),
                key=key,
            )
        if np.any(reached > limit):
            warnings.append(f"{key} = {limit:g} is narrowly missed: {reached:.5g} is proved.")
    if "error_bound" in figures:
        warnings += saturation_doubts(running_loop(problem, loop.law), problem.labels, figures)
