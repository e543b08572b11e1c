"""Run one function on several threads. Numba's own pools would hang after a fork."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache


@cache
def _pool() -> ThreadPoolExecutor:
    # Threads start on demand, so the limit only has to be out of the way.
    return ThreadPoolExecutor(max_workers=1024, thread_name_prefix="sklearn-blade")


if hasattr(os, "register_at_fork"):
    # A child inherits the pool but none of its threads.
    os.register_at_fork(after_in_child=_pool.cache_clear)


def run_together(work: Callable[[], None], n_threads: int) -> None:
    """Call ``work``, which must drain a shared queue, here and on ``n_threads - 1`` others."""
    others = [_pool().submit(work) for _ in range(n_threads - 1)]
    work()
    for other in others:
        if not other.cancel():
            other.result()
