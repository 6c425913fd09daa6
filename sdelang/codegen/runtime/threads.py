"""Running pieces of work on several threads, with results that do not depend on how many."""

import functools
import os
import sys
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar

Piece = TypeVar("Piece")
Outcome = TypeVar("Outcome")


def thread_count() -> int:
    """Follows numba's settings: `numba.set_num_threads`, else NUMBA_NUM_THREADS, else all cores."""
    # Asking numba before its own pool has started would start it, and break a later fork.
    if getattr(sys.modules.get("numba.np.ufunc.parallel"), "_is_initialized", False):
        return int(sys.modules["numba"].get_num_threads())
    setting = os.environ.get("NUMBA_NUM_THREADS", "")
    if setting.isdigit() and int(setting):
        return int(setting)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """Keyed by process, since a forked child inherits the pool but not its threads."""
    return ThreadPoolExecutor(threads, thread_name_prefix="sdelang")


def _submitted(pool: ThreadPoolExecutor, work: Callable[..., Outcome], *arguments: Any) -> Future[Outcome]:
    """Pools close when the main script ends. A thread that outlives it then does the work itself."""
    try:
        return pool.submit(work, *arguments)
    except RuntimeError:
        done: Future[Outcome] = Future()
    done.set_result(work(*arguments))
    return done


def on_another_thread(work: Callable[[], Outcome]) -> Outcome:
    pool = ThreadPoolExecutor(1)
    try:
        return _submitted(pool, work).result()
    finally:
        pool.shutdown(wait=False)


def together(work: Callable[[int], object], threads: int) -> None:
    """Do some brief work for each thread's number. The caller does the first, which saves waking a thread twice."""
    others = [_submitted(_pool(threads, os.getpid()), work, k) for k in range(1, threads)]
    try:
        work(0)
    finally:
        for future in others:
            future.result()


def in_order(work: Callable[[Piece], Outcome], pieces: Sequence[Piece]) -> Iterator[Outcome]:
    """Like `map`. Few pieces are in flight, which bounds memory and lets Ctrl-C through."""
    threads = thread_count() if len(pieces) > 1 else 1
    if threads == 1:
        yield from map(work, pieces)
        return
    pool = _pool(threads, os.getpid())
    pending: deque[Future[Outcome]] = deque()
    try:
        for piece in pieces:
            pending.append(_submitted(pool, work, piece))
            if len(pending) > 2 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        wait([future for future in pending if not future.cancel()])
