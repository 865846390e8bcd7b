"""How far a plant is from a measurement, as weighted residuals [row, channel] for least squares."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from ..errors import InputError
from ..files.measurements import Log, Response
from ..plants.model import PlantModel
from ..proof.linear import System
from ..proof.rounding import Array
from .logs import Simulator
from .noise import explained_by, is_smooth

Values = Mapping[str, float]

_EXACT = 1e-6  # a residual that is this small a part of the signal is rounding
_OUTLIER = 3.0  # times the usual miss of a frequency response, from which on a point counts for less
# Parts of an output's variation. A model does not fit if it leaves this much that the input would explain, or this
# much that is smoother than noise, or this much of anything.
_MISSED, _SMOOTH, _HOPELESS = 0.15, 0.4, 0.8
ROUGH = 0.05  # from here up to _MISSED or _OFF, a model draws a warning
_BANDS = 6  # of a frequency response; one in which the model misses most points counts for less as a whole
_OFF = 0.25  # the same for the median relative miss of a frequency response
_LEAD_IN, _STILL = 5, 0.02  # rows, and the part of its variation by which an output that is still may move in them
_WINDOWS = 20  # of the input's past, through which it may explain a residual


class Comparison(NamedTuple):
    """For the plot and the figures. A frequency response is complex, and its channels run through each output's
    inputs."""

    axis: Array  # seconds, or rad/s
    measured: Array  # [row, channel]
    fitted: Array
    inputs: Array | None  # of a log

    @property
    def rms(self) -> Array:
        """In the output's units for a log, and relative for a frequency response."""
        miss = self.measured - self.fitted if self.inputs is not None else self.measured / self.fitted - 1
        return np.sqrt(np.mean(abs(miss) ** 2, axis=0))

    @property
    def quality(self) -> Array:
        """One for a perfect fit, and zero for one that says nothing."""
        return 1 - self.rms / (1.0 if self.inputs is None else np.maximum(self.measured.std(axis=0), 1e-300))


class LogResiduals:
    """Output error, less whatever an unknown start could explain."""

    def __init__(self, model: PlantModel, log: Log, sample_time: float) -> None:
        if model.discrete and abs(np.diff(log.t) / sample_time - 1).max() > 0.25:
            raise InputError(
                f"needs one row every {sample_time:g} s, as the plant is discrete; resample it", file=log.name
            )
        self.name, self.model, self.log, self.simulator = log.name, model, log, Simulator(model, log)
        self.scales = np.where(log.y.std(axis=0) > 0, log.y.std(axis=0), 1.0)
        self.weights, self.nuisance = 1 / self.scales, np.zeros((log.y.size, 0))
        self.from_rest = False

    def __call__(self, values: Values) -> Array:
        forced, start = self.simulator(values, from_rest=self.from_rest)
        ways = (start * self.weights[:, None]).reshape(forced.size, -1)
        basis, sizes, _ = np.linalg.svd(ways / np.maximum(abs(ways).max(axis=0), 1e-300), full_matrices=False)
        self.nuisance = basis[:, sizes > 1e-10 * sizes[0]]
        miss = ((self.log.y - self.log.y[0] - forced) * self.weights).ravel()
        return (miss - self.nuisance @ (self.nuisance.T @ miss)).reshape(forced.shape)

    def reweigh(self, values: Values) -> None:
        """So that each output counts by its own noise."""
        self.weights = 1 / np.maximum(self.compared(values).rms, _EXACT * self.scales)

    def compared(self, values: Values) -> Comparison:
        return Comparison(self.log.t, self.log.y, self.log.y - self(values) / self.weights, self.log.u)

    def begins_still(self) -> bool:
        """Whether the outputs stay put for some rows before an input first moves."""
        first = int(self.simulator.moves.any(axis=1).argmax())
        return first >= _LEAD_IN and bool((self.log.y[:first].std(axis=0) < _STILL * self.scales).all())

    def poverty(self) -> str:
        """What the input lacks, if that is plain to see."""
        still = np.flatnonzero(np.ptp(self.log.u, axis=0) == 0)
        which = "the input" if self.log.u.shape[1] == 1 else f"input {still[0] + 1}" if len(still) else ""
        return f"{which} never changes; log a test that starts before the step" if len(still) else ""

    def misfit(self, values: Values, tolerated: float = _MISSED) -> str:
        """Why the model does not fit, if it does not."""
        residuals, count = self(values) / self.weights / self.scales, len(self.log.t)
        sums, rows = np.cumsum(self.simulator.moves, axis=0), np.arange(count)[:, None]
        ages = np.unique(np.append(0, np.geomspace(1, count / 2, min(_WINDOWS, count // 10 + 2)).round())).astype(int)
        past = np.diff(sums[np.maximum(rows - ages, 0)], axis=1).reshape(count, -1)
        for output, residual in enumerate(residuals.T):
            part, known = float(residual.std()), self.nuisance.reshape(count, residuals.shape[1], -1)[:, output]
            smooth = part > _SMOOTH and is_smooth(residual)
            if part > _HOPELESS or smooth or (part > tolerated and explained_by(residual, past, known) > tolerated):
                which = f"output {output + 1}" if residuals.shape[1] > 1 else "the output"
                return (
                    f"it misses {100 * part:.0f} % of the variation in {which}, and not as noise would"
                    if part < _HOPELESS
                    else f"it explains almost none of {which}"
                )
        return ""


class ResponseResiduals:
    """The logarithm of the measured over the modelled response, so that each decade of gain counts alike."""

    def __init__(self, model: PlantModel, response: Response, sample_time: float) -> None:
        self.name, self.model, self.response, self.sample_time = response.name, model, response, sample_time
        self.errors = (response.errors / abs(response.G)).reshape(len(response.speeds), -1)
        self.weights, self.nuisance = 1 / np.hypot(self.errors, 0.3), np.zeros((2 * self.errors.size, 0))
        self.from_rest = False  # which changes nothing here

    def modelled(self, values: Values) -> Array:
        model, s = self.model, 1j * self.response.speeds
        paths = System(*model.at(values)[:4]).response(np.exp(s * self.sample_time) if model.discrete else s)
        late = np.exp(-s[:, None, None] * np.maximum(model.dead_times.at(values), 0.0))
        return (paths * late) @ np.eye(model.sizes.inputs)[list(model.paths)]

    def _logs(self, values: Values) -> Array:
        return np.log(self.response.G / (self.modelled(values) + 1e-300)).reshape(self.errors.shape)

    def __call__(self, values: Values) -> Array:
        miss = self._logs(values) * self.weights
        return np.hstack([miss.real, miss.imag])

    def reweigh(self, values: Values) -> None:
        """A point counts by its own error and the model's usual one. A mode that the model lacks must not drag the
        rest."""
        miss = abs(self._logs(values))
        beyond = miss**2 - self.errors**2
        band = median_filter(beyond, (max(len(miss) // _BANDS, 1), 1), mode="mirror")
        usual = np.sqrt(np.maximum(np.maximum(np.median(beyond, axis=0), band / _OUTLIER), _EXACT**2))
        spread = np.hypot(self.errors, usual)
        self.weights = 1 / np.sqrt(spread * np.maximum(spread, miss / _OUTLIER))

    def compared(self, values: Values) -> Comparison:
        measured, fitted = (G.reshape(self.errors.shape) for G in (self.response.G, self.modelled(values)))
        return Comparison(self.response.speeds, measured, fitted, None)

    def poverty(self) -> str:
        return ""

    def misfit(self, values: Values, tolerated: float = _OFF) -> str:
        part = float(np.median(abs(self._logs(values)) - 2 * self.errors, axis=0).max())
        return f"it is more than {100 * part:.0f} % off at half of the frequencies" * (part > tolerated)

    def relative_errors(self, values: Values) -> Array:
        """At each frequency, the size that `plant.unmodelled` must have."""
        G, model = self.response.G, self.modelled(values)
        if G.shape[1] != G.shape[2]:
            return abs(G / model - 1).max(axis=(1, 2))
        inverse = np.linalg.pinv(model)
        return np.max(
            [np.linalg.norm(M, 2, axis=(1, 2)) for M in ((G - model) @ inverse, inverse @ (G - model))], axis=0
        )


Residuals = LogResiduals | ResponseResiduals
