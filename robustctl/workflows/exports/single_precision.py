"""Judges whether a controller still does its job when every operation is rounded to a C float."""

from dataclasses import replace

import numpy as np

from ...errors import CheckError, SpecificationError
from ...files.gain_file import GainFile
from ...files.problem_file import ProblemBase
from ...job import Job
from ...methods import load_method
from ...proof.allowance import Allowance
from ...proof.box import thinned
from ...runtime import Status
from ...runtime.arithmetic import Numeric, call, maximum
from ...runtime.document import Json
from ...runtime.law import Law
from ...simulation.closed_loop import Guarded, run_loop
from ...simulation.scenario import SimulationOptions
from ..simulate import planned_scenarios

_EXACT = {"less", "and", "or", "where", "abs", "negative", "floor", "isfinite"}
_MOST_CORNERS = 8


def rounded(x: Numeric) -> Numeric:
    """x rounded to 24 significant bits, by Veltkamp's splitting in double precision."""
    if isinstance(x, float):
        return float(np.float32(x))
    scaled = x * (2.0**29 + 1)
    # The maximum changes no value. It stops the simulator from simplifying a − (a − x) to x.
    return scaled - maximum(scaled - x, -np.inf)


def in_single(law: Law) -> Guarded:
    def step(name: str, *operands: Numeric) -> Numeric:
        result = call(name, *operands)
        return result if name in _EXACT else rounded(result)

    return lambda *vectors: law.program.replay(
        step, *([rounded(x) for x in vector] for vector in vectors), lift=rounded
    )


def _in_float32(value: Json) -> Json:
    if isinstance(value, dict):
        return {
            key: entry if key in ("polytope", "exosystem", "taps") else _in_float32(entry)
            for key, entry in value.items()
        }
    if isinstance(value, list):
        return [_in_float32(entry) for entry in value]
    return rounded(value) if isinstance(value, float) else value


def assess(file: GainFile, problem: ProblemBase, law: Law, job: Job) -> dict[str, float]:
    """The error that single precision adds in simulation. Raises if the loop no longer holds."""

    def refusal(reason: str) -> SpecificationError:
        return SpecificationError(
            f"the loop does not hold in single precision: {reason}; export in double", key="--precision"
        )

    constants = [
        x for node in law.program.steps for x in node.operands if isinstance(x, float) and np.isfinite(x) and x
    ]
    if not all(1.2e-38 < abs(x) < 3.4e38 for x in constants):
        raise refusal("a constant is outside the range of a float")
    job.show("checking the certificate on rounded gains")
    try:
        load_method(file.method).checker().check(
            problem,
            replace(file, gains=_in_float32(file.gains), runtime=_in_float32(file.runtime)),
            Allowance(np.inf, job.progress),
        )
    except CheckError as error:
        raise refusal(f"with rounded gains, {error.message}") from None

    box, scenario = problem.box, planned_scenarios(file, problem, SimulationOptions())[-1]
    points = box.landmarks()
    points = thinned(points, _MOST_CORNERS + 2)
    results: list[tuple[float, float, float]] = []
    for point in points:
        job.show("simulating in single precision", len(results) / len(points))
        plant, where = scenario.plant(box.values(point)), box.describe(point)
        double, single = run_loop(law, plant), run_loop(law, plant, guarded=in_single(law))
        settled = slice(int(scenario.settle / file.sample_time), None)
        before, after = (abs(record.r - record.y)[settled].max(axis=0) for record in (double, single))
        added = abs(single.y - double.y)[settled].max(axis=0)
        new = (
            Status(int(np.bitwise_or.reduce(single.status) & ~np.bitwise_or.reduce(double.status))) & ~Status.SATURATED
        )
        if new or not np.isfinite(after).all():
            raise refusal(f"at {where} the controller reports {new.name or 'divergence'}")
        if scenario.bound is not None and np.any((after > scenario.bound) & (before <= scenario.bound)):
            raise refusal(f"at {where} the error reaches {after.max():.4g}, above the proved bound")
        # With no disturbance an error can be 1e-15, and merely doubling that is no failure.
        if np.any(after > 2 * before + 1e-5 * abs(double.r).max()):
            raise refusal(f"at {where} the peak error grows from {before.max():.4g} to {after.max():.4g}")
        results.append((added.max(), after.max(), before.max()))
    return dict(zip(("added_error", "peak_error", "peak_error_double"), np.max(results, axis=0).tolist()))
