"""What passes between a method and the workflows."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import CheckError, InputError, SpecificationError
from ..files.gain_file import Figure, GainFile
from ..files.problem_file import validate
from ..files.values import Number, Section
from ..files.writing import plain
from ..numerics.affine import Array
from ..numerics.box import Box
from ..numerics.family import Values, within_radius
from ..numerics.job import Allowance
from ..runtime.document import Fields


@dataclass(frozen=True)
class Bound:
    """An upper bound that a checker has just proved: a number, or nested lists of them.

    A `computed` bound is rounded up for the gain file, so that it also passes on a machine that rounds
    differently. Other bounds are read from the certificate, and are written as they are.
    """

    value: Any
    meaning: str
    assumes: str
    unit: str = ""
    computed: bool = True


@dataclass(frozen=True)
class Requirement:
    """A limit in `[design]`, and the figures of which at least one must show that it is met."""

    key: str
    limit: float | list[float] | None  # None if the problem does not set it
    figures: tuple[str, ...]
    simulated: bool = False  # the figures cannot be re-derived, and are taken as the file states them


@dataclass(frozen=True)
class Draft:
    """What a search proposes. Its proved figures come from the checker alone.

    `review` gets all figures, raises if a requirement is missed, and may add figures and warnings.
    """

    file: GainFile
    review: Callable[[dict[str, Figure], list[str]], None] = lambda figures, warnings: None
    solver: str | None = None


def gain_file(problem: Any, gains: dict[str, Any], constants: Callable[[Any, Any], Any], **rest: Any) -> GainFile:
    """A gain file for `gains`, with no proved figures yet."""
    gains = plain(gains)
    resolved = problem.model_dump(mode="json", exclude_none=True)
    return GainFile(problem.method, problem.sample_time, resolved, gains, plain(constants(problem, gains)), **rest)


def given_gains(problem: Any) -> dict[str, Any]:
    if problem.gains is None:
        raise InputError("is missing; `analyze` needs the gains, and `design` finds them", key="gains")
    return problem.gains.model_dump(mode="json", exclude_none=True)


@contextmanager
def proving(figure: str) -> Iterator[None]:
    """Name the figure in any failure to prove it. A malformed certificate is such a failure."""
    try:
        yield
    except CheckError as error:
        raise CheckError(error.message, key=error.key or f"figures.{figure}") from None
    except (InputError, SpecificationError) as error:
        raise CheckError(f"{error.key}: {error.message}", key=f"figures.{figure}") from None


class Cells(Section):
    """A `Partition`'s proof. Any time grid gives a sound bound; these give the one that was claimed."""

    cells: list[str]
    grids: list[str]


class SampledProof(Cells):
    """Cells on which the poles of a sampled loop lie inside a radius."""

    radius: Number


def sampled_radius(
    box: Box, loop: Callable[[Values], Any], file: GainFile, assumes: str, allowance: Allowance
) -> dict[str, Bound]:
    """Check a gain file's `SampledProof`."""
    with proving("sampled_radius"):
        proof = validate(SampledProof, file.certificate.get("sampled"), prefix="certificate.sampled.")
        within_radius(box, loop, proof.radius).require_stable(proof.cells, proof.grids, allowance)
    return {
        "sampled_radius": Bound(proof.radius, "largest modulus of the sampled loop's poles", assumes, computed=False)
    }


@dataclass(frozen=True)
class Options:
    """What the caller of `simulate` chose. None leaves a choice to the problem file."""

    duration: float | None = None
    seed: int = 0
    worst_case: bool = False
    compare: bool = False


def damaged(figure: str) -> InputError:
    return InputError("is missing or damaged; write the file again with `robustctl design`", key=f"figures.{figure}")


def figure_value(file: GainFile, name: str, *shape: int) -> Any:
    """A figure that a simulation relies on."""
    if name not in file.figures:
        raise damaged(name)
    return Fields({name: file.figures[name].value}, "figures.").array(name, *shape)


def worst_point(file: GainFile, box: Box, output: int) -> Array:
    """The plant at which an output's bound is most nearly attained."""
    try:
        return np.array([float(file.figures["worst_parameters"].value[output][name]) for name in box.names])
    except (LookupError, TypeError, ValueError):
        raise damaged("worst_parameters") from None
