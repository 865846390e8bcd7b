"""Finds a proof that a sampled loop is stable over a box."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from ..errors import SpecificationError
from ..numerics.box import Box
from ..numerics.branch import Unstable, least_stable, partition
from ..numerics.family import Family, Values, autonomous, within_radius
from ..numerics.job import Job
from ..numerics.linear import System


def slowest_sampled(box: Box, loop: Callable[[Values], Any]) -> tuple[Any, float]:
    """The least stable point found, and the log of the spectral radius there."""

    def model(values: Values) -> System:
        return replace(autonomous(loop(values)), discrete=True)

    return least_stable(Family(box, model))


def sampled_proof(
    box: Box, loop: Callable[[Values], Any], job: Job, advice: str, key: str = "sample_time"
) -> dict[str, Any]:
    """A `SampledProof`. It gives up a part of the decay that was found, which keeps the cells few."""
    point, rate = slowest_sampled(box, loop)
    for kept in (0.5, 0.05, 1e-4):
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
