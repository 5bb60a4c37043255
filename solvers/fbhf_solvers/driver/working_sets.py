"""Working sets: solve for a few entries while the others rest at their kinks or bounds.

One evaluation of the whole operator shows which resting entries want to move. The worst of them join the set,
which is solved again from where it was. Only the stopping test of the whole problem ends the solve.
"""

import math
from collections.abc import Iterator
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
from .sparsity_outlook import FIRST_SIZE, Outlook, is_dense

STAGE = "working sets"

_FIRST_SHARE = 0.1  # of the likely support, in the first set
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
_SECOND_CHANCE = 100  # steps of the whole problem, by which a well-conditioned one has ended


@contextmanager
def working_sets_first(monitor: Monitor, start: Vector, cold: bool, prepare: Prepare) -> Iterator[None]:
    """Raises `Finished` if working sets solve the problem. The body solves it whole, and may be paused for them.

    `start` is in the domain of g. It is `cold` if the user gave none.
    """
    work = monitor.work
    sets = WorkingSets(monitor, start, cold, prepare)
    sets.run()
    if sets.failed or not (is_dense(work) and support_newton.applies(work)):
        yield
        return

    def resume() -> float:
        """With Newton steps on a dense support, rounds cost no more than factorising the whole would."""
        sets.run(to_the_end=True)
        return math.inf

    with monitor.log.pausing(_SECOND_CHANCE * sets.outlook.step_seconds, resume):
        yield


class WorkingSets:
    def __init__(self, monitor: Monitor, start: Vector, cold: bool, prepare: Prepare) -> None:
        work = monitor.work
        self._monitor, self._work, self._log = monitor, work, monitor.log
        self._solver = RestrictedSolver(monitor, prepare)
        self._kinks = [(kinks, at) for resolvent, at in work.g.blocks if (kinks := kinks_of(resolvent))]
        self.outlook = Outlook(work)
        self.failed = False
        """Set when further rounds would be of no use."""
        self._x, self._y = start.copy(), monitor.best.y
        self._kept: Mask = np.zeros(work.n, bool)
        self._part: Candidate | None = None
        self._size, self._spent, self._failures = 0, 0.0, 0
        self._violations: list[float] = []
        self._survey()
        if self._moving > self.outlook.largest_support and (cold or self.outlook.is_wide):
            for kinks, place in self._kinks:
                self._x[place] = kinks.at_rest(self._pull[place])
            self._violations.clear()
            self._survey()
        self._at_first = self._moving

    def run(self, to_the_end: bool = False) -> None:
        """Rounds, for as long as they promise to be quicker than steps on the whole problem."""
        log, options = self._log, self._log.options
        while not self.failed:
            allowance = self.outlook.allowance(self._size, self._moving, self._violators, self._at_first)
            allowance -= self._spent
            if not to_the_end and allowance < _ROUND_SECONDS * (1 if self._part else _FEWEST_ROUNDS):
                break
            solved = self._round(math.inf if to_the_end else allowance)
            if solved or log.iterations >= options.max_iters or not log.seconds_left:
                self._offer()
            if options.callback or options.verbose:
                self._report()
            self._failures += solved
            self.failed |= self._failures >= _MOST_FAILURES
            log.enforce_limits()
        if self._part and self._violations[-1] < _NEARER * self._violations[0]:
            self._offer()

    def _round(self, allowance: float) -> bool:
        """Whether it solved the set to the end, and left no violator."""
        log, spent = self._log, self._log.spent
        self._choose()
        final = self._monitor.test.tol * _MARGIN ** (1 + self._failures)
        if self._part is None:
            log.enter(STAGE, STAGE)
        last = self._violators <= _FEW * self._moving
        part = self._solver.solve(self._kept, self._x, self._y, final, last, allowance)
        log.spent += _ROUND_SECONDS + self.outlook.step_seconds
        self._spent += log.spent - spent
        self.failed = part.failed
        if part.point.found_by in ("start", None):
            part.point.found_by = self._part.found_by if self._part else STAGE
        self._part, self._x[self._kept], self._y = part.point, part.point.x, part.point.y
        self._survey()
        return part.residual <= max(final, part.enough) and not self._violators

    def _survey(self) -> None:
        """Evaluates the whole operator, and finds how hard it pulls each resting entry off its kink."""
        work, test = self._work, self._monitor.test
        pull = work.operator(self._x)
        work.problem.K.T.add_to(self._y, pull)
        self._pull, excess = np.negative(pull, out=pull), np.full(work.n, math.inf)
        for kinks, place in self._kinks:
            excess[place] = kinks.excess(self._x[place], pull[place])
        self._excess = np.multiply(excess, work.scaling.primal, out=excess)
        outside = np.flatnonzero(excess > _NOISE * test.tol * test.sizes.operator.low)
        moving = excess[outside] == math.inf
        violations = excess[outside[~moving & ~self._kept[outside]]]
        self._moving, self._violators = int(np.count_nonzero(moving)), violations.size
        self._violations.append(float(violations.sum()))

    def _choose(self) -> None:
        """The entries that have left their kinks, and up to as many of those that most want to."""
        work, moving, violators, size = self._work, self._moving, self._violators, self._size
        if self._part is None:
            size = max(FIRST_SIZE, int(_FIRST_SHARE * min(violators, self.outlook.rank)), 2 * work.m)
        elif self._violations[-1] > _SLOW * self._violations[-2]:
            size *= 2
        self._size = min(max(size, moving + min(moving, _ROOM * violators + int(_FEW * moving))), work.n)
        kept = np.zeros(work.n, bool)
        kept[np.argpartition(self._excess, -self._size)[-self._size :]] = True
        for kinks, place in self._kinks:
            kept[place] = kinks.whole_groups(kept[place])
        self._kept = kept

    def _candidate(self) -> Candidate:
        work, part, weight = self._work, self._part, self._monitor.test.sizes.weight
        assert part is not None
        normal = self._pull.copy()
        normal[self._kept] = part.normal
        tau, sigma = work.scaling.primal**2 * (_SHORT_STEP / weight), work.scaling.dual**2 * weight
        candidate = work.pair_at(self._x, normal, part.u, part.y, tau, sigma)
        candidate.found_by = part.found_by
        return candidate

    def _offer(self) -> None:
        self._monitor.check(self._candidate())
        if self._monitor.passed:
            raise Finished(OPTIMAL)

    def _report(self) -> None:
        """Progress in the terms of the whole problem. Watching does not change the route."""
        candidate = self._candidate()
        residuals = self._monitor.test(candidate)
        self._log.record(residuals)
        try:
            self._log.call_back(residuals.worst, candidate.x)
        except Finished:
            self._monitor.check(candidate)
            raise
