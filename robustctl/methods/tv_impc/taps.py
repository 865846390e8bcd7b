"""Fits the filter that gives, from the reference, the input that makes the plant follow it."""

import numpy as np

from ...errors import SpecificationError
from ...proof.blocks import matrix
from ...proof.linear import System
from ...proof.rounding import EPS, Array
from ...runtime.laws.regulator import MAX_TAPS, Block

_EXACT = 3e-14  # a fit this good is at the level of rounding
_USELESS = 0.5  # a fit this poor means a zero inside the band
_LOOKS = 2000  # instants of the horizon at which the exosystem's frequencies are found
_ANGLES = 200
_WILD = 0.2  # a coefficient of an internal model that moves by this much in one sample


def require_smooth(k: Array, now: Array, later: Array, sample_time: float) -> None:
    """`now` holds coefficients at the samples k, and `later` the same one sample on."""
    smooth = (abs(later - now) < _WILD * (1 + abs(later))).reshape(len(k), -1).all(axis=1)
    if not smooth.all():
        raise SpecificationError(
            f"jumps, is undefined, or passes through an undamped pole of the plant near t = "
            f"{k[smooth.argmin()] * sample_time:g} s; it must be smooth from 20 samples before the start",
            key="exosystem",
        )


def band_of(block: Block, samples: int) -> tuple[float, float]:
    """The frequencies, in radians per sample, that a block's signal has. One that changes spreads beyond its own."""
    k = np.linspace(0, samples, _LOOKS).round()
    now, later = (matrix([*S, Q]) + np.zeros((len(k), 1, 1)) for S, Q in map(block.exosystem.at, (k, k + 1)))
    require_smooth(k, now, later, block.exosystem.Ts)
    rates = np.log(np.linalg.eigvals(now[:, :-1]) + 1e-30 + 0j)
    change = abs(later - now)
    spread = 3 * np.sqrt(change[:, :-1].max()) + 8 * change[:, -1].max() / (abs(now[:, -1]).max() or 1.0)
    spread += min(abs(rates.real).max(), 0.1) + 0.02 * abs(rates.imag).max()
    return max(abs(rates.imag).min() - spread, 0.0), min(abs(rates.imag).max() + spread, np.pi)


def fitted_block(block: Block, plant: System, waiting: int, samples: int) -> tuple[Block, float]:
    """With the fewest taps that match 1/P on the block's band, and by what part they miss it.

    The taps lie on both sides of the present, so no zero of the plant needs a stable inverse.
    """
    low, high = band_of(block, samples)
    angles = low + (high - low) * (1 - np.cos(np.linspace(0, np.pi, _ANGLES))) / 2 + 1e-9
    inverse = 1 / plant.response(np.exp(1j * angles))[:, 0, 0]
    best = block, np.inf
    for reach in range(2, MAX_TAPS // 2 + 1):
        first = waiting + 1 - reach
        basis = np.exp(1j * np.outer(angles, first + np.arange(2 * reach + 1)))
        both = np.vstack([basis.real, basis.imag])
        taps = np.linalg.lstsq(both, np.concatenate([inverse.real, inverse.imag]), rcond=1e-15)[0]
        # Large taps that cancel lose as much to rounding as a poor fit does.
        miss = float((abs(basis @ taps - inverse).max() + EPS * abs(taps).sum()) / abs(inverse).max())
        if miss < best[1] / 2:
            best = Block(block.exosystem, first, taps.tolist()), miss
        if best[1] < _EXACT:
            break
    if not best[1] < _USELESS:
        hertz = angles[abs(inverse).argmax()] / (2 * np.pi * block.exosystem.Ts)
        raise SpecificationError(
            f"has a zero near {hertz:.4g} Hz, where the reference has power, so no input makes it follow there; "
            "keep the exosystem's frequencies away from it",
            key="plant",
        )
    return best
