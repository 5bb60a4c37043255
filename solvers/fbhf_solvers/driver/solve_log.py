"""The limits, counts and history of one call."""

import math
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from ..checks.stopping import Residuals
from ..problem.options import Options
from ..problem.result import USER_LIMIT, Progress
from ..runtime.arrays import Vector

INTERRUPTED = "The callback asked to stop."


class Finished(Exception):
    def __init__(self, status: str, reason: str | None = None) -> None:
        self.status, self.reason = status, reason


class SolveLog:
    """The limits and counts of one call, which may solve several problems."""

    def __init__(self, options: Options) -> None:
        self.options, self.started = options, time.perf_counter()
        self.deadline = self.started + options.time_limit
        self.iterations = 0
        self.spent = 0.0
        """Estimated seconds. Decisions use these and not the clock, so that runs repeat."""
        self.steps: Counter[str] = Counter()
        self.counts: Counter[str] = Counter()
        self.stages: list[str] = []
        self.method = "start"
        """The method that is making points now."""
        self.history: list[tuple[int, float, float]] = []
        self.violation: tuple[Vector, Vector] | None = None
        """A pair of points at which the operator was seen not to be monotone."""
        self.interrupted = False
        self.muted = False
        """Set while the iterates are not the user's variables."""
        self._printed = (-math.inf, "")
        self._pause: tuple[float, Callable[[], float]] | None = None

    @property
    def seconds_left(self) -> float:
        return max(self.deadline - time.perf_counter(), 0.0)

    def enter(self, stage: str, method: str) -> None:
        self.method = method
        if self.stages[-1:] != [stage]:
            self.stages.append(stage)

    def count(self, kind: str, seconds: float) -> None:
        self.iterations += 1
        self.steps[kind] += 1
        self.spent += seconds

    def enforce_limits(self) -> None:
        if self.iterations >= self.options.max_iters:
            raise Finished(USER_LIMIT, f"max_iters={self.options.max_iters} was reached.")
        if time.perf_counter() > self.deadline:
            raise Finished(USER_LIMIT, "The time limit was reached.")
        if self._pause is not None and self.spent >= self._pause[0] and not self.muted:
            self._take_pause(self._pause[1])

    @contextmanager
    def pausing(self, seconds: float, meanwhile: Callable[[], float]) -> Iterator[None]:
        """Calls `meanwhile` between two steps after this many estimated seconds, and again after what it returns."""
        self._pause = self.spent + seconds, meanwhile
        try:
            yield
        finally:
            self._pause = None

    def _take_pause(self, meanwhile: Callable[[], float]) -> None:
        """The stage that was running finds its budget and its name as it left them."""
        spent, method, stages, self._pause = self.spent, self.method, self.stages[-1:], None
        seconds = meanwhile()
        self.spent, self._pause = spent, (spent + seconds, meanwhile)
        for stage in stages:
            self.enter(stage, method)
        self.enforce_limits()

    def record(self, residuals: Residuals, last: bool = False) -> None:
        seconds = time.perf_counter() - self.started
        if not last:
            self.history.append((self.iterations, seconds, residuals.worst))
        stage = self.stages[-1] if self.stages else "start"
        if self.options.verbose and (
            last or stage != self._printed[1] or self.iterations >= 1.25 * self._printed[0]
        ):
            if not self._printed[1]:
                print(f"{'iteration':>9}  {'primal':>8}  {'dual':>8}  {'gap':>8}  {'seconds':>8}  step")
            figures = "  ".join(f"{value:8.1e}" for value in residuals)
            print(f"{self.iterations:9d}  {figures}  {seconds:8.3f}  {'returned' if last else stage}")
            self._printed = (self.iterations, stage)

    def call_back(self, residual: float, x: Vector) -> None:
        callback = self.options.callback
        if (
            callback is not None
            and not self.muted
            and callback(Progress(self.iterations, residual, x.copy()))
        ):
            self.interrupted = True
            raise Finished(USER_LIMIT, INTERRUPTED)
