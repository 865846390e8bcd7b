"""The command line: argument parsing and terminal output, and no mathematics."""

import os
import sys

from .. import __version__


def main() -> None:
    if sys.argv[1:] == ["--version"]:  # answered before the argument parser loads
        print(f"robustctl {__version__}")
        return
    # The matrices are small, so threads only cost time, and they would compete under `make -j`.
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")

    from .commands import app

    app(prog_name="robustctl")
