"""Holds the proved figures to the problem's requirements, and says what the guarantee leaves out."""

import numpy as np

from ...errors import SpecificationError
from ...files.gain_file import Figure
from ...files.wording import numbers_text, rounded_up
from ...plants.filters import bessel
from ...proof.guarantee import BELOW_ONE, GRACE
from ...proof.running import RunningLoop
from ...runtime.arithmetic import Numeric
from ...search.saturation import saturation_doubts
from .problem import Problem


def require_attained(problem: Problem, key: str, reached: Numeric, what: str) -> None:
    limit = getattr(problem.design, key)
    if limit is not None and np.any(np.array(reached) > limit):
        digits = next(count for count in range(5, 18) if numbers_text(reached, count) != numbers_text(limit, count))
        enough = rounded_up(np.maximum(np.array(reached) * 1.02, limit).tolist(), 3)
        raise SpecificationError(
            f"{what} {numbers_text(reached, digits)}, above the limit of {numbers_text(limit, digits)}; "
            f"change the gains, or raise the limit to {numbers_text(enough)}",
            key=f"design.{key}",
        )


def review(
    problem: Problem, loop: RunningLoop, designed: bool, figures: dict[str, Figure], warnings: list[str]
) -> None:
    design = problem.design
    bound, attained = (np.array(figures[name].value) for name in ("error_bound", "error_attained"))
    require_attained(
        problem, "error_max", bound, f"an error of {numbers_text(attained)} is attained, and the bound reached is"
    )
    if design.effort_max and "effort_bound" not in figures:
        raise SpecificationError(
            "cannot be met, as the signals can drive the effort without limit", key="design.effort_max"
        )
    if "effort_bound" in figures:
        require_attained(problem, "effort_max", figures["effort_bound"].value, "the bound reached on the effort is")
    _review_margins(problem, figures, warnings, 0.0 if designed else GRACE)

    reached = attained > 0
    gap = float((bound[reached] / attained[reached]).max(initial=1.0) - 1)
    figures["error_gap"] = Figure(gap, "checked", "error_bound over error_attained, less one")
    if gap > design.gap:
        warnings.append(
            f"The proof stopped at a gap of {100 * gap:.3g} %, short of {100 * design.gap:g} %. "
            "The bound holds; a higher design.proof_cells may tighten it, if design.time_limit allows."
        )
    warnings += saturation_doubts(loop, problem.labels, figures)
    if cutoff := problem.runtime.reference_filter:
        warnings.append(
            "The error bounds are against the filtered reference. It follows the one passed in about "
            f"{np.poly(bessel(design.order + 1)).real[-2] / cutoff:.3g} s late, and that lag is not in them."
        )


def _review_margins(problem: Problem, figures: dict[str, Figure], warnings: list[str], grace: float) -> None:
    peak, hertz = (figures[name].value for name in ("peak_sensitivity", "peak_sensitivity_frequency"))
    limit = problem.design.sensitivity_max or np.inf
    if peak > limit * (1 + grace):
        require_attained(problem, "sensitivity_max", peak, f"the sensitivity peaks, at {hertz:.4g} Hz, at")
    if "sensitivity_bound" not in figures:
        for key, given in (
            ("design.sensitivity_max", problem.design.sensitivity_max),
            ("plant.unmodelled", problem.plant.unmodelled),
        ):
            if given is not None:
                raise SpecificationError(
                    "no certificate found: the proof over frequency did not close; add damping, or leave this out",
                    key=key,
                )
        warnings.append(
            f"No margins are proved, as the proof over frequency did not close. "
            f"The highest sensitivity found is {peak:.3g}."
        )
        return
    bound = figures["sensitivity_bound"].value
    if bound > limit * (1 + grace):
        require_attained(
            problem, "sensitivity_max", bound, f"a sensitivity of {peak:.6g} is attained, and the bound reached is"
        )
    elif bound > limit:
        warnings.append(
            f"design.sensitivity_max = {limit:g} is narrowly missed: {peak:.7g} is attained, and {bound:.5g} is proved."
        )
    if bound > max(peak, 1.0) * (1 + problem.design.gap):
        warnings.append(
            f"The proof of the sensitivity stopped {100 * (bound / peak - 1):.3g} % above the highest value found."
        )
    if "unmodelled_gain" in figures and (gain := figures["unmodelled_gain"].value) > BELOW_ONE:
        raise SpecificationError(
            f"may make the loop unstable: the weight times T reaches {gain:.4g}, and must stay below 1; slow the loop "
            "down, or let `design` find the gains",
            key="plant.unmodelled",
        )
