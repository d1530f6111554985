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

# If the sites hold fewer numbers than this in all, threads cost more than they save.
_FEWEST_NUMBERS = 2**23
# The size of BLAS's pool is one setting for the whole process, so two solves must not change it at once.
_blas_setting = threading.Lock()
_blas = cache(ThreadpoolController)


def core_count() -> int:
    """Return the number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def threads_for(sizes: Sequence[int]) -> int:
    """Return how many sites to evaluate at once, given how many numbers each holds.

    The answer must not depend on timing. It sets the number of BLAS threads, which changes the rounding.
    """
    if sum(sizes) < _FEWEST_NUMBERS:
        return 1
    with _blas_setting:
        # The largest site sets the pace, so more threads than this would stand idle.
        return min(_blas_threads(), round(sum(sizes) / max(sizes)))


@contextmanager
def results_in_order(calls: Iterable[Callable[[], T]], threads: int) -> Iterator[Iterator[T]]:
    """Make the calls on several threads, and give an iterator over their results in the calls' order.

    Meanwhile BLAS's own threads are shared out among them. A thread for each site is faster than those, which
    gain little on a tall and narrow block.
    """
    if threads == 1:
        yield (call() for call in calls)
        return
    with (
        _blas_setting,
        _blas().limit(limits=max(1, _blas_threads() // threads), user_api="blas"),
        ThreadPoolExecutor(threads) as pool,
    ):
        yield _results_with_lookahead((pool.submit(call) for call in calls), threads)


def _blas_threads() -> int:
    """Return how many threads BLAS may use. A limit of the user's, such as OMP_NUM_THREADS, counts."""
    pools = _blas().select(user_api="blas").info()
    return int(min([core_count(), *(pool["num_threads"] for pool in pools)]))


def _results_with_lookahead(futures: Iterator[Future[T]], ahead: int) -> Iterator[T]:
    """Yield the futures' results in order, starting at most `ahead` beyond the one that is awaited.

    A result waits in memory for its turn, so starting them all could fill it.
    """
    waiting: deque[Future[T]] = deque()
    for future in futures:
        waiting.append(future)
        if len(waiting) > ahead:
            yield waiting.popleft().result()
    while waiting:
        yield waiting.popleft().result()
