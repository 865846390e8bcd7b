"""Standard streams that may be full or closed."""

import codecs
import io
import os
import sys
from typing import Any

from ..errors import InputError
from ..files.ascii import ascii_text


class _Guarded:
    """A stream whose first failure is an error for the user, or is ignored. Whatever comes later is dropped."""

    def __init__(self, stream: Any, descriptor: int, *, matters: bool) -> None:
        self._stream, self._descriptor, self._matters = stream, descriptor, matters

    def __getattr__(self, name: str) -> Any:
        found = getattr(self._stream, name)
        return _Guarded(found, self._descriptor, matters=self._matters) if name == "buffer" else found

    def write(self, data: str | bytes) -> int:
        self._attempt("write", data)
        return len(data)

    def flush(self) -> None:
        self._attempt("flush")

    def _attempt(self, action: str, *arguments: str | bytes) -> None:
        try:
            getattr(self._stream, action)(*arguments)
        except OSError as error:
            _redirect(self._descriptor, os.O_WRONLY)  # or Python would try again on its way out
            if self._matters:
                raise InputError(f"cannot be written ({error.strerror})", file="standard output") from None


def _redirect(descriptor: int, mode: int) -> None:
    if (null := os.open(os.devnull, mode)) != descriptor:
        os.dup2(null, descriptor)
        os.close(null)


def _spelt(error: UnicodeError) -> tuple[str, int]:
    """Stands in for characters that the console's code page lacks."""
    assert isinstance(error, UnicodeEncodeError)
    return ascii_text(error.object[error.start : error.end]), error.end


def guard_streams() -> None:
    """Turn a failure to print a result into an error, and let no failure to print a message change the outcome."""
    codecs.register_error("robustctl.spelt", _spelt)
    for name, descriptor in (("stdout", 1), ("stderr", 2)):
        if (stream := getattr(sys, name)) is None:
            # It was closed. Opened for reading, it still refuses output, and no file that we write takes its number.
            _redirect(descriptor, os.O_RDONLY)
            stream = io.TextIOWrapper(io.BufferedWriter(io.FileIO(descriptor, "w", closefd=False)))
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="robustctl.spelt")
        setattr(sys, name, _Guarded(stream, descriptor, matters=name == "stdout"))
