"""`design` and `analyze` for PIν."""

import numpy as np

from ...job import Job
from ...search.branch import Unstable
from ..contract import Draft, given_gains
from .certify import certify
from .conditions import require_conditions
from .model import Feedback
from .problem import Problem
from .spaces import observer_gain
from .tuning import Search

_ROUNDS = 5


def analyze(problem: Problem, job: Job) -> Draft:
    gains = given_gains(problem)
    require_conditions(problem, placing=False, observing=bool(problem.observer or "L" in gains))
    if "L" not in gains and problem.observer:
        gains["L"] = observer_gain(problem)
    return certify(problem, Feedback.of(problem, gains), job)[0]


def design(problem: Problem, job: Job) -> Draft:
    """Optimise on a few plants, prove over the box, and go round again if the proof finds a worse plant."""
    require_conditions(
        problem,
        placing=problem.design.placed,
        observing=problem.observer is not None or not problem.plant.model.physical,
    )
    job.begin("searching for gains")
    search = Search(problem, job.share(0.5))
    for remaining in reversed(range(_ROUNDS)):
        best = search.best()
        scale = best.space.scale(best.optimum.x) if best.space.scale else 1.0
        try:
            draft, peaks = certify(problem, best.feedback, job, scale)
        except Unstable as unstable:
            if not remaining:
                raise
            search.include(unstable.point[None])
            continue
        m = problem.sizes.outputs
        with np.errstate(all="ignore"):
            expected = search.costs.estimate(best.batch).error[0].max(axis=0)
        surprising = peaks.attained[:m] > 1.01 * expected
        if not (remaining and surprising.any() and search.job.remaining > 0):
            break
        search.include(peaks.points[:m][surprising])
    scaled = problem.design.scale or problem.design.scale_range
    if scaled and not problem.design.placed:
        draft.file.warnings.append("design.scale has no effect without design.poles.")
    if problem.design.pattern and not scaled:
        draft.file.warnings.append("The poles' bandwidth is 1 rad/s; design.scale sets another.")
    return draft
