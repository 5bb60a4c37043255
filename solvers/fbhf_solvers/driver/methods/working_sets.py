"""Working sets: solve for a few entries while the others rest at their kinks or bounds.

Each round chooses a set, and solves it by the schedule from where it was. Only the stopping test of the whole
problem ends the solve.
"""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import cast

from ...algorithm.accelerators import support_newton
from ...algorithm.working_sets import outlook
from ...algorithm.working_sets.selection import FEW, Selection
from ...problem.form import Candidate
from ...problem.options import AUTOMATIC
from ...problem.result import Stage, Start
from ..attempt import Attempt, Role, Task
from .interior_point import STAGE as PATH
from .method import Method

STAGE = Stage("working sets")

_FALL = 0.1  # of its first residual, to which a set is solved that is not the last
_MARGIN = 0.1  # of the tolerance, to which the last set is solved; and again each time the whole test fails
_MOST_FAILURES = 3
_ROUND_SECONDS = 3e-3  # for making a restricted problem and its tests
_FEWEST_ROUNDS = 3  # that the allowance must cover at the start
# In seconds and steps of the whole problem: a set that takes longer is no easier than the whole.
_LONGEST_ROUND, _LONGEST_ROUND_STEPS = 0.3, 3000
_USUAL_ROUNDS = 10  # each with a Newton step
_MOST_STEPS = 500  # of the whole problem: where more are forecast, its own methods would start to factorise


def tests_start_itself(attempt: Attempt) -> bool:
    """Whether working sets go first from a cold start. They see that it fails from one pass over the data."""
    first = (
        attempt.task.role is Role.MODEL and attempt.algorithm in AUTOMATIC and attempt.work.problem.monotone
    )
    return bool(first) and not attempt.start.x.any() and WorkingSets.applies(attempt)


class WorkingSets(Method):
    """Takes rounds for as long as they promise to be quicker than steps on the whole problem."""

    title = "working sets"

    failures, _solved, _on_the_path = 0, False, False

    @staticmethod
    def applies(attempt: Attempt) -> bool:
        return outlook.applies(attempt.work)

    def steps(self) -> Iterator[None]:
        attempt, monitor = self.attempt, self.monitor
        sets = self.selection = Selection(
            self.work, monitor.sizes, monitor.test.tol, attempt.inside, attempt.first.y
        )
        surveys = sets.surveys
        if not surveys[0].violators:
            monitor.check(attempt.first)
        if surveys[0].moving > sets.outlook.largest_support and (
            sets.outlook.is_wide or not attempt.start.x.any()
        ):
            sets.put_to_rest()
        yield
        yield from self.rounds(lambda: sets.outlook.allowance(surveys) - self.spent)
        if monitor.residual == math.inf:
            monitor.check(attempt.first)

    def rounds(self, seconds_left: Callable[[], float]) -> Iterator[None]:
        """Solves set after set, while the estimated seconds that are left cover one."""
        while self.failures < _MOST_FAILURES:
            if (seconds := seconds_left()) < _ROUND_SECONDS * (1 if self.selection.part else _FEWEST_ROUNDS):
                return
            solved = self._round(seconds)
            if solved:
                self.monitor.check(self.selection.candidate())
            if self.monitor.is_watched and not self.monitor.passed:
                self._report()
            if self.log.limit():
                self.monitor.check(self.selection.candidate())
            self.failures += solved
            yield

    def _round(self, seconds: float) -> bool:
        """Chooses a set and solves it. Says whether it was solved to the end, and left no violator."""
        log, spent, sets, before = self.log, self.log.spent, self.selection, self.selection.surveys[-1]
        if sets.part is None:
            log.enter(STAGE)
        # A rough point of the interior path says nothing about the support, so that set is solved to the end.
        unfinished = sets.part is not None and sets.part.slack is not None and not self._solved
        if sets.part is None or self.failures or (before.violators and not unfinished):
            sets.choose()
        longest = _LONGEST_ROUND + _LONGEST_ROUND_STEPS * sets.outlook.step_seconds
        point = self._solve_set(before.violators <= FEW * before.moving, min(seconds, longest))
        log.spent += _ROUND_SECONDS + sets.outlook.step_seconds
        if log.spent - spent > longest:
            self.failures = _MOST_FAILURES
        sets.adopt(point)
        return self._solved and not sets.surveys[-1].violators

    def _solve_set(self, last: bool, seconds: float) -> Candidate:
        """Solves the set by the schedule: fully if it is likely the last, and otherwise only roughly."""
        log, sets, tol = self.log, self.selection, self.monitor.test.tol
        final, end, path_steps = tol * _MARGIN ** (1 + self.failures), log.spent + seconds, log.steps[PATH]
        task = Task(Role.WORKING_SET, seconds=seconds, shown=None)
        attempt = self.attempt.beside(sets.restricted, Start(sets.x[sets.kept], sets.y), task)
        monitor = attempt.monitor
        residual = monitor.check(attempt.first)
        aim = final if last or self._on_the_path else max(final, _FALL * min(residual, 1.0))
        monitor.ask_for(aim)
        attempt.solve()
        # Nothing rests at a point of the interior path, and its last digits are cheap.
        self._on_the_path |= log.steps[PATH] > path_steps
        enough = tol if aim == final else 0.0
        self._solved = monitor.residual <= max(final, enough)
        if monitor.residual > max(aim, enough) and log.spent < end:
            self.failures = _MOST_FAILURES
        return monitor.best

    def _report(self) -> None:
        """Shows progress in the terms of the whole problem, without changing the route."""
        candidate = self.selection.candidate()
        residuals = self.monitor.test(self.monitor.test.conditions(candidate))
        self.log.record(residuals)
        self.monitor.call_back(residuals.worst, candidate.x)


class WorkingSetsAgain(Method):
    """Takes the rounds up again on a dense model, where they cost no more than factorising the whole would."""

    title = "working sets again"

    @staticmethod
    def applies(attempt: Attempt) -> bool:
        sets = attempt.methods.get(WorkingSets)
        if not (isinstance(sets, WorkingSets) and sets.ended and sets.failures < _MOST_FAILURES):
            return False
        dense = outlook.is_dense(attempt.work) and support_newton.applies(attempt.work)
        return dense and not sets.selection.outlook.outgrew_rank(sets.selection.surveys)

    @cached_property
    def _sets(self) -> WorkingSets:
        return cast(WorkingSets, self.attempt.methods[WorkingSets])

    def forecast(self) -> float:
        newton = support_newton.SupportNewton(self.work).cost(self.monitor.best.x)
        return min(
            _USUAL_ROUNDS * (_ROUND_SECONDS + newton), _MOST_STEPS * self._sets.selection.outlook.step_seconds
        )

    def steps(self) -> Iterator[None]:
        sets = self._sets
        return sets.rounds(
            lambda: 0.0 if sets.selection.outlook.outgrew_rank(sets.selection.surveys) else math.inf
        )
