"""The paper's majorant (24), (50)–(53), evaluated in ball arithmetic.

On a cell, let ρ = ‖Z⁻¹ζ‖ for any invertible Z; the paper's P is (Z Zᵀ)⁻¹. Then ρ̇ ≤ α ρ + β and ‖e‖ ≤ c ρ,
where α and β are convex in the loop's matrices. So α is largest at a vertex, and so is the steady state
β / −α, which is quasi-convex. The paper divides the two separate maxima, which gives a little more.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from math import prod
from typing import Annotated

import numpy as np
from pydantic import Field

from ...errors import CheckError
from ...files.problem_file import validate
from ...files.values import Section
from ...plants.model import Matrices
from ...proof.affine import Affine
from ...proof.blocks import block
from ...proof.claims import Bound
from ...proof.matrix_functions import inverse, largest_eigenvalue
from ...proof.ratios import TooComplex
from ...proof.rounding import GROW, Array, upper_norm, upper_product
from ...proof.vertices import RationalMatrix, rational_matrix
from ...runtime.document import Json
from .continuous import CONTINUOUS, FROM_REST, Feedback, error_dynamics, error_rows, signal_bounds
from .problem import Problem

MAX_NUMBERS = 4_000_000  # in the vertex matrices of all cells together


@dataclass(frozen=True)
class Majorant:
    """Arrays over cells, infinite where the majorant is not stable."""

    time_constant: Array
    error: Array  # on the 2-norm of the error
    outputs: Array  # [cell, output]


def closed_loop_form(problem: Problem, K: Feedback) -> RationalMatrix:
    """[Ac G] as an exact rational matrix, with only the inputs that are not always zero."""
    channels = np.flatnonzero(signal_bounds(problem)[0])
    if len(channels) > 10:
        raise TooComplex

    def combine(plant: dict[str, Array], lift: Callable[[Array], Array]) -> Array:
        Ac, G = error_dynamics(Matrices(**plant), K.map(lift))
        return block([[Ac, G[:, channels]]])

    return rational_matrix(problem.box, problem.plant.model.matrices, combine)


def affordable(form: RationalMatrix, cells: int) -> bool:
    return cells * form.count * max(form.shape[0] * form.shape[1], len(form.exponents)) <= MAX_NUMBERS


@np.errstate(all="ignore")
def majorant(problem: Problem, vertices: Affine, bases: Array) -> Majorant:
    """From balls [cell, vertex] around [Ac G], and one basis Z per cell."""
    size = bases.shape[-1]
    Z = Affine.of(bases[:, None])
    moved = inverse(Z) @ vertices
    alpha = largest_eigenvalue(moved[..., :size] @ Z)

    # Lemma 4 takes only +γ̂, which is unsound: the worst input may have any pattern of signs.
    bounds = signal_bounds(problem)[0]
    bounds = bounds[bounds > 0]
    inputs = np.array(list(product(*((b, -b) if i else (b,) for i, b in enumerate(bounds))))).T
    beta = upper_norm((moved[..., size:] @ inputs).magnitude, axis=-2).max(axis=2)

    HZ = Affine.of(error_rows(problem, size)) @ bases
    stable = ((alpha < 0) & np.isfinite(beta)).all(axis=1)
    tau = np.where(stable, -GROW / alpha.max(axis=1), np.inf)
    reach = np.where(stable, upper_product(beta, -GROW / alpha, times=np.multiply).max(axis=1), np.inf)
    error = upper_product(reach, np.sqrt(largest_eigenvalue(HZ @ HZ.mT)) * GROW, times=np.multiply)
    outputs = upper_product(reach[:, None], upper_norm(HZ.magnitude, axis=-1) * GROW, times=np.multiply)
    return Majorant(tau, error, outputs)


class MajorantProof(Section):
    structure: str = ""
    counts: list[Annotated[int, Field(ge=1)]]
    bases: list[list[list[float]]]


def majorant_bounds(problem: Problem, K: Feedback, certificate: Json) -> dict[str, Bound]:
    proof = validate(MajorantProof, certificate, prefix="certificate.majorant.")
    try:
        form = closed_loop_form(problem, K)
    except (TooComplex, ZeroDivisionError, OverflowError):
        raise CheckError("the loop has no usable vertex set") from None
    size, cells = form.shape[0], prod(proof.counts)
    shapes = {(len(basis), len(row)) for basis in proof.bases for row in basis or [[]]}
    if len(proof.counts) != len(problem.box.ranges) or len(proof.bases) != cells or shapes != {(size, size)}:
        raise CheckError("the certificate does not have one basis for each cell of its grid")
    if not affordable(form, cells):
        raise CheckError("the certificate has too many cells")
    result = majorant(problem, form.vertices(*problem.box.grid(proof.counts)), np.array(proof.bases))
    if not np.isfinite(result.error).all():
        raise CheckError("the majorant is not stable on every cell")
    bounds = {
        "majorant_time_constant": Bound(
            result.time_constant.max(), "slowest time constant in continuous time, by the majorant", CONTINUOUS, "s"
        ),
        "majorant_error_bound": Bound(
            result.error.max(), "peak 2-norm of the error in continuous time, by the majorant", FROM_REST
        ),
    }
    if problem.sizes.outputs > 1:
        bounds["majorant_output_bounds"] = Bound(
            result.outputs.max(axis=0), "peak error of each output in continuous time, by the majorant", FROM_REST
        )
    return bounds
