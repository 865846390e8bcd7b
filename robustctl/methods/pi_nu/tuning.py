"""Searches for gains. The cost is not smooth and has local minima, so several starts compete."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from ...errors import SpecificationError
from ...files.writing import json_ready
from ...job import Job
from ...proof.rounding import Array
from ...proof.running import ERROR, INPUT
from ...proof.signal_gains import Peak
from ...runtime.document import Json
from ...search.goals import Goal, Space
from ...search.tuner import Candidate, Tuner
from ..contract import given_gains, unproved_file
from .conditions import require_bounded_error
from .costs import Limit, limits_of, own_goal
from .layout import Layout
from .model import constants, running_loop
from .placing import placed_observer, poles_of
from .problem import Problem
from .spaces import Choices, GainSpace, free_choices, placed_choices
from .starts import kalman_filters, polytopic, regulators

_RACING = 4  # starts; twice as many where eigenvectors are free
_SPEEDS = 2.0 ** -np.arange(0.0, 28.0)  # of the starts, in radians per sample
_PAST_THE_BEST = 3  # speeds in a row that bring no better start, after which slower ones are not tried
_LENIENCY = 3.0  # the price of excess when starts are ranked; a search can work a little of it off
_FEW_VARIABLES = 16  # up to which a second search takes about half a second
_AT_THE_LIMIT = 0.985


class Search:
    def __init__(self, problem: Problem, job: Job) -> None:
        self.problem, self.job, self.rng = problem, job, np.random.default_rng(problem.design.seed)
        observer = problem.observer
        self.layout = layout = Layout(problem, observed=observer is not None or not problem.plant.model.physical)
        self.L: Array | None
        self.warnings: list[str]
        self._screened_for: Goal
        self.L, self.warnings = (
            placed_observer(layout) if observer and (observer.placed or observer.scale) else (None, [])
        )
        self.free_observer = layout.observed and self.L is None
        self.solver: str | None = None
        self.spaces: dict[int, GainSpace] = {}

        # Gains of no special form show what any such law's loop has in common.
        generic = layout.gains(
            *(self.rng.uniform(1, 2, shape) for shape in ((layout.inputs, layout.width), (layout.n, layout.m)))
        )
        self.loop = running_loop(problem, unproved_file(problem, generic, constants))
        require_bounded_error(self.loop)
        effort = Peak("input", problem.design.order)
        peaks = {"error": ERROR, "size": ERROR, "input": INPUT, "effort": effort, "activity": effort}
        self.tuner = Tuner(self.loop, peaks, job)
        self.limits = limits_of(problem, self.loop)
        self.starts = self._starts(self.goal(self.limits))

    def goal(self, limits: Mapping[str, Limit]) -> Goal:
        return own_goal(self.problem, self.loop, limits, free_observer=self.free_observer)

    def gains(self, candidate: Candidate) -> dict[str, Json]:
        K, L = self.spaces[id(candidate.space)].matrices(candidate.x[None])
        return self.layout.gains(K[0], L[0])

    def scale(self, candidate: Candidate) -> float | None:
        scale = self.spaces[id(candidate.space)].choices.scale
        return scale(candidate.x) if scale else None

    def best(self, goal: Goal, known: Sequence[Candidate] = ()) -> Candidate:
        """From the `known` candidates if there are any, and else from the most promising starts."""
        racing = known or self.promising(goal)
        found = self.tuner.best(goal, racing)
        if not known and self.free_observer and not self.problem.design.placed and len(found.x) <= _FEW_VARIABLES:
            found = self._with_second_opinion(goal, found, racing)
        if not np.isfinite(found.merit) and (known or self._add_polytopic_starts(goal)):
            return self.best(goal)
        if goal.plain and found.feasible and not self.problem.design.placed:
            # The tie-breaks must not leave the result worse than a start that keeps the limits.
            feasible = [start for start in self.starts if start.feasible and "size" in start.worst]
            rivals = sorted(feasible, key=lambda start: start.worst["size"].max())[:2]
            least = self.tuner.judged(found, goal.plain).merit
            if rivals := [each for each in rivals if self.tuner.judged(each, goal.plain).merit < least]:
                return self.tuner.best(goal.plain, rivals)
        return found

    def _with_second_opinion(self, goal: Goal, found: Candidate, raced: Sequence[Candidate]) -> Candidate:
        """A free observer has several optima, and a race may drop the start that leads to the best. So the boldest of
        the other starts is followed to its end as well. On servo plants that cuts one error in six to a third."""
        others = [start for start in self.starts if np.isfinite(start.cost) and all(start is not x for x in raced)]
        if not others:
            return found
        second = self.tuner.best(goal, [min(others, key=lambda start: start.cost)])
        # The tuner may have taken in more plants since the first was judged.
        return min(self.tuner.judged(found, goal), second, key=lambda candidate: candidate.merit)

    def promising(self, goal: Goal) -> list[Candidate]:
        screened = self.tuner.screen(goal)
        if goal is not self._screened_for:
            self.starts, self._screened_for = [screened(start.space, start.x) for start in self.starts], goal
        ranked = sorted(self.starts, key=_promise)
        count = _RACING * (2 if self.problem.design.placed and self.layout.inputs > 1 else 1)
        chosen = [min(ranked, key=lambda start: start.merit)]
        for start in ranked:
            if len(chosen) < count and all(start is not other for other in chosen):
                chosen.append(start)
        return chosen

    def _space(self, choices: Choices) -> GainSpace:
        gains = GainSpace(self.layout, choices, self.L)
        self.spaces[id(gains.space)] = gains
        return gains

    def _observers(self, speed: float) -> list[Array | None]:
        return [*kalman_filters(self.layout, speed)] if self.free_observer else [None]

    @np.errstate(all="ignore")
    def _starts(self, goal: Goal) -> list[Candidate]:
        design, screened, self._screened_for = self.problem.design, self.tuner.screen(goal), goal
        if design.placed:
            return [screened(*start) for start in self._placed_starts()]
        choices, self._variables = free_choices(self.layout)
        self._free = free = self._space(choices)

        def start(K: Array, L: Array | None) -> Candidate:
            return screened(free.space, free.variables(self._variables(K), L))

        starts: list[Candidate] = []
        if self.problem.gains:
            given = given_gains(self.problem)
            observers = (
                [np.array(given["L"])]
                if "L" in given
                else [L for speed in _SPEEDS[:12:3] for L in self._observers(speed)]
            )
            starts += [start(self.layout.joined(given), L) for L in observers]
        stale = 0
        for speed in _SPEEDS:
            self.job.begin("trying starts")
            observers, before = self._observers(speed), min(map(_promise, starts), default=(np.inf, 0.0))
            fresh = [start(K, L) for K in regulators(self.layout, speed, self.rng) for L in observers]
            starts += sorted(fresh, key=_promise)[:2]
            stale = stale + 1 if any(each.feasible for each in starts) and min(map(_promise, starts)) >= before else 0
            if stale >= _PAST_THE_BEST:
                break
        if not starts:
            raise SpecificationError("no regulator was found for the nominal plant; give design.poles", key="design")
        return starts

    def _placed_starts(self) -> Iterator[tuple[Space, Array]]:
        design, Ts = self.problem.design, self.problem.sample_time
        for low, high in [design.scale_range] if design.scale_range else [(g, g) for g in design.scale or [1.0]]:
            choices, starts = placed_choices(self.layout, low, high, self.rng)
            gains, fastest = self._space(choices), abs(poles_of(design, self.layout.n + self.layout.integrators)).max()
            observers = [L for g in sorted({low, high}) for L in self._observers(g * fastest * Ts)]
            yield from ((gains.space, gains.variables(x, L)) for x in starts for L in observers)

    @np.errstate(all="ignore")
    def _add_polytopic_starts(self, goal: Goal) -> bool:
        """Where no start holds all plants, ask for one that does. cvxpy is slow to load, so this comes last."""
        if self.problem.design.placed or self.solver is not None or not self.problem.box.ranges:
            return False
        self.solver, screened, before = "", self.tuner.screen(goal), len(self.starts)
        vertices = self.loop.plant.at(np.vstack([self.tuner.points, self.tuner.survey]))
        for speed in _SPEEDS[2:14:2]:
            if found := polytopic(self.layout, vertices, speed, self.job):
                own, self.solver = self._variables(found[0]), found[1]
                self.starts += [
                    screened(self._free.space, self._free.variables(own, L)) for L in self._observers(speed)
                ]
        return len(self.starts) > before

    def active_limits(self, candidate: Candidate, limits: Mapping[str, Limit]) -> list[str]:
        """The keys of the limits that the candidate has reached."""
        design, layout = self.problem.design, self.layout
        reached = abs(layout.joined(json_ready(self.gains(candidate)))) >= _AT_THE_LIMIT * layout.limits()
        keys = ["design.kp_max" if design.kp_max else "design.gain_max"] * bool(reached[:, : layout.m].any())
        keys += ["design.gain_max"] * bool(reached[:, layout.m :].any())
        if (scale := self.scale(candidate)) and scale >= _AT_THE_LIMIT * max(
            design.scale_range or design.scale or [1.0]
        ):
            keys.append("design.scale" if design.scale_range or design.scale else "design.poles")
        for name, limit in limits.items():
            if name in candidate.worst and np.any(candidate.worst[name] * limit.room >= _AT_THE_LIMIT * limit.value):
                keys.append(limit.key)
        return list(dict.fromkeys(keys))


def _promise(start: Candidate) -> tuple[float, float]:
    """Sorts starts by cost and excess, and then the unstable ones by how nearly stable they are."""
    if np.isfinite(start.cost):
        return start.cost + _LENIENCY * start.excess, 0.0
    return np.inf, float(np.max(start.worst.get("growth", np.inf)))
