"""Branch and bound over parameters and frequency: finds a tree on which a `Spectrum` is tight."""

from collections.abc import Callable
from dataclasses import dataclass
from string import ascii_lowercase

import numpy as np

from ..job import Job
from ..proof.frequency import NYQUIST, FrequencyBounds, Spectrum, whole
from ..proof.rounding import Array
from .branch import weighed

_ROUND = 4096  # cells halved at once; more would waste work on cells that a better attained value excuses
_PROBES = 3  # for each figure, the cells whose highest corner is tried in a round
_MOST_HALVINGS = 200  # of one cell; by then a failure is not due to its width
_MOST_LANDMARKS = 17


@dataclass(frozen=True)
class FrequencyTree:
    tree: str
    upper: Array  # [figure]
    attained: Array  # [figure]
    points: Array  # [figure, axis]: where each is attained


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
    attained, points = np.zeros(3), np.tile(probes[0], (3, 1))
    if spectrum.scaling is None:
        probes, attained, points = probes[:0], attained[:1], points[:1]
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
        worst = excess.max(axis=1)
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
        self.found: FrequencyBounds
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
        order = np.lexsort(np.hstack([low[:, -1:], low[:, :-1], high[:, :-1]]).T)
        lows, highs, batch = np.vstack([low[order], points]), np.vstack([high[order], points]), self.spectrum.batch
        parts = [self.spectrum.over(lows[i : i + batch], highs[i : i + batch]) for i in range(0, len(lows), batch)]
        found = FrequencyBounds(*map(np.concatenate, zip(*parts)))
        new = [part[: len(low)] for part in found]
        self.found = FrequencyBounds(*(map(np.concatenate, zip(self.found, new)) if self.names else new))
        self.low, self.high = np.vstack([self.low, low[order]]), np.vstack([self.high, high[order]])
        self.names += [names[i] for i in order]
        return found.upper[len(low) :]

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
        self.found = FrequencyBounds(*(part[kept] for part in self.found))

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
