"""What a checker returns, and the parts of a certificate that several methods share."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from ..errors import CheckError, InputError, SpecificationError
from ..files.gain_file import GainFile
from ..files.problem_file import validate
from ..files.values import Number, Section
from ..runtime.arithmetic import Numeric
from ..runtime.document import Json
from .allowance import Allowance
from .box import Box
from .family import Values, within_radius


@dataclass(frozen=True)
class Bound:
    """An upper bound that a checker has just proved: a number, or nested lists of them.

    A `computed` bound is rounded up for the gain file, so that it also passes on a machine that rounds
    differently. Other bounds are read from the certificate, and are written as they are.
    """

    value: Json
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
    box: Box, loop: Callable[[Values], Numeric], file: GainFile, assumes: str, allowance: Allowance
) -> dict[str, Bound]:
    """Check a gain file's `SampledProof`."""
    with proving("sampled_radius"):
        proof = validate(SampledProof, file.certificate.get("sampled"), prefix="certificate.sampled.")
        within_radius(box, loop, proof.radius).require_stable(proof.cells, proof.grids, allowance)
    return {
        "sampled_radius": Bound(proof.radius, "largest modulus of the sampled loop's poles", assumes, computed=False)
    }
