"""Quick estimates of peak gains, for a search to steer by."""

import numpy as np

from ..proof.responses import DEGREE, Grid, bernstein_basis, panel_samples, to_bernstein
from ..proof.rounding import Array


def estimated_gains(A: Array, B: Array, C: Array, grid: Grid) -> Array:
    """∫|C exp(A t) B| dt for a batch of systems: quick, smooth in the matrices, and not a bound."""
    samples, lengths = panel_samples(A[:, None], B[:, None], grid)
    cells, _, n, columns, panels, _ = samples.shape
    outputs = to_bernstein(C @ samples.reshape(cells, n, -1))
    count = 4 * DEGREE
    fine = outputs.reshape(-1, DEGREE + 1) @ bernstein_basis((np.arange(count) + 0.5) / count)
    return abs(fine).reshape(cells, -1, columns, panels * count) @ np.repeat(lengths / count, count)
