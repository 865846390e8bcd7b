"""Chooses the majorant's cells, and a basis on each."""

from math import prod

import numpy as np

from ...errors import InputError
from ...job import Job
from ...proof.matrix_functions import finite_or_identity
from ...proof.rounding import EPS, Array
from ...proof.vertices import RationalMatrix
from ...runtime.document import Json
from .continuous import Feedback, error_dynamics
from .majorant import Majorant, affordable, majorant
from .problem import Problem

_AUTOMATIC_VERTICES = 2048
_REPEATABLE = 1e-7  # a tenth of the room that a figure has in the gain file


def eigenvector_bases(A: Array) -> tuple[Array, Array]:
    """Real Z with Z Zᵀ = V V* for unit eigenvectors V, as in (18); and where poles are too close for that."""
    poles, V = np.linalg.eig(A)
    # The columns of a conjugate pair become a + b and a − b, whose outer products sum to 2 (a aᵀ + b bᵀ).
    Z = V.real + V.imag
    apart = abs(poles[..., :, None] - poles[..., None, :]) >= 0.1 * abs(poles)[..., None]
    return Z, ~(apart | np.eye(A.shape[-1], dtype=bool)).all(axis=(-2, -1))


def lyapunov_basis(A: Array) -> Array:
    """A basis in which A decays at 70 % of its true rate or better, whatever its Jordan form."""
    from scipy.linalg import matrix_balance, solve_continuous_lyapunov

    balanced, (scales, _) = matrix_balance(A, permute=False, separate=True)
    identity, rate = np.eye(len(A)), np.linalg.eigvals(balanced).real.max()
    shift = -0.7 * rate if rate < 0 else -2 * rate - 1e-3
    values, vectors = np.linalg.eigh(solve_continuous_lyapunov(balanced + shift * identity, -identity))
    return scales[:, None] * vectors * np.sqrt(np.maximum(values, 1e-16 * abs(values).max()))


def _on_grid(problem: Problem, K: Feedback, form: RationalMatrix, counts: list[int]) -> tuple[Array, Majorant]:
    box = problem.box
    low, high = box.grid(counts)
    centers = box.columns((low + high) / 2)
    A = finite_or_identity(error_dynamics(problem.plant.model.at(centers), K)[0] + np.zeros((len(low), 1, 1)))[1]
    vertices = form.vertices(low, high)
    bases, crowded = eigenvector_bases(A)
    result = majorant(problem, vertices, bases)
    if crowded.any():
        others = np.array([lyapunov_basis(matrix) for matrix in A[crowded]])
        keep = result.error[crowded] <= 2 * majorant(problem, vertices[crowded], others).error
        keep &= np.isfinite(result.error[crowded])
        bases[crowded] = np.where(keep[:, None, None], bases[crowded], others)
        result = majorant(problem, vertices, bases)
    return bases, result


def majorant_proof(problem: Problem, K: Feedback, form: RationalMatrix, job: Job) -> dict[str, Json] | None:
    """A `MajorantProof`, or None if it is unstable on the cells given or affordable.

    Without `design.cells`, the grid is doubled along its most rewarding axis until that gains under 2 %.
    """
    counts = [problem.design.cells or 1] * len(problem.box.ranges)
    if not affordable(form, prod(counts)):
        if problem.design.cells is None:
            return None
        raise InputError(f"makes {prod(counts)} cells, which is too many; lower it or leave it out", key="design.cells")
    budget = _AUTOMATIC_VERTICES * (16 if problem.design.bound == "majorant" else 1)

    def merit(result: Majorant) -> tuple[float, float]:
        return float(np.isinf(result.time_constant).mean()), float(result.error.max())

    bases, result = _on_grid(problem, K, form, counts)
    while problem.design.cells is None and counts and job.remaining > 0:
        if 2 * len(bases) * form.count > budget or not affordable(form, 2 * len(bases)):
            break
        job.show(f"refining the majorant ({2 * len(bases)} cells)")
        grids = [[count * (1 + (i == k)) for i, count in enumerate(counts)] for k in np.argsort(counts, kind="stable")]
        grids = grids[:1] if np.isinf(result.time_constant).all() else grids  # nothing to compare them by yet
        trials = [(grid, *_on_grid(problem, K, form, grid)) for grid in grids]
        finer = min(trials, key=lambda trial: merit(trial[2]))
        if np.isfinite(result.error).all() and finer[2].error.max() >= 0.98 * result.error.max():
            break
        counts, bases, result = finer
    if not np.isfinite(result.error).all():
        return None
    if problem.design.cells is None and problem.design.bound != "majorant":
        # Nobody has asked for it, so it is left out if another machine's rounding could make `verify` refuse the file.
        nudged = bases * (1 + 4 * EPS * np.random.default_rng(0).standard_normal(bases.shape))
        again = majorant(problem, form.vertices(*problem.box.grid(counts)), nudged)
        if not np.allclose(again.error, result.error, rtol=_REPEATABLE, atol=0):
            return None
    return {"structure": form.structure, "counts": counts, "bases": bases.tolist()}
