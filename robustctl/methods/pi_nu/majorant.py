"""The paper's majorant (24), (50)–(53), evaluated in ball arithmetic.

On a cell, let ρ = ‖Z⁻¹ζ‖ for any invertible Z; the paper's P is (Z Zᵀ)⁻¹. Then ρ̇ ≤ α ρ + β and ‖e‖ ≤ c ρ,
where α and β are convex in the loop's matrices. So α is largest at a vertex, and so is the steady state
β / −α, which is quasi-convex. The paper divides the two separate maxima, which gives a little more.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np

from ...plants.model import Matrices
from ...proof.affine import Affine
from ...proof.blocks import block
from ...proof.box import Box
from ...proof.matrix_functions import inverse, largest_eigenvalue
from ...proof.ratios import TooComplex
from ...proof.rounding import GROW, Array, upper_norm, upper_product
from ...proof.vertices import RationalMatrix, rational_matrix
from .model import Feedback, error_dynamics, error_rows, signal_bounds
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


def grid_cells(box: Box, counts: list[int]) -> tuple[Array, Array]:
    """The lower and upper corners of an even grid of cells."""
    edges = [np.linspace(low, high, count + 1) for low, high, count in zip(box.low, box.high, counts)]
    return np.array(list(product(*(e[:-1] for e in edges)))), np.array(list(product(*(e[1:] for e in edges))))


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
