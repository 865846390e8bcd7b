"""What a checker returns, and the parts of a certificate that several methods share."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from ..errors import CheckError, InputError, SpecificationError
from ..files.gain_file import GainFile, Side
from ..files.problem_file import validate
from ..files.values import Number, Section
from ..runtime.arithmetic import Numeric
from ..runtime.document import Json
from .allowance import Allowance
from .box import Box
from .family import Values, within_radius

NO_SATURATION = "no saturation"  # an assumption that a file may drop only where it is proved


@dataclass(frozen=True)
class Bound:
    """A bound that a checker has just proved: a number, or nested lists of them.

    It is rounded outwards for the gain file, so that it also passes on a machine that rounds differently.
    """

    value: Json
    meaning: str
    assumes: str
    unit: str = ""
    from_certificate: bool = False  # the certificate states the value, so it is written as it is
    side: Side = "upper"
    digits: int = 7
    caveat: str = ""  # what `verify` should tell its user


@dataclass(frozen=True)
class Requirement:
    """An upper limit, and the figures of which at least one must show that it is met."""

    key: str  # of the problem, such as "design.error_max"
    limit: float | list[float] | None  # None if the problem does not set it
    figures: tuple[str, ...]
    simulated: bool = False  # the figures cannot be re-derived, and are taken as the file states them
    binding: bool = True  # if not, missing it only makes the guarantee conditional
    grace: float = 0.0  # the part by which it may be missed with a warning, and no error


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
        "sampled_radius": Bound(
            proof.radius, "largest modulus of the sampled loop's poles", assumes, from_certificate=True
        )
    }
