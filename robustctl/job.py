"""The clock and the progress line of one piece of work."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field

from .errors import SolverError

Progress = Callable[[str, float | None], None]  # what is being done, and the fraction done if known


@dataclass(frozen=True)
class Job:
    limit: float = float("inf")
    progress: Progress | None = None
    started: float = field(default_factory=time.monotonic)

    @property
    def remaining(self) -> float:
        return self.limit - (time.monotonic() - self.started)

    def share(self, fraction: float) -> "Job":
        """A part of the time that is left, for a stage that can stop early with a result."""
        return Job(max(self.remaining, 0.0) * fraction, self.progress)

    def show(self, activity: str, fraction: float | None = None) -> None:
        if self.progress:
            self.progress(activity, fraction)

    def begin(self, activity: str, fraction: float | None = None) -> None:
        """Announce a step, or give up if time has run out."""
        if self.remaining <= 0:
            raise out_of_time(activity)
        self.show(activity, fraction)


def out_of_time(activity: str) -> SolverError:
    return SolverError(f"time ran out while {activity}; raise the limit", key="design.time_limit")
