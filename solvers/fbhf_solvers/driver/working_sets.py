"""Working sets: solve for a few entries while the others rest at their kinks or bounds.

One evaluation of the whole operator shows which resting entries want to move. The worst of them join the set,
which is solved again from where it was. Only the stopping test of the whole problem ends the solve.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from ..algorithm.accelerators import support_newton
from ..problem.form import Candidate
from ..problem.result import OPTIMAL
from ..resolvents.kinks import Mask, kinks_of
from ..runtime.arrays import Vector
from .monitor import Monitor
from .restricted_solve import Prepare, RestrictedSolver
from .solve_log import Finished
from .sparsity_outlook import FIRST_SIZE, Outlook, Survey, is_dense

STAGE = "working sets"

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
_PROBE = 30  # steps of the whole problem, which give a rate to forecast from
_USUAL_ROUNDS = 10  # each with a Newton step
_MOST_STEPS = 500  # of the whole problem: where more are forecast, its own stages would start to factorise


@contextmanager
def working_sets_first(monitor: Monitor, start: Vector, cold: bool, prepare: Prepare) -> Iterator[None]:
    """Raises `Finished` if working sets solve the problem. The body solves it whole, and may be paused for them.

    `start` is in the domain of g. It is `cold` if the user gave none, and may then be untested so far.
    """
    sets = WorkingSets(monitor, start, cold, prepare)
    sets.begin()
    if sets.may_resume():
        with monitor.log.pausing(_PROBE * sets.outlook.step_seconds, sets.resume_if_slow):
            yield
    else:
        yield


class WorkingSets:
    def __init__(self, monitor: Monitor, start: Vector, cold: bool, prepare: Prepare) -> None:
        work = monitor.work
        self._monitor, self._work, self._log = monitor, work, monitor.log
        self._solver = RestrictedSolver(monitor, prepare)
        self._kinks = [(kinks, at) for resolvent, at in work.g.blocks if (kinks := kinks_of(resolvent))]
        self.outlook = Outlook(work)
        self._x, self._y = start.copy(), monitor.best.y
        self._kept: Mask = np.zeros(work.n, bool)
        self._violation = math.inf
        """When the set was chosen."""
        self._part: Candidate | None = None
        self._spent, self._failures, self._solved = 0.0, 0, False
        self._surveys = [self._survey()]
        self._start_fails = cold and self._surveys[0].violators > 0
        if self._surveys[0].moving > self.outlook.largest_support and (cold or self.outlook.is_wide):
            for kinks, place in self._kinks:
                self._x[place] = kinks.at_rest(self._pull[place])
            self._surveys = [self._survey()]

    def begin(self) -> None:
        """Rounds, for as long as they promise to be quicker than steps on the whole problem."""
        first, surveys = self._monitor.best, self._surveys
        if not self._start_fails or self._is_at_limit():
            self._test(first)
        self._log.enforce_limits()
        self._run(lambda: self.outlook.allowance(surveys) - self._spent)
        if self._monitor.residual == math.inf:
            self._test(first)
        if self._part and not self._failures and surveys[-1].violation < _NEARER * surveys[0].violation:
            self._test(self._candidate())
        self._magnitude = self._monitor.least_magnitude

    def may_resume(self) -> bool:
        """With Newton steps on a dense support, rounds cost no more than factorising the whole would."""
        hopeful = self._failures < _MOST_FAILURES and not self.outlook.outgrew_rank(self._surveys)
        return hopeful and is_dense(self._work) and support_newton.applies(self._work)

    def resume_if_slow(self) -> float:
        """A pause in the steps on the whole problem. Gives the estimated seconds until the next."""
        monitor, step = self._monitor, self.outlook.step_seconds
        fall, self._magnitude = np.divide(self._magnitude, monitor.least_magnitude), monitor.least_magnitude
        newton = support_newton.SupportNewton(self._work).cost(monitor.best.x)
        affordable = min(_USUAL_ROUNDS * (_ROUND_SECONDS + newton) / step, _MOST_STEPS)
        if monitor.passed or monitor.residual / monitor.test.tol <= fall ** (affordable / _PROBE):
            return _PROBE * step
        self._run(lambda: 0.0 if self.outlook.outgrew_rank(self._surveys) else math.inf)
        return math.inf

    def _run(self, seconds_left: Callable[[], float]) -> None:
        options = self._log.options
        while self._failures < _MOST_FAILURES:
            if (seconds := seconds_left()) < _ROUND_SECONDS * (1 if self._part else _FEWEST_ROUNDS):
                return
            solved = self._round(seconds)
            if solved or self._is_at_limit():
                self._test(self._candidate())
            if options.callback or options.verbose:
                self._report()
            self._failures += solved
            self._log.enforce_limits()

    def _is_at_limit(self) -> bool:
        return self._log.iterations >= self._log.options.max_iters or not self._log.seconds_left

    def _test(self, candidate: Candidate) -> None:
        self._monitor.check(candidate)
        if self._monitor.passed:
            raise Finished(OPTIMAL)

    def _round(self, seconds: float) -> bool:
        """Whether it solved the set to the end, and left no violator."""
        log, spent, before = self._log, self._log.spent, self._surveys[-1]
        if self._part is None:
            log.enter(STAGE, STAGE)
        # A rough point of the interior path says nothing about the support, so that set is solved to the end.
        unfinished = self._part is not None and self._part.slack is not None and not self._solved
        if self._part is None or self._failures or (before.violators and not unfinished):
            self._choose()
        final = self._monitor.test.tol * _MARGIN ** (1 + self._failures)
        last = before.violators <= _FEW * before.moving
        longest = _LONGEST_ROUND + _LONGEST_ROUND_STEPS * self.outlook.step_seconds
        part = self._solver.solve(self._kept, self._x, self._y, final, last, min(seconds, longest))
        log.spent += _ROUND_SECONDS + self.outlook.step_seconds
        self._spent += log.spent - spent
        if part.failed or log.spent - spent > longest:
            self._failures = _MOST_FAILURES
        if part.point.found_by in ("start", None):
            part.point.found_by = self._part.found_by if self._part else STAGE
        self._part, self._x[self._kept], self._y = part.point, part.point.x, part.point.y
        self._surveys.append(self._survey())
        self._solved = part.solved
        return part.solved and not self._surveys[-1].violators

    def _survey(self) -> Survey:
        """Evaluates the whole operator, and finds how hard it pulls each resting entry off its kink."""
        work, test = self._work, self._monitor.test
        pull = work.operator(self._x)
        work.problem.K.T.add_to(self._y, pull)
        self._pull, excess = np.negative(pull, out=pull), np.full(work.n, math.inf)
        for kinks, place in self._kinks:
            excess[place] = kinks.excess(self._x[place], pull[place])
        self._excess = np.multiply(excess, work.scaling.primal, out=excess)
        outside = np.flatnonzero(excess > _NOISE * test.tol * self._monitor.sizes.operator.low)
        moving = excess[outside] == math.inf
        violations = excess[outside[~moving & ~self._kept[outside]]]
        size = int(np.count_nonzero(self._kept))
        return Survey(size, int(np.count_nonzero(moving)), violations.size, float(violations.sum()))

    def _choose(self) -> None:
        """The entries that have left their kinks, and up to as many of those that most want to."""
        work, (size, moving, violators, violation) = self._work, self._surveys[-1]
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

    def _candidate(self) -> Candidate:
        work, part, weight = self._work, self._part, self._monitor.sizes.weight
        assert part is not None
        normal = self._pull.copy()
        normal[self._kept] = part.normal
        tau, sigma = work.scaling.primal**2 * (_SHORT_STEP / weight), work.scaling.dual**2 * weight
        candidate = work.pair_at(self._x, normal, part.u, part.y, tau, sigma)
        candidate.found_by = part.found_by
        return candidate

    def _report(self) -> None:
        """Progress in the terms of the whole problem. Watching does not change the route."""
        candidate = self._candidate()
        residuals = self._monitor.test(self._monitor.test.conditions(candidate))
        self._log.record(residuals)
        try:
            self._log.call_back(residuals.worst, candidate.x)
        except Finished:
            self._monitor.check(candidate)
            raise
