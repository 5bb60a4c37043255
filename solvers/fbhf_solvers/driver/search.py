"""What is tried, and in which order, on a problem that is not known to be monotone.

No method is sure to converge, so they take turns, on budgets that grow. The conceptual algorithm runs just as it
does on a monotone problem, and the others get their turns in pauses of it.
"""

import copy
import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import cycle

import numpy as np

from ..problem.form import Candidate
from ..problem.result import OPTIMAL, USER_LIMIT
from ..runtime.arrays import Vector, peak
from ..runtime.errors import NumericalError
from ..starters.pivoting.mixed_lcp import mixed_lcp
from ..starters.semismooth.descent import Style
from ..starters.semismooth.residual_map import has_derivatives
from .monitor import Monitor
from .restart_points import restart_points
from .solve_log import Finished
from .stages.pivoting import pivoting
from .stages.proximal import proximal_steps
from .stages.semismooth import SemismoothStage
from .strategy import STALLED

_STYLES = (
    Style(),
    Style(memory=1, damped=True, equilibrate=False),
    Style(memory=10, relative=False, equilibrate=False, hold_scale=False),
    Style(memory=1, equilibrate=False),
    Style(memory=1, damped=True),
)
_PROXIMAL_STEPS = 25  # from where a restart ends
# The first turn, in estimated seconds: this much, and more for each unknown and each evaluation of the model.
_TURN, _TURN_EACH, _TURN_EVALUATIONS = 0.05, 2e-4, 1000
_GROWTH = 1.5
_PIVOTING_SHARE, _ROUNDED_SHARE = 6.0, 25.0  # turns; where they apply, these are the likeliest to end
_PATIENCE, _BRIEF = (
    3.0,
    0.1,
)  # estimated seconds before giving up, at least; the second for auxiliary problems
_MOST_TURNS = 150  # times the first, in all, even if the residual is still creeping down
_IDLE_ROUNDS, _PROGRESS = 3, 0.7
_WARM_PATIENCE = 4  # Newton steps without progress, from near a solution
_MOST_POLISHED = 1000  # unknowns

Method = Iterator[None]
"""Yields after every step, and raises `Finished` if it settles the problem."""


class _Settled(Exception):
    """Carries an end out of a pause, past the handlers of the conceptual algorithm's auxiliary problems."""


class Search:
    def __init__(self, monitor: Monitor, brief: bool) -> None:
        """`monitor` is the conceptual algorithm's, which goes on from its best point. The others get a copy."""
        self._conceptual, self.monitor = monitor, copy.copy(monitor)
        self._log, self._work, self._first = monitor.log, monitor.work, monitor.best
        self._start = _unknowns(self._first)
        work = self._work
        evaluation = 1e-9 * (work.operator_work + work.problem.K.work + work.g.work + work.h.work)
        self._turn = _TURN + _TURN_EACH * self._start.size + _TURN_EVALUATIONS * evaluation
        self._least_seconds = _BRIEF if brief else _PATIENCE
        self._most_seconds = _BRIEF + 4 * self._turn if brief else _MOST_TURNS * self._turn
        self._seconds, self._idle, self._reached = 0.0, 0, (math.inf,) * 3
        self._stage: SemismoothStage | None = None
        self._methods = [(proximal_steps(self.monitor, self._first), 1.0)]
        if self._log.options.algorithm != "splitting" and has_derivatives(work):
            self.monitor.aim = 0.0  # the Newton stage knows when more digits are cheap
            self._stage = stage = SemismoothStage(self.monitor)
            self._methods = [
                (self._newton(stage), math.inf),
                (self._pivoting(stage), _PIVOTING_SHARE),
                (stage.rounded(self._start), _ROUNDED_SHARE),
                (self._proximal(stage), 1.0),
                (self._restarts(stage), 1.0),
            ]

    def run(self, conceptual: Callable[[], None], warm: bool) -> None:
        """Raises `Finished`. `warm` says that the start solved a problem much like this one."""
        if warm and self._stage:
            self._give(self._stage.newton(self._start, _STYLES[0], _WARM_PATIENCE), math.inf)
        if self._work.problem.monotone is False:
            self._round()
        try:
            with suppress(NumericalError), self._log.pausing(self._turn, self._pause):
                conceptual()
        except _Settled as settled:
            raise settled.args[0] from None
        except Finished as end:
            if end.reason != STALLED:
                raise
        while self._methods:
            self._round()
        raise Finished(USER_LIMIT, STALLED)

    def polish(self, found: Monitor) -> None:
        """People judge an equilibrium by its absolute residuals, so add digits where those are not small."""
        best, work, stage = found.best, self._work, self._stage
        if stage is None or self._start.size > _MOST_POLISHED:
            return
        stationarity = work.operator(best.x) + best.normal + work.problem.K.T.apply(best.y)
        slack = 0.0 if best.slack is None else math.sqrt(peak(best.slack))
        if max(peak(stationarity), peak(work.rows_at(best.x) - best.u), slack) > found.test.tol:
            with suppress(Finished):
                self._give(stage.newton(_unknowns(best), Style(memory=1), 2), math.inf)

    def _pause(self) -> float:
        """Gives the length of the conceptual algorithm's next turn."""
        self._seconds += self._turn
        if not self._conceptual.passed:
            try:
                self._round()
            except Finished as end:
                raise _Settled(end) from None
        return self._turn

    def _round(self) -> None:
        self._methods = [method for method in self._methods if self._give(*method)]
        self._turn *= _GROWTH
        measures = self._conceptual.residual, self._conceptual.least_magnitude, self.monitor.residual
        self._idle += 1
        if any(now < _PROGRESS * then for now, then in zip(measures, self._reached)):
            self._idle, self._reached = 0, measures
        stuck = self._idle >= _IDLE_ROUNDS and self._seconds > self._least_seconds
        if stuck or self._seconds > self._most_seconds:
            raise Finished(USER_LIMIT, STALLED)

    def _give(self, method: Method, share: float) -> bool:
        """One turn. False if the method has nothing left to try."""
        log, begun = self._log, self._log.spent
        alive = any(log.spent - begun >= share * self._turn for _ in method)
        self._seconds += log.spent - begun
        if self.monitor.passed:
            raise Finished(OPTIMAL)
        return alive

    def _newton(self, stage: SemismoothStage) -> Method:
        """From where the conceptual algorithm got to first: it heads for a player's minimum, not a maximum."""
        if self._conceptual.best is not self._first:
            yield from stage.newton(_unknowns(self._conceptual.best), _STYLES[0], _WARM_PATIENCE)
        yield from stage.newton(self._start, _STYLES[0])

    def _pivoting(self, stage: SemismoothStage) -> Method:
        if lcp := mixed_lcp(self._work):
            yield from pivoting(lcp, stage)

    def _proximal(self, stage: SemismoothStage) -> Method:
        for style in _STYLES[0], _STYLES[2]:
            yield from stage.proximal(self._start, style)

    def _restarts(self, stage: SemismoothStage) -> Method:
        work, log = self._work, self._log
        points = restart_points(work, self._first.x)
        for turn, style in enumerate(cycle(_STYLES)):
            z = np.concatenate([next(points), np.zeros(work.m)])
            log.counts["restarts"] += 1
            log.spent += 1e-4 + 1e-9 * work.operator_work  # even if F is not finite there
            log.enforce_limits()
            yield
            z = yield from stage.newton(z, style)
            if turn + 1 < len(_STYLES):
                yield from stage.newton(self._start, _STYLES[turn + 1])
            if turn % 3 == 2:
                yield from stage.proximal(z, _STYLES[0], _PROXIMAL_STEPS)


def _unknowns(candidate: Candidate) -> Vector:
    return np.concatenate([candidate.x, candidate.y])
