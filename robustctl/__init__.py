"""Robust controller synthesis with guarantees that can be re-checked.

The names in `__all__` and in `robustctl.runtime.__all__` are the public interface. They load on first
use, so that importing the runtime needs nothing but the standard library.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import CheckError, InputError, RobustctlError, SolverError, SpecificationError

if TYPE_CHECKING:
    from .files.gain_file import Figure, GainFile
    from .simulation.runs import Run, Simulation
    from .workflows.design import analyze, design, init, schema
    from .workflows.export import export
    from .workflows.fit import Fit, fit
    from .workflows.python_control import from_control, to_control
    from .workflows.report import report
    from .workflows.results import SweepPoint
    from .workflows.simulate import simulate
    from .workflows.sweep import sweep
    from .workflows.verify import verify

__version__ = "0.1.0"

__all__ = [
    "CheckError",
    "Figure",
    "Fit",
    "GainFile",
    "InputError",
    "RobustctlError",
    "Run",
    "Simulation",
    "SolverError",
    "SpecificationError",
    "SweepPoint",
    "analyze",
    "design",
    "export",
    "fit",
    "from_control",
    "init",
    "report",
    "schema",
    "simulate",
    "sweep",
    "to_control",
    "verify",
]

_HOMES = {
    "files.gain_file": ("Figure", "GainFile"),
    "workflows.design": ("analyze", "design", "init", "schema"),
    "workflows.export": ("export",),
    "workflows.fit": ("Fit", "fit"),
    "workflows.python_control": ("from_control", "to_control"),
    "workflows.report": ("report",),
    "simulation.runs": ("Run", "Simulation"),
    "workflows.simulate": ("simulate",),
    "workflows.results": ("SweepPoint",),
    "workflows.sweep": ("sweep",),
    "workflows.verify": ("verify",),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f".{module}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
