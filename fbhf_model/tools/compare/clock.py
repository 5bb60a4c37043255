"""A stopwatch that leaves out Numba's one-off compiling and loading of kernels."""

import sys
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any


class Clock:
    """Times a `with` block. `report` hears the seconds so far whenever the clock runs on, and None at a halt."""

    def __init__(self, report: Callable[[float | None], None] = lambda _: None) -> None:
        self.seconds = 0.0
        self.loading = 0.0
        """The time left out."""
        self._report = report
        self._exits = ExitStack()

    def __enter__(self) -> "Clock":
        if "numba" in sys.modules:
            from numba.core import event

            self._exits.enter_context(event.install_listener("numba:compiler_lock", _listener(self)))
        self._thread, self._depth, self.loading = threading.get_ident(), 0, 0.0
        self._report(0.0)
        self._started = time.perf_counter()
        return self

    def __exit__(self, *_: object) -> None:
        self.seconds = time.perf_counter() - self._started - self.loading
        self._exits.close()
        self._report(None)

    def _lock_changed(self, change: int) -> None:
        if threading.get_ident() != self._thread:
            return
        self._depth += change
        now = time.perf_counter()
        if (self._depth, change) == (1, 1):
            self._halted = now
            self._report(None)
        elif self._depth == 0:
            self.loading += now - self._halted
            self._report(now - self._started - self.loading)


def _listener(clock: Clock) -> Any:
    from numba.core.event import Listener

    class LockListener(Listener):
        def on_start(self, event: Any) -> None:
            clock._lock_changed(1)

        def on_end(self, event: Any) -> None:
            clock._lock_changed(-1)

    return LockListener()
