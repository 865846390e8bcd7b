"""Encloses the transfer matrix C (zI − A)⁻¹ B + D over cells of the parameters and of z.

With M = zI − A, take guesses X for M⁻¹B and Y for M⁻¹ that are right to first order, and L for C M⁻¹ at the
center. Whatever the guesses are,

    C M⁻¹ B = L B + (C − L M) X + (C − L M) Y (M Y)⁻¹ (B − M X).

The first two terms are worked out in affine arithmetic, so what cancels in them stays cancelled. The last is of third
order in the cell's width, and is bounded entry by entry. That bound is finite only if no M in the cell is singular.
"""

from typing import NamedTuple

import numpy as np

from .affine import Affine
from .blocks import block
from .linear import Split, System
from .matrix_functions import guessed_inverse, neumann
from .rounding import Array, upper_product


class Transfer(NamedTuple):
    value: Affine
    regular: Array  # [cell]: z is a pole nowhere in the cell
    # The others only guide a search.
    strain: Array  # [cell]: about ρ/(1 − ρ) for the residual's spectral radius ρ, which `regular` needs below one
    remainder: Array  # the term of third order
    turns: dict[int, Array]  # by parameter: M⁻¹ times its slope in M
    left: Array  # L
    signals: Array  # [X Y] at the center, and below it the taps' signals


@np.errstate(all="ignore")
def transfer(system: System, z: Affine) -> Transfer:
    """For a batch of enclosed systems, and one z [cell, 1, 1] for each."""
    (direct, gain, taps), B, C = system.parts, system.B, system.C
    identity, columns = np.eye(system.A.shape[-1]), B.shape[-1]
    M = z * identity - system.A
    Y0 = guessed_inverse(M.center)
    X0, L = Y0 @ B.center, C.center @ Y0
    turns = {k: Y0 @ slope for k, slope in M.slopes.items()}
    slopes = {k: Y0 @ B.slopes.get(k, 0 * B.center) for k in B.slopes.keys() | turns.keys()}
    X = Affine(
        X0, np.zeros(X0.shape), {k: slope - turns[k] @ X0 if k in turns else slope for k, slope in slopes.items()}
    )
    guesses = block([[X, Affine(Y0, np.zeros(Y0.shape), {k: -turn @ Y0 for k, turn in turns.items()})]])

    entering, tapped = B, taps @ guesses
    if system.feed:
        entering = system.feed.direct
        tapped += block([[system.feed.tapped, np.zeros(taps.shape[-2:])]])
    residual = (block([[entering, identity]]) - z * guesses + direct @ guesses + gain @ tapped).magnitude
    lead = (C + L @ direct) @ guesses - z * (L @ guesses) + (L @ gain) @ tapped
    series = neumann(residual[..., columns:])
    remainder = upper_product(lead[..., columns:].magnitude, series, residual[..., :columns])
    regular = np.isfinite(series).all(axis=(1, 2))
    value = (system.D + L @ entering + lead[..., :columns]).widened(np.where(regular[:, None, None], remainder, np.inf))
    strain = np.trace(series - identity, axis1=1, axis2=2)
    return Transfer(value, regular, strain, remainder, turns, L, block([[guesses.center], [tapped.center]]))


def static_gain(system: System) -> Affine:
    """C (I − A)⁻¹ B + D of a sampled system whose enclosures may or may not be a batch."""
    cells = max(M.shape[0] if len(M.shape) == 3 else 1 for M in (system.A, system.B, system.C))
    return transfer(system.batched(cells), Affine.of(np.ones((1, 1, 1)))).value


@np.errstate(all="ignore")
def no_pole(system: System, z: Affine) -> Array:
    """For each cell, whether z is shown to be a pole nowhere in it, even if one pole passes close by.

    That pole, with eigenvectors near r and l, is first moved away: A′ = A − r·l·shift. Then z is a pole of A only if
    g = 1 − l (zI − A′)⁻¹ r·shift is zero. A pole that slides along the circle moves g along a line, and the enclosure
    of g keeps that shape.
    """
    Y = guessed_inverse(z.center * np.eye(system.A.shape[-1]) - system.A.center)
    right, left = Y.sum(axis=-1, keepdims=True), Y.sum(axis=-2, keepdims=True)
    for _ in range(2):
        right, left = (
            Y @ (right / abs(right).max(axis=-2, keepdims=True)),
            (left / abs(left).max(axis=-1, keepdims=True)) @ Y,
        )
    left = left / (left @ right)
    distance = 1 / (left @ Y @ right)
    B, C = (
        Affine.of(right * z.center * np.maximum(abs(1 - z.center + distance) / 2, 4 * abs(distance))),
        Affine.of(left),
    )
    direct, gain, taps = system.parts
    moved = System(system.A - B @ C, B, -C, Affine.of(np.ones((1, 1))), True, Split(direct - B @ C, gain, taps))
    return clear_of_zero(transfer(moved, z).value[:, 0, 0])


def clear_of_zero(g: Affine) -> Array:
    """Whether some line through zero has a complex enclosure wholly on one side. The best lines run along a slope."""
    turned = g * np.conj([g.center, *(1j * slope for slope in g.slopes.values())])
    across = Affine(turned.center.real, turned.radius, {k: slope.real for k, slope in turned.slopes.items()})
    return np.asarray(((across.low > 0) | (across.high < 0)).any(axis=0))
