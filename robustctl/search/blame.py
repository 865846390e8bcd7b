"""Which side of a cell a branch and bound should halve."""

from collections.abc import Callable

import numpy as np

from ..proof.blocks import block
from ..proof.box import Box
from ..proof.family import Values
from ..proof.linear import System
from ..proof.rounding import Array

_STARVED = 4096  # a side this many times longer than the shortest is halved, if it has any blame
_FORGOTTEN = _STARVED**1.5  # and this one even if it has none, since its effect may vanish at the center alone
_TIE_BREAK = 1e-6  # the weight of a side's width, which decides only where the blame is equal


@np.errstate(all="ignore")
def radius_causes(box: Box, model: Callable[[Values], System], low: Array, high: Array) -> tuple[Array, Array]:
    """What each parameter adds to the radius of [direct gain] shows when it alone is pinned.

    Returns that [cell, parameter, state, signal], and for cells whose matrices are not finite, ones for the parameters
    that make them so.
    """
    cells, parameters = low.shape
    pinned, middle = np.eye(parameters + 1, parameters, -1, dtype=bool)[:, None], (low + high) / 2
    ends = [np.where(pinned, middle, end).reshape(-1, parameters) for end in (low, high)]
    direct, gain, _ = model(box.enclose(*ends)).batched(len(ends[0])).parts
    radii = block([[direct.radius, gain.radius]])
    radii = radii.reshape(parameters + 1, cells, *radii.shape[1:]).swapaxes(0, 1)
    undefined = ~np.isfinite(radii).all(axis=(2, 3))
    removed = np.nan_to_num(np.maximum(radii[:, :1] - radii[:, 1:], 0.0), posinf=0.0)
    return removed, 1.0 * (undefined[:, :1] & ~undefined[:, 1:])


def weighed(blame: Array, width: Array) -> Array:
    """Blame [cell, side], with ties going to the widest side, and with no side left far wider than the rest."""
    scale, stretch = blame.max(axis=1, keepdims=True), width / width.min(axis=1, keepdims=True)
    overdue = (stretch > _STARVED) & (blame > 1e-3 * scale) | (stretch > _FORGOTTEN)
    return blame + np.where(scale > 0, scale, 1.0) * width * np.where(overdue, 1.0, _TIE_BREAK)
