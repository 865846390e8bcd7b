"""Finds the Lyapunov functions that `proof.lyapunov` checks."""

import numpy as np

from ..job import Job
from ..proof.affine import Affine
from ..proof.lyapunov import Coordinates, decays, decrease
from ..proof.rounding import Array
from .lmi import Variable, solve_inequalities


def fitting_coordinates(vertices: Array, rate: float) -> Coordinates | None:
    """From mean-square stability under random switching, without which no certificate exists.

    The scatter of the vertices is exaggerated as far as it can be, which leaves room for the worst case.
    """
    from scipy.linalg import matrix_balance

    n = vertices.shape[-1]
    vertices = vertices.reshape(-1, n, n) / rate
    _, (scales, _) = matrix_balance(abs(vertices).max(axis=0) + 1e-9, permute=False, separate=True)
    T, mean = np.diag(scales), vertices.mean(axis=0)
    found = None
    for stretch in (0.0, 1.0, 2.0, 4.0, 8.0):
        A = np.linalg.solve(T, (mean + stretch * (vertices - mean)) @ T)
        operator = np.einsum("vki,vlj->ijkl", A, A).reshape(n * n, n * n) / len(A)
        P = np.linalg.solve(np.eye(n * n) - operator, np.eye(n).ravel()).reshape(n, n)
        values, vectors = np.linalg.eigh((P + P.T) / 2)
        if not values[0] > 0:
            break
        if stretch:
            found = Coordinates(T @ vectors / np.sqrt(values))
        else:
            T = T @ vectors / values**0.25
    return found


def find_certificate(A: Affine, rate: float, job: Job, solver: str, *, thorough: bool) -> tuple[Array, Array] | None:
    """(T, P) for `decays`: the cheapest of the identity, a common P and, if `thorough`, one P per vertex."""
    coordinates = fitting_coordinates(A.corners().center, rate)
    if coordinates is None:
        return None
    count, n, _ = A.shape
    if decays(A, coordinates.T, identity := np.eye(n)[None], rate):
        return coordinates.T, identity
    vertices = coordinates.matrix(A).corners().center
    if not np.isfinite(vertices).all():
        return None
    affordable = len(vertices) * count**2 * n**4 < 2e7
    for stack in (1, count) if thorough and count > 1 and affordable else (1,):
        variables = {"P": Variable((stack, n, n), symmetric=True)}
        found = solve_inequalities(
            variables, lambda P: decrease(vertices, P, rate), job, solver=solver, second_opinion=thorough
        )
        if found and decays(A, coordinates.T, found.values["P"], rate):
            return coordinates.T, found.values["P"]
    return None
