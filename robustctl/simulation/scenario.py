"""What a method hands to the simulator."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..errors import InputError
from ..files.gain_file import GainFile
from ..proof.box import Box
from ..proof.rounding import Array
from ..runtime.arithmetic import Numeric, Vector
from ..runtime.document import Fields
from ..runtime.law import Law


@dataclass(frozen=True)
class SimulatedPlant:
    """A plant at one parameter point, in the arithmetic of `runtime.arithmetic`.

    Each function takes the plant's state x and the present row w of the scenario's signals.
    """

    initial: Sequence[float]
    signals: Array  # [sample, signal]
    sense: Callable[[Vector, Vector], Sequence[Vector]]  # the law's inputs, port by port
    advance: Callable[[Vector, Vector, Vector], Vector]  # (x, w, u) to the next x
    observe: Callable[[Vector, Vector], tuple[Vector, Vector]]  # the true reference and output
    # Of (x, w, u): whether something that depends on the motion, such as a force, is larger than the bound assumes.
    exceeds: Callable[[Vector, Vector, Vector], Numeric] = lambda x, w, u: False
    # (input, age) for the last columns of w, which the simulator fills with inputs that are a block or more old.
    echoes: Sequence[tuple[int, int]] = ()


@dataclass(frozen=True)
class Scenario:
    """One experiment, to be run on plants from the box."""

    plant: Callable[[Mapping[str, float]], SimulatedPlant]
    label: str = ""
    settle: float = 0.0  # errors are measured from this time on
    bound: Sequence[float] | None = None  # on each output's error
    input_bound: Sequence[float] | None = None  # on each of the controller's outputs
    covered: bool = True  # the signals and the start are as the bounds assume
    exceeded: str = ""  # the warning for a run in which `Plant.exceeds` was ever true
    why_passed: str = ""  # what may make a covered run pass the bound, other than a false claim
    point: Array | None = None  # the only plant on which it is run
    law: Law | None = None  # in place of the gain file's
    comparison: bool = False
    warnings: list[str] = field(default_factory=list)
    error_unit: tuple[str, float] = ("", 1.0)  # for display: its name, and how many of it make one
    input_unit: str = ""

    def compared(self, name: str, law: Law) -> "Scenario":
        """The same experiment under a simpler law, which no bound covers."""
        return replace(self, label=labelled(name, self.label), law=law, bound=None, input_bound=None, comparison=True)


def labelled(*parts: str) -> str:
    return ", ".join(filter(None, parts))


@dataclass(frozen=True)
class SimulationOptions:
    """What the caller of `simulate` chose. None leaves a choice to the problem file."""

    duration: float | None = None
    seed: int = 0
    worst_case: bool = False
    compare: bool = False


def _damaged(figure: str) -> InputError:
    return InputError("is missing or damaged; write the file again with `robustctl design`", key=f"figures.{figure}")


def figure_value(file: GainFile, name: str, *shape: int) -> Numeric:
    """A figure that a simulation relies on."""
    if name not in file.figures:
        raise _damaged(name)
    return Fields({name: file.figures[name].value}, "figures.").array(name, *shape)


def worst_point(file: GainFile, box: Box, output: int, figure: str = "worst_parameters") -> Array:
    """The plant at which an output's bound is most nearly attained."""
    try:
        return np.array([float(file.figures[figure].value[output][name]) for name in box.names])
    except (LookupError, TypeError, ValueError):
        raise _damaged(figure) from None
