"""The poly-quadratic synthesis of K(σ): the structure of (36), with a decay rate and a real performance channel.

The plant is x⁺ = F(σ) x + G (u + w), and the output to keep small is z = (e, weight·(u − K₀ x)). Every
quadratic cost in x and u can be written about some gain K₀, so K₀ is the set of weights that is tuned. At each
vertex it is the gain that gives the tuned poles there.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...numerics.affine import Array
from ...numerics.job import Job
from ...numerics.linear import System
from ...numerics.lmi import Above, Variable, solve, symmetric
from ...numerics.lyapunov import Coordinates

_WEIGHT = 30.0


@dataclass(frozen=True)
class Stabiliser:
    K: Array  # [vertex, state]
    proof: dict[str, Any]  # a `StabiliserProof`
    solver: str


def scaled_problem(F: Array, G: Array, K0: Array, rate: float) -> tuple[Coordinates, float] | None:
    """Coordinates and a unit of error in which the solution is of order one."""
    mean = (F + G @ K0).mean(axis=0)
    coordinates = Coordinates.fitting(F + G @ K0, rate) or Coordinates.fitting(mean, rate)
    if coordinates is None:
        return None
    circle = rate * np.exp(1j * np.linspace(0, np.pi, 200))
    states = System(coordinates.matrix(mean), coordinates.inputs(G), np.eye(len(G)), np.zeros(G.shape)).response(circle)
    unit = float(abs(coordinates.T[:1] @ states).max())
    return Coordinates(coordinates.T * np.linalg.norm(coordinates.inputs(G))), unit


def synthesise(F: Array, G: Array, K0: Array, rate: float, job: Job, solver: str) -> Stabiliser | None:
    """Gains at the vertices F, for which the error system decays at `rate` however σ moves."""
    if (scaling := scaled_problem(F, G, K0, rate)) is None:
        return None
    coordinates, unit = scaling
    count, n, _ = F.shape
    A, B = coordinates.matrix(F + G @ K0), coordinates.inputs(G)
    C, D = np.vstack([coordinates.T[:1] / unit, np.zeros(n)]), np.array([[0.0], [1.0]])

    def inequalities(Q: Any, M: Any, T: Any, square: Any) -> list[Above]:
        # T is weight·(Kᵢ − K₀) Mᵢ. The axes before the matrices are i, for σ(k), and j, for σ(k+1).
        now = [(M + M.mT - Q) * rate**2, A @ M + (B / _WEIGHT) @ T, C @ M + D @ T]
        storage, step, output = (part[..., :, None, :, :] for part in now)
        bound = square[..., None, None, :, :] * np.eye(2)
        return [Above(symmetric([[storage], [0, 1.0], [step, B, Q[..., None, :, :, :]], [output, 0, 0, bound]]))]

    variables = {
        "Q": Variable((count, n, n), symmetric=True),
        "M": Variable((count, n, n)),
        "T": Variable((count, 1, n)),
        "square": Variable((1, 1)),
    }
    found = solve(variables, inequalities, job, solver=solver, minimise=lambda square, **_: square, margin=1e-3)
    if found is None:
        return None
    Q, M, T, square = found.values.values()
    K = K0 + coordinates.original_gain(np.linalg.solve(M.mT, T.mT).mT / _WEIGHT)
    P = np.linalg.inv(Q)
    proof = {
        "rate": rate,
        "gain": float(f"{unit * np.sqrt(square.item()) * 1.001:.4g}"),
        "T": coordinates.T,
        "P": (P + P.mT) / 2,
    }
    return Stabiliser(K[:, 0], proof, found.solver)
