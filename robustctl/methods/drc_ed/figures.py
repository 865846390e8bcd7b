"""The figures of a DRC+ED design that are computed at single plants."""

from dataclasses import replace

from ...files.gain_file import Figure, GainFile
from ...proof.rounding import Array
from .budget import Budget, LoopInputs
from .model import ERROR

REMEDIES = {
    "friction": "lower friction",
    "cogging": "a better map of the cogging",
    "mass": "a better known mass, or gentler acceleration",
    "force_constant": "a better known force constant",
    "disturbance": "less outside force",
    "sensors": "a finer encoder or a quieter current sensor",
    "steps": "a motion that starts and stops with no step in acceleration",
    "feedforward": "a smoother motion or a better known current loop",
}


def add_breakdown(file: GainFile, budget: Budget, peak_gains: Array) -> None:
    """The bound is linear in its sources, so their shares add up to it."""
    silent = replace(budget, forces={}, signals=LoopInputs(), steps=())
    sources = {name: replace(silent, forces={name: force}) for name, force in budget.forces.items()}
    sources["sensors"] = replace(silent, signals=budget.signals._replace(feedforward_step=0.0, feedforward=0.0))
    sources["feedforward"] = replace(silent, signals=budget.signals._replace(position_noise=0.0, current_noise=0.0))
    if budget.steps:
        sources["steps"] = replace(silent, steps=budget.steps)
    shares = {name: float(source.peaks(peak_gains)[0]) for name, source in sources.items()}
    for name in sorted(shares, key=lambda name: -shares[name]):
        file.figures[f"error_from_{name}"] = Figure(shares[name], "checked", f"falls with {REMEDIES[name]}", "m")
    file.figures["error_per_newton"] = Figure(
        float(peak_gains[ERROR, :2].sum()), "checked", "of force, at the worst plant", "m"
    )
