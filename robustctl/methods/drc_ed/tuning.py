"""Tunes k, ψ1, ψ0, η and any filter for the least error bound at the plants that matter."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...errors import SpecificationError
from ...job import Job
from ...proof.rounding import Array
from ...runtime.document import Json
from ...runtime.laws import drc_ed as law
from ...runtime.laws.filters import Biquad
from ...search.optimise import Optimum, minimax, minimax_in_steps
from .budget import Budget
from .current_loop import gain_and_lag, has_the_papers_form
from .estimates import Estimate, Estimator
from .margins import unmodelled_key
from .problem import Problem
from .stage import mode_speeds

NAMES = ("k", "psi1", "psi0", "eta")
SENSITIVITY, NOISE, COMMAND, UNMODELLED = range(4)  # the limits
_FREQUENCIES = 300
_ROUNDS = 6  # times that plants which turn out to be worse are added
_MOST_CORNERS, _INSIDE_POINTS = 130, 12  # of the survey
_LOG_RANGE = (-9.0, 5.0)  # of each gain about its typical value
_SLOWER = np.log(2) * np.arange(1.0, -8.0, -1)  # the logs of the factors on the typical speed, at the starts
_INSIDE = 2e-3  # limits are aimed at from this far inside, which is more than the optimiser's slack
_PENALTY = 5.0  # of a start, for each unit of its excess
_WORTHWHILE = 0.005  # the part of the error that a step of the search must save
_PAYS = 0.03  # the same, for a filter or a fitted ED
_RATE_SCALE = 300  # a decay over this many samples counts as stable enough to start from
_MARGIN_GAP = 1.012  # the proof over frequency lies this far above what a single plant attains
_HIGHEST = 0.48  # of a filter's frequency, in cycles a sample
# A notch's damping and depth: at the start, the least and the most.
_NOTCH = np.array([[0.5, 0.15], [0.03, 0.005], [3.0, 1.0]])


@dataclass(frozen=True)
class Structure:
    """Which parts the law has. Its variables are the logs of the free gains, then each filter's."""

    ed: bool
    notches: tuple[float, ...] = ()  # where they start, in Hz
    low_pass: bool = False


@dataclass(frozen=True)
class Tuned:
    structure: Structure
    optimum: Optimum


class Tuner:
    def __init__(
        self, problem: Problem, constants: law.Model, budget: Budget, fixed: dict[str, float], job: Job
    ) -> None:
        self.problem, self.constants, self.budget, self.fixed, self.job = problem, constants, budget, fixed, job
        box, design, Ts = problem.linear_box, problem.design, problem.sample_time
        corners = np.random.default_rng(design.seed).permutation(box.landmarks())[:_MOST_CORNERS]
        inside = box.samples(_INSIDE_POINTS * bool(problem.motor.modes and box.ranges), design.seed)
        self.points = np.vstack([box.nominal, corners, inside])
        self.active: set[int] = set()
        # A speed well below both the current loop's and the sampling rate, and an inner loop at half of what the
        # delay allows.
        k = 1 / max(4 * gain_and_lag(problem, box.nominal_values)[1], Ts / 0.03)
        eta = 1.0
        if amplifier := constants.amplifier:
            eta = 0.5 / (Ts * max(problem.drive.delay, 1) * amplifier.b * sum(amplifier.BP))
        self.typical = dict(zip(NAMES, (k, k, k * k / 4, eta))) | fixed
        # The proof lies up to one gap above what a single plant attains.
        current = problem.drive.current_limit / (1.005 + design.gap)
        self.limits = np.array([1 + (design.sensitivity_max - 1) / _MARGIN_GAP**2, design.noise_max, current, 0.9])
        self.keys = ["design.sensitivity_max", "design.noise_max", "drive.current_limit", unmodelled_key(problem) or ""]

    @cached_property
    def survey(self) -> Estimator:
        return Estimator(self.problem, self.constants, self.budget, self.points, _FREQUENCIES)

    def watch(self, points: Array) -> None:
        """Add plants that a proof has found to be worse."""
        self.active |= set(range(len(self.points), len(self.points) + len(points)))
        self.points = np.vstack([self.points, points])
        del self.survey

    def _free(self, structure: Structure) -> list[str]:
        return [name for name in NAMES[: 3 + structure.ed] if name not in self.fixed]

    def _values(self, structure: Structure, x: Array) -> dict[str, Json]:
        """For one vector of variables, or for columns [variable, candidate, 1]."""
        free, values = self._free(structure), np.exp(x)
        result: dict[str, Json] = {name: self.typical[name] for name in NAMES[: 3 + structure.ed]}
        result |= {name: self.typical[name] * factor for name, factor in zip(free, values)}
        rest = iter(values[len(free) :])
        if structure.notches:
            result["notches"] = [dict(zip(("frequency_hz", "damping", "depth"), rest)) for _ in structure.notches]
        return result | ({"low_pass_hz": next(rest)} if structure.low_pass else {})

    def stored(self, tuned: Tuned) -> dict[str, Json]:
        return self._values(tuned.structure, tuned.optimum.x)

    def _gains(self, structure: Structure, candidates: Array) -> law.Gains:
        values, Ts = self._values(structure, candidates.T[..., None]), self.problem.sample_time
        filters = [
            Biquad.notch(notch["frequency_hz"], notch["damping"], notch["depth"], Ts)
            for notch in values.get("notches", [])
        ]
        filters += [Biquad.low_pass(values["low_pass_hz"], Ts)] if structure.low_pass else []
        k = values["k"] + np.zeros((len(candidates), 1))
        return law.Gains(k, values["psi1"], values["psi0"], values.get("eta"), filters)

    def _bounds(self, structure: Structure) -> tuple[Array, Array]:
        top = _HIGHEST / self.problem.sample_time
        rows = [np.exp(_LOG_RANGE)] * len(self._free(structure))
        for hertz in structure.notches:
            rows += [np.array([hertz / 2, min(2 * hertz, top)]), *_NOTCH[1:].T]
        low, high = np.log(np.reshape(rows + [np.array([top / 1000, top])] * structure.low_pass, (-1, 2))).T
        return low, high

    def _starts(self, structure: Structure, base: Tuned | None) -> Array:
        """The typical gains, and those of a simpler law, each at many speeds."""
        free, Ts = self._free(structure), self.problem.sample_time
        known = dict(zip(self._free(base.structure), base.optimum.x)) if base else {}
        powers = np.array([{"psi0": 2, "eta": 0}.get(name, 1) for name in free])
        centers = [np.zeros(len(free)), *[np.array([known.get(name, -1.5) for name in free])] * bool(base)]
        gains = [center + slower * powers for center in centers for slower in _SLOWER]
        notches = np.log([x for hertz in structure.notches for x in (hertz, *_NOTCH[0])])
        low_passes = np.log(np.array([[0.15], [0.04], [0.01]]) / Ts) if structure.low_pass else np.zeros((1, 0))
        starts = [np.concatenate([x, notches, low_pass]) for x in gains for low_pass in low_passes]
        return np.clip(starts, *self._bounds(structure))

    def loads(self, estimate: Estimate) -> Array:
        """Each limited figure as a fraction of its limit [candidate, plant, limit]."""
        return np.stack([estimate.sensitivity, estimate.noise, estimate.command, estimate.unmodelled], -1) / self.limits

    def surveyed(self, tuned: Tuned) -> Estimate:
        return self.survey(self._gains(tuned.structure, tuned.optimum.x[None]))

    def best(self) -> Tuned:
        """A part that the paper's law does not have is kept only if it pays."""
        problem, design = self.problem, self.problem.design
        ed = design.ed and self.constants.amplifier is not None
        optional = ed and not has_the_papers_form(problem) and "eta" not in self.fixed
        best = self._tuned(Structure(ed and not optional), None)
        if optional:
            best = _better(best, self._tuned(Structure(ed=True), best))
        nominal, rate = problem.linear_box.nominal_values, 1 / problem.sample_time
        aliases = (abs((speed / (2 * np.pi) + rate / 2) % rate - rate / 2) for speed in mode_speeds(problem, nominal))
        notches = tuple(float(np.clip(hertz, 1e-3 * rate, _HIGHEST * rate)) for hertz in aliases)
        filters = {
            "notch": Structure(best.structure.ed, notches),
            "low-pass": Structure(best.structure.ed, low_pass=True),
        }
        if design.filter in filters:
            return self._tuned(filters[design.filter], best)
        wanted = ["notch"] * bool(notches) + ["low-pass"] * bool(notches or unmodelled_key(problem))
        found = [self._tuned(filters[name], best) for name in wanted if not design.filter]
        return _better(best, min(found, key=lambda tuned: tuned.optimum.rank)) if found else best

    def _tuned(self, structure: Structure, base: Tuned | None) -> Tuned:
        starts = self._starts(structure, base)
        if not self.active:
            self._add_worst(Tuned(structure, Optimum(starts[3], 0.0, 0.0)))
        found = self._some()(self._gains(structure, starts))
        with np.errstate(all="ignore"):
            excess = np.log(np.maximum(self.loads(found).max(axis=(1, 2)), 1.0))
            promise = np.log(found.error.max(axis=1)) + _PENALTY * excess
        order = np.lexsort((found.rate.max(axis=1), np.nan_to_num(promise, nan=np.inf, posinf=np.inf)))
        return self.refined(Tuned(structure, Optimum(starts[order[0]], np.inf, np.inf)))

    def refined(self, tuned: Tuned) -> Tuned:
        """Optimise on the plants that matter, adding those that turn out to."""
        for done in range(_ROUNDS):
            self.job.show("tuning", done / _ROUNDS)
            tuned = Tuned(tuned.structure, self._optimum(self._some(), tuned.structure, tuned.optimum.x))
            if not self._add_worst(tuned):
                break
        found = self.surveyed(tuned)
        violation = max(np.log(self.loads(found).max()), 0.0)
        return Tuned(tuned.structure, Optimum(tuned.optimum.x, np.log(found.error.max()), violation))

    def _some(self) -> Estimator:
        return Estimator(self.problem, self.constants, self.budget, self.points[sorted(self.active)], _FREQUENCIES)

    def _add_worst(self, tuned: Tuned) -> bool:
        """Whether any plant was worse than those that the search looks at."""
        found, active = self.surveyed(tuned), sorted(self.active)
        loads = self.loads(found)[0]
        table = np.column_stack([found.error[0], np.where(loads > 0.9, loads, 0.0)])
        if not np.isfinite(table).all():
            table = np.exp(found.rate.T)
        worse = table.max(axis=0) > table[active].max(axis=0, initial=0.0) * (1 + 1e-3)
        self.active |= set(table.argmax(axis=0)[worse].tolist())
        return len(self.active) > len(active)

    def _optimum(self, estimator: Estimator, structure: Structure, x: Array) -> Optimum:
        bounds = self._bounds(structure)

        def evaluate(candidates: Array) -> tuple[Array, Array]:
            found = estimator(self._gains(structure, candidates))
            return np.log(found.error), np.log(self.loads(found) + 1e-12).reshape(len(candidates), -1) + _INSIDE

        def decay(candidates: Array) -> tuple[Array, Array]:
            rates = estimator(self._gains(structure, candidates)).rate
            return np.asinh(_RATE_SCALE * rates), np.zeros((len(rates), 0))

        if not np.isfinite(evaluate(x[None])[0]).all():
            x = minimax(decay, x, bounds, self.job, iterations=20, enough=-1.0).x
        return minimax_in_steps(evaluate, x, bounds, self.job, worthwhile=_WORTHWHILE, slack=1e-3, steps=12)

    def require_limits(self, tuned: Tuned) -> None:
        found = self.surveyed(tuned)
        advice = "free a gain that is fixed, " * bool(self.fixed) + "narrow the tolerances or sample faster"
        if not np.isfinite(found.error).all():
            state = "is unstable" if found.rate.max() >= 0 else "has no finite error bound"
            where = self.problem.linear_box.describe(self.points[found.rate[0].argmax()])
            raise SpecificationError(f"the best loop found {state} at {where}; {advice}", key="design")
        loads = self.loads(found)[0].max(axis=0)
        if loads.max() > 1:
            what = (
                "a peak sensitivity of {:.3g}",
                "{:.3g} A RMS of noise",
                "a command of up to {:.3g} A, before the proof's gap",
                "a loop gain of {:.3g} around the unmodelled dynamics",
            )
            reached = " and ".join(
                text.format(load * limit) for text, load, limit in zip(what, loads, self.limits) if load > 1
            )
            raise SpecificationError(
                f"the best gains found give {reached}; relax it, or {advice}", key=self.keys[loads.argmax()]
            )


def _better(simpler: Tuned, other: Tuned) -> Tuned:
    violation, cost = other.optimum.rank
    return other if (violation, cost + _PAYS) < simpler.optimum.rank else simpler
