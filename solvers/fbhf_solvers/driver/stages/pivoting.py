"""Runs the pivoting starter, and offers the end of each path to the stopping test."""

from collections.abc import Iterator

from ...starters.pivoting.lemke import path
from ...starters.pivoting.mixed_lcp import MixedLcp
from .semismooth import SemismoothStage

METHOD = "pivoting"

_ATTEMPTS = 1000  # paths; on a matrix with no structure, each is another chance
_FIRST_PIVOTS, _GROWTH = (
    10,
    1.25,
)  # per unknown. Path lengths have a heavy tail, so a long one is worth leaving
_PIVOT_SECONDS, _PIVOT_SECONDS_EACH = 4e-5, 7e-10  # and per entry of the tableau
_SETUP_PIVOTS = 10
_CALLBACK_EVERY = 100  # pivots; they pass through no points of the problem


def pivoting(lcp: MixedLcp, finisher: SemismoothStage) -> Iterator[None]:
    """Yields after every pivot. Success raises `Finished`."""
    monitor, log, size = finisher.monitor, finisher.log, lcp.q.size
    seconds, allowed = _PIVOT_SECONDS + _PIVOT_SECONDS_EACH * size**2, _FIRST_PIVOTS * (size + 10.0)
    for attempt in range(_ATTEMPTS):
        pivots = path(lcp, attempt)
        log.spent += _SETUP_PIVOTS * seconds
        try:
            for count in range(1, int(allowed)):
                log.enforce_limits()
                log.enter(METHOD, METHOD)
                next(pivots)
                log.count(METHOD, seconds)
                if count % _CALLBACK_EVERY == 0:
                    log.call_back(monitor.residual, monitor.best.x)
                yield
            allowed *= _GROWTH
        except StopIteration as end:
            if end.value is not None:
                yield from finisher.offer(lcp.restored(end.value), METHOD)
