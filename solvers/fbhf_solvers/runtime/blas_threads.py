"""Keeps BLAS to one thread, except for calls long enough to gain from more.

BLAS threads wait by spinning, and NumPy and SciPy each have a pool. Alternating short calls make the pools
fight, and if another process holds a core each call costs a scheduler's time slice: up to 100 times slower.

The thread that sets the limit is the one that lifts it, in a `with` block. Nothing else is safe: some
libraries keep a limit for each thread, and threadpoolctl 3.8 ignores every other thread until that block ends.
"""

import functools
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from threadpoolctl import ThreadpoolController

LONG_CALL = 0.1
"""Seconds of dense work in one factorisation above which threads pay."""

_owner = threading.Lock()
_solves: list[None] = []  # one entry for each that is running, as appending and popping are atomic
_this_thread = threading.local()


def _after_fork() -> None:
    """Solves on other threads do not exist in the child, so they cannot give the limit back."""
    global _owner
    if getattr(_this_thread, "limit", None) is None:
        _owner = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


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
    _solves.append(None)
    try:
        if owns:
            with _controller().limit(limits=1) as _this_thread.limit:
                yield
        else:
            yield
    finally:
        _solves.pop()
        if owns:
            _this_thread.limit = None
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
