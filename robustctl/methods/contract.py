"""What a design method is. The workflows know methods only through these types.

A method has three parts, each a module of its folder. They load on first use, so `verify` never imports a search.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol, TypeVar

from ..errors import InputError
from ..files.gain_file import Figure, GainFile
from ..files.problem_file import ProblemBase
from ..files.writing import json_ready
from ..job import Job
from ..proof.allowance import Allowance
from ..proof.claims import Bound, Requirement
from ..proof.rounding import Array
from ..runtime.document import Json

if TYPE_CHECKING:
    from ..search.margins import Curves
    from ..simulation.scenario import Scenario, SimulationOptions


P = TypeVar("P", bound=ProblemBase)

P_contra = TypeVar("P_contra", bound=ProblemBase, contravariant=True)


@dataclass(frozen=True)
class Draft:
    """What a search proposes. Its proved figures come from the checker alone.

    `review` gets all figures, raises if a requirement is missed, and may add figures and warnings.
    """

    file: GainFile
    review: Callable[[dict[str, Figure], list[str]], None] = lambda figures, warnings: None
    solver: str | None = None


def unproved_file(
    problem: P, gains: dict[str, Json], constants: Callable[[P, Json], Json], warnings: Sequence[str] = ()
) -> GainFile:
    """A gain file for `gains`, with no proved figures yet."""
    gains = json_ready(gains)
    resolved = problem.model_dump(mode="json", exclude_none=True)
    return GainFile(
        problem.method,
        problem.sample_time,
        resolved,
        gains,
        json_ready(constants(problem, gains)),
        warnings=list(warnings),
    )


def given_gains(problem: ProblemBase) -> dict[str, Json]:
    if problem.gains is None:
        raise InputError("is missing; `analyze` needs the gains, and `design` finds them", key="gains")
    return problem.gains.model_dump(mode="json", exclude_none=True)


class Designer(Protocol[P_contra]):
    """design.py: finds gains, or takes the given ones, and proposes a certificate for them."""

    def design(self, problem: P_contra, job: Job) -> Draft: ...

    def analyze(self, problem: P_contra, job: Job) -> Draft: ...


class Checker(Protocol[P_contra]):
    """check.py: derives the proved figures from a gain file. It imports nothing from `search`."""

    def constants(self, problem: P_contra, gains: Mapping[str, Json], /) -> dict[str, Json]:
        """The gain file's `runtime` table: what the law needs besides the gains."""

    def check(self, problem: P_contra, file: GainFile, allowance: Allowance) -> dict[str, Bound]:
        """The bounds by name. Raises `CheckError` if the certificate does not hold."""

    def requirements(self, problem: P_contra, file: GainFile) -> list[Requirement]: ...


class Simulator(Protocol[P_contra]):
    """scenarios.py: the plant and the signals that the controller is tried on."""

    @property
    def OPTIONS(self) -> tuple[str, ...]:
        """Which of "worst_case" and "compare" it honours."""

    def scenarios(self, problem: P_contra, file: GainFile, options: "SimulationOptions") -> "list[Scenario]": ...

    def loop(self, problem: P_contra, file: GainFile, point: Array) -> "Curves":
        """The linear sampled loop at one plant, for the report's plots."""


class Method(Protocol[P]):
    """The object `METHOD` in a method's __init__.py."""

    @property
    def problem_type(self) -> type[P]: ...

    @property
    def trade_off(self) -> tuple[str, str]:
        """The two figures that a sweep plots against each other."""

    @property
    def headline(self) -> tuple[str, ...]:
        """The figures that a verdict shows, besides those that a requirement limits."""

    def designer(self) -> Designer[P]: ...

    def checker(self) -> Checker[P]: ...

    def simulator(self) -> Simulator[P]: ...
