"""`design` and `analyze` for the paper's form."""

import numpy as np

from ...errors import InputError, SpecificationError
from ...files.gain_file import GainFile
from ...files.values import require_length
from ...files.writing import json_ready
from ...job import Job, out_of_time
from ...runtime.document import Fields, Json
from ...runtime.laws import tv_impc as law
from ...runtime.laws.exosystem import Exosystem
from ..contract import Draft, given_gains, unproved_file
from .certify import completed, frozen_loops, require_frozen_stable
from .check import constants
from .conditions import require_observable, require_plant
from .decay import NO_CERTIFICATE, loop_proof
from .model import coefficient_batches, error_system, horizon_samples, model_constants
from .polytope import SLACK, Cloud, enclose
from .problem import Problem
from .scheduled import ScheduledLoop
from .synthesis import Stabiliser, synthesise
from .tuning import Tuner, placement_rows

# Ever more careful attempts: the radius within which tuned poles must lie, the polytope's intervals, its slack.
_ATTEMPTS = (
    (0.98, 1, SLACK),
    (0.93, 2, SLACK / 100),
    (0.85, 2, SLACK / 100),
    (0.7, 3, SLACK / 100),
    (0.998, 2, SLACK / 100),
)


def paper_model(problem: Problem, delay: int) -> tuple[law.Model, Exosystem]:
    fields = Fields(json_ready(model_constants(problem, delay)))
    return law.Model.read(fields), Exosystem.read(fields.table("exosystem"), problem.sample_time)


def _prepared(problem: Problem, delay: int, job: Job, *, observing: bool) -> tuple[law.Model, Cloud, list[str]]:
    """The model, the coefficients at every sample of the horizon, and warnings."""
    model, exosystem = paper_model(problem, delay)
    warnings = require_plant(problem, model, observing=observing)
    require_observable(problem, exosystem, model.degree, job)
    batches = []
    for batch in coefficient_batches(exosystem, model.degree, horizon_samples(problem)):
        job.begin("computing the coefficients over the horizon")
        batches.append(batch)
    return model, Cloud(np.vstack(batches)), warnings


def _file(problem: Problem, stored: dict[str, Json], warnings: list[str]) -> tuple[GainFile, ScheduledLoop]:
    file = unproved_file(problem, stored, constants, warnings=list(warnings))
    return file, ScheduledLoop(problem, file)


def analyze(problem: Problem, job: Job) -> Draft:
    stored = given_gains(problem)
    if not problem.design.eso:
        stored = {name: value for name, value in stored.items() if name not in ("L1", "L2")}
    K = stored["K"] = (
        [[row[0] for row in stored["K"]]] if "polytope" not in stored and len(stored["K"][0]) == 1 else stored["K"]
    )
    # Gains that are too few for the plant's delay were designed for less of it, and are judged as such.
    fitting = (
        delay for delay in range(problem.plant.delay, -1, -1) if paper_model(problem, delay)[0].size == len(K[0])
    )
    stored.setdefault("delay", next(fitting, problem.plant.delay))
    model, cloud, warnings = _prepared(problem, stored["delay"], job, observing=False)
    require_length(K[0], model.size, "gains.K", "the larger of the exosystem's order and the plant's with its delay")
    require_length(stored["H"], model.size - 1, "gains.H", "one fewer than K")
    if len(K) > 1 and "polytope" not in stored:
        raise InputError(
            "has several rows, which needs gains.polytope; give one row for a constant gain", key="gains.K"
        )

    shapes = dict.fromkeys(attempt[1:] for attempt in _ATTEMPTS)
    for polytope in [stored["polytope"]] if "polytope" in stored else (enclose(cloud, *shape) for shape in shapes):
        job.begin("certifying the loop")
        rows = K * len(polytope["vertices"]) if len(K) == 1 else K
        file, loop = _file(problem, stored | {"K": rows, "polytope": polytope}, warnings)
        _require_decay_possible(problem, require_frozen_stable(loop, cloud))
        if proof := loop_proof(loop, job):
            break
    else:
        raise SpecificationError(NO_CERTIFICATE, key="gains")
    file.certificate["loop"] = proof
    return completed(loop, cloud, file, job, problem.design.solver)


def _require_decay_possible(problem: Problem, radius: float) -> None:
    if radius >= (problem.design.decay_max or 1):
        raise SpecificationError(
            f"the loop has a pole of modulus {radius:.5g}, and the plant's own poles and zeros are among the loop's; "
            "raise the limit",
            key="design.decay_max",
        )


def design(problem: Problem, job: Job) -> Draft:
    settings = problem.design
    model, cloud, warnings = _prepared(problem, problem.plant.delay, job, observing=settings.eso)
    _require_decay_possible(problem, max(abs(np.roots(p)).max(initial=0.0) for p in ([1.0, *model.a], model.b)))
    lowest, limit_met = np.inf, False
    for radius, intervals, slack in _ATTEMPTS:
        job.begin("tuning")
        radius = min(radius, 1 - 1.2 * (1 - (settings.decay_max or 1)))
        tuner = Tuner(problem, model, cloud.mean, max(radius, 0.05), job.share(0.5))
        peak, result = _within_limit(tuner, cloud, enclose(cloud, intervals, slack), warnings, job)
        lowest, limit_met = min(lowest, peak), limit_met or peak <= settings.sensitivity_max
        if result is None:
            continue
        file, loop, stabiliser = result
        if proof := loop_proof(loop, job):
            file.certificate.update(loop=proof, stabiliser=stabiliser.proof)
            return completed(loop, cloud, file, job, stabiliser.solver)
    if job.remaining <= 0:
        raise out_of_time("tuning")
    if limit_met:
        raise SpecificationError(NO_CERTIFICATE, key="design")
    given = ", or choose slower ESO poles" if settings.eso_poles or settings.eso_bandwidth else ""
    raise SpecificationError(
        f"the lowest peak sensitivity reached is {lowest:.4g}, above the limit of {settings.sensitivity_max:g}; "
        f"raise it, or reduce the delay{' or the parameter ranges' * bool(problem.box.ranges)}{given}",
        key="design.sensitivity_max",
    )


def _within_limit(
    tuner: Tuner, cloud: Cloud, polytope: dict[str, Json], warnings: list[str], job: Job
) -> tuple[float, tuple[GainFile, ScheduledLoop, Stabiliser] | None]:
    """Alternate tuning and synthesis until the scheduled loop meets the limit. Also returns the peak reached."""
    problem, limit = tuner.problem, tuner.problem.design.sensitivity_max
    F, G = error_system(tuner.model, np.array(polytope["vertices"]))
    target, x, peak = 1 + 0.99 * (limit - 1), None, np.inf
    for _ in range(6):
        optimum = tuner.optimum(target, x)
        if not optimum.feasible:
            return min(peak, max(target * np.exp(optimum.violation), np.nextafter(limit, np.inf))), None
        x, tuned = optimum.x, tuner.gains(optimum.x[None])
        job.begin("solving the stabiliser's inequalities")
        K0 = np.array([-tuned.polynomial @ placement_rows(vertex, G) for vertex in F])
        slowest = abs(np.roots(tuned.polynomial[0])).max()
        rates = [rate for share in (0.3, 0.9) if (rate := round(slowest + share * (1 - slowest), 5)) < 1]
        attempts = (synthesise(F, G, K0, rate, job, problem.design.solver) for rate in rates or [0.999])
        if (stabiliser := next(filter(None, attempts), None)) is None:
            return target, None
        eso = {"L1": tuned.L[0, :-1], "L2": tuned.L[0, -1]} if tuned.L.size else {}
        stored = {"K": stabiliser.K, "H": tuned.H[0], **eso, "delay": tuner.model.delay, "polytope": polytope}
        file, loop = _file(problem, stored, warnings)
        peak, worst = max(
            ((frozen.peak_sensitivity(), frozen) for _, frozen in frozen_loops(loop, cloud)), key=lambda pair: pair[0]
        )
        if peak <= limit:
            return peak, (file, loop, stabiliser)
        angles = worst.angles()
        angle = angles[worst.sensitivity(angles).argmax()]
        tuner.angles = np.append(tuner.angles, angle)
        # A peak between the tuner's frequencies needs one more of them; the rest is due to the scheduling.
        target *= max(0.998 * limit / peak, 0.9)
    return peak, None
