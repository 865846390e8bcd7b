"""Re-checks a gain file from its own contents."""

import logging
from collections.abc import Callable

import numpy as np

from ..errors import CheckError
from ..files.gain_file import GainFile, control_law
from ..files.problem_file import ProblemBase, validate
from ..files.wording import numbers_text
from ..files.writing import json_ready
from ..job import Progress
from ..methods import load_method
from ..proof.allowance import WORK_LIMIT, Allowance
from ..proof.claims import NO_SATURATION, Bound, proving
from ..runtime.document import Fields, Json
from .loading import GainSource, opened

# Constants that no machine rounds otherwise. They are thresholds, or rows in mixed units, so near is not good enough.
_COPIED = ("input_limits", "current_limit", "output_noise", "state_noise", "cogging")
_LOG = logging.getLogger("robustctl.verify")


def verify(gains: GainSource, *, work_limit: float = WORK_LIMIT, progress: Progress | None = None) -> dict[str, Json]:
    """Re-derive every proved figure from the file's problem, gains and certificate.

    Returns the re-derived values by name. Raises `CheckError`, naming the figure, if a claim does not
    follow or a requirement of the problem is not met, and `InputError` if the file is malformed. A file that takes
    more than `work_limit` units of work, of about a second each, raises `SolverError`. No solver or optimiser is
    imported. A caveat about a file that passes goes to the logger "robustctl.verify".
    """
    with opened(gains) as (file, problem):
        return recheck(file, problem, Allowance(work_limit, progress))


def derived_bounds(file: GainFile, problem: ProblemBase, allowance: Allowance) -> dict[str, Bound]:
    """The bounds that follow from a file's problem, gains and certificate. `design` takes its figures from here."""
    checker = load_method(file.method).checker()
    canonical = validate(type(problem), {**file.problem, "gains": file.gains}).gains
    if canonical is None or canonical.model_dump(mode="json", exclude_none=True) != file.gains:
        raise CheckError("the gains are not in the form in which they are written")
    if not _same(file.runtime, json_ready(checker.constants(problem, file.gains))):
        raise CheckError("the constants in `runtime` do not follow from the problem and the gains")
    control_law(file)
    bounds: dict[str, Bound] = checker.check(problem, file, allowance)
    return bounds


def recheck(
    file: GainFile, problem: ProblemBase, allowance: Allowance, caution: Callable[[str], None] = _LOG.warning
) -> dict[str, Json]:
    claimed = [name for name, figure in file.figures.items() if figure.basis == "proved"]
    everything = f"figures.{claimed[0] if claimed else '*'}"
    if file.sample_time != problem.sample_time:
        raise CheckError("sample_time is not the one in the file's problem", key=everything)
    try:
        with np.errstate(all="ignore"), proving(everything.removeprefix("figures.")):
            bounds = derived_bounds(file, problem, allowance)
    except (np.linalg.LinAlgError, ArithmeticError) as error:
        raise CheckError(f"the check broke down ({error})", key=everything) from None

    for name in sorted(bounds.keys() - set(claimed)):
        raise CheckError("has a certificate, but is missing or not marked proved", key=f"figures.{name}")
    for name in claimed:
        if name not in bounds:
            raise CheckError("is marked proved, but the certificate does not cover it", key=f"figures.{name}")
        if file.figures[name].unit != bounds[name].unit:
            raise CheckError(f"is not in the unit '{bounds[name].unit}' that it is proved in", key=f"figures.{name}")
        proved = np.array(bounds[name].value, dtype=float)
        claim = Fields({name: file.figures[name].value}, "figures.").array(name, *proved.shape)
        if file.figures[name].side != bounds[name].side:
            raise CheckError(f"is not marked as the {bounds[name].side} bound that it is", key=f"figures.{name}")
        if not np.all(proved <= claim if bounds[name].side == "upper" else proved >= claim):
            raise CheckError(
                f"claims {numbers_text(claim, 7)}, but the certificate gives only {numbers_text(proved, 7)}",
                key=f"figures.{name}",
            )
        stated = file.figures[name].assumes
        if NO_SATURATION in bounds[name].assumes and NO_SATURATION not in stated:
            raise CheckError(
                f'is stated without the assumption "{NO_SATURATION}", which it needs', key=f"figures.{name}"
            )
    _require_met(file, problem, bounds, caution)
    for caveat in filter(None, (bound.caveat for bound in bounds.values())):
        caution(caveat)
    return {name: json_ready(bounds[name].value) for name in claimed}


def _require_met(
    file: GainFile, problem: ProblemBase, bounds: dict[str, Bound], caution: Callable[[str], None]
) -> None:
    stated = Fields(
        {name: figure.value for name, figure in file.figures.items() if figure.basis != "proved"}, "figures."
    )
    for requirement in load_method(file.method).checker().requirements(problem, file):
        reached = {name: bounds[name].value for name in requirement.figures if name in bounds}
        if requirement.limit is None or not (requirement.binding or reached):
            continue
        if requirement.simulated:
            reached = {name: stated.number(name) for name in requirement.figures if name in stated}
        if not any(np.all(np.array(value) <= requirement.limit) for value in reached.values()):
            found = (
                f"the file has {numbers_text(reached, 7)}" if reached else f"the file has no {requirement.figures[0]}"
            )
            missed, key = f"requires {numbers_text(requirement.limit, 7)}, but {found}", f"problem.{requirement.key}"
            if not requirement.binding:
                missed += ", so the guarantee holds only while no input saturates"
            elif not any(
                np.all(np.array(value) / (1 + requirement.grace) <= requirement.limit) for value in reached.values()
            ):
                raise CheckError(f"{missed}; design again", key=key)
            caution(f"{key} {missed}")


def _same(found: Json, expected: Json, scale: float = 0.0) -> bool:
    """Equal, but for rounding on another machine, which is judged against the largest entry of a row."""
    if isinstance(expected, dict):
        return (
            isinstance(found, dict)
            and found.keys() == expected.keys()
            and all(_same(found[key], expected[key]) for key in expected)
            and all(found.get(key) == expected.get(key) for key in _COPIED)
        )
    if isinstance(expected, list):
        scale = max((abs(x) for x in expected if isinstance(x, float)), default=0.0)
        return (
            isinstance(found, list)
            and len(found) == len(expected)
            and all(_same(a, b, scale) for a, b in zip(found, expected))
        )
    if isinstance(expected, float) and isinstance(found, int | float):
        return abs(found) < 1e300 and abs(found - expected) <= 1e-11 * abs(expected) + 1e-14 * scale
    return bool(found == expected)
