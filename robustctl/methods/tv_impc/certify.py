"""Finds a certificate for the whole time-varying loop, and the figures of the frozen one."""

from collections.abc import Iterator

import numpy as np

from ...errors import SpecificationError
from ...files.gain_file import Figure, GainFile
from ...files.wording import rounded_up
from ...job import Job
from ...runtime.laws import tv_impc as law
from ...search.frequency_tree import frequency_tree, within_gaps
from ...search.margins import Loop
from ..contract import Draft
from .error_search import NO_BOUND, add_error_proof
from .figures import add_figures
from .polytope import Cloud
from .scheduled import ScheduledLoop

_FREQUENCY_WORK = 3.0  # units of an `Allowance`
_FREQUENCY_GAP = 0.01


def frozen_loops(loop: ScheduledLoop, cloud: Cloud) -> Iterator[tuple[str, Loop]]:
    """The loop frozen at the most extreme samples, on the nominal plant and the corners; and where that is."""
    box, Ts = loop.problem.box, loop.problem.sample_time
    plants = [(point, loop.plant(box.values(point)).centers()) for point in box.landmarks()]
    for k in cloud.extremes:
        controller = loop.frozen(cloud.points[k])
        for point, plant in plants:
            yield f"t = {k * Ts:g} s" + (f" with {box.describe(point)}" if box.ranges else ""), Loop(plant, controller)


def require_frozen_stable(loop: ScheduledLoop, cloud: Cloud) -> float:
    radius, where = max((abs(frozen.poles()).max(), where) for where, frozen in frozen_loops(loop, cloud))
    if radius >= 1:
        ignored = isinstance(loop.gains, law.Gains) and loop.problem.plant.delay > loop.gains.model.delay
        cause = "these gains do not allow for plant.delay; " * ignored
        raise SpecificationError(
            f"the loop frozen at {where} is unstable, with spectral radius {radius:.4g}; {cause}run `robustctl design`",
            key="gains",
        )
    return float(radius)


def add_frequency_proof(loop: ScheduledLoop, file: GainFile, slowest: float, job: Job) -> None:
    aims = within_gaps(_FREQUENCY_GAP)
    found = frequency_tree(loop.spectrum(), slowest, job, "bounding the sensitivity", aims, _FREQUENCY_WORK)
    if np.isfinite(found.upper).all():
        file.certificate["frequency"] = {"scaling": [1.0], "tree": found.tree}
    else:
        file.warnings.append("No sensitivity_bound is proved, as the proof over frequency did not close.")


def completed(loop: ScheduledLoop, cloud: Cloud, file: GainFile, job: Job, solver: str) -> Draft:
    """A file that has its `loop` certificate, with the other proofs and all figures."""
    problem = loop.problem
    add_frequency_proof(loop, file, 1 - file.certificate["loop"]["rate"], job.share(0.4))
    if problem.signals:
        add_error_proof(loop, file, job.share(0.5))
    add_figures(loop, cloud, [frozen for _, frozen in frozen_loops(loop, cloud)], file)

    def review(figures: dict[str, Figure], warnings: list[str]) -> None:
        if problem.design.error_max and "error_bound" not in figures:
            raise SpecificationError(f"cannot be shown, as {NO_BOUND}", key="design.error_max")
        if "error_bound" in figures:
            bound, attained = figures["error_bound"].value, figures["error_attained"].value
            if attained:
                figures["error_gap"] = Figure(
                    bound / attained - 1, "checked", "error_bound over error_attained, less one"
                )
            if bound > (problem.design.error_max or np.inf):
                raise SpecificationError(
                    f"the bound reached is {bound:.4g}, and a run reaches {attained:.4g}; raise the limit to "
                    f"{rounded_up(1.02 * bound, 3):g}",
                    key="design.error_max",
                )
        if (
            problem.plant.unmodelled is not None
            and not (figures.get("unmodelled_gain") or Figure(np.inf, "proved")).value < 1
        ):
            raise SpecificationError(
                "may make the frozen loop unstable, as the weight times T is not shown to stay below 1; use a better "
                "model, or lower design.sensitivity_max",
                key="plant.unmodelled",
            )

    return Draft(file, review, solver)
