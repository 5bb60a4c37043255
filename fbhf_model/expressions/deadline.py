"""Lets `time_limit` end a long compilation."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from time import perf_counter

_GRACE = 0.5  # seconds: a compilation that is nearly done is worth finishing, as the next solve keeps it
_deadline = ContextVar("deadline", default=math.inf)


class CompiledTooLong(Exception):
    pass


@contextmanager
def compiling_until(deadline: float) -> Iterator[None]:
    token = _deadline.set(max(deadline, perf_counter()) + _GRACE)
    try:
        yield
    finally:
        _deadline.reset(token)


def check_deadline() -> None:
    if perf_counter() > _deadline.get():
        raise CompiledTooLong
