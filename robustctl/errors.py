"""The exceptions. Each kind is one exit status of the command line."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class RobustctlError(Exception):
    """A failure that the user can act on. The message gives the cause and the next step."""

    exit_status = 1

    def __init__(self, message: str, *, key: str | None = None, file: str | None = None) -> None:
        super().__init__(message)
        self.message = message
        self.key = key
        self.file = file

    def __str__(self) -> str:
        return ": ".join(part for part in (self.file, self.key, self.message) if part)


class SpecificationError(RobustctlError):
    """The problem is well formed, but no controller was found that meets it."""


class CheckError(RobustctlError):
    """A claimed figure does not follow from its certificate."""


class InputError(RobustctlError, ValueError):
    """A file, key or argument is malformed."""

    exit_status = 2


class SolverError(RobustctlError):
    """A solver failed, or time ran out."""

    exit_status = 3


@contextmanager
def located(*, file: object = None, key: str | None = None) -> Iterator[None]:
    """Add the file and key to errors raised inside, where they do not name their own."""
    try:
        yield
    except RobustctlError as error:
        error.file = error.file or (None if file is None else str(file))
        error.key = error.key or key
        raise


def suggestion(word: str, choices: Iterable[str]) -> str:
    """The end of a message about an unknown word: the likely intent, or else all the choices."""
    from difflib import get_close_matches

    folded = {choice.lower(): choice for choice in choices}
    choices = list(folded.values())
    if close := get_close_matches(word.lower(), folded, n=1):
        return f"did you mean '{folded[close[0]]}'?"
    return f"choose from {', '.join(choices)}" if choices else "none is defined"
