"""Threads. Work is cut into pieces that do not depend on their number, so neither does a result."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from threading import RLock
from typing import TypeVar

from threadpoolctl import threadpool_limits

Item = TypeVar("Item")
Value = TypeVar("Value")

PIECE_ENTRIES = 1 << 18  # smaller pieces stay in cache; larger ones wait less for the interpreter lock

# A pool's own threads do not inherit this, so work that they start runs in place and cannot deadlock.
_pool: ContextVar[tuple[ThreadPoolExecutor, int] | None] = ContextVar("pool", default=None)


class _BlasHold:
    """Holds BLAS to one thread while anyone needs that. Its limit is the whole process's, hence the count."""

    def __init__(self) -> None:
        self._users, self._limits, self._lock = 0, ExitStack(), RLock()

    def __enter__(self) -> None:
        with self._lock:
            self._users += 1
            self.renew()

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limits.close()

    def renew(self) -> None:
        """Extend the hold to a library that was loaded since it began."""
        with self._lock:
            if self._users:
                self._limits.enter_context(threadpool_limits(1))


blas_hold = _BlasHold()


def _pinning(count: int) -> Callable[[], None] | None:
    """If there is a thread for each CPU, keep each on its own. Woken for a millisecond, two would often share one."""
    cpus = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []

    def pin() -> None:
        with suppress(OSError):
            os.sched_setaffinity(0, {cpus.pop()})

    return pin if len(cpus) == count else None


@contextmanager
def threads(count: int) -> Iterator[None]:
    """Give `each` and `in_pieces` `count` threads, and hold BLAS to one thread inside each of them."""
    pool = ThreadPoolExecutor(count, initializer=_pinning(count))
    token = _pool.set((pool, count) if count > 1 else None)
    try:
        with blas_hold:
            yield
    finally:
        _pool.reset(token)
        pool.shutdown(wait=False, cancel_futures=True)


def each(function: Callable[[Item], Value], items: Iterable[Item], ahead: int = 0) -> Iterator[Value]:
    """Like `map`, on all threads. It runs only a few items `ahead` of the caller, so results do not pile up."""
    items, active = list(items), _pool.get()
    if not active or len(items) < 2:
        yield from map(function, items)
        return
    pool, count = active
    pending: deque[Future[Value]] = deque()
    for item in items:
        pending.append(pool.submit(function, item))
        if len(pending) > (ahead or 3 * count):
            yield pending.popleft().result()
    while pending:
        yield pending.popleft().result()


def in_pieces(function: Callable[[slice], Value], length: int, width: int = 1) -> list[Value]:
    """Call `function` on slices that cover `length` items of `width` entries each."""
    count = round(length * width / PIECE_ENTRIES)
    count = min(length, count + count % 2) if count > 1 else 1
    parts, active = [slice(length * k // count, length * (k + 1) // count) for k in range(count)], _pool.get()
    if not active or count == 1:
        return [function(part) for part in parts]
    # A piece takes about as long as waking a thread does. So each wakes once, and takes pieces until none is left.
    turns, results = iter(range(count)), {}

    def work() -> None:
        for turn in turns:
            results[turn] = function(parts[turn])

    for worker in [active[0].submit(work) for _ in range(min(active[1], count))]:
        worker.result()
    return [results[turn] for turn in range(count)]
