"""Runs the pivoting starter, and offers the end of each path to the stopping test."""

from collections.abc import Iterator

from ...problem.result import Stage
from ...starters.pivoting.lemke import path
from ...starters.pivoting.mixed_lcp import mixed_lcp
from ..attempt import Attempt
from .semismooth import Semismooth

STAGE = Stage("pivoting", "pivoting")

_ATTEMPTS = 1000  # paths; on a matrix with no structure, each is another chance
# Pivots for each unknown, and their growth. Path lengths have a heavy tail, so a long one is worth leaving.
_FIRST_PIVOTS, _GROWTH = 10, 1.25
_PIVOT_SECONDS, _PIVOT_SECONDS_EACH = 4e-5, 7e-10  # and per entry of the tableau
_SETUP_PIVOTS = 10
_CALLBACK_EVERY = 100  # pivots; they pass through no points of the problem


class Lemke(Semismooth):
    title = "Lemke's method"

    @staticmethod
    def applies(attempt: Attempt) -> bool:
        return not attempt.work.curved and Semismooth.applies(attempt)

    def steps(self) -> Iterator[None]:
        if (lcp := mixed_lcp(self.work)) is None:
            return
        monitor, log, size = self.monitor, self.log, lcp.q.size
        seconds, allowed = _PIVOT_SECONDS + _PIVOT_SECONDS_EACH * size**2, _FIRST_PIVOTS * (size + 10.0)
        for attempt in range(_ATTEMPTS):
            pivots = path(lcp, attempt)
            log.spent += _SETUP_PIVOTS * seconds
            for count in range(1, int(allowed)):
                try:
                    next(pivots)
                except StopIteration as end:
                    found = end.value
                    break
                log.count(STAGE, seconds)
                if count % _CALLBACK_EVERY == 0:
                    monitor.call_back(monitor.residual, monitor.best.x)
                yield
            else:
                found, allowed = None, allowed * _GROWTH
            if found is not None:
                log.enter(STAGE)
                yield from self.finish(lcp.restored(found))
            yield
