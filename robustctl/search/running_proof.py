"""Finds the certificate for a `RunningLoop`, and the figures that single plants attain."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ..files.gain_file import Figure, GainFile
from ..job import Job
from ..proof.between import stiff_instants
from ..proof.peak_gain import peak_gains
from ..proof.rounding import Array
from ..proof.running import ERROR, INPUT, RunningLoop
from ..proof.signal_gains import Peak, SignalGains
from ..runtime.arithmetic import Numeric
from ..runtime.document import Json
from .branch import least_stable, partition
from .frequency_tree import frequency_tree
from .range_margin import Widening, range_margin
from .scaling import best_scaling

# Units of an `Allowance` that each proof may take. Together they leave `verify` within its own limit.
_PEAK_WORK, _FREQUENCY_WORK, _RANGE_WORK = 10.0, 12.0, 5.0
USUAL_CELLS = 3000
_SURVEYED_STATES = 12  # a larger loop is looked at only where the proof found it worst
_SIDE_GAP = 0.1  # on figures that no requirement limits; it widens as cells get many
_DELAY_GAP = 0.25  # the small-gain argument behind the delay margin loses more than this anyway
_MOST_PIECES = 16  # into which a sample is cut to follow a load
_ROUNDING = 1 + 3e-6  # a bound this far within its limit is still within it in the gain file

SOURCES = {
    "reference": "reference",
    "disturbance": "load",
    "nonlinearity": "nonlinearity",
    "output_noise": "noise",
    "state_noise": "noise",
}


@dataclass(frozen=True)
class Aims:
    """How tight the proofs should be. They go further where that decides a requirement."""

    gap: float
    cells: int
    limits: Mapping[Peak, Json] = field(default_factory=dict)
    sensitivity_max: float | None = None

    @property
    def effort(self) -> float:
        """The factor on the work that the proofs may take. Allowing more cells allows more work."""
        return max(1.0, self.cells / USUAL_CELLS)


def _goal(attained: Array, gap: Numeric, limit: Numeric) -> Array:
    goal = attained * (1 + gap)
    return np.where(attained * _ROUNDING**2 < limit, np.minimum(goal, limit / _ROUNDING), goal)


@np.errstate(all="ignore")
def slowest_decay(loop: RunningLoop) -> tuple[Array, float]:
    """The least stable plant found, and the log of its largest pole."""
    return least_stable(loop.box, loop.rates)


class PeakSearch:
    """The certificate's `peak`, and what is attained."""

    def __init__(self, loop: RunningLoop, aims: Aims, job: Job) -> None:
        self.loop, self.aims = loop, aims
        self.gains, self.halvings, used = self._resolution()
        gaps, limits = np.full((2, len(self.gains.choices)), np.inf)
        for peak in self.gains.peaks:
            limits[self.gains.place(peak)] = np.inf if (limit := aims.limits.get(peak)) is None else limit
        family = loop.family(self.gains, self.halvings)

        def good_enough(attained: Array, cells: int) -> Array:
            gaps[:] = max(_SIDE_GAP, aims.gap, cells / 1000)
            gaps[self.gains.place(ERROR)] = 0.9 * aims.gap - used
            # Where no signal reaches a figure, it has no scale on which to close a gap.
            return np.where(attained > 0, _goal(attained, gaps, limits), np.inf)

        self.found = partition(
            family, job, "bounding the error", self.gains.figures, good_enough, aims.cells, _PEAK_WORK * aims.effort
        )

    @property
    def proof(self) -> dict[str, Json]:
        instants = {"instants": self.gains.instants.tolist()} if len(self.gains.instants) else {}
        return {"halvings": self.halvings, **instants, **self.found.proof}

    def _resolution(self) -> tuple[SignalGains, int, float]:
        """Panels and instants so fine that one plant leaves most of the gap to the box, and the instants' share."""
        loop, allowed, nominal = self.loop, self.aims.gap / 4, self.loop.box.nominal[None]
        flow = loop.nominal.flow
        choices: list[list[float]] = [[]]
        if flow and loop.has_flowing_loads:
            finer = (stiff_instants(flow.A.center, 2**power) for power in range(_MOST_PIECES.bit_length()))
            choices = [[0.0, 1.0], *(instants.tolist() for instants in finer if 2 < len(instants) <= 257)]

        def excess(upper: Array, lower: Array) -> float:
            figures = [gains.figures(table)[0, 0] for table in (upper, lower[:, None])]
            weights = np.concatenate(
                [
                    [1.0 if peak == ERROR or self.aims.limits.get(peak) is not None else 0.1]
                    * len(loop.orders.channels(peak.side))
                    for peak in gains.peaks
                ]
            )
            return float(
                (
                    weights * (np.divide(figures[0], figures[1], out=np.ones(len(weights)), where=figures[1] > 0) - 1)
                ).max()
            )

        halvings, used = 2, 0.0
        for instants in choices:
            gains = SignalGains(loop.orders, loop.peaks, instants)
            system = loop.family(gains, halvings).over(nominal, nominal)
            found = peak_gains(system, 0, halvings=4, wanted=gains.wanted)
            if instants:
                below = loop.family(gains, 4, from_below=True).attained(nominal)
                if (used := excess(found.upper, below)) > allowed:
                    continue
            break
        for halvings in range(2, 7):
            trial = found if halvings == 4 else peak_gains(system, 0, halvings=halvings, wanted=gains.wanted)
            if excess(trial.upper, found.attained) <= allowed:
                break
        return gains, halvings, min(used, allowed)

    def figures(self) -> dict[str, Figure]:
        loop, gains, m = self.loop, self.gains, self.loop.law.outputs
        box, worst = loop.box, self.found.points
        points = np.unique(
            np.vstack([box.survey(16), worst]) if m > 1 and loop.at(box.nominal).size <= _SURVEYED_STATES else worst,
            axis=0,
        )
        self.shares = gains.shares(loop.family(gains, self.halvings, from_below=True).attained(points)[:, None])[:, 0]
        totals = self.shares.sum(axis=-1)
        self.shares = self.shares[totals.argmax(axis=0), np.arange(totals.shape[1])]
        # With bounds on several derivatives of one signal, no signal need reach the bound's own value.
        single = all(np.isfinite(signal.bounds).sum() == 1 for signal in loop.signals)
        meaning = (
            "peak error that some plant and input reach" if single else "the same bound for the worst single plant"
        )
        figures = {"error_attained": Figure(totals[:, :m].max(axis=0).tolist(), "checked", meaning)}
        if box.ranges:
            where = [box.named(point) for point in points[totals[:, :m].argmax(axis=0)]]
            figures["worst_parameters"] = Figure(where, "checked", "that plant")
        if m > 1:
            size = float(np.linalg.norm(totals[:, :m], axis=1).max())
            figures["error_norm_attained"] = Figure(size, "checked", "largest 2-norm of the outputs' peaks")
        for peak, name in ((ERROR, "error"), (INPUT, "input")):
            for source, share in self._by_source(peak).items() if peak in gains.peaks else ():
                figures[f"{name}_from_{source}"] = Figure(
                    share.tolist(), "checked", f"share of the {source} in the {name}"
                )
        return figures

    def _by_source(self, peak: Peak) -> dict[str, Array]:
        shares: dict[str, Array] = {}
        for signal, share in zip(self.gains.active, self.shares[self.gains.place(peak)].T):
            source = SOURCES[self.loop.signals[signal].kind]
            shares[source] = shares.get(source, 0.0) + share
        return shares


class MarginSearch:
    """The certificate's `frequency`, and what is attained."""

    def __init__(self, loop: RunningLoop, aims: Aims, slowest: float, job: Job, scaling: Array | None = None) -> None:
        self.loop, self.scaling = loop, best_scaling(loop, scaling)
        limits = np.array([aims.sensitivity_max or np.inf, 1.0, np.inf])

        def good_enough(attained: Array, spent: float) -> Array:
            gaps = np.array([0.9 * aims.gap, _SIDE_GAP + spent, _DELAY_GAP + 10 * spent])
            gaps[0] /= 4 if attained[0] * _ROUNDING**2 >= limits[0] else 1  # a miss should be shown for what it is
            return _goal(np.maximum(attained, [1.0, 0.0, 0.0]), gaps, limits)

        spectrum = loop.spectrum(self.scaling)
        self.found = frequency_tree(
            spectrum, slowest, job, "bounding the sensitivity", good_enough, _FREQUENCY_WORK * aims.effort
        )

    @property
    def proof(self) -> dict[str, Json] | None:
        closed = np.isfinite(self.found.upper[:2]).all()
        return {"scaling": self.scaling.tolist(), "tree": self.found.tree} if closed else None

    def figures(self) -> dict[str, Figure]:
        return self.found.sensitivity_figures(self.loop.box, self.loop.plant.period, "input")


def add_range_margin(loop: Widening, file: GainFile, gap: float, slowest: float, job: Job) -> None:
    if not loop.box.ranges:
        file.warnings.append("design.range_margin has no effect, as no parameter has a range.")
        return
    found = range_margin(loop, slowest, gap, job, _RANGE_WORK)
    if found.proof:
        file.certificate["range"] = found.proof
    else:
        file.warnings.append("No range_margin is proved: the loop is stable on the box itself, but barely.")
    if found.point is not None:
        fails = "undefined" if found.undefined else "unstable"
        file.figures["range_margin_attained"] = Figure(found.attained, "checked", f"factor at which a plant is {fails}")
        file.figures["range_margin_parameters"] = Figure(loop.box.named(found.point), "checked", "that plant")
