"""Derives the proved figures of a `RunningLoop` from a certificate. docs/guarantees.md says what they mean."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Annotated

import numpy as np
from pydantic import Field

from ..errors import CheckError
from ..files.gain_file import GainFile
from ..files.problem_file import Model, validate
from ..files.values import Section
from ..runtime.document import Fields, Json
from .allowance import Allowance
from .between import straying
from .claims import NO_SATURATION, Bound, Cells, Requirement, proving
from .frequency import Spectrum
from .rounding import EPS, GROW, Array
from .running import ERROR, INPUT, RunningLoop
from .signal_gains import SignalGains

LINEAR = "constant parameters in the box; the sampled loop with its delays"
# Gains that were tuned up to a limit on the sensitivity, and then typed with a few digits, may pass it by a hair.
GRACE = 0.01
OF_THE_WEIGHT = "the weight bounds the relative error of the sampled response, which adds no unstable poles"
BELOW_ONE = 1 - 1e-9  # the small-gain theorem needs a strict inequality
_ROOM = 1 + 2.5e-6  # an input bound this far within its limit is still within it when it is rounded up for the file
_FINEST_INSTANT = 2.0**-40  # instants are whole multiples of this, so that their differences are exact


def grace_of(file: GainFile) -> float:
    """Gains that `design` found get none."""
    return GRACE * (file.provenance.get("command") == "analyze")


def within_limits(limits: Sequence[Sequence[float]] | None) -> Requirement:
    room = [min(-low, high) for low, high in limits] if limits else None
    return Requirement("runtime.input_limits", room, ("input_bound",), binding=False)


def stable_under(weight: object) -> Requirement:
    return Requirement("plant.unmodelled", None if weight is None else BELOW_ONE, ("unmodelled_gain",))


class PeakProof(Cells):
    halvings: Annotated[int, Field(ge=0, le=6)]
    instants: Annotated[list[float], Field(max_length=257)] = []  # see `flowing`


class FrequencyProof(Section):
    tree: str
    scaling: list[Annotated[float, Field(gt=1e-100, lt=1e100)]]


class RangeProof(Section):
    tree: str
    factor: Annotated[float, Field(ge=1, le=1e6)]


class DecayProof(Cells):
    time_constant: Annotated[float, Field(gt=0)]


def guarantee(loop: RunningLoop, certificate: Mapping[str, Json], allowance: Allowance) -> dict[str, Bound]:
    """The peaks come first, since their proof shows the stability on which the others rest."""

    def part(name: str, model: type[Model]) -> Model:
        return validate(model, certificate.get(name), prefix=f"certificate.{name}.")

    with proving("error_bound"):
        if "basis" in certificate:
            basis = Fields(certificate, "certificate.").array("basis", loop.law.states, loop.law.states)
            loop = replace(loop, basis=np.array(basis))
        bounds = _peaks(loop, part("peak", PeakProof), allowance)
    linear = bounds["sampled_radius"].assumes
    if "frequency" in certificate:
        with proving("sensitivity_bound"):
            bounds |= _margins(loop, part("frequency", FrequencyProof), linear, allowance)
    if "range" in certificate:
        with proving("range_margin"):
            wider = part("range", RangeProof)
            bounds |= range_margin(loop.widened(wider.factor).circle(), wider, linear, allowance)
    if "decay" in certificate:
        with proving("time_constant_bound"):
            decay = part("decay", DecayProof)
            loop.decaying(decay.time_constant).require_stable(decay.cells, decay.grids, allowance)
            bounds["time_constant_bound"] = Bound(
                decay.time_constant, "slowest time constant", linear, "s", from_certificate=True
            )
    return bounds


def range_margin(circle: Spectrum, proof: RangeProof, assumes: str, allowance: Allowance) -> dict[str, Bound]:
    """The wider box is connected and holds the stable one, so no pole leaves the circle without touching it."""
    if not np.isfinite(circle.proved(proof.tree, allowance)).all():
        raise CheckError("stability is not shown on the widened box")
    meaning = "factor by which every range can widen, with the loop still stable"
    return {"range_margin": Bound(proof.factor, meaning, assumes, from_certificate=True, side="lower")}


def never_saturates(loop: RunningLoop, input_bound: Array | None) -> bool:
    return bool(loop.limits and input_bound is not None and np.all(input_bound <= loop.input_room))


def _peaks(loop: RunningLoop, proof: PeakProof, allowance: Allowance) -> dict[str, Bound]:
    if ERROR not in loop.peaks:
        raise CheckError("the signals can drive the error without limit")
    instants = np.array(proof.instants if loop.has_flowing_loads else [])
    if loop.has_flowing_loads and not (
        len(instants) > 1
        and (instants[0], instants[-1]) == (0, 1)
        and (np.diff(instants) > 0).all()
        and not (instants % _FINEST_INSTANT).any()
    ):
        raise CheckError("the certificate's instants do not rise from 0 to 1 in steps that are exact")
    gains, flow = SignalGains(loop.orders, loop.peaks, instants.tolist()), loop.nominal.flow
    figures, between, radius = [], [], 0.0
    for low, high, found in loop.family(gains, proof.halvings).proved(proof.cells, proof.grids, allowance):
        figures.append(gains.figures(found.upper).max(axis=1))
        radius = max(radius, _radius(found.states))
        if flow:
            plant, changes = loop.plant.enclosed(loop.box.enclose(low, high)), gains.state_changes(found.states)
            stray = straying(plant, flow.A.center, changes, loop.signals, loop.plant.period)
            between.append(figures[-1][:, gains.place(ERROR)] + stray)
    peaks = {peak: np.concatenate(figures)[:, gains.place(peak)].max(axis=0) for peak in gains.peaks}

    unlimited = never_saturates(loop, peaks[INPUT] * _ROOM if INPUT in peaks else None)
    linear, from_rest = (
        f"{LINEAR}; {NO_SATURATION}",
        f"{LINEAR}; signals within [signals]; from rest, with the signals starting at zero",
    )
    from_rest += "; the model itself, without its unmodelled dynamics" * (loop.unmodelled is not None)
    assumes = from_rest if unlimited else f"{from_rest}; {NO_SATURATION}"
    bounds = {"error_bound": Bound(peaks.pop(ERROR), "peak error of each output, at the samples", assumes)}
    if between and np.isfinite(everywhere := np.concatenate(between).max(axis=0)).all():
        bounds["error_bound_between_samples"] = Bound(everywhere, "peak error of each output, at any time", assumes)
    if INPUT in peaks:
        bounds["input_bound"] = Bound(peaks.pop(INPUT), "peak of each input", assumes)
    if derivatives := [value for peak, value in peaks.items() if peak.side == "error"]:
        bounds["error_derivative_bounds"] = Bound(
            derivatives, "peak of ė, ë, … of each output, from its samples", assumes
        )
    for peak in (peak for peak in peaks if peak.side == "input"):
        rate = "du/dt" if peak.derivative == 1 else f"d^{peak.derivative}u/dt^{peak.derivative}"
        bounds["effort_bound"] = Bound(peaks[peak], f"peak of {rate} of each input, from its samples", assumes)
    meaning = "largest modulus of the sampled loop's poles"
    return bounds | {"sampled_radius": Bound(radius, meaning, linear, digits=_radius_digits(radius))}


def _radius(states: Array) -> float:
    """A pole λ with eigenvector v has Σ|Aᵏ|·|v| ≥ |v| / (1 − |λ|), so the sum's Perron root bounds 1 / (1 − |λ|).

    That root is at most the largest ratio of the sum times x to x, for any positive x.
    """
    total = states[..., : states.shape[-2]]
    x = np.ones((*total.shape[:-1], 1))
    for _ in range(8):
        x = total @ x
        x = np.maximum(x / x.max(axis=-2, keepdims=True), 1e-100)
    return min(1.0, 1 - 1 / (2 * float((total @ x / x).max())) + EPS)


def _radius_digits(radius: float) -> int:
    """Enough to keep it below one."""
    return min(16, 7 - math.floor(math.log10(1 - radius + EPS)))


def _margins(loop: RunningLoop, proof: FrequencyProof, assumes: str, allowance: Allowance) -> dict[str, Bound]:
    if len(proof.scaling) != loop.nominal.B.shape[1]:
        raise CheckError("the certificate does not have one scale for each input")
    spectrum = loop.spectrum(np.array(proof.scaling))
    peaks, period = spectrum.proved(proof.tree, allowance), loop.plant.period
    return margins(
        peaks,
        "input",
        len(proof.scaling),
        period,
        assumes,
        whole=not loop.nominal.flow,
        weighted=loop.unmodelled is not None,
    )


def margins(
    peaks: Array, side: str, channels: int, period: float, assumes: str, *, whole: bool, weighted: bool
) -> dict[str, Bound]:
    """From a `Spectrum`'s figures, with the loop broken at that `side` of the plant. Its delays may be `whole`
    samples."""
    sensitivity, unmodelled, fragility = peaks[:3].tolist()
    if not math.isfinite(sensitivity):
        raise CheckError("the sensitivity is not bounded on every cell")
    peak = max(sensitivity, 1.0) * (1 + 1e-6)  # the margins are rounded outwards through this
    each = f", at all {side}s at once" * (channels > 1)
    bounds = {
        "sensitivity_bound": Bound(sensitivity, f"peak sensitivity at the plant's {side}", assumes),
        "gain_margin_up": Bound(peak / (peak - 1), f"factor by which the gain may rise{each}", assumes, side="lower"),
        "gain_margin_down": Bound(peak / (peak + 1), f"factor to which the gain may fall{each}", assumes),
        "phase_margin": Bound(
            math.degrees(2 * math.asin(0.5 / peak)), f"phase that may be lost{each}", assumes, "deg", side="lower"
        ),
    }
    if 0 < fragility < math.inf:
        samples = 1 / (fragility * GROW)
        seconds = (math.floor(samples) if whole else samples) * period
        bounds["delay_margin"] = Bound(
            seconds,
            "dead time that may be added" + ", at all inputs at once" * (channels > 1),
            assumes,
            "s",
            side="lower",
        )
    if weighted:
        bounds["unmodelled_gain"] = unmodelled_bound(unmodelled, assumes)
    return bounds


def unmodelled_bound(peak: float, assumes: str) -> Bound:
    meaning = "peak of the weight times T; below 1, the unmodelled dynamics cannot make the loop unstable"
    return Bound(peak, meaning, f"{assumes}; {OF_THE_WEIGHT}")
