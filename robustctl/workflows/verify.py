"""Re-checks a gain file from its own contents."""

from typing import Any

import numpy as np

from ..errors import CheckError
from ..files.gain_file import GainFile, law
from ..files.writing import plain
from ..methods import part
from ..methods.common import proving
from ..methods.wording import numbers
from ..runtime.document import Fields
from .loading import GainSource, opened, problem_of


def verify(gains: GainSource) -> dict[str, Any]:
    """Re-derive every proved figure from the file's problem, gains and certificate.

    Returns the re-derived values by name. Raises `CheckError`, naming the figure, if a claim does not
    follow, and `InputError` if the file is malformed. No solver or optimiser is imported.
    """
    with opened(gains) as (file, problem):
        return recheck(file, problem)


def recheck(file: GainFile, problem: Any) -> dict[str, Any]:
    checker = part(file.method, "check")
    claimed = [name for name, figure in file.figures.items() if figure.basis == "proved"]
    everything = f"figures.{claimed[0] if claimed else '*'}"
    if file.sample_time != problem.sample_time:
        raise CheckError("sample_time is not the one in the file's problem", key=everything)
    try:
        with np.errstate(all="ignore"), proving(everything.removeprefix("figures.")):
            canonical = problem_of(file.problem, {"gains": file.gains}, None).gains
            if canonical.model_dump(mode="json", exclude_none=True) != file.gains:
                raise CheckError("the gains are not in the form in which they are written")
            if not _same(file.runtime, plain(checker.constants(problem, file.gains))):
                raise CheckError("the constants in `runtime` do not follow from the problem and the gains")
            law(file)
            bounds = checker.check(problem, file)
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
        if not np.all(proved <= claim):
            raise CheckError(
                f"claims {numbers(claim, 7)}, but the certificate gives only {numbers(proved, 7)}",
                key=f"figures.{name}",
            )
    return {name: plain(bounds[name].value) for name in claimed}


def _same(found: Any, expected: Any, scale: float = 0.0) -> bool:
    """Equal, but for rounding on another machine, which is judged against the largest entry of a row."""
    if isinstance(expected, dict):
        return (
            isinstance(found, dict)
            and found.keys() == expected.keys()
            and all(_same(found[key], expected[key]) for key in expected)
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
