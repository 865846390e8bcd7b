"""The design methods. Their names are registered in `runtime.laws.METHODS`.

A method is a folder with these modules, each imported only when it is needed:

    problem.py   `Problem`, its schema, with a `box` of parameters; `TRADE_OFF`, the figures that a sweep plots
    design.py    `design(problem, job)` and `analyze(problem, job)`, which return a `Draft`
    check.py     `constants(problem, gains)`, `check(problem, file, allowance)` and `requirements(problem)`;
                 imports no solver or optimiser
    plant.py     `scenarios(problem, file, options)`, the `OPTIONS` it knows, and `loop(problem, file, point)`
    example.toml what `robustctl init` writes
"""

from importlib import import_module
from importlib.resources import files
from typing import Any

from ..runtime.laws import method_name


def part(method: object, name: str) -> Any:
    """One module of a method."""
    return import_module(f".{method_name(method).replace('-', '_')}.{name}", __name__)


def example(method: str) -> str:
    return (files(__name__) / method_name(method).replace("-", "_") / "example.toml").read_text("utf-8")
