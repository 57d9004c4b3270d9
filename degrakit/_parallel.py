"""Run tasks through joblib, with the same results for any number of jobs and any back end."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass
from functools import cache
from typing import Any

from joblib import Parallel, delayed, effective_n_jobs
from threadpoolctl import ThreadpoolController

_LARGE = 1 << 20
_MAX_RESENDS = 3


@dataclass(frozen=True, eq=False)
class _Shared:
    """The data that all tasks need. Dask's back end sends an argument once if it says that it is large."""

    data: Any

    def __sizeof__(self) -> int:
        return _LARGE


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def _run(function: Callable[[Any, Any], Any], shared: _Shared, item: Any) -> Any:
    # A sum split over BLAS threads rounds differently, so every task gets one thread.
    with _thread_pools().limit(limits=1):
        return function(shared.data, item)


def run_tasks(
    function: Callable[[Any, Any], Any], data: Any, items: Sequence[Any], n_jobs: int | None
) -> Iterator[Any]:
    """Yield ``function(data, item)`` for each item, in order.

    Warnings raised in other processes are lost, so a task must return what it has to say.
    """
    shared = _Shared(data)
    if effective_n_jobs(n_jobs) == 1:
        yield from (_run(function, shared, item) for item in items)
        return
    done, stalls = 0, 0
    while done < len(items):
        try:
            for result in _in_parallel(function, shared, items[done:], n_jobs):
                done, stalls = done + 1, 0
                yield result
        except CancelledError:
            # Dask cancels the tasks if the only workers that held the data have died, so send it again.
            stalls += 1
            if stalls > _MAX_RESENDS:
                raise


def _in_parallel(
    function: Callable[[Any, Any], Any], shared: _Shared, items: Sequence[Any], n_jobs: int | None
) -> Iterator[Any]:
    try:
        parallel = Parallel(n_jobs=n_jobs, batch_size=1, return_as="generator")
    except ValueError:  # the back end cannot stream its results
        parallel = Parallel(n_jobs=n_jobs, batch_size=1)
    # Threads share the limit and the warning filters, and may restore them out of order.
    with _thread_pools().limit(limits=1), warnings.catch_warnings():
        yield from parallel(delayed(_run)(function, shared, item) for item in items)
