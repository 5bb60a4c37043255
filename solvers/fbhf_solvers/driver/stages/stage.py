"""The driver that every stage shares: step, check when it is worth it, let the accelerator propose."""

import bisect
import math

from ...algorithm.conceptual import Iteration, Trial
from ...runtime.arrays import Vector
from ..monitor import Monitor

_AFTER_PASSING = 3e-3  # estimated seconds that may go into a safety margin
_CLEAR_VIOLATION = 1e-3  # a negative cosine between A2's change and the move that rounding cannot explain
_LEAST_FALL, _MOST_FALL = 0.8, 1e-2  # of ‖w‖ between tests: enough to matter, and not so much as to overshoot
_CHECK_EVERY, _CHECK_SHARE = 20, 8  # steps, and one part in so many of those taken, however ‖w‖ behaves
_LEAST_GAIN = 2.0  # a forecast is for at least this fall in the residual
_LARGEST_EXPONENT = 50.0  # a longer forecast means never, and would overflow


class Stage:
    iteration: Iteration
    method = "method1"
    ends_at_rest = True
    """Whether a step that does not move ends the stage."""

    def __init__(self, monitor: Monitor) -> None:
        self.monitor, self.log, self.work = monitor, monitor.log, monitor.work
        self.steps = 0
        self.spent = 0.0
        self.exhausted = False
        """Set when more steps would be of no use."""
        self._check_below, self._check_by = math.inf, 0
        self._least = math.inf
        self._progress: list[tuple[int, float]] = []

    def run(self, seconds: float) -> None:
        """Iterate for this many estimated seconds, or until the tolerance is met with a margin."""
        log, iteration, split = self.log, self.iteration, self.iteration.split
        log.enter(split.name, self.method)
        started = log.spent
        self._until = started + seconds
        backtracks = iteration.backtracks
        try:
            while log.spent < self._until and not self.exhausted:
                log.enforce_limits()
                trial = iteration.step()
                self.steps += 1
                self.observe(trial)
                self.propose(trial)
        finally:
            self.spent += log.spent - started
            log.counts["backtracks"] += iteration.backtracks - backtracks

    def observe(self, trial: Trial) -> None:
        split = self.iteration.split
        self.log.count(split.name, split.seconds)
        if self.is_due(trial):
            self.log.call_back(self.check(trial), self.monitor.latest.x)
            self.exhausted |= self.ends_at_rest and trial.normal == 0

    def propose(self, trial: Trial) -> None:
        """Overwrite `iteration.z`, the plain forward step, to accelerate."""

    def is_due(self, trial: Trial) -> bool:
        """The full test costs a few steps, so it waits until ‖w‖ has fallen far enough to matter."""
        if trial.normal < self._least:
            self._least = trial.normal
        last = self.log.iterations >= self.log.options.max_iters
        return trial.normal <= self._check_below or self.steps >= self._check_by or last

    def check(self, trial: Trial) -> float:
        monitor, iteration = self.monitor, self.iteration
        monitor.guard(iteration.z)
        if (
            trial.curvature < -_CLEAR_VIOLATION * math.sqrt(trial.change * trial.distance)
            and not self.work.problem.monotone
        ):
            self.note_violation(iteration.previous, iteration.split.z_bar)
        residual = monitor.check(iteration.split.candidate(), self.unsettled(trial))
        goal = monitor.aim if monitor.passed else monitor.test.tol
        self._check_below = (
            trial.normal * min(_LEAST_FALL, max(goal / residual if residual else 1.0, _MOST_FALL)) ** 2
        )
        self._check_by = self.steps + _CHECK_EVERY + self.steps // _CHECK_SHARE
        self._progress.append((self.steps, self._least))
        if monitor.passed:
            self._until = min(self._until, self.log.spent + _AFTER_PASSING)
        return residual

    def unsettled(self, trial: Trial) -> float:
        """What must vanish besides the problem's residuals."""
        return 0.0

    def note_violation(self, z: Vector, z_bar: Vector) -> None:
        work = self.work
        a, b = z[: work.n].clip(*work.g.bounds), z_bar[: work.n].copy()
        if (work.operator(a) - work.operator(b)) @ (a - b) < 0:
            self.log.violation = (a, b)

    def seconds_to_finish(self) -> float:
        """A forecast from the rate over the last half of the steps."""
        if len(self._progress) < 2:
            return math.inf
        then, size = self._progress[max(0, bisect.bisect(self._progress, (self.steps // 2, math.inf)) - 1)]
        if not 0 < self._least < size or then == self.steps:
            return math.inf
        fall = 0.5 * math.log(size / self._least)
        digits = math.log(max(self.monitor.residual / self.monitor.test.tol, _LEAST_GAIN))
        # It may go on falling geometrically, or only like a power of the step count: take the middle.
        geometric = digits / fall * (1 - then / self.steps)
        power = math.expm1(min(digits / fall * math.log(self.steps / then), _LARGEST_EXPONENT))
        return math.sqrt(geometric * power) * self.spent
