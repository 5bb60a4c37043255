"""Runs the pieces of a large kernel on helper threads.

The pieces depend on the size of the work alone, so rounding does not depend on the number of cores.

Numba's own threading layers abort on concurrent entry or after a fork, and `ThreadPoolExecutor` refuses work
once the main thread has ended. Plain threads do neither.
"""

import threading
from collections.abc import Callable, Sequence
from contextvars import copy_context
from functools import partial
from queue import SimpleQueue
from typing import Any

import numpy as np

from .core_count import available_cores
from .forks import in_forked_child

LONG_VECTOR = 250_000
_MOST_PIECES = 32  # memory, not arithmetic, limits these kernels well before that many cores
_helpers: list[SimpleQueue[Any]]
_busy: threading.Lock


@in_forked_child
def _reset() -> None:
    global _helpers, _busy
    _helpers, _busy = [], threading.Lock()


_reset()


def piece_count(work: float, least: float) -> int:
    """How many pieces of at least `least` to cut `work` into: a power of two, which most machines share evenly."""
    return min(1 << max(int(work // least).bit_length() - 1, 0), _MOST_PIECES)


def in_pieces(run: Callable[..., Any], edges: Sequence[int], *arguments: Any) -> list[Any]:
    """`run(start, stop, *arguments)` for each pair of neighbouring edges, in order, on the cores that are free."""
    count = len(edges) - 1
    results: list[Any] = [None] * count

    def run_share(share: int, shares: int) -> None:
        for piece in range(count * share // shares, count * (share + 1) // shares):
            results[piece] = run(edges[piece], edges[piece + 1], *arguments)

    cores = min(count, available_cores())
    if cores < 2 or not _busy.acquire(blocking=False):
        run_share(0, 1)
        return results
    try:
        helpers = _started(cores - 1)
        done: SimpleQueue[BaseException | None] = SimpleQueue()
        for share, helper in enumerate(helpers, 1):
            helper.put((partial(copy_context().run, run_share, share, len(helpers) + 1), done))
        try:
            run_share(0, len(helpers) + 1)
        finally:
            errors = [done.get() for _ in helpers]
    finally:
        _busy.release()
    for error in filter(None, errors):
        raise error
    return results


def _started(count: int) -> list[SimpleQueue[Any]]:
    """That many helpers, or fewer if the system refuses a thread."""
    while len(_helpers) < count:
        tasks: SimpleQueue[Any] = SimpleQueue()
        try:
            threading.Thread(target=_serve, args=(tasks,), name="fbhf", daemon=True).start()
        except RuntimeError:
            break
        _helpers.append(tasks)
    return _helpers[:count]


def _serve(tasks: SimpleQueue[Any]) -> None:
    while True:
        _report(*tasks.get())  # in a call of its own, so that an idle helper keeps no array alive


def _report(task: Callable[[], None], done: SimpleQueue[BaseException | None]) -> None:
    try:
        task()
    except BaseException as error:
        done.put(error)
    else:
        done.put(None)


def entrywise(function: Callable[..., Any]) -> Callable[..., Any]:
    """Splits a kernel between the cores when its vectors are too long for the cache.

    Its vectors have the first one's length, or half or twice that, and its result, if any, is a sum.
    """

    def run(*arguments: Any) -> Any:
        size = arguments[0].size
        if size < LONG_VECTOR:
            return function(*arguments)

        def piece(start: int, stop: int) -> Any:
            return function(
                *(
                    a[a.size * start // size : a.size * stop // size] if isinstance(a, np.ndarray) else a
                    for a in arguments
                )
            )

        count = piece_count(size, LONG_VECTOR / 2)
        results = in_pieces(piece, [*(size * k // count // 2 * 2 for k in range(count)), size])
        return None if results[0] is None else sum(results)

    return run
