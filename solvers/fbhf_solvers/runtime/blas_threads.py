"""Keeps BLAS to one thread, except for calls long enough to gain from more.

BLAS threads wait by spinning, and NumPy and SciPy each have a pool. Alternating short calls make the pools
fight, and if another process holds a core each call costs a scheduler's time slice: up to 100 times slower.

The thread that sets the limit is the one that lifts it, in a `with` block. Nothing else is safe: some
libraries keep a limit for each thread, and threadpoolctl 3.8 ignores every other thread until that block ends.
"""

import functools
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

from threadpoolctl import ThreadpoolController

from .forks import in_forked_child

LONG_CALL = 0.1
"""Seconds of dense work in one factorisation above which threads pay."""

_owner = threading.Lock()
_solves: list[int] = []  # the thread of each that is running; appending and removing are atomic
_counts_before: list[int] = []  # each library's threads, from before the limit is set until it is lifted
_this_thread = threading.local()


@in_forked_child
def _forget_other_threads() -> None:
    """Their solves do not exist in the child, so they cannot give the limit back."""
    global _owner
    _solves[:] = [thread for thread in _solves if thread == threading.get_ident()]
    if getattr(_this_thread, "limit", None) is None:
        _owner = threading.Lock()
        if _counts_before:
            for library, count in zip(_controller().lib_controllers, _counts_before):
                library.set_num_threads(count)
            _counts_before.clear()
            with _controller().limit():  # whose end lets other threads set limits again
                pass


@functools.cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def is_held() -> bool:
    """Whether a solve is keeping BLAS to one thread."""
    return _owner.locked()


@contextmanager
def one_thread() -> Iterator[None]:
    """A solve that starts during another runs under that one's limit, for as long as it lasts."""
    owns = _owner.acquire(blocking=False)
    _solves.append(threading.get_ident())
    try:
        if owns:
            _counts_before[:] = [library.num_threads for library in _controller().lib_controllers]
            with _controller().limit(limits=1) as _this_thread.limit:
                yield
        else:
            yield
    finally:
        _solves.remove(threading.get_ident())
        if owns:
            _this_thread.limit = None
            _counts_before.clear()
            _owner.release()


@contextmanager
def all_threads() -> Iterator[None]:
    """Inside `one_thread`, lifts the limit for a while if no other solve is running."""
    limit: Any = getattr(_this_thread, "limit", None)
    if limit is None or len(_solves) > 1:
        yield
        return
    with _controller().limit():  # which puts back the limit that it finds
        limit.restore_original_limits()
        yield


def threads_for(seconds: float) -> AbstractContextManager[None]:
    """Lifts the limit for dense work that is forecast to take this long, if threads would pay."""
    return all_threads() if seconds > LONG_CALL else nullcontext()
