"""Tunes k (or ε), ψ1, ψ0 and η for the least error bound at the corners of the box."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...errors import SpecificationError
from ...job import Job
from ...proof.linear import growth_rate
from ...proof.responses import powers
from ...proof.rounding import Array
from ...runtime.laws import drc_ed as law
from ...search.optimise import Optimum, minimax
from . import model
from .budget import Budget
from .current_loop import Electrical
from .problem import Problem

NAMES = ("k", "psi1", "psi0", "eta")
LIMITS = ("design.sensitivity_max", "design.noise_max", "drive.current_limit")
_STARTS = 4  # the cost has few local minima in four gains
_ROUNDS = 6  # times that corners which turn out to be worse are added
_LOG_RANGE = (-7.0, 5.0)  # of each gain about its typical value: from a thousandth to 150 times
_TIME_CONSTANTS = 10  # of the slowest mode, over which a response is summed
_INSIDE = 2e-3  # limits are aimed at from this far inside, which is more than the optimiser's slack
_RATE_SCALE = 300  # a decay over this many samples counts as stable enough to start from
_LONGEST = 40_000  # samples of an impulse response


@dataclass(frozen=True)
class Estimate:
    """Arrays [candidate, plant]."""

    rate: Array  # the log of the spectral radius
    error: Array
    sensitivity: Array  # the larger of the peaks at the command and at the position sensor
    noise: Array  # RMS, in the command
    command: Array


class Estimator:
    def __init__(
        self, problem: Problem, constants: law.Model, budget: Budget, points: Array, frequencies: int = 90
    ) -> None:
        self.constants, self.budget, self.points = constants, budget, points
        self.plant = model.SampledMotor(problem, problem.linear_box.enclose(points, points)).rounded()
        self.circle = np.exp(1j * np.geomspace(1e-3, np.pi, frequencies))
        self.response = self.plant.system.response(self.circle)[..., 0]
        self.variances = np.array([problem.drive.encoder_resolution**2 / 12, problem.drive.current_noise**2 / 3])

    def __call__(self, values: Array) -> Estimate:
        """For rows of (k, ψ1, ψ0), followed by η for ED."""
        gains = law.Gains(*values.T[..., None])
        control = model.controller(self.constants, gains, exact=False).map(lambda M: M[..., None, :, :])
        loops = model.feedback_part(control).response(self.circle)[..., 0, :] * self.response
        sensitivity = np.maximum(1, abs(1 - loops[..., 1])) / abs(1 - loops.sum(axis=-1))

        loop = model.error_loop(self.plant, control, gains)
        if self.budget.steps:
            loop = model.with_single_steps(loop, gains)
        rate, (outputs, inputs) = growth_rate(loop.A, True), loop.D.shape[-2:]
        peak_gains, noise = np.full((*rate.shape, outputs, inputs), np.inf), np.full(rate.shape, np.inf)
        if (stable := rate < -_TIME_CONSTANTS / _LONGEST).any():
            count = int(_TIME_CONSTANTS / -rate[stable].max()) + 20
            A, B, C, D = (np.broadcast_to(M, rate.shape + M.shape[-2:]) for M in (loop.A, loop.B, loop.C, loop.D))
            for index in zip(*np.nonzero(stable)):
                states = powers([A[index][None, None]], B[index][None, None], count)[0, 0].swapaxes(1, 2)
                response = (C[index] @ states.reshape(len(states), -1)).reshape(outputs, count, inputs)
                peak_gains[index] = np.ones(count) @ abs(response) + abs(D[index])
                energy = (response[model.COMMAND] ** 2).sum(axis=0) + D[index][model.COMMAND] ** 2
                noise[index] = np.sqrt(energy[[model.POSITION_NOISE, model.CURRENT_NOISE]] @ self.variances)
        error, command, _ = np.moveaxis(self.budget.peaks(peak_gains), -1, 0)
        return Estimate(rate, error, sensitivity.max(axis=-1), noise, command)


class Tuner:
    def __init__(
        self, problem: Problem, constants: law.Model, budget: Budget, fixed: dict[str, float], job: Job
    ) -> None:
        self.problem, self.job, design = problem, job, problem.design
        self.survey = Estimator(problem, constants, budget, problem.linear_box.landmarks(), frequencies=600)
        self.names = NAMES[: 3 + design.ed]
        electrical = Electrical.of(problem)
        # A start well below both the current loop's bandwidth and the sampling rate, with an inner loop at half of
        # what the delay allows.
        k = min(np.sqrt(electrical.loop.a0) / 4, 0.03 / problem.sample_time) / (1 if design.ed else 3)
        eta = 0.5 / (problem.sample_time * max(problem.drive.delay, 1) * (electrical.B @ electrical.P @ electrical.B))
        self.typical = np.array([fixed.get(name, value) for name, value in zip(self.names, (k, k, k * k / 4, eta))])
        self.free = np.array([name not in fixed for name in self.names])
        # The proof lies up to one gap above what a single plant attains.
        self.limits = np.array(
            [design.sensitivity_max, design.noise_max, problem.drive.current_limit / (1.005 + design.gap)]
        )

    def values(self, x: Array) -> Array:
        logs = np.zeros((len(x), len(self.names)))
        logs[:, self.free] = x
        return self.typical * np.exp(logs)

    def loads(self, estimate: Estimate) -> Array:
        """Each limited figure as a fraction of its limit [candidate, plant, limit]."""
        return np.stack([estimate.sensitivity, estimate.noise, estimate.command], axis=-1) / self.limits

    def best(self) -> Array:
        """Optimise on the corners that matter, adding those that turn out to."""
        rng, size = np.random.default_rng(self.problem.design.seed), int(self.free.sum())
        starts = [np.zeros(size), *rng.normal(-0.3, 0.6, (_STARTS - 1, size))]
        active: set[int] = set()
        for _ in range(_ROUNDS):
            found = self.survey(self.values(starts[0][None]))
            table = np.column_stack([found.rate[0], found.error[0], self.loads(found)[0]])
            worst = set(table.argmax(axis=0).tolist())
            if worst <= active:
                break
            active |= worst
            some = Estimator(
                self.problem, self.survey.constants, self.survey.budget, self.survey.points[sorted(active)], 300
            )
            results = []
            for i, start in enumerate(starts):
                self.job.show("tuning", i / len(starts))
                results.append(self._optimum(some, start))
            starts = [min(results, key=lambda result: result.rank).x]
        values = self.values(starts[0][None])
        self._require_limits(self.survey(values))
        return values[0]

    def _optimum(self, estimator: Estimator, x: Array) -> Optimum:
        bounds = np.full(len(x), _LOG_RANGE[0]), np.full(len(x), _LOG_RANGE[1])

        def evaluate(candidates: Array) -> tuple[Array, Array]:
            found = estimator(self.values(candidates))
            return np.log(found.error), np.log(self.loads(found) + 1e-12).reshape(len(candidates), -1) + _INSIDE

        def minimise_worst(measure: Callable[[Array], Array], x: Array, enough: float) -> Array:
            return minimax(lambda c: (measure(c), np.zeros((len(c), 0))), x, bounds, self.job, enough=enough).x

        if not np.isfinite(evaluate(x[None])[0]).all():
            x = minimise_worst(lambda c: np.asinh(_RATE_SCALE * estimator(self.values(c)).rate), x, -1.0)
        best = minimax(evaluate, x, bounds, self.job, iterations=40, tolerance=1e-3, slack=1e-3)
        if not best.feasible:
            x = minimise_worst(lambda c: evaluate(c)[1], best.x, enough=-10 * _INSIDE)
            best = min(
                best,
                minimax(evaluate, x, bounds, self.job, iterations=40, tolerance=1e-3, slack=1e-3),
                key=lambda o: o.rank,
            )
        return best

    def _require_limits(self, found: Estimate) -> None:
        advice = "free a gain that is fixed, " * (not self.free.all()) + "narrow the tolerances or sample faster"
        if not np.isfinite(found.error).all():
            state = "is unstable" if found.rate.max() >= 0 else "has no finite error bound"
            where = self.problem.linear_box.describe(self.survey.points[found.rate[0].argmax()])
            raise SpecificationError(f"the best loop found {state} at {where}; {advice}", key="design")
        loads = self.loads(found)[0].max(axis=0)
        if loads.max() > 1:
            what = (
                "a peak sensitivity of {:.3g}",
                "{:.3g} A RMS of noise",
                "a command of up to {:.3g} A, before the proof's gap",
            )
            reached = " and ".join(
                text.format(load * limit) for text, load, limit in zip(what, loads, self.limits) if load > 1
            )
            raise SpecificationError(
                f"the best gains found give {reached}; raise the limit, or {advice}", key=LIMITS[loads.argmax()]
            )
