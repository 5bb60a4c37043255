"""Frees the locks that a forked child inherits from threads that do not exist in it."""

import os
import sys
import threading
from collections.abc import Callable
from functools import cached_property
from typing import Any


def in_forked_child(function: Callable[[], None]) -> Callable[[], None]:
    """Has the function called in every child of `os.fork`, on systems that have it."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=function)
    return function


class ForkSafeLock:
    """A reentrant lock. Make it once, at the top of a module, since it is never collected."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        in_forked_child(self._renew_if_orphaned)

    def __enter__(self) -> None:
        self._lock.acquire()

    def __exit__(self, *_: Any) -> None:
        self._lock.release()

    def _renew_if_orphaned(self) -> None:
        if self._lock.acquire(blocking=False):
            self._lock.release()
        else:
            self._lock = threading.RLock()


def _renew_locks_of_properties() -> None:
    """Before Python 3.12, each cached property has one lock for all instances, held while it is computed."""
    modules = [module for name, module in list(sys.modules.items()) if name.startswith("fbhf_") and module]
    classes = {item for module in modules for item in vars(module).values() if isinstance(item, type)}
    for member in (member for kind in classes for member in vars(kind).values()):
        if isinstance(member, cached_property):
            vars(member)["lock"] = threading.RLock()


if sys.version_info < (3, 12):
    in_forked_child(_renew_locks_of_properties)
