"""Holds the proved figures to the problem's requirements, and says what the guarantee leaves out."""

import numpy as np

from ...errors import SpecificationError
from ...files.gain_file import Figure
from ...files.wording import numbers_text, rounded_up
from ...plants.filters import bessel
from ...plants.signals import derivative_name
from ...proof.guarantee import BELOW_ONE, GRACE, never_saturates
from ...proof.running import INPUT, RunningLoop
from ...runtime.arithmetic import Numeric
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
    if loop.limits and not never_saturates(loop, figures["input_bound"].value if "input_bound" in figures else None):
        warnings.append(
            f"The guarantee holds only while no input saturates, and {_saturating(problem, loop, figures)}."
        )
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


def _saturating(problem: Problem, loop: RunningLoop, figures: dict[str, Figure]) -> str:
    """Which signal is to blame."""
    for signal in loop.orders.unbounded(INPUT)[:1]:
        inputs, place = loop.orders.channels("input"), loop.signals.index(signal)
        lacking = range(
            min(loop.orders.zeros("input", i, place) for i in inputs), int(np.isfinite(signal.bounds).argmax())
        )
        several = sum(other.kind == signal.kind for other in loop.signals) > 1
        return (
            f"the {signal.kind}{f' {signal.channel + 1}' * several} can drive it without limit; to have that checked, "
            f"bound its {' and '.join(map(derivative_name, lacking))} too, in the table form of signals.{signal.kind}"
        )
    bound = np.array(figures["input_bound"].value)
    worst = int((bound / np.maximum(loop.input_room, 1e-300)).argmax())
    shares = {
        name.removeprefix("input_from_"): figure.value[worst]
        for name, figure in figures.items()
        if name.startswith("input_from_")
    }
    source = max(shares, key=lambda name: shares[name])
    name, unit = (
        problem.labels.inputs[worst]
        if problem.labels.inputs
        else (f"input {worst + 1}" if len(bound) > 1 else "the input", "")
    )
    reach, room, share = (f"{x:.4g} {unit}".strip() for x in (bound[worst], loop.input_room[worst], shares[source]))
    return f"{name} may reach {reach} against a limit of {room}; the {source} is most to blame, with {share}"
