"""Share this machine's cores among sites that live in one process."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController

T = TypeVar("T")

# With fewer numbers in all, threads cost more than they save.
_FEWEST_NUMBERS = 2**23
# The size of BLAS's pool is one setting for the whole process, so two solves must not change it at once.
_blas_setting = threading.Lock()
_blas = cache(ThreadpoolController)


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def threads_for(sizes: Sequence[int]) -> int:
    """How many sites of these sizes to evaluate at once. It must not depend on timing: it shapes the bits."""
    if sum(sizes) < _FEWEST_NUMBERS:
        return 1
    with _blas_setting:
        return min(_blas_threads(), round(sum(sizes) / max(sizes)))


@contextmanager
def results_in_order(calls: Iterable[Callable[[], T]], threads: int) -> Iterator[Iterator[T]]:
    """A thread for each site beats BLAS's own threads, which gain little on a tall and narrow block."""
    if threads == 1:
        yield (call() for call in calls)
        return
    with (
        _blas_setting,
        _blas().limit(limits=max(1, _blas_threads() // threads), user_api="blas"),
        ThreadPoolExecutor(threads) as pool,
    ):
        yield _windowed((pool.submit(call) for call in calls), threads)


def _blas_threads() -> int:
    """What the user allows BLAS, such as by OMP_NUM_THREADS, is all that is taken."""
    pools = _blas().select(user_api="blas").info()
    return int(min([core_count(), *(pool["num_threads"] for pool in pools)]))


def _windowed(futures: Iterator[Future[T]], ahead: int) -> Iterator[T]:
    """Results wait in memory for their turn, so only a few are started early."""
    waiting: deque[Future[T]] = deque()
    for future in futures:
        waiting.append(future)
        if len(waiting) > ahead:
            yield waiting.popleft().result()
    while waiting:
        yield waiting.popleft().result()
