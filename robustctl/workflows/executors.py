"""Runs sweep tasks on this machine or on a dask.distributed cluster, behind one interface."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from itertools import islice
from typing import Any, TypeVar

from ..errors import InputError, SolverError
from .worker import Outcome, Pool, solve_on_cluster

Submit = Callable[[dict[str, Any]], "Future[Outcome]"]
Key = TypeVar("Key")


@contextmanager
def local(jobs: int) -> Iterator[tuple[Submit, int]]:
    """How to submit a task, and how many to keep in flight."""
    pool, threads = Pool(), ThreadPoolExecutor(jobs)
    try:
        yield (lambda task: threads.submit(pool.solve, task)), 2 * jobs
    finally:
        threads.shutdown(wait=False, cancel_futures=True)
        pool.close()


@contextmanager
def cluster(address: str) -> Iterator[tuple[Submit, int]]:
    """Tasks and outcomes travel as data, so the machines need no disk in common."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError("needs dask.distributed; install robustctl's `cluster` extra", key="--scheduler") from None
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"cannot connect to {address} ({error}); check that the scheduler runs", key="--scheduler"
        ) from None
    with client:
        try:
            client.wait_for_workers(1, timeout=60)
        except TimeoutError:
            raise SolverError(f"{address} has no workers; start some with `dask worker`", key="--scheduler") from None
        executor, width = client.get_executor(pure=False), max(64, 4 * sum(client.nthreads().values()))
        try:
            yield (lambda task: executor.submit(solve_on_cluster, task)), width
        finally:
            executor.shutdown(wait=False)


def completed(submit: Submit, width: int, tasks: Iterable[tuple[Key, dict[str, Any]]]) -> Iterator[tuple[Key, Outcome]]:
    """Outcomes as they arrive. Tasks are drawn only as there is room, so a large sweep takes little memory."""
    tasks = iter(tasks)
    running: dict[Future[Outcome], Key] = {}
    while True:
        for key, task in islice(tasks, width - len(running)):
            running[submit(task)] = key
        if not running:
            return
        for future in wait(running, timeout=1.0, return_when=FIRST_COMPLETED).done:
            try:
                outcome = future.result()
            except Exception as error:  # the cluster gave up on it, after it took several workers down
                outcome = {"status": "crashed", "reason": f"{type(error).__name__}: {error}"}
            yield running.pop(future), outcome
