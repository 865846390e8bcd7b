"""The poly-quadratic synthesis of K(σ): the structure of (36), with a decay rate and a real performance channel.

The plant is x⁺ = F(σ) x + G (u + w), and the output to keep small is z = (e, weight·(u − K₀ x)). Every
quadratic cost in x and u can be written about some gain K₀, so K₀ is the set of weights that is tuned. At each
vertex it is the gain that gives the tuned poles there.
"""

from dataclasses import dataclass

import numpy as np

from ...job import Job
from ...proof.inequalities import Above
from ...proof.linear import System
from ...proof.lyapunov import Coordinates
from ...proof.rounding import Array
from ...runtime.document import Json
from ...search.lmi import Variable, solve_inequalities, symmetric
from ...search.lyapunov import fitting_coordinates

WEIGHT = 30.0


@dataclass(frozen=True)
class Stabiliser:
    K: Array  # [vertex, state]
    proof: dict[str, Json]  # a `StabiliserProof`
    solver: str


def scaled(F: Array, G: Array, K0: Array, rate: float) -> tuple[Coordinates, float, Array, Array, Array] | None:
    """Coordinates and a unit of error in which the solution is of order one, and (A, B, C) about K₀ in them."""
    mean = (F + G @ K0).mean(axis=0)
    coordinates = fitting_coordinates(F + G @ K0, rate) or fitting_coordinates(mean, rate)
    if coordinates is None:
        return None
    circle = rate * np.exp(1j * np.linspace(0, np.pi, 200))
    states = System(coordinates.matrix(mean), coordinates.inputs(G), np.eye(len(G)), np.zeros(G.shape)).response(circle)
    unit = float(abs(coordinates.T[:1] @ states).max())
    coordinates = Coordinates(coordinates.T * np.linalg.norm(coordinates.inputs(G)))
    C = np.vstack([coordinates.T[:1] / unit, np.zeros(len(G))])
    return coordinates, unit, coordinates.matrix(F + G @ K0), coordinates.inputs(G), C


def synthesise(F: Array, G: Array, K0: Array, rate: float, job: Job, solver: str) -> Stabiliser | None:
    """Gains at the vertices F, for which the error system decays at `rate` however σ moves."""
    if (scaling := scaled(F, G, K0, rate)) is None:
        return None
    coordinates, unit, A, B, C = scaling
    (count, n, _), D = F.shape, np.eye(2, 1, -1)

    def inequalities(Q: Json, M: Json, T: Json, square: Json, X: Json) -> list[Above]:
        # T is weight·(Kᵢ − K₀) Mᵢ. The N × N inequalities differ in j, for σ(k+1), only by the block Qⱼ. Putting Xᵢ
        # there and asking Qⱼ ≻ Xᵢ is equivalent, and leaves N large inequalities and N × N small ones.
        storage, step, output = (M + M.mT - Q) * rate**2, A @ M + (B / WEIGHT) @ T, C @ M + D @ T
        bound = square[..., None, :, :] * np.eye(2)
        return [
            Above(symmetric([[storage], [0, 1.0], [step, B, X], [output, 0, 0, bound]])),
            Above(Q[..., None, :, :, :] - X[..., :, None, :, :]),
        ]

    variables = {
        "Q": Variable((count, n, n), symmetric=True),
        "M": Variable((count, n, n)),
        "T": Variable((count, 1, n)),
        "square": Variable((1, 1)),
        "X": Variable((count, n, n), symmetric=True),
    }
    found = solve_inequalities(
        variables, inequalities, job, solver=solver, minimise=lambda square, **_: square, margin=1e-3
    )
    if found is None:
        return None
    Q, M, T, square, _ = found.values.values()
    K = K0 + coordinates.original_gain(np.linalg.solve(M.mT, T.mT).mT / WEIGHT)
    P = np.linalg.inv(Q)
    proof = {
        "rate": rate,
        "gain": float(f"{unit * np.sqrt(square.item()) * 1.001:.4g}"),
        "T": coordinates.T,
        "P": (P + P.mT) / 2,
    }
    return Stabiliser(K[:, 0], proof, found.solver)
