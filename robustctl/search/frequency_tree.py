"""Branch and bound over parameters and frequency: finds a tree on which a `Spectrum` is tight."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from string import ascii_lowercase
from typing import NamedTuple

import numpy as np

from ..files.gain_file import Figure
from ..job import Job
from ..proof.box import Box
from ..proof.frequency import NYQUIST, SENSITIVITY, Spectrum, whole
from ..proof.rounding import Array
from ..proof.threads import in_threads
from .blame import radius_causes, weighed

_ROUND = 4096  # cells halved at once; more would waste work on cells that a better attained value excuses
_PROBES = 3  # for each figure, the cells whose highest corner is tried in a round
_MOST_HALVINGS = 200  # of one cell; by then a failure is not due to its width
_MOST_LANDMARKS = 17
_MOST_STRAIN = 4.0  # leaves a fifth of the residual as room


@dataclass(frozen=True)
class FrequencyTree:
    tree: str
    upper: Array  # [figure]
    attained: Array  # [figure]
    points: Array  # [figure, axis]: where each is attained

    def sensitivity_figures(self, box: Box, period: float, place: str) -> dict[str, Figure]:
        """The highest sensitivity found, with the loop broken at the plant's `place`."""
        *point, angle = self.points[SENSITIVITY]
        meaning = f"at the plant's {place}, for the worst plant"
        figures = {
            "peak_sensitivity": Figure(float(self.attained[SENSITIVITY]), "checked", meaning),
            "peak_sensitivity_frequency": Figure(
                float(angle / (2 * np.pi * period)), "checked", "where it peaks", "Hz"
            ),
        }
        if box.ranges:
            figures["peak_sensitivity_parameters"] = Figure(box.named(np.array(point)), "checked", "that plant")
        return figures


class _Guide(NamedTuple):
    """Arrays [cell, figure, …]."""

    upper: Array
    estimate: Array  # the figure's peak, to first order
    rising: Array  # [cell, figure, axis]: the sign of its slope
    blame: Array  # [cell, figure, axis]: what a halving along the axis would gain
    barely: Array  # [cell]: it is bounded, but with another machine's rounding it might not be


def within_gaps(gap: float, sensitivity_max: float = np.inf) -> Callable[[Array, float], Array]:
    """A `good_enough` that goes further where that decides a requirement, and asks less as the work runs out."""

    def good_enough(attained: Array, spent: float) -> Array:
        attained, limits = np.maximum(attained, [1.0, 0.0, 0.0]), np.array([sensitivity_max, 1.0, np.inf]) * (1 - 1e-5)
        goal = attained * (1 + np.array([0.9 * gap * (1 + 10 * spent), 0.1 + spent, 0.25 + 10 * spent]))
        return np.where(attained * (1 + 1e-3) < limits, np.minimum(goal, limits), goal)

    return good_enough


def frequency_tree(
    spectrum: Spectrum,
    slowest: float,
    job: Job,
    activity: str,
    good_enough: Callable[[Array, float], Array],
    work: float,
    inspect: Callable[[Array], None] = lambda points: None,
) -> FrequencyTree:
    """Halve cells until all figures are below `good_enough(attained, the part of the work that is spent)`.

    `slowest` is the angle of the loop's slowest motion. `inspect` sees the parameters of cells that have no bound.
    """
    cells, box = _Cells(spectrum, slowest), spectrum.box
    marks = box.landmarks()[:: 1 + 2 ** len(box.ranges) // _MOST_LANDMARKS]
    probes = np.array([[*mark, angle] for mark in marks for angle in cells.fresh[1][:, -1]])
    attained, points = np.zeros(spectrum.figures), np.tile(probes[0], (spectrum.figures, 1))
    if spectrum.scaling is None:
        probes = probes[:0]
    while True:
        values = cells.enclose(probes)
        if len(values):
            values = np.where(np.isfinite(values), values, 0.0)
            points = np.where((values.max(axis=0) > attained)[:, None], probes[values.argmax(axis=0)], points)
            attained = np.maximum(attained, values.max(axis=0))
        spent = len(cells.names) * spectrum.work_per_cell / work
        with np.errstate(all="ignore"):
            excess = np.nan_to_num(cells.found.upper / good_enough(attained, spent), nan=0.0, posinf=np.inf)
        excess[~np.isfinite(cells.found.upper)] = np.inf
        worst = np.maximum(excess.max(axis=1), np.nextafter(1, 2) * cells.found.barely)
        loose = np.argsort(-worst, kind="stable")[: min((worst > 1).sum(), _ROUND)]
        job.show(f"{activity} ({len(worst)} cells)", float(np.mean(worst <= 1)))
        if len(unbounded := loose[np.isinf(cells.found.upper[loose]).any(axis=1)]):
            inspect(np.unique((cells.low + cells.high)[unbounded, :-1] / 2, axis=0))
        if not len(loose) or spent > 1 or job.remaining <= 0 or len(cells.names[loose[0]]) >= _MOST_HALVINGS:
            return FrequencyTree(cells.tree(), cells.found.upper.max(axis=0), attained, points)
        probes = cells.highest_corners(attained)
        cells.halve(loose, excess[loose].argmax(axis=1))


class _Cells:
    """The leaves of a growing tree. Each is named as in `Box`, with the frequency as the last axis."""

    def __init__(self, spectrum: Spectrum, slowest: float) -> None:
        self.spectrum, self.axes = spectrum, len(spectrum.box.ranges) + 1
        self.splits: dict[str, str] = {}
        self.names: list[str] = []
        self.found: _Guide
        self.causes: dict[bytes, tuple[Array, Array]] = {}  # by parameter cell
        self.low = self.high = np.zeros((0, self.axes))
        self.fresh = whole(spectrum.box)[0][None], whole(spectrum.box)[1][None], [""]
        # Start with two cells an octave, down to below the slowest motion.
        while True:
            low, high, names = self.fresh
            wide = (high[:, -1] > 1.5 * low[:, -1]) & (high[:, -1] > min(slowest, NYQUIST) / 2)
            if not wide.any():
                break
            parts = self._halves(
                low[wide], high[wide], np.array(names)[wide].tolist(), np.full(wide.sum(), self.axes - 1)
            )
            self.fresh = (
                np.vstack([low[~wide], parts[0]]),
                np.vstack([high[~wide], parts[1]]),
                [*np.array(names)[~wide].tolist(), *parts[2]],
            )

    def enclose(self, points: Array) -> Array:
        """Take in the fresh cells. Returns the figures at `points`, which share their batches."""
        low, high, names = self.fresh
        lows, highs = np.vstack([low, points]), np.vstack([high, points])
        batches = self.spectrum.batches(lows, highs)
        parts = in_threads(lambda chosen: self._guide(lows[chosen], highs[chosen]), batches)
        found = _Guide(*(np.concatenate(part)[np.argsort(np.concatenate(batches))] for part in zip(*parts)))
        new = [part[: len(low)] for part in found]
        self.found = _Guide(*(map(np.concatenate, zip(self.found, new)) if self.names else new))
        self.low, self.high = np.vstack([self.low, low]), np.vstack([self.high, high])
        self.names += names
        return found.upper[len(low) :]

    @np.errstate(all="ignore")
    def _guide(self, low: Array, high: Array) -> _Guide:
        upper, matrices, slopes, found, radii = self.spectrum.over(low, high)

        def by_axis(values: Mapping[int, Array]) -> Array:
            return np.stack([values.get(axis, np.zeros(len(low))) for axis in range(self.axes)], axis=-1)

        # How far each axis moves the poles, against their distance from z. Squared, it is what keeps a cell unbounded.
        movement = by_axis({k: np.sqrt((abs(turn) * abs(turn).mT).sum(axis=(1, 2))) for k, turn in found.turns.items()})
        undefining = np.zeros(low.shape)
        if radii is None:
            radii, undefining = self._radius_causes(low, high)
        signals, columns = abs(found.signals), found.value.shape[-1]
        trouble = movement * movement.sum(axis=1, keepdims=True) + np.einsum(
            "caij,cji->ca", radii, signals[..., columns:]
        )
        trouble = np.where(undefining.any(axis=1, keepdims=True), undefining, _shares(trouble))
        if not matrices:
            return _Guide(upper, upper, 0 * trouble[:, None], trouble[:, None], np.zeros(len(low), dtype=bool))

        inputs, figures = matrices[0].shape[-1], self.spectrum.figures
        sizes = abs(found.value.center[:, :inputs, :inputs]).max(axis=(1, 2))[:, None] + 1e-300
        changes = by_axis({k: abs(slope[..., :inputs]).max(axis=(1, 2)) for k, slope in matrices[0].slopes.items()})
        scaled = abs(found.left)[:, None, :inputs] @ radii @ signals[:, None, :, :inputs]
        looseness = changes * (movement + changes / (1 + sizes)).sum(axis=1, keepdims=True)
        looseness += np.trace(scaled, axis1=-2, axis2=-1)
        third_order = np.nan_to_num(found.remainder[..., :inputs] / found.value.radius[..., :inputs], nan=1.0).max(
            axis=(1, 2)
        )
        barely = found.regular & (found.strain > _MOST_STRAIN)
        weight = np.where(found.regular & ~barely, np.minimum(third_order, 1.0), 1.0)[:, None]
        blame = np.repeat(((1 - weight) * _shares(looseness) + weight * trouble)[:, None], figures, axis=1)
        rising, estimate = np.repeat(np.sign(by_axis(slopes[0]))[:, None], figures, axis=1), upper.copy()
        for figure, M in matrices.items():
            rising[:, figure] = np.sign(by_axis(slopes[figure]))
            estimate[:, figure] -= M.radius.max(axis=(1, 2))
        # The weight and the delay's figure also change with frequency by themselves.
        blame[:, 1:3, -1] += np.minimum(1 - low[:, -1] / high[:, -1], 1.0)[:, None] ** [2, 1] * found.regular[:, None]
        return _Guide(upper, estimate, rising, blame, barely)

    def _radius_causes(self, low: Array, high: Array) -> tuple[Array, Array]:
        """As `radius_causes`, with zeros for the frequency and for single points."""
        box, parameters, spectrum = self.spectrum.box, self.axes - 1, self.spectrum
        n, taps = spectrum.sample.size, len(spectrum.sample.plant.taps)
        radii, undefining = np.zeros((len(low), self.axes, n, n + taps)), np.zeros(low.shape)
        if (wide := (low < high)[:, :-1].any(axis=1)).any():
            corners, shared = np.unique(np.hstack([low[wide, :-1], high[wide, :-1]]), axis=0, return_inverse=True)
            keys = [corner.tobytes() for corner in corners]
            if new := [place for place, key in enumerate(keys) if key not in self.causes]:
                found = radius_causes(
                    box, lambda p: spectrum.loop(p).stability_only(), *np.hsplit(corners[new], [parameters])
                )
                self.causes.update(zip((keys[place] for place in new), zip(*found)))
            for whole_part, parts in zip((radii, undefining), zip(*(self.causes[key] for key in keys))):
                whole_part[wide, :-1] = np.array(parts)[shared.ravel()]
        return radii, undefining

    def highest_corners(self, attained: Array) -> Array:
        """Of the cells that promise most, at their middle frequency and at the end that their slope points to."""
        corners = [self.low[:0]]
        for figure, upper in enumerate(self.found.upper.T):
            estimates = np.where(np.isfinite(upper), self.found.estimate[:, figure], 0.0)
            for scores in (np.where(np.isfinite(upper), upper, 0.0), estimates):
                best = np.argsort(-scores, kind="stable")[:_PROBES]
                best = best[upper[best] > attained[figure]]
                low, high = self.low[best], self.high[best]
                corner = np.where(self.found.rising[best, figure] > 0, high, low)
                corners += [corner, np.column_stack([corner[:, :-1], (low + high)[:, -1] / 2])]
        return np.unique(np.vstack(corners), axis=0)

    def halve(self, chosen: Array, figures: Array) -> None:
        low, high, box = self.low[chosen], self.high[chosen], self.spectrum.box
        width = (high - low) / np.column_stack([np.tile(box.high - box.low, (len(low), 1)), high[:, -1]])
        axes = weighed(self.found.blame[chosen, figures], width).argmax(axis=1)
        self.fresh = self._halves(low, high, [self.names[i] for i in chosen], axes)
        kept = np.setdiff1d(np.arange(len(self.names)), chosen)
        self.low, self.high, self.names = self.low[kept], self.high[kept], [self.names[i] for i in kept]
        self.found = _Guide(*(part[kept] for part in self.found))

    def _halves(self, low: Array, high: Array, names: list[str], axes: Array) -> tuple[Array, Array, list[str]]:
        along, middle = np.eye(self.axes, dtype=bool)[axes], (low + high) / 2
        letters = [ascii_lowercase[axis] for axis in axes]
        self.splits.update(zip(names, letters))
        halves = [name + case(letter) for case in (str.lower, str.upper) for name, letter in zip(names, letters)]
        return np.vstack([low, np.where(along, middle, low)]), np.vstack([np.where(along, middle, high), high]), halves

    def tree(self) -> str:
        letters, waiting = [], [""]
        while waiting:
            letters.append(letter := self.splits.get(name := waiting.pop(), "."))
            waiting += [] if letter == "." else [name + letter.upper(), name + letter]
        return "".join(letters)


def _shares(parts: Array) -> Array:
    return np.nan_to_num(parts / parts.sum(axis=1, keepdims=True))
