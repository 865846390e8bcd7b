"""A quick estimate of the paper's majorant, for a search with `design.bound = "majorant"`."""

from itertools import product

import numpy as np

from ...plants.model import Matrices
from ...proof.linear import growth_rate
from ...proof.matrix_functions import finite_or_identity
from ...proof.rounding import Array
from .bases import eigenvector_bases, lyapunov_basis
from .continuous import Feedback, error_dynamics, error_rows, signal_bounds
from .layout import Layout

_CELLS = 32  # about this many, unless `design.cells` is given
_BARELY = 0.02  # of the loop's own decay; a majorant that decays more slowly is given a cost that goes on rising


class MajorantCosts:
    """Takes the majorant at the cells' plain corners, with no enclosures."""

    def __init__(self, layout: Layout) -> None:
        self.layout, problem = layout, layout.problem
        box, parameters = problem.box, len(problem.box.ranges)
        low, high = box.grid(
            [problem.design.cells or max(1, int(_CELLS ** (1 / max(parameters, 1)) + 0.01))] * parameters
        )
        ends = np.array(list(product((False, True), repeat=parameters)), dtype=bool)
        corners = np.where(ends[:, None], high, low).reshape(len(ends) * len(low), -1)
        self.nominal = problem.plant.model.at(box.nominal_values)
        self.centers, self.corners = (
            Matrices(*(M + np.zeros((len(points), 1, 1)) for M in problem.plant.model.at(box.columns(points))))
            for points in ((low + high) / 2, corners)
        )

    def __call__(self, gains: Array, L: Array) -> dict[str, Array]:
        """The logs of the majorant's error and time constant [candidate, cell]."""
        problem, (Kp, Ki, Ks, _) = self.layout.problem, self.layout.parts(gains[:, None])
        K = Feedback(Kp, Ki, Ks, (*self.nominal[:3], L[:, None]) if self.layout.observed else None)
        A = finite_or_identity(error_dynamics(self.centers, K)[0])[1]
        Z, crowded = eigenvector_bases(A)
        if crowded.any():
            Z[crowded] = [lyapunov_basis(M) for M in A[crowded]]
        Ac, G = (M.reshape(len(Z), -1, Z.shape[1], *M.shape[-2:]) for M in error_dynamics(self.corners, K))
        W = np.linalg.inv(Z)[:, None]
        moved = finite_or_identity(W @ Ac @ Z[:, None])[1]
        decay = -np.linalg.eigvalsh((moved + moved.mT) / 2)[..., -1].max(axis=1)
        inputs = np.array(list(product(*({b, -b} for b in signal_bounds(problem)[0])))).T
        reach = np.linalg.norm(W @ G @ inputs, axis=-2).max(axis=(1, 3))
        reach *= np.linalg.norm(error_rows(problem, Z.shape[-1]) @ Z, 2, axis=(-2, -1))
        least = _BARELY * abs(growth_rate(A, discrete=False))
        time_constant = -np.log(np.maximum(decay, least)) + np.asinh(np.maximum(1 - decay / least, 0.0))
        return {"majorant_size": time_constant + np.log(reach + 1e-300), "majorant_time_constant": time_constant}
