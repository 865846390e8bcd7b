"""Finds a proof that a sampled loop is stable over a box."""

import math
from collections.abc import Callable
from dataclasses import replace

from ..errors import SpecificationError
from ..job import Job
from ..proof.box import Box
from ..proof.family import Family, Values, autonomous, within_radius
from ..proof.linear import System, growth_rate
from ..proof.rounding import Array
from ..runtime.arithmetic import Numeric
from ..runtime.document import Json
from .branch import Unstable, least_stable, partition

# The parts of the decay found at single plants that a proof tries to keep, in turn. Less needs fewer cells.
_KEPT_DECAYS = (0.5, 0.05, 1e-4)


def slowest_sampled(box: Box, loop: Callable[[Values], Numeric]) -> tuple[Array, float]:
    """The least stable point found, and the log of the spectral radius there."""

    def model(values: Values) -> System:
        return replace(autonomous(loop(values)), discrete=True)

    return least_stable(box, lambda points: growth_rate(Family(box, model).at(points).A, discrete=True))


def sampled_proof(
    box: Box, loop: Callable[[Values], Numeric], job: Job, advice: str, key: str = "sample_time"
) -> dict[str, Json]:
    """A `SampledProof`. It gives up a part of the decay that was found, which keeps the cells few."""
    point, rate = slowest_sampled(box, loop)
    for kept in _KEPT_DECAYS:
        if rate >= 0:
            break
        radius = math.exp(kept * max(rate, -1.0))
        try:
            found = partition(within_radius(box, loop, radius), job, "proving the sampled loop stable")
            return {"radius": radius, **found.proof}
        except Unstable as slower:
            point = slower.point
            rate = max(rate, slowest_sampled(Box(box.values(point), {}), loop)[1])
    if rate < 0:
        raise SpecificationError(
            f"no certificate found for the sampled loop near {box.describe(point)}; {advice}", key=key
        )
    raise SpecificationError(
        f"the sampled loop is unstable at {box.describe(point)} (spectral radius "
        f"{math.exp(min(rate, 700)):.6g}); {advice}",
        key=key,
    )
