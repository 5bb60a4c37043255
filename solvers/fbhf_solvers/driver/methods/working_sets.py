"""Working sets: solve for a few entries while the others rest at their kinks or bounds.

One evaluation of the whole operator shows which resting entries want to move. The worst of them join the set,
which is solved again from where it was. Only the stopping test of the whole problem ends the solve.
"""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import cast

import numpy as np

from ...algorithm.accelerators import support_newton
from ...algorithm.restriction import restricted
from ...problem.form import Candidate
from ...problem.options import AUTOMATIC
from ...problem.result import Start
from ...problem.workspace import Workspace
from ...resolvents.kinks import Mask, kinks_of
from ..attempt import Attempt, Role, Task
from ..solve_log import START, Stage
from . import sparsity_outlook
from .interior_point import STAGE as PATH
from .method import Method
from .sparsity_outlook import FIRST_SIZE, Outlook, Survey, is_dense

STAGE = Stage("working sets")

_FALL = 0.1  # of its first residual, to which a set is solved that is not the last
_FIRST_SHARE = 0.1  # of the likely support, in the first set
_FREE_SECONDS = 5e-5  # of arithmetic in a step, which its calls hide
_ROOM = 3  # places for each violator, since those that nearly violate often do next
_FEW = 0.05  # of the support: with fewer violators, the next set is likely the last
_MARGIN = 0.1  # of the tolerance, to which the last set is solved; and again each time the whole test fails
_MOST_FAILURES = 3
_NOISE = 1e-3  # of the tolerance: a smaller excess is a tie
_SLOW = 0.7  # a round that lowers the violation by less doubles the set, so that sets cannot cycle
_NEARER = 0.1  # of the first violation: with more left, the point is no better a start for the whole
_SHORT_STEP = 1e-3  # of an ordinary step; it finds a subgradient, and barely moves the point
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

    def __init__(self, attempt: Attempt) -> None:
        super().__init__(attempt)
        work = self.work
        self._kinks = [(kinks, at) for resolvent, at in work.g.blocks if (kinks := kinks_of(resolvent))]
        self.outlook = Outlook(work)
        self._x, self._y = attempt.inside.copy(), attempt.first.y
        self._kept: Mask = np.zeros(work.n, bool)
        self._violation = math.inf
        """When the set was chosen."""
        self._part: Candidate | None = None
        self.surveys: list[Survey] = []
        self.failures, self._solved, self._on_the_path = 0, False, False

    @staticmethod
    def applies(attempt: Attempt) -> bool:
        return sparsity_outlook.applies(attempt.work)

    def steps(self) -> Iterator[None]:
        monitor, surveys, cold = self.monitor, self.surveys, not self.attempt.start.x.any()
        surveys.append(self._survey())
        if not surveys[0].violators:
            monitor.check(self.attempt.first)
        if surveys[0].moving > self.outlook.largest_support and (cold or self.outlook.is_wide):
            for kinks, place in self._kinks:
                self._x[place] = kinks.at_rest(self._pull[place])
            surveys[0] = self._survey()
        yield
        yield from self.rounds(lambda: self.outlook.allowance(surveys) - self.spent)
        if monitor.residual == math.inf:
            monitor.check(self.attempt.first)
        if self._part and not self.failures and surveys[-1].violation < _NEARER * surveys[0].violation:
            monitor.check(self._candidate())

    def rounds(self, seconds_left: Callable[[], float]) -> Iterator[None]:
        """Solves set after set, while the estimated seconds that are left cover one."""
        while self.failures < _MOST_FAILURES:
            if (seconds := seconds_left()) < _ROUND_SECONDS * (1 if self._part else _FEWEST_ROUNDS):
                return
            solved = self._round(seconds)
            if self.monitor.is_watched:
                self._report()
            if solved or self.log.limit():
                self.monitor.check(self._candidate())
            self.failures += solved
            yield

    def _round(self, seconds: float) -> bool:
        """Chooses a set and solves it. Says whether it was solved to the end, and left no violator."""
        log, spent, before = self.log, self.log.spent, self.surveys[-1]
        if self._part is None:
            log.enter(STAGE)
        # A rough point of the interior path says nothing about the support, so that set is solved to the end.
        unfinished = self._part is not None and self._part.slack is not None and not self._solved
        if self._part is None or self.failures or (before.violators and not unfinished):
            self._choose()
        longest = _LONGEST_ROUND + _LONGEST_ROUND_STEPS * self.outlook.step_seconds
        point = self._solve_set(before.violators <= _FEW * before.moving, min(seconds, longest))
        log.spent += _ROUND_SECONDS + self.outlook.step_seconds
        if log.spent - spent > longest:
            self.failures = _MOST_FAILURES
        if point.found_by in (START.method, None):
            point.found_by = self._part.found_by if self._part else STAGE.method
        self._part, self._x[self._kept], self._y = point, point.x, point.y
        self.surveys.append(self._survey())
        return self._solved and not self.surveys[-1].violators

    def _solve_set(self, last: bool, seconds: float) -> Candidate:
        """Solves the set by the schedule: fully if it is likely the last, and otherwise only roughly."""
        log, tol = self.log, self.monitor.test.tol
        final, end, path_steps = tol * _MARGIN ** (1 + self.failures), log.spent + seconds, log.steps[PATH]
        task = Task(Role.WORKING_SET, seconds=seconds, shown=None)
        attempt = self.attempt.beside(self._restricted, Start(self._x[self._kept], self._y), task)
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

    def _survey(self) -> Survey:
        """Evaluates the whole operator, and finds how hard it pulls each resting entry off its kink."""
        work, test = self.work, self.monitor.test
        pull = work.operator(self._x)
        work.problem.K.T.add_to(self._y, pull)
        self._pull, excess = np.negative(pull, out=pull), np.full(work.n, math.inf)
        for kinks, place in self._kinks:
            excess[place] = kinks.excess(self._x[place], pull[place])
        self._excess = np.multiply(excess, work.scaling.primal, out=excess)
        outside = np.flatnonzero(excess > _NOISE * test.tol * self.monitor.sizes.operator.low)
        moving = excess[outside] == math.inf
        violations = excess[outside[~moving & ~self._kept[outside]]]
        size = int(np.count_nonzero(self._kept))
        return Survey(size, int(np.count_nonzero(moving)), violations.size, float(violations.sum()))

    def _choose(self) -> None:
        """Makes the next set: the entries that have left their kinks, and up to as many that most want to."""
        work, (size, moving, violators, violation) = self.work, self.surveys[-1]
        if self._part is None:
            size = max(FIRST_SIZE, int(_FIRST_SHARE * min(violators, self.outlook.rank)), 2 * work.m)
            size = max(size, int(work.n * min(_FIRST_SHARE, _FREE_SECONDS / self.outlook.step_seconds)))
        elif violation > _SLOW * self._violation:
            size *= 2
        size = min(max(size, moving + min(moving, _ROOM * violators + int(_FEW * moving))), work.n)
        kept = np.zeros(work.n, bool)
        kept[np.argpartition(self._excess, -size)[-size:]] = True
        for kinks, place in self._kinks:
            kept[place] = kinks.whole_groups(kept[place])
        self._kept, self._violation = kept, violation
        self._restricted = Workspace(restricted(work.problem, kept, self._x))

    def _candidate(self) -> Candidate:
        """The set's last point, as a point of the whole problem."""
        work, part, weight = self.work, self._part, self.monitor.sizes.weight
        assert part is not None
        normal = self._pull.copy()
        normal[self._kept] = part.normal
        tau, sigma = work.scaling.primal**2 * (_SHORT_STEP / weight), work.scaling.dual**2 * weight
        candidate = work.pair_at(self._x, normal, part.u, part.y, tau, sigma)
        candidate.found_by = part.found_by
        return candidate

    def _report(self) -> None:
        """Shows progress in the terms of the whole problem, without changing the route."""
        candidate = self._candidate()
        residuals = self.monitor.test(self.monitor.test.conditions(candidate))
        self.log.record(residuals)
        if residuals.worst > self.monitor.test.tol:
            self.monitor.call_back(residuals.worst, candidate.x)


class WorkingSetsAgain(Method):
    """Takes the rounds up again on a dense model, where they cost no more than factorising the whole would."""

    title = "working sets again"

    @staticmethod
    def applies(attempt: Attempt) -> bool:
        sets = attempt.methods.get(WorkingSets)
        if not (isinstance(sets, WorkingSets) and sets.ended and sets.failures < _MOST_FAILURES):
            return False
        dense = is_dense(attempt.work) and support_newton.applies(attempt.work)
        return dense and not sets.outlook.outgrew_rank(sets.surveys)

    @cached_property
    def _sets(self) -> WorkingSets:
        return cast(WorkingSets, self.attempt.methods[WorkingSets])

    def forecast(self) -> float:
        newton = support_newton.SupportNewton(self.work).cost(self.monitor.best.x)
        return min(_USUAL_ROUNDS * (_ROUND_SECONDS + newton), _MOST_STEPS * self._sets.outlook.step_seconds)

    def steps(self) -> Iterator[None]:
        sets = self._sets
        return sets.rounds(lambda: 0.0 if sets.outlook.outgrew_rank(sets.surveys) else math.inf)
