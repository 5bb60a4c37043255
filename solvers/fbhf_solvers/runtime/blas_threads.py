"""Keeps BLAS to one thread, except for calls long enough to gain from more.

BLAS threads wait by spinning, and NumPy and SciPy each have a pool. Alternating short calls make the pools
fight, and if another process holds a core each call costs a scheduler's time slice: up to 100 times slower.
"""

import functools
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from threadpoolctl import ThreadpoolController

LONG_CALL = 0.1
"""Seconds of dense work in one factorisation above which threads pay."""

_lock = threading.Lock()
_holders: list[Any] = []


@functools.cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def is_held() -> bool:
    """Whether a solve is keeping BLAS to one thread."""
    return bool(_holders)


@contextmanager
def one_thread() -> Iterator[None]:
    """The limit is process-wide, so solves in several threads share one, and the last to end lifts it."""
    with _lock:
        _holders.append(_holders[0] if _holders else _controller().limit(limits=1))
    try:
        yield
    finally:
        with _lock:
            limit = _holders.pop()
            if not _holders:
                limit.restore_original_limits()


@contextmanager
def all_threads() -> Iterator[None]:
    """Inside `one_thread`, lifts the limit for a while if no other solve is running."""
    with _lock:
        lifted = len(_holders) == 1
        if lifted:
            _holders[0].restore_original_limits()
    try:
        yield
    finally:
        with _lock:
            if lifted and _holders:
                _controller().limit(limits=1)
