"""Solves sweep points in child processes, so that a crash or a hang costs one point and no more.

A task and its outcome are plain JSON. The same function runs in the local pool's threads and on a cluster.
"""

import json
import os
import queue
import subprocess
import sys
import threading
import time
from pathlib import Path

from ..errors import InputError, RobustctlError, SolverError
from ..runtime.document import Json

# A worker stops by itself at the problem's time limit, and then still checks its certificate.
GRACE_FACTOR, GRACE_SECONDS = 2.0, 30.0

_HEARTBEAT_SECONDS = 1.0  # how soon a worker notices that its sweep is gone

_ONE_THREAD = dict.fromkeys(
    ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)

Outcome = dict[str, str]  # status, reason and, if the status is "ok", the gain file's text


class Worker:
    """One child process, which serves task after task."""

    def __init__(self) -> None:
        # The child must import this very package, wherever that is installed.
        start = f"import sys; sys.path.append(sys.argv[1]); from {__name__} import serve; serve()"
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-c", start, str(Path(__file__).parents[2])],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | _ONE_THREAD,
            # Ctrl-C goes to the parent alone, which then closes its workers. Each system ignores the other's way.
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )

    def solve(self, task: dict[str, Json]) -> Outcome:
        assert self.process.stdin and self.process.stdout
        seconds = min(GRACE_FACTOR * task["problem"]["design"]["time_limit"] + GRACE_SECONDS, 1e6)
        timer = threading.Timer(seconds, self.process.kill)
        timer.start()
        try:
            self.process.stdin.write(json.dumps(task).encode() + b"\n")
            self.process.stdin.flush()
            outcome: Outcome = json.loads(next((line for line in self.process.stdout if line.strip()), b""))
            return outcome
        except (OSError, ValueError):
            self.close()
            timer.join(0.1)
            if not timer.is_alive():
                return {"status": "timeout", "reason": f"stopped after {seconds:g} s; raise design.time_limit"}
            return {"status": "crashed", "reason": f"the worker process died with status {self.process.returncode}"}
        finally:
            timer.cancel()

    def close(self) -> None:
        self.process.kill()
        self.process.wait()


class Pool:
    """As many workers as there are threads calling `solve` at once."""

    def __init__(self) -> None:
        self.idle: queue.SimpleQueue[Worker] = queue.SimpleQueue()
        self.started: list[Worker] = []
        self.closed = False

    def solve(self, task: dict[str, Json]) -> Outcome:
        while True:
            try:
                worker = self.idle.get_nowait()
            except queue.Empty:
                worker = Worker()
                self.started.append(worker)
                break
            if worker.process.poll() is None:
                break
        if self.closed:
            worker.close()
        outcome = worker.solve(task)
        self.idle.put(worker)
        return outcome

    def close(self) -> None:
        self.closed = True
        for worker in self.started:
            worker.close()


_CLUSTER_POOL = Pool()


def solve_on_cluster(task: str) -> Outcome:
    return _CLUSTER_POOL.solve(json.loads(task))


def failure(error: RobustctlError) -> Outcome:
    status = "invalid" if isinstance(error, InputError) else "infeasible"
    if isinstance(error, SolverError):
        status = "timeout" if error.key == "design.time_limit" else "failed"
    return {"status": status, "reason": str(error)}


def serve() -> None:
    """The child's main loop.

    Only this thread reads, and only between tasks. On Windows, loading NumPy or SciPy hangs while another thread
    waits on a piped standard input (github.com/numpy/numpy/issues/24290).
    """
    replies, turn, busy = os.fdopen(os.dup(1), "w"), threading.Lock(), threading.Event()
    os.dup2(2, 1)  # whatever a solver prints must not get into the replies

    def reply(line: str) -> None:
        with turn:
            try:
                print(line, file=replies, flush=True)
            except OSError:
                os._exit(0)  # the parent is gone, perhaps in the middle of a task

    def heartbeat() -> None:
        while busy.wait():
            reply("")
            time.sleep(_HEARTBEAT_SECONDS)

    from .. import __version__
    from .design import solve
    from .loading import problem_of

    threading.Thread(target=heartbeat, daemon=True).start()
    for task in map(json.loads, sys.stdin):
        busy.set()
        try:
            if task["version"] != __version__:
                raise SolverError(
                    f"the worker has robustctl {__version__}, not {task['version']}; install the same on it"
                )
            file = solve(task["command"], problem_of(task["problem"], None, None), task["warnings"])
            outcome = {"status": "ok", "reason": " ".join(file.warnings), "text": file.to_json()}
        except RobustctlError as error:
            outcome = failure(error)
        except Exception as error:
            outcome = {"status": "crashed", "reason": f"{type(error).__name__}: {error}"}
        busy.clear()
        reply(json.dumps(outcome))
