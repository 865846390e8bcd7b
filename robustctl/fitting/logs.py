"""A plant's response to a logged input, exact for uneven steps and any dead time."""

from collections.abc import Mapping
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..files.measurements import Log
from ..plants.model import PlantModel
from ..proof.rounding import Array

_CANCELLATION = 3e5  # of modes against each other, which leaves digits enough for slopes
_PARTINGS = 10.0 ** np.arange(-5, -1)  # parts by which repeated poles are moved apart, in turn
_LARGEST_EXPONENT = 150  # keeps an unstable plant's response finite


def _accumulated(factors: Array, terms: Array) -> Array:
    """xₖ₊₁ = factorsₖ·xₖ + termsₖ from x₀ = 0, by halving, so that NumPy does the work."""
    if len(terms) <= 1:
        return np.concatenate([np.zeros((1, *terms.shape[1:])), terms])
    first, second = slice(0, len(terms) - 1, 2), slice(1, None, 2)
    even = _accumulated(factors[second] * factors[first], factors[second] * terms[first] + terms[second])
    result = np.empty((len(terms) + 1, *terms.shape[1:]), dtype=even.dtype)
    result[::2] = even
    result[1::2] = factors[::2] * even[: (len(terms) + 1) // 2] + terms[::2]
    return result


def _held(poles: Array, spans: Array) -> tuple[Array, Array]:
    """For each span and pole: the factor on a mode, and what a unit input adds to it."""
    exponents = spans[:, None] * poles
    rise = np.expm1(exponents - np.maximum(exponents.real - _LARGEST_EXPONENT, 0.0))
    return rise + 1, np.where(poles == 0, spans[:, None], rise / np.where(poles == 0, 1.0, poles))


class _Modes(NamedTuple):
    poles: Array
    outputs: Array  # [output, mode]
    inputs: Array  # [mode, path]

    def cancellation(self, duration: float) -> float:
        """How many times larger the modes' step responses are than their sum."""
        built = _held(self.poles, duration * np.geomspace(1e-3, 1, 5))[1]
        terms = built[:, None, None, :] * self.outputs[:, None, :] * self.inputs.T
        return float(np.max(abs(terms).sum(axis=3).max(axis=0) / (abs(terms.sum(axis=3)).max(axis=0) + 1e-300)))


def _parted(A: Array, B: Array, C: Array, duration: float) -> list[_Modes]:
    """Where poles repeat there are two sets of modes, parted in opposite ways so that the errors cancel."""
    parting, sets = np.diag(np.maximum(abs(np.diag(A)), 1 / duration) * np.linspace(-1, 1, len(A))), []
    for part in (0.0, *_PARTINGS):
        with suppress(np.linalg.LinAlgError):
            found = (np.linalg.eig(A + side * part * parting) for side in ((1, -1) if part else (1,)))
            sets = [_Modes(poles, C @ V, np.linalg.solve(V, B)) for poles, V in found]
            # A wider parting is a larger error of its own, so more rounding is allowed beside it.
            if all(
                modes.cancellation(duration) < _CANCELLATION * max(1, (part / _PARTINGS[0]) ** 1.5) for modes in sets
            ):
                break
    return sets


class Simulator:
    """Before the log, each input is taken to have had its first value."""

    def __init__(self, model: PlantModel, log: Log) -> None:
        self.model, self.log, self.moves = model, log, log.u - log.u[0]
        self.changes = [np.flatnonzero(np.diff(column, prepend=np.nan)) for column in self.moves.T]

    def __call__(self, values: Mapping[str, float], *, from_rest: bool) -> tuple[Array, Array]:
        """The response to the inputs' moves [row, output], and what the unknown start may add [row, output, way].

        The start is the outputs' operating point and, unless `from_rest`, the inputs' and the initial state.
        """
        (A, B, C, D, *_), t = self.model.at(values), self.log.t
        forced, start = np.zeros(self.log.y.shape), [np.broadcast_to(np.eye(len(C)), (len(t), len(C), len(C)))]
        if self.model.discrete:
            forced, unsettled = self._discrete(A, B, C, D)
            return forced, start[0] if from_rest else np.concatenate([start[0], unsettled], axis=-1)
        sets = _parted(A, B, C, t[-1]) if len(A) else []
        for path, late in enumerate(np.maximum(self.model.dead_times.at(values)[0], 0.0)):
            rows = self.changes[self.model.paths[path]]
            times, levels, then = t[rows], self.moves[rows, self.model.paths[path]], np.maximum(t - late, 0.0)
            latest = np.searchsorted(times, then, side="right") - 1
            if D[:, path].any():  # between two rows a jump is shared out, so that the fit can move the dead time
                forced += np.outer(np.interp(t - late, t, self.moves[:, self.model.paths[path]]), D[:, path])
            for poles, outputs, inputs in sets:
                factors, built = _held(poles, np.diff(times))
                at_changes = _accumulated(factors, built * levels[:-1, None])
                factors, built = _held(poles, then - times[latest])
                modes = factors * at_changes[latest] + built * levels[latest, None]
                forced += (modes @ (outputs * inputs[:, path]).T).real / len(sets)
        for poles, outputs, inputs in [] if from_rest else sets[:1]:
            free, built = (part[:, None] * outputs for part in _held(poles, t))
            start += [np.where(poles.imag < 0, free.imag, free.real), (built @ inputs).real]
        return forced, np.concatenate(start, axis=-1)

    def _discrete(self, A: Array, B: Array, C: Array, D: Array) -> tuple[Array, Array]:
        """Each row is one sample."""
        count, n, moves = len(self.moves), len(A), self.moves[:, list(self.model.paths)]
        states = np.zeros((count, n, 1 + n + B.shape[1]))
        states[1:, :, 0], states[0, :, 1 : 1 + n], states[1:, :, 1 + n :] = moves[:-1] @ B.T, np.eye(n), B
        for doubling in range(count.bit_length()):
            states[2**doubling :] += A @ states[: max(count - 2**doubling, 0)]
            A = np.clip(A @ A, -1e30, 1e30)
        outputs = C @ states
        return outputs[..., 0] + moves @ D.T, outputs[..., 1:]
