"""The limit on the work of a check."""

from dataclasses import dataclass

from ..errors import InputError, SolverError
from ..job import Progress

WORK_LIMIT = 30.0  # about ten times what any shipped problem needs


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
