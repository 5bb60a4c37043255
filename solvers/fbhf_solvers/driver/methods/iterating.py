"""What the methods with cheap steps share: step, test when it is worth it, let an accelerator propose."""

import bisect
import math
from abc import abstractmethod
from collections.abc import Iterator

import numpy as np

from ...algorithm.conceptual import Trial
from ...algorithm.schemes.scheme import Scheme
from ...runtime.arrays import Vector, peak
from ...runtime.errors import NumericalError
from .method import Method

_OVERFLOW = 1e100  # beyond this, a square or two overflows
_SPARE_SECONDS, _SPARE_STEPS = 3e-3, 20  # the most that goes into a safety margin
_CLEAR_VIOLATION = 1e-3  # a negative cosine between A2's change and the move that rounding cannot explain
_LEAST_FALL, _MOST_FALL = 0.8, 1e-2  # of ‖w‖ between tests: enough to matter, and not so much as to overshoot
_CHECK_EVERY, _CHECK_SHARE = 20, 8  # steps, and one part in so many of those taken, however ‖w‖ behaves
_LEAST_GAIN = 2.0  # a forecast is for at least this fall in the residual
_LARGEST_EXPONENT = 50.0  # a longer forecast means never, and would overflow


class Iterating(Method):
    """Runs a scheme, which a subclass sets up."""

    @abstractmethod
    def set_up(self) -> Scheme: ...

    def steps(self) -> Iterator[None]:
        scheme = self.scheme = self.set_up()
        self._check_below, self._check_by, self._least = math.inf, 0, math.inf
        self._progress: list[tuple[int, float]] = []
        log, iteration, split, stage = self.log, scheme.iteration, scheme.iteration.split, scheme.stage
        while not scheme.exhausted:
            trial = iteration.step()
            scheme.count += 1
            log.count(stage, split.seconds)
            if iteration.backtracks:
                log.counts["backtracks"] += iteration.backtracks
                iteration.backtracks = 0
            self.observe(trial)
            yield
            scheme.propose(trial)

    def observe(self, trial: Trial) -> None:
        """Tests the step's point, if a test is due."""
        if self.is_due(trial):
            residual = self.check(trial)
            if not (self.monitor.sharp or self.monitor.status):
                self.monitor.call_back(residual, self.monitor.latest.x)
            self.scheme.exhausted |= trial.normal == 0

    def is_due(self, trial: Trial) -> bool:
        """Whether ‖w‖ has fallen far enough to be worth a full test, which costs a few steps."""
        if trial.normal < self._least:
            self._least = trial.normal
        last = self.log.iterations >= self.log.options.max_iters
        return trial.normal <= self._check_below or self.scheme.count >= self._check_by or last

    def check(self, trial: Trial) -> float:
        """Tests the step's point, and sets when the next test is due."""
        monitor, iteration = self.monitor, self.scheme.iteration
        if not peak(iteration.z) < _OVERFLOW or np.isnan(iteration.z).any():
            raise NumericalError("The iterates diverged.")
        if (
            trial.curvature < -_CLEAR_VIOLATION * math.sqrt(trial.change * trial.distance)
            and not self.work.problem.monotone
        ):
            self.note_violation(iteration.previous, iteration.split.z_bar)
        residual = monitor.check(iteration.split.candidate(), self.scheme.unsettled(trial))
        goal = monitor.aim if monitor.passed else monitor.test.tol
        self._check_below = (
            trial.normal * min(_LEAST_FALL, max(goal / residual if residual else 1.0, _MOST_FALL)) ** 2
        )
        self._check_by = self.scheme.count + _CHECK_EVERY + self.scheme.count // _CHECK_SHARE
        self._progress.append((self.scheme.count, self._least))
        self.scheme.passed = monitor.passed
        return residual

    def note_violation(self, z: Vector, z_bar: Vector) -> None:
        """Keeps two points that show the operator not to be monotone, for the advice after a failure."""
        work = self.work
        a, b = z[: work.n].clip(*work.g.bounds), z_bar[: work.n].copy()
        if (work.operator(a) - work.operator(b)) @ (a - b) < 0:
            self.log.violation = (a, b)

    def spare_seconds(self) -> float:
        return min(_SPARE_SECONDS, _SPARE_STEPS * self.scheme.iteration.split.seconds)

    def forecast(self) -> float:
        """Extrapolates the rate over the last half of the steps, unless the scheme knows better."""
        excess = self.monitor.residual / self.monitor.test.tol
        if (share := self.scheme.forecast(excess)) is not None:
            return share * self.spent
        if len(self._progress) < 2:
            return math.inf
        then, size = self._progress[
            max(0, bisect.bisect(self._progress, (self.scheme.count // 2, math.inf)) - 1)
        ]
        if not 0 < self._least < size or then == self.scheme.count:
            return math.inf
        fall = 0.5 * math.log(size / self._least)
        digits = math.log(max(excess, _LEAST_GAIN))
        # It may go on falling geometrically, or only like a power of the step count: take the middle.
        geometric = digits / fall * (1 - then / self.scheme.count)
        power = math.expm1(min(digits / fall * math.log(self.scheme.count / then), _LARGEST_EXPONENT))
        return math.sqrt(geometric * power) * self.spent
