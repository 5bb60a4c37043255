"""Runs half of a large kernel on a helper thread.

Numba's own threading layers abort on concurrent entry or after a fork; a plain thread does neither.
"""

import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

_CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
LONG_VECTOR = 250_000
_helper: ThreadPoolExecutor
_busy: threading.Lock


def _reset() -> None:
    global _helper, _busy
    _helper, _busy = ThreadPoolExecutor(1, "fbhf"), threading.Lock()


_reset()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_reset)


def in_halves(run: Callable[..., None], middle: int, stop: int, *arguments: Any) -> None:
    """Call `run(start, stop, *arguments)` over [0, stop), on two cores if the helper is free.

    The halves are the same either way, so that rounding does not depend on what other threads do.
    """
    if _CORES < 2 or not _busy.acquire(blocking=False):
        run(0, middle, *arguments)
        run(middle, stop, *arguments)
        return
    try:
        other_half = _helper.submit(run, middle, stop, *arguments)
        run(0, middle, *arguments)
        other_half.result()
    finally:
        _busy.release()


def entrywise(function: Callable[..., Any]) -> Callable[..., Any]:
    """Splits a kernel between two cores when its vectors are too long for the cache.

    Its vectors have the first one's length, or half or twice that, and its result, if any, is a sum.
    """

    def run(*arguments: Any) -> Any:
        size = arguments[0].size
        if size < LONG_VECTOR:
            return function(*arguments)
        results = {}

        def part(start: int, stop: int) -> None:
            results[start] = function(
                *(
                    a[a.size * start // size : a.size * stop // size] if isinstance(a, np.ndarray) else a
                    for a in arguments
                )
            )

        in_halves(part, size // 4 * 2, size)
        return None if results[0] is None else sum(results.values())

    return run
