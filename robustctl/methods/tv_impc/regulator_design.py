"""`design` for the regulator form."""

from itertools import combinations

import numpy as np

from ...errors import SpecificationError
from ...files.gain_file import Figure
from ...files.wording import pole_text, rounded_up
from ...files.writing import json_ready
from ...job import Job
from ...proof.linear import System, growth_rate
from ...proof.rounding import Array
from ...runtime.document import Fields, Json
from ...runtime.laws.exosystem import Exosystem
from ...runtime.laws.regulator import Block, blocks_of
from ...search.optimise import Optimum
from ...search.structure import uncontrollable_modes
from ..contract import Draft, unproved_file
from .certify import completed, frozen_loops
from .check import constants
from .conditions import require_steady
from .decay import NO_CERTIFICATE, loop_proof
from .model import horizon_samples, regulator_batches, regulator_constants
from .polytope import Cloud, enclose_thinly
from .problem import Problem
from .regulator_tuning import RegulatorTuner, scheduled_observer
from .scheduled import ScheduledLoop
from .taps import fitted_block, require_smooth

_CARE = (1.0, 0.55, 0.2)  # the parts of the allowed sensitivity above one that ever more careful attempts use
_THIN = 0.003  # of the slowest pole's distance from the circle; a side of the polytope that is thinner is left out
_INEXACT = 1e-7  # a residual of the taps that shows in the tracking error
_MOST_AXES = 4


def prepared(problem: Problem, job: Job, blocks: list[Block] | None = None) -> tuple[System, list[Block], Cloud, float]:
    """The nominal plant, the blocks with their taps, the coefficients over the horizon, and the taps' residual."""
    fields, samples, residual = Fields(json_ready(regulator_constants(problem))), horizon_samples(problem), 0.0
    A, B, C = (np.array(fields.data["plant"][name]) for name in "ABC")
    plant = System(A, B[:, None], C[None], np.zeros((1, 1)), discrete=True)
    if blocks is None:
        exosystem = Exosystem.read(fields.table("exosystem"), problem.sample_time)
        require_steady(problem, exosystem)
        blocks, waiting = blocks_of(exosystem), len(A) - problem.plant.model.sizes.states
        for place, block in enumerate(blocks):
            if block.varies:
                blocks[place], miss = fitted_block(block, plant, waiting, samples)
                residual = max(residual, miss)
    batches: list[Array] = []
    for batch in regulator_batches(blocks, samples):
        job.begin("computing the coefficients over the horizon", len(batches) * len(batch) / samples)
        batches.append(batch)
    points = np.vstack(batches)
    require_smooth(np.arange(samples - 1), points[:-1], points[1:], problem.sample_time)
    return plant, blocks, Cloud(points), residual


def design(problem: Problem, job: Job) -> Draft:
    plant, blocks, cloud, residual = prepared(problem, job)
    _require_detectable(plant)
    tuner, limit = RegulatorTuner(problem, plant, blocks, cloud, job.share(0.5)), problem.design.sensitivity_max
    _require_told_apart(problem, tuner, cloud)
    taps = [{"first": block.first, "values": list(block.taps)} for block in blocks]
    for attempt, care in enumerate(_CARE):
        target, x = 1 + 0.97 * care * (limit - 1), None
        for _ in range(3):
            job.begin("tuning")
            optimum = tuner.optimum(target, x)
            if not optimum.feasible:
                if attempt:
                    raise SpecificationError(NO_CERTIFICATE, key="design")
                raise _out_of_reach(problem, tuner, optimum)
            x = optimum.x
            if not (found := _scheduled(problem, tuner, x, cloud, job)):
                break
            file = unproved_file(problem, found[0] | {"H": [], "taps": taps}, constants)
            loop = ScheduledLoop(problem, file)
            if (peak := max(frozen.peak_sensitivity() for _, frozen in frozen_loops(loop, cloud))) > limit:
                target = 1 + (target - 1) * max(0.99 * (limit - 1) / (peak - 1), 0.5)
                continue
            if not (proof := loop_proof(loop, job)):
                break
            file.certificate["loop"] = proof
            file.figures["inverse_residual"] = Figure(
                residual, "checked", "part by which the taps miss the plant's inverse"
            )
            if residual > _INEXACT:
                file.warnings.append(
                    "Tracking is not exact, as a zero of the plant lies near the reference's frequencies; see "
                    "tracking_error."
                )
            return completed(loop, cloud, file, job, found[1])
    raise SpecificationError(NO_CERTIFICATE, key="design")


def _scheduled(
    problem: Problem, tuner: RegulatorTuner, x: Array, cloud: Cloud, job: Job
) -> tuple[dict[str, Json], str] | None:
    """K, the polytope and L at its vertices, and the solver that found L."""
    tuned = tuner.gains(x, tuner.frozen)
    errors = np.array([tuner.observed(c)[0] for c in tuner.frozen]) - tuned.L[..., None] @ tuner.sensor
    slack = _THIN * -growth_rate(errors, discrete=True).max()
    polytope = enclose_thinly(cloud, max(slack, 1e-12), _MOST_AXES)
    vertices = np.array(polytope["vertices"])
    F = np.array([tuner.observed(vertex)[0] for vertex in vertices])
    job.begin("solving the observer's inequalities")
    found = scheduled_observer(F, tuner.sensor, tuner.gains(x, vertices).L, job, problem.design.solver)
    return found and ({"K": tuned.K, "L": found[0], "polytope": polytope}, found[1])


def _require_detectable(plant: System) -> None:
    if abs(np.linalg.eigvals(plant.A)).max() < 1 - 1e-9:
        return
    for A, B, word in ((plant.A, plant.B, "uncontrollable"), (plant.A.T, plant.C.T, "unobservable")):
        for mode in (mode for mode in uncontrollable_modes(A, B) if abs(mode) >= 1 - 1e-9):
            raise SpecificationError(
                f"the mode at z = {pole_text(mode)} is {word}, and not stable; change the plant", key="plant"
            )


def _require_told_apart(problem: Problem, tuner: RegulatorTuner, cloud: Cloud) -> None:
    """Refuse an internal model that the error cannot reveal: tones that meet, or one that the plant blocks."""
    samples = np.linspace(0, len(cloud.points) - 1, 200).astype(int)
    Ts = problem.sample_time
    poles = np.array(
        [[abs(np.angle(np.linalg.eigvals(S))).max() for S, _ in tuner.models(cloud.points[k])] for k in samples]
    )
    for first, second in combinations(range(len(tuner.blocks)), 2):
        apart = poles[:, first] - poles[:, second]
        if apart.min() <= 0 <= apart.max():
            when = samples[abs(apart).argmin()] * Ts
            raise SpecificationError(
                f"has two parts with the same frequency near t = {when:g} s; keep them apart", key="exosystem"
            )
    F = tuner.observed(cloud.mean)[0]
    if not all(np.any(Q) for _, Q in tuner.models(cloud.mean)):
        raise SpecificationError("has a part that r does not show; leave it out", key="exosystem")
    for mode in (mode for mode in uncontrollable_modes(F.T, tuner.sensor.T) if abs(mode) >= 1 - 1e-9):
        raise SpecificationError(
            f"has a mode at z = {pole_text(mode)} that r does not show, or that a zero of the plant blocks; "
            "leave it out",
            key="exosystem",
        )


def _out_of_reach(problem: Problem, tuner: RegulatorTuner, optimum: Optimum) -> SpecificationError:
    design, ranges = problem.design, " or the parameter ranges" * bool(problem.box.ranges)
    peak, others = tuner.loads(optimum.x)
    if not np.isfinite(peak):
        return SpecificationError(
            f"no gains were found that stabilise the frozen loop; reduce the delay{ranges}", key="design"
        )
    if others and peak <= design.sensitivity_max * 1.5:
        return SpecificationError(
            f"cannot be met together with a peak sensitivity of {design.sensitivity_max:g}; relax one of them",
            key=others,
        )
    return SpecificationError(
        f"the lowest peak sensitivity reached is {peak:.4g}, above the limit of {design.sensitivity_max:g}; "
        f"raise it to {rounded_up(1.1 * peak, 2):g}, or reduce the delay{ranges}",
        key="design.sensitivity_max",
    )
