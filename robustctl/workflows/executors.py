"""Runs sweep tasks on this machine or on a dask.distributed cluster, behind one interface."""

import json
import logging
import pkgutil
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from itertools import islice
from threading import Thread
from typing import Any, TypeVar

from .. import __version__
from ..errors import InputError, SolverError
from .worker import Outcome, Pool, solve_on_cluster

Key = TypeVar("Key")
Answer = TypeVar("Answer")

ANSWER_SECONDS = 10.0  # for the scheduler to answer
FIRST_WORKER_SECONDS = 60.0  # for a cluster's first worker to start
RESTART_SECONDS = 20.0  # for a cluster that has lost every worker to get one back


@dataclass(frozen=True)
class Executor:
    submit: Callable[[dict[str, Any]], "Future[Outcome]"]
    width: int  # how many tasks to keep in flight
    require_alive: Callable[[], None] = lambda: None  # raises if the tasks can no longer finish


@contextmanager
def local(jobs: int) -> Iterator[Executor]:
    pool, threads = Pool(), ThreadPoolExecutor(jobs)
    try:
        yield Executor(lambda task: threads.submit(pool.solve, task), 2 * jobs)
    finally:
        threads.shutdown(wait=False, cancel_futures=True)
        pool.close()


@contextmanager
def cluster(address: str) -> Iterator[Executor]:
    """Tasks and outcomes travel as data, so the machines need no disk in common."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError("needs dask.distributed; install robustctl's `cluster` extra", key="--scheduler") from None
    try:
        client = Client(address, timeout=ANSWER_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"cannot connect to {address} ({error}); check that the scheduler runs", key="--scheduler"
        ) from None
    # Dask logs a traceback for each lost connection; one error from here says all that the user needs.
    logs = [logging.getLogger(name) for name in ("distributed.client", "distributed.batched", "distributed.core")]
    for log in logs:
        log.addFilter(_no_traceback)
    logging.getLogger("asyncio").addFilter(_not_a_lost_task)  # these come later, as the tasks are collected
    try:
        watched = _Cluster(client, address)
        while not (threads := watched.threads()):
            watched.require_alive()
            time.sleep(0.2)
        yield Executor(watched.submit, max(64, 4 * threads), watched.require_alive)
    finally:
        with suppress(Exception):  # the scheduler may be gone
            _in_time(lambda: client.close(timeout=2))
        for log in logs:
            log.removeFilter(_no_traceback)


def _in_time(call: Callable[[], Answer]) -> Answer:
    """Dask's own timeouts can fail to fire once a client has lost its scheduler, so a call waits in another thread."""
    answer: Future[Answer] = Future()

    def run() -> None:
        try:
            answer.set_result(call())
        except Exception as error:
            answer.set_exception(error)

    Thread(target=run, daemon=True).start()
    return answer.result(ANSWER_SECONDS)


def _no_traceback(record: logging.LogRecord) -> bool:
    return not record.exc_info


def _not_a_lost_task(record: logging.LogRecord) -> bool:
    return not (record.exc_info and solve_on_cluster.__name__ in str(record.exc_info[1]))


class _Cluster:
    """Dask would wait for ever for a worker or a scheduler that is gone, so this keeps asking after them."""

    def __init__(self, client: Any, address: str) -> None:
        self.client, self.address = client, address
        self.deadline = time.monotonic() + FIRST_WORKER_SECONDS
        self.inspected: set[str] = set()
        with self._answering():
            self._require_robustctl("the scheduler", self._version(client.run_on_scheduler))

    def submit(self, task: dict[str, Any]) -> "Future[Outcome]":
        result: Future[Outcome] = Future()

        def finished(remote: Any) -> None:
            # Dask runs every client's callbacks on one thread, so a wait with no end would stall all later sweeps.
            try:
                result.set_result(_in_time(remote.result))
            except (Exception, CancelledError) as error:
                result.set_exception(RuntimeError(f"{type(error).__name__}: {error}"))

        with self._answering():
            _in_time(lambda: self.client.submit(solve_on_cluster, json.dumps(task), pure=False)).add_done_callback(
                finished
            )
        return result

    def threads(self) -> int:
        """How many tasks the cluster can run at once. Any worker that has joined is inspected first."""
        with self._answering():
            workers = _in_time(lambda: self.client.sync(self.client.scheduler.ncores))
        if workers:
            self.deadline = time.monotonic() + RESTART_SECONDS
        for worker in sorted(workers.keys() - self.inspected):
            self.inspected.add(worker)
            with suppress(OSError, KeyError):  # it has left again
                found = self._version(lambda *call, one=worker: self.client.run(*call, workers=[one])[one])
                self._require_robustctl(f"the worker {worker}", found)
        return int(sum(workers.values()))

    def require_alive(self) -> None:
        if not self.threads() and time.monotonic() > self.deadline:
            raise SolverError(
                f"{self.address} has no workers; start some with `dask worker`, and run the sweep again",
                key="--scheduler",
            )

    @staticmethod
    def _version(run: Callable[..., str]) -> str | None:
        try:
            return _in_time(lambda: run(pkgutil.resolve_name, "robustctl:__version__"))
        except ImportError:
            return None

    @staticmethod
    def _require_robustctl(machine: str, version: str | None) -> None:
        if version != __version__:
            found = f"has robustctl {version}" if version else "cannot import robustctl"
            raise SolverError(f"{machine} {found}; install robustctl {__version__} there", key="--scheduler")

    @contextmanager
    def _answering(self) -> Iterator[None]:
        try:
            yield
        except SolverError:
            raise
        except Exception:  # Dask raises many kinds, and a client that has lost its scheduler has None in its place
            raise SolverError(
                f"the scheduler at {self.address} no longer answers; start it again and rerun the sweep, which "
                "keeps the finished points",
                key="--scheduler",
            ) from None


def completed(executor: Executor, tasks: Iterable[tuple[Key, dict[str, Any]]]) -> Iterator[tuple[Key, Outcome]]:
    """Outcomes as they arrive. Tasks are drawn only as there is room, so a large sweep takes little memory."""
    tasks = iter(tasks)
    running: dict[Future[Outcome], Key] = {}
    while True:
        for key, task in islice(tasks, executor.width - len(running)):
            running[executor.submit(task)] = key
        if not running:
            return
        done = wait(running, timeout=1.0, return_when=FIRST_COMPLETED).done
        if not done or any(future.exception() for future in done):
            executor.require_alive()
        for future in done:
            # An exception means that the cluster gave up on the task, after it took several workers down.
            error = future.exception()
            yield running.pop(future), {"status": "crashed", "reason": str(error)} if error else future.result()
