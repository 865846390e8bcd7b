"""`design` and `analyze` for the PID method."""

from collections.abc import Callable

import numpy as np

from ...errors import SpecificationError
from ...files.gain_file import Figure
from ...files.wording import rounded_up
from ...job import Job
from ...proof.linear import System, matrices_of
from ...proof.rounding import Array
from ...runtime.document import Fields, Json
from ...runtime.laws import pid as law
from ...search.branch import Unstable
from ..contract import Draft, given_gains, unproved_file
from .certify import PLACES, completed, prove_margins
from .figures import corners, overshoot
from .model import constants, linear_law
from .problem import Problem
from .responses import LateLoop, Plants
from .tuning import KEYS, Found, Tuner

USUAL_PEAK = 1.6  # of the sensitivity and its complement, if neither is limited: the middle of the textbooks' range
_ROOM = 1.002  # between the peaks on the tuner's grid and the limits, for the proof's own gap
_GIVING_WAY = 1.2  # over the least peak that can be had, to leave some integral gain
_ATTEMPTS = 5
_USUAL_OVERSHOOT = 0.1  # what the set-point weight aims at if nothing is asked
_WEIGHTS = np.linspace(0, 1, 51)
_SLOWER, _SLOWDOWNS = 0.15, 25  # in the log of the integral gain, for less overshoot


def _stated_limits(problem: Problem) -> Array:
    design = problem.design
    given = (
        design.sensitivity_max,
        design.complementary_max,
        design.noise_gain_max,
        problem.plant.unmodelled is not None,
    )
    return np.array([limit or np.inf for limit in given], dtype=float)


def analyze(problem: Problem, job: Job) -> Draft:
    return completed(prove_margins(problem, given_gains(problem), _stated_limits(problem), job), job, designed=False)


def design(problem: Problem, job: Job) -> Draft:
    job.begin("tuning")
    tuner, best, limits, warnings = _tuned(problem, job.share(0.5))
    for attempt in range(_ATTEMPTS):
        gains = _with_weight(tuner, best)
        try:
            margins = prove_margins(problem, gains, limits, job)
        except Unstable as unstable:
            tuner.watch(unstable.point[None], np.zeros(0))
            best = _required(tuner, tuner.best(), limits)
            continue
        upper, attained = margins.found.upper[PLACES] * (1 + 3e-6), margins.found.attained[PLACES]
        if (upper <= limits).all() or attempt == _ATTEMPTS - 1:
            active = [key for key, peak, limit in zip(KEYS, attained, limits) if peak > 0.98 * limit]
            active = ["design.overshoot_max"] if np.isfinite(tuner.least_cost) else active
            margins.file.figures["active_limits"] = Figure(
                ", ".join(active) or "none", "informative", "what stops the tuning"
            )
            margins.file.warnings.extend(warnings)
            return completed(margins, job, designed=True)
        # The proof has found a worse plant or frequency, or has run out of work.
        worse = margins.found.points[PLACES][upper > limits]
        tuner.watch(worse[:, :-1], worse[:, -1])
        stuck = (upper > limits) & ((attained <= limits) | (attempt > 1))
        tuner.limits[stuck] *= np.maximum(limits[stuck] / upper[stuck], 0.95) / _ROOM
        best = _required(tuner, tuner.refined(best.gains), limits)
    raise SpecificationError("no gains were found that hold every plant; narrow the ranges", key="design")


def _tuned(problem: Problem, job: Job) -> tuple[Tuner, Found, Array, list[str]]:
    """By default a PI, or a PID where no PI will do. The default limits give way where they are out of reach."""
    stated, attempts = _stated_limits(problem), []
    default = np.array([np.isinf(stated[0]), np.isinf(stated[:2]).all(), False, False])
    limits = np.where(default, USUAL_PEAK, stated)
    for structure in [problem.design.structure] if problem.design.structure else ["pi", "pid"]:
        tuner = Tuner(problem, structure, _filters(problem), job)
        tuner.limits = limits / _ROOM
        if best := tuner.best():
            attempts.append((tuner, best))
            if not (best.rank[0] or (default.any() and tuner.sluggish(best.gains))):
                return tuner, best, limits, []
    if attempts and default.any():
        tuner, best = min(attempts, key=lambda attempt: attempt[1].rank)
        for _ in range(_ATTEMPTS):
            limits = np.where(default, rounded_up(float(limits[0] * np.exp(best.rank[0]) * _GIVING_WAY), 2), stated)
            tuner.limits = limits / _ROOM
            if not (best := tuner.refined(best.gains)).rank[0]:
                allowed = f"{USUAL_PEAK:g} leaves no useful loop, so {limits[0]:g} is allowed"
                return tuner, best, limits, [f"The usual peak sensitivity of {allowed}."]
    return tuner, _required(tuner, best, limits), limits, []


def _required(tuner: Tuner, best: Found | None, limits: Array) -> Found:
    others = ', or try design.structure = "pid"' * ("d" not in tuner.structure)
    if best is None:
        cause = "check that the plant has no zero at s = 0 and that its gain keeps one sign"
        if abs(Plants(tuner.problem.late_plant, tuner.problem.box.landmarks()).poles).max(initial=0.0) > 1 + 1e-9:
            cause = "an unstable pole needs dead time and lags well below its own time constant, so reduce those"
        ranges = ", or measure the plant and narrow the ranges" * bool(tuner.problem.box.ranges)
        raise SpecificationError(
            f"no {tuner.structure.upper()} was found that makes every plant stable; {cause}{others}{ranges}, "
            "or use pi-nu",
            key="design",
        )
    if best.rank[0]:
        peaks = tuner.peaks(best.gains)
        missed = [(key, peak) for key, peak, limit in zip(KEYS, peaks, tuner.limits) if peak > limit]
        reached = " and ".join(
            f"{key} to {rounded_up(float(peak) * 1.1, 2):g}" for key, peak in missed if key.startswith("design")
        )
        unmodelled = any(key == KEYS[-1] for key, _ in missed)
        advice = " and ".join(filter(None, (reached and f"raise {reached}", "use a better model" * unmodelled)))
        raise SpecificationError(
            f"no {tuner.structure.upper()} was found that keeps the limits; {advice}{others}", key=missed[0][0]
        )
    return best


def _stored(problem: Problem, gains: Array, derivative_filter: float) -> dict[str, Json]:
    fixed = {"derivative_filter": derivative_filter, "b": 1.0, "c": 0.0} | problem.design.given()
    return dict(zip(("Kp", "Ki", "Kd"), gains + 0.0)) | fixed


def _filters(problem: Problem) -> Callable[[Array], Array]:
    """The response of the law's filters in series."""
    file = unproved_file(problem, _stored(problem, np.zeros((3, problem.loops, problem.loops)), 0.0), constants)
    gains = law.Gains.read(Fields(file.gains), Fields(file.runtime), problem.sample_time)

    def step(state: list[Array], signal: list[Array]) -> tuple[list[Array], list[Array]]:
        output, after = law.through_the_filters(gains, state, signal[0])
        return [output], list(after)

    output, state = matrices_of(step, n := gains.sizes[-1], 1, exact=False)
    system = System(state[:, :n], state[:, n:], output[:, :n], output[:, n:])
    return lambda angles: system.response(np.exp(1j * angles))[:, 0, 0]


def _with_weight(tuner: Tuner, best: Found) -> dict[str, Json]:
    """With the set-point weight that gives the least integral of a step's error, within `overshoot_max`.

    If no weight keeps that limit, the integral gain is lowered.
    """
    problem, most = tuner.problem, tuner.problem.design.overshoot_max
    for _ in range(_SLOWDOWNS):
        stored = _stored(problem, best.gains, float(tuner.derivative_filter(best.gains)))
        # Without an integral, a weight below one would only leave an error.
        weights = _WEIGHTS if "b" not in problem.design.given() and "pi" in tuner.structure else np.array([stored["b"]])
        ends = (stored | {"b": b} for b in weights[[-1, 0]])
        one, zero = (
            LateLoop(problem, problem.late_plant, linear_law(unproved_file(problem, end, constants))) for end in ends
        )
        plants = corners(one)
        last, period = one.step_responses(plants)
        first, _ = zero.step_responses(plants, period)
        responses = [first.reference + (last.reference - first.reference) * b for b in weights]  # type: ignore[operator]
        errors = [abs(each - each[:, -1:]).sum(axis=(1, 2, 3)).max() for each in responses]
        overshoots = np.array([overshoot(each) for each in responses])
        allowed = overshoots <= (
            max(_USUAL_OVERSHOOT, overshoots.min() + 0.01) if most is None else max(most - 1e-3, 4e-5)
        )
        if any(allowed):
            return stored | {"b": round(float(weights[np.where(allowed, errors, np.inf).argmin()]), 12)}
        best = tuner.slower(best, _SLOWER)
    raise SpecificationError("no gains were found that keep it; raise it, or leave it out", key="design.overshoot_max")
