"""The command line: argument parsing and terminal output, and no mathematics."""

import os
import sys

from .. import __version__
from ..errors import RobustctlError, SolverError
from .streams import guard_streams

_INTERRUPTED = 130  # the status that shells give to Ctrl-C


def main() -> None:
    guard_streams()
    try:
        try:
            _run()
        finally:
            sys.stdout.flush()
    except MemoryError:
        _fail(SolverError("there is not enough memory; make the problem or the run smaller"))
    except RobustctlError as error:  # the commands report all others themselves
        _fail(error)
    except KeyboardInterrupt:
        sys.exit(_INTERRUPTED)


def _run() -> None:
    if sys.argv[1:] == ["--version"]:  # answered before the argument parser loads
        print(f"robustctl {__version__}")
        return
    # The matrices are small, so threads only cost time, and they would compete under `make -j`.
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")

    from .commands import app

    app(prog_name="robustctl")


def _fail(error: RobustctlError) -> None:
    print(f"error: {error}", file=sys.stderr)
    sys.exit(error.exit_status)
