"""Keeps Python's cycle collector out of the passes over a whole model."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def collection_paused() -> Iterator[None]:
    """Each full collection walks all of the user's expressions: half the time to compile a large model."""
    enabled = gc.isenabled()
    if enabled:  # else another thread may enable it in between, and nobody would again
        gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()
