"""Settles requirements that cannot all be met: soft ones give way, and for the others it says what would do."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ...errors import SpecificationError
from ...files.wording import numbers_text, rounded_up
from ...files.writing import json_ready
from ...proof.rounding import Array
from ...search.running_proof import slowest_decay
from ...search.tuner import Candidate
from ..contract import unproved_file
from .conditions import require_sampling_is_not_the_cause
from .costs import Limit, lowering
from .model import constants, running_loop
from .tuning import Search

_NEAR = 1.04  # room above the least sensitivity, without which the loop would be left no speed at all
_ADVICE = 1.03  # room in an advised limit, so that the search and the proof both keep it
_WORTH_IT = 0.98  # a relaxed limit that lowers a figure by less than this is not worth the advice
_INPUT_ROOM = 1.5  # above the least input, which is that of a loop that hardly follows
_PERFORMANCE = {"error", "time_constant"}  # limits that ask for more input, where the others ask for less
_NOUNS = {
    "error": "bound",
    "time_constant": "time constant",
    "input": "bound on the input",
    "effort": "bound on the effort",
    "sensitivity": "peak sensitivity",
    "unmodelled": "peak of the weight times T",
}


@dataclass(frozen=True)
class Settled:
    candidate: Candidate
    limits: dict[str, Limit]  # that it keeps
    warnings: list[str] = field(default_factory=list)


def settle(search: Search, limits: dict[str, Limit], known: Sequence[Candidate] = ()) -> Settled:
    best = search.best(search.goal(limits), known)
    _require_stable(search, best)
    if _keeps(search, best, limits):
        return Settled(best, limits)
    if (
        "sensitivity" in limits
        and limits["sensitivity"].soft
        and (eased := _with_eased_sensitivity(search, limits, best))
    ):
        return eased
    stated = {name: limit for name, limit in limits.items() if not limit.soft}
    if "input" not in limits:
        raise _conflict(search, stated, limits, best)
    # Format 1 knew only lists of bounds, and did not hold the input to its limits. Those problems must still design.
    if search.problem.signals.beyond_format_1:
        if wishes := stated.keys() & _PERFORMANCE:
            modest = {name: limit for name, limit in limits.items() if name not in wishes}
            if _keeps(search, found := search.best(search.goal(modest)), modest):
                if _keeps(search, again := search.best(search.goal(limits), [found]), limits):
                    return Settled(again, limits)
                raise _conflict(
                    search, stated | {"input": limits["input"]}, limits, search.tuner.judged(found, search.goal(limits))
                )
        if eased := _with_eased_input(search, limits, best):
            return eased
    return settle(search, _without(limits, "input"))  # the guarantee is then conditional, and `review` says so


def _with_eased_input(search: Search, limits: dict[str, Limit], compromise: Candidate) -> Settled | None:
    """Where the signals need more than the actuator has. With no limit at all, noise alone would saturate it."""
    given = limits["input"]
    if not _keeps(search, near := _lowest(search, "input", limits, compromise), _without(limits, "input")):
        return None
    if _keeps(search, near, limits):
        return Settled(search.best(search.goal(limits), [near]), limits)
    eased = limits | {"input": given._replace(value=np.maximum(given.value, near.worst["input"] * _INPUT_ROOM))}
    return Settled(search.best(search.goal(eased), [near, compromise]), eased)


def _with_eased_sensitivity(search: Search, limits: dict[str, Limit], compromise: Candidate) -> Settled | None:
    """As near to the default as the other limits allow; None if they conflict even without it."""
    default, others = limits["sensitivity"], _without(limits, "sensitivity")
    if not _keeps(search, near := _lowest(search, "sensitivity", limits, compromise), others):
        return None
    if (least := near.worst["sensitivity"].max()) * default.room <= default.value:
        return Settled(search.best(search.goal(limits), [near]), limits)
    eased = limits | {"sensitivity": default._replace(value=np.array(least * default.room * _NEAR))}
    why = "on this plant; unstable poles, delays and zeros in the right half-plane all raise it"
    if causes := search.active_limits(near, others):
        why = f"together with {_listed(causes)}"
    warning = (
        f"No design was found with the default peak sensitivity of {default.value:g} {why}. The least found is "
        f"{least:.3g}, and this design is held to {eased['sensitivity'].value:.3g}; design.sensitivity_max sets "
        "another limit."
    )
    return Settled(search.best(search.goal(eased), [near, compromise]), eased, [warning])


def _without(limits: Mapping[str, Limit], name: str) -> dict[str, Limit]:
    return {other: limit for other, limit in limits.items() if other != name}


def _lowest(search: Search, name: str, limits: Mapping[str, Limit], compromise: Candidate) -> Candidate:
    goal = lowering(name, limits)
    return search.best(goal, [compromise, *search.promising(goal)[:1]])


def _keeps(search: Search, candidate: Candidate, limits: Mapping[str, Limit]) -> bool:
    """Whether the estimates are within the limits themselves; the room is for the proof to decide on."""
    if not np.isfinite(candidate.merit) or _gain_excess(search, candidate):
        return False
    return all(
        np.all(candidate.worst[name] * np.power(limit.room, 0.3) <= limit.value) for name, limit in limits.items()
    )


def _gain_excess(search: Search, candidate: Candidate) -> SpecificationError | None:
    layout, design = search.layout, search.problem.design
    sizes = abs(layout.joined(json_ready(search.gains(candidate))))
    over = np.where(sizes > layout.limits(), sizes, 0.0)
    if over[:, : layout.m].any():
        key = "design.kp_max" if design.kp_max else "design.gain_max"
        return SpecificationError(
            f"cancelling the lag needs an entry of {over[:, : layout.m].max():.5g} in Kp; "
            "raise the limit or lower the scale",
            key=key,
        )
    if over.any():
        advice = "raise it or lower design.scale" if design.placed else "raise it"
        what = "these poles need" if design.placed else "the best design needs"
        return SpecificationError(
            f"{what} a gain of {over.max():.5g}, above the limit of {design.gain_max:g}; {advice}",
            key="design.gain_max",
        )
    return None


def _require_stable(search: Search, best: Candidate) -> None:
    if np.isfinite(best.merit):
        return
    problem, design = search.problem, search.problem.design
    file = unproved_file(problem, search.gains(best), constants)
    point, rate = slowest_decay(running_loop(problem, file))
    require_sampling_is_not_the_cause(problem, file, point, rate)
    advice = ["try other poles or another scale, or leave out design.poles"] * design.placed
    advice += ["leave out observer.poles and observer.scale"] * (search.L is not None)
    limited = [key for key in search.active_limits(best, {}) if key.endswith("_max")]
    advice += [f"raise {key}" for key in limited] + ["measure the plant and narrow the ranges"] * bool(
        problem.box.ranges
    )
    raise SpecificationError(
        f"no gains were found that stabilise {'every plant' if problem.box.ranges else 'the plant'}: the best "
        f"leave a pole with real part {rate / problem.sample_time:.4g} at {problem.box.describe(point)}; "
        f"{', or '.join(advice) or 'shorten sample_time or the delays'}",
        key="design.poles" if design.placed else (limited or ["design"])[0],
    )


def _conflict(
    search: Search, stated: dict[str, Limit], limits: dict[str, Limit], compromise: Candidate
) -> SpecificationError:
    """Blames the first requirement that could be met by raising it alone, and offers the others."""

    def least_of(name: str) -> Candidate:
        others = _without(stated, name)
        for held in (limits, stated):
            if _keeps(search, found := _lowest(search, name, held, compromise), others):
                return found
        # The way down may be open only from a design that keeps all the other limits.
        if _keeps(search, free := search.best(search.goal(others), [compromise]), others):
            return search.best(lowering(name, stated), [free])
        return found

    lowest = {name: least_of(name) for name in stated}
    enough = {name: found for name, found in lowest.items() if _keeps(search, found, _without(stated, name))}
    if not enough and (error := _gain_excess(search, compromise)):
        return error

    def reached(name: str, candidate: Candidate) -> Array:
        worst = candidate.worst[name]
        return worst if stated[name].value.ndim else worst.max()

    def raised(name: str, candidate: Candidate) -> str:
        limit, needed = stated[name], reached(name, candidate) * stated[name].room * _ADVICE
        if name == "unmodelled":
            return f"bring plant.unmodelled down {rounded_up(float(needed), 3):g} times with a better model"
        return f"raise {limit.key} to {numbers_text(rounded_up(np.maximum(needed, limit.value).tolist(), 3))}"

    missed = [name for name in stated if np.any(reached(name, compromise) * stated[name].room > stated[name].value)]
    name, best = next(iter(enough.items()), (next(iter(missed or stated)), compromise))
    causes = _listed(search.active_limits(best, _without(limits, name))) or "the plant, its delays and sample_time"
    advice = [raised(*each) for each in enough.items()] or [" and ".join(raised(each, compromise) for each in missed)]
    return SpecificationError(
        f"the best {_NOUNS[name]} reached is {numbers_text(reached(name, best), 4)}, above the limit of "
        f"{numbers_text(stated[name].value)}; it is limited by {causes}. "
        f"To meet the requirements, {', or '.join(advice)}." + "".join(_doubled(search, name, limits, best)),
        key=stated[name].key,
    )


def _doubled(search: Search, name: str, limits: dict[str, Limit], best: Candidate) -> Iterator[str]:
    """What twice the room would buy, for each limit on the gains that is reached."""
    problem = search.problem
    for key in search.active_limits(best, {}):
        field_name = (
            "scale_range" if key == "design.scale" and problem.design.scale_range else key.removeprefix("design.")
        )
        if key == "design.poles":
            continue
        design = problem.design.replaced(**{field_name: (2 * np.array(getattr(problem.design, field_name))).tolist()})
        wider = Search(problem.replaced(design=design), search.job)
        found = wider.best(lowering(name, limits))
        if (
            _keeps(wider, found, _without(limits, name))
            and found.worst[name].max() < _WORTH_IT * best.worst[name].max()
        ):
            reached = found.worst[name] if limits[name].value.ndim else found.worst[name].max()
            yield f" Doubling {key} would give {numbers_text(reached, 3)}."


def _listed(keys: Sequence[str]) -> str:
    return " and ".join(keys)
