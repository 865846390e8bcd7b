"""Builds matrices from entries and blocks, which may be arrays or enclosures."""

from collections.abc import Callable, Sequence

import numpy as np

from ..runtime.arithmetic import Numeric
from .affine import Affine
from .rounding import Array


def joined(join: Callable[[list[Array]], Array], parts: Sequence[Numeric]) -> Numeric:
    """Apply a function that only arranges several arrays into one, to enclosures or to plain arrays."""
    if not any(isinstance(part, Affine) for part in parts):
        return join([np.asarray(part) for part in parts])
    forms = [Affine.of(part) for part in parts]
    keys = sorted({k for form in forms for k in form.slopes})
    zeros = [np.zeros(form.shape) for form in forms]
    slopes = {k: join([form.slopes.get(k, zero) for form, zero in zip(forms, zeros)]) for k in keys}
    return Affine(join([form.center for form in forms]), join([form.radius for form in forms]), slopes)


def stacked(parts: Sequence[Numeric], axis: int = -1) -> Numeric:
    """`numpy.stack`, after broadcasting."""
    return joined(lambda arrays: np.stack(np.broadcast_arrays(*arrays), axis), parts)


def matrix(rows: Sequence[Sequence[Numeric]]) -> Numeric:
    """A matrix, or a batch of matrices, from scalars or batches of scalars."""

    def join(arrays: list[Array]) -> Array:
        flat = np.empty((*np.broadcast_shapes(*{array.shape for array in arrays}), len(arrays)))
        for i, array in enumerate(arrays):
            flat[..., i] = array
        return flat.reshape(*flat.shape[:-1], len(rows), -1)

    return joined(join, [entry for row in rows for entry in row])


def block(rows: Sequence[Sequence[Numeric]]) -> Numeric:
    """`numpy.block` for matrices whose leading batch axes broadcast. A matrix may bring its own `block`."""
    for entry in (entry for row in rows for entry in row if hasattr(entry, "block")):
        return entry.block(rows)

    def join(arrays: list[Array]) -> Array:
        batch = np.broadcast_shapes(*(array.shape[:-2] for array in arrays))
        full = (M if M.shape[:-2] == batch else np.broadcast_to(M, batch + M.shape[-2:]) for M in arrays)
        return np.concatenate([np.concatenate([next(full) for _ in row], -1) for row in rows], -2)

    return joined(join, [entry for row in rows for entry in row])
