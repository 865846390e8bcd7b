"""The figures of a DRC+ED design that are computed at single plants."""

from dataclasses import replace

from ...files.gain_file import Figure, GainFile
from ...proof.rounding import Array
from .budget import Budget
from .check import Loop
from .current_loop import gain_and_lag, has_the_papers_form
from .model import ERROR

REMEDIES = {
    "friction": "lower friction",
    "friction_feedforward": 'friction.feedforward = "none", at the price of a larger typical error',
    "cogging": "a better map of the cogging",
    "mass": "a better known mass, or gentler acceleration",
    "force_constant": "a better known force constant",
    "disturbance": "less outside force",
    "sensors": "a finer encoder or a quieter current sensor",
    "steps": "a motion that starts and stops with no step in acceleration",
    "feedforward": "a smoother motion or a better known current loop",
    "modes": "a stiffer stage, or gentler acceleration",
    "sampling": "a shorter sample_time",
}
_SOMETIMES = ("friction_feedforward", "steps", "modes")  # causes that only some problems have


def add_figures(file: GainFile, loop: Loop, budget: Budget, points: Array, sensitivity: float, noise: float) -> None:
    """`points` are the worst plants for the error and the command. A bound is nearly the sum of its shares there."""
    problem, gains, figures = loop.problem, loop.family.attained(points), file.figures
    shares = {}
    for cause in REMEDIES:
        sources = [source for source in budget.sources if source.cause == cause]
        if sources or cause not in _SOMETIMES:
            alone = replace(budget, sources=sources, offset=budget.offset * (cause == "sampling"))
            shares[cause] = alone.peaks(gains[:, None])[:, 0].diagonal()
    for place, (name, unit) in enumerate((("error", "m"), ("command", "A"))):
        for cause in sorted(shares, key=lambda cause: -shares[cause][place]):
            figures[f"{name}_from_{cause}"] = Figure(
                shares[cause][place], "checked", f"falls with {REMEDIES[cause]}", unit
            )
    figures["error_per_newton"] = Figure(
        gains[0, ERROR, budget.force].sum(), "checked", "of force, at the worst plant", "m"
    )
    worst = [problem.linear_box.named(point) for point in points]
    figures["worst_parameters"] = Figure(worst[:1], "checked", "the plant with the largest error bound")
    figures["worst_command_parameters"] = Figure(worst[1:], "checked", "the same for the command")
    figures["peak_sensitivity"] = Figure(sensitivity, "checked", "at the command and at the position sensor")
    figures["command_noise"] = Figure(noise, "checked", "RMS, from both sensors", "A")
    figures["ed"] = _ed(loop)


def _ed(loop: Loop) -> Figure:
    problem = loop.problem
    if loop.gains.eta is None:
        why = "the current loop has no lag" if not loop.model.amplifier else "it would not lower the bound"
        return Figure("left out", "informative", f"as {why}" if problem.design.ed and not problem.gains else "as asked")
    if has_the_papers_form(problem):
        return Figure("as in the paper", "informative", "on the nominal current loop")
    lag = gain_and_lag(problem, problem.linear_box.nominal_values)[1]
    return Figure("fitted", "informative", f"with a first-order lag of {lag:.3g} s; the proof is for the loop as given")
