"""The clock and the progress line of one piece of work."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field

from ..errors import InputError, SolverError

Progress = Callable[[str, float | None], None]  # what is being done, and the fraction done if known

WORK_LIMIT = 30.0  # about ten times what any shipped problem needs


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


@dataclass
class Allowance:
    """How much work a check may do, so that no file can keep `verify` busy for long without the user's leave.

    Work is estimated from the sizes in a certificate, so a file gets the same verdict on every machine. One unit
    takes about a second.
    """

    limit: float = WORK_LIMIT
    progress: Progress | None = None
    spent: float = 0.0

    def __post_init__(self) -> None:
        if not self.limit > 0:
            raise InputError("should be positive", key="--work-limit")

    def spend(self, units: float) -> None:
        """Call this before doing the work."""
        self.spent += units
        if self.spent > self.limit:
            raise SolverError(
                f"checking this file takes at least {self.spent:.3g} units of work, of about a second each, and the "
                f"limit is {self.limit:g}; to wait for it, pass --work-limit inf"
            )

    def show(self, fraction: float) -> None:
        if self.progress:
            self.progress("checking the certificate", fraction)


def out_of_time(activity: str) -> SolverError:
    return SolverError(f"time ran out while {activity}; raise the limit", key="design.time_limit")
