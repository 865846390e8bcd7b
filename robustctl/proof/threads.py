"""Spreads independent batches of cells over the cores. NumPy does its work without Python's lock."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np

Batch = TypeVar("Batch")
Result = TypeVar("Result")

_MOST_THREADS = 4  # the work is bound by memory, so more gain little


def in_threads(work: Callable[[Batch], Result], batches: Sequence[Batch]) -> Iterator[Result]:
    """The results, in order. Overflow and NaN raise no warning, as enclosures that have them fail every test."""
    quiet = np.errstate(all="ignore")(work)
    if (threads := min(len(batches), os.cpu_count() or 1, _MOST_THREADS)) < 2:
        yield from map(quiet, batches)
        return
    pool = ThreadPoolExecutor(threads)
    try:
        yield from pool.map(quiet, batches)
    finally:
        pool.shutdown(cancel_futures=True)
