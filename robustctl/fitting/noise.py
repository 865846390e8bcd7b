"""What a fit's residuals say of its uncertainty, if they are correlated in time as real ones are."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from ..proof.rounding import Array

_MOST_LAGS = 40
_NEIGHBOURS = 9  # frequencies over which the residuals' power is compared with their model
_BANDS = 12  # of a frequency response, each of which may have noise of its own size
_LEAST_FREEDOM = 4.0  # below it, intervals grow far faster than their coverage does
_SIGNIFICANT = 6.0  # the F ratio above which a part of the residuals is surely not chance


def _autoregression(residual: Array) -> tuple[Array, float]:
    """The whitening filter of the order that Akaike's criterion picks, by Burg's method, and the variance left."""
    forward, backward, count = residual[1:], residual[:-1], len(residual)
    taps, variance = np.ones(1), float(np.mean(residual**2)) + 1e-300
    best = np.log(variance), taps, variance
    for order in range(1, min(_MOST_LAGS, count // 10) + 1):
        reflection = -2 * (forward @ backward) / (forward @ forward + backward @ backward + 1e-300)
        taps, variance = (
            np.append(taps, 0.0) + reflection * np.append(0.0, taps[::-1]),
            variance * (1 - reflection**2) + 1e-300,
        )
        forward, backward = (forward + reflection * backward)[1:], (backward + reflection * forward)[:-1]
        best = min(best, (np.log(variance) + 2.5 * order / count, taps, variance), key=lambda each: each[0])
    return best[1:]


def whitened(signals: Array, residual: Array) -> Array:
    """Through the filter that would make `residual` white."""
    taps, _ = _autoregression(residual)
    return sum(tap * signals[len(taps) - 1 - lag : len(signals) - lag] for lag, tap in enumerate(taps))  # type: ignore[return-value]


def is_smooth(residual: Array) -> bool:
    """Whether most of it follows from its own past, as a model's error does and a sensor's noise does not."""
    return bool(whitened(residual, residual).std() < residual.std() / 2)


def explained_by(residual: Array, regressors: Array, known: Array) -> float:
    """The RMS of the part of a residual that the regressors explain beyond chance. The fit has already used `known`."""
    both, left = np.hstack([known, regressors]), residual
    both = both / np.maximum(abs(both).max(axis=0), 1e-300)
    left = residual - both @ np.linalg.lstsq(both, residual)[0]
    for _ in range(2):
        target, columns = whitened(residual, left), whitened(both, left)
        left = residual - both @ (weights := np.linalg.lstsq(columns, target)[0])
    before, after = float(target @ target), float(np.sum((target - columns @ weights) ** 2))
    ratio = (before - after) / regressors.shape[1] / (after / max(len(target) - both.shape[1], 1) + 1e-300)
    return float((residual - left).std()) * (ratio > _SIGNIFICANT)


def local_sizes(residuals: Array) -> Array:
    """The RMS of each residual's neighbours [row, channel]."""
    squares = uniform_filter1d(residuals**2, max(len(residuals) // _BANDS, _NEIGHBOURS), axis=0)
    return np.sqrt(np.maximum(squares, 1e-6 * squares.mean(axis=0)) + 1e-300)


class Spread(NamedTuple):
    deviations: Array
    freedom: Array  # the degrees of freedom of each deviation


def spread_of(influences: Array, residuals: Array, fitted: Array) -> Spread:
    """Of sums of the noise, whose weights are `influences` [row, channel, sum].

    The fit has taken the noise's part along the orthonormal columns `fitted` [row, channel, column] out of the
    residuals. The noise's spectrum is an autoregression, raised where the sums look and the residuals say that it is
    too low.
    """
    count, channels = residuals.shape
    variances, freedom = np.zeros((2, channels, influences.shape[-1]))
    for channel, residual in enumerate(residuals.T):
        taps, variance = _autoregression(residual)
        spectrum = variance / abs(np.fft.fft(taps, count)) ** 2
        weights = abs(np.fft.fft(influences[:, channel], axis=0)) ** 2 * spectrum[:, None] / count
        kept = np.clip(1 - (abs(np.fft.fft(fitted[:, channel], axis=0)) ** 2).sum(axis=1) / count, 0.0, 1.0)
        power = abs(np.fft.fft(residual)) ** 2 / count / spectrum
        near = sum(np.roll(weights, shift, axis=0) for shift in range(-_NEIGHBOURS, _NEIGHBOURS + 1)) + 1e-300
        variances[channel] = weights.sum(axis=0) * np.maximum(power @ near / (kept @ near), 1 / max(kept.mean(), 0.01))
        # The more the residuals are correlated, the fewer of them are independent.
        independent = count / max(float((spectrum**2).mean() / spectrum.mean() ** 2), 1.0)
        freedom[channel] = max(independent * kept.mean() / len(taps) ** 0.5 - 1, _LEAST_FREEDOM)
    # Noise that the channels share may add up.
    standard = residuals / np.maximum(np.linalg.norm(residuals, axis=0), 1e-300)
    deviations = np.sqrt(variances)
    total = np.einsum("ip,ij,jp->p", deviations, np.maximum(abs(standard.T @ standard), np.eye(channels)), deviations)
    return Spread(np.sqrt(total), variances.sum(axis=0) ** 2 / ((variances**2 / freedom).sum(axis=0) + 1e-300))
