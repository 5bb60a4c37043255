"""The scheduler: it gives the methods of the schedule their turns, and returns the verdict.

All times are estimates from operation counts, so the same problem always takes the same route.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..problem.options import AUTOMATIC
from ..problem.result import OPTIMAL, OPTIMAL_INACCURATE, USER_LIMIT
from ..runtime.errors import NumericalError, OutOfTime
from .attempt import Attempt, Verdict
from .methods.method import STALLED, Method
from .schedule import LAST_RESORT, POLISH, Row, rows_for
from .solve_log import OUT_OF_TIME


class _Pace(NamedTuple):
    """How turns grow from round to round, and when the methods give up."""

    growth: float
    idle_rounds: int
    """They give up after so many rounds in a row without progress,"""
    least_turn: float
    """once a turn has grown to so many seconds,"""
    most_rounds: float
    """or else after so many rounds in all."""


_SURE, _UNSURE = _Pace(2.0, 5, 2.0, math.inf), _Pace(1.5, 3, 0.5, 10)
# Where nothing is sure to converge, the first turn has so many seconds, and more for each unknown and each
# nanosecond that evaluating the model takes. That is enough for a method that suits the model.
_TURN, _TURN_PER_UNKNOWN, _TURN_PER_WORK = 0.05, 2e-4, 1e-6
_SHORTEST_TURN = 5e-3  # seconds; setting a method up takes about as long
_FIRST_LAP = 40  # steps, which give a rate to forecast from
_LAP_SHARE, _LAP_STEPS = 0.3, 20  # a race is judged again after this share more, and at least these steps
_CHEAP_PLAN = 0.01  # seconds that nobody would miss
_NEARLY = 1e2  # times the tolerance: a stalled solve is then `optimal_inaccurate`
_ALWAYS_NEARLY = 1e-6  # and so it is at this residual, however tight the tolerance
_UNMOVED = 1e-3  # times the tolerance: a move that only finding a subgradient has made


def schedule(attempt: Attempt) -> Verdict:
    """Runs the schedule on an attempt."""
    return Scheduler(attempt, rows_for(attempt)).run()


class Scheduler:
    def __init__(self, attempt: Attempt, rows: Sequence[Row]) -> None:
        self._attempt, self._monitor, self._log, self._rows = attempt, attempt.monitor, attempt.log, rows
        self._sure = attempt.is_sure or attempt.algorithm not in AUTOMATIC
        self._end = attempt.log.spent + attempt.task.seconds
        self._running: dict[Method, Iterator[None]] = {}
        self._breakdown: NumericalError | None = None
        self._limit: str | None = None

    def run(self) -> Verdict:
        """Rounds until a point passes, then polishing; or the last resort, if the rounds give up."""
        attempt, monitor = self._attempt, self._monitor
        self._rounds()
        if attempt.task.rounds == math.inf and not self._is_over():
            for row in LAST_RESORT:
                self._run(self._method(row), math.inf)
        if monitor.passed and monitor.best is not attempt.first:
            for row in POLISH:
                self._run(self._method(row), math.inf)
        attempt.methods.clear()
        if self._breakdown and attempt.task.rounds == math.inf and not self._is_over():
            raise self._breakdown
        return self._verdict()

    def _rounds(self) -> None:
        attempt, monitor, work, log = self._attempt, self._monitor, self._attempt.work, self._log
        pace, begun, idle = _SURE if self._sure else _UNSURE, log.spent, 0
        if not self._sure:
            evaluation = work.operator_work + work.problem.K.work + work.g.work + work.h.work
            attempt.turn = _TURN + _TURN_PER_UNKNOWN * (work.n + work.m) + _TURN_PER_WORK * evaluation
        while attempt.round < min(attempt.task.rounds, pace.most_rounds) and not self._breakdown:
            before = monitor.residual, monitor.least_magnitude
            for index in range(len(self._rows)):
                self._give_turn(index)
                if self._is_over():
                    return
            # A residual that falls more slowly than one over the root of the time makes no progress.
            now = monitor.residual, monitor.least_magnitude
            idle = 0 if any(a * math.sqrt(pace.growth) < b for a, b in zip(now, before)) else idle + 1
            attempt.round += 1
            attempt.turn *= pace.growth
            if attempt.turn == math.inf:
                attempt.turn = max((log.spent - begun) / 2, _SHORTEST_TURN)
            if idle >= pace.idle_rounds and attempt.turn >= pace.least_turn:
                return

    def _is_over(self) -> bool:
        monitor = self._monitor
        if monitor.passed or monitor.status or self._attempt.failure:
            return True
        return bool(self._log.limit()) or self._log.spent >= self._end

    def _method(self, row: Row) -> Method | None:
        """The row's method, if it is due and has steps left."""
        attempt = self._attempt
        method = attempt.methods.get(row.method)
        if method is None or (method.ended and row.repeats and not method.broke_down):
            if not row.is_due(attempt):
                return None
            method = attempt.methods[row.method] = row.method(attempt)
        return None if method.ended else method

    def _give_turn(self, index: int) -> None:
        row, attempt = self._rows[index], self._attempt
        if (method := self._method(row)) is None:
            return
        if row.races and attempt.round == 0:
            self._race(method, self._rows[index + 1 :])
        else:
            self._run(method, row.turns * attempt.turn)

    def _race(self, cheap: Method, later: Sequence[Row]) -> None:
        """Runs cheap steps while they are forecast to beat the next method that can run.

        Planning that method costs time too, so the steps first race against the least that it could take.
        """
        if not cheap.forecast():
            self._run(cheap, 0.0, _FIRST_LAP)
        for row in later:
            if self._is_over() or (rival := self._method(row)) is None:
                continue
            planning = rival.planning_seconds()
            self._run_while_quicker(cheap, max(planning, rival.least_seconds()))
            if cheap.taken and planning > max(_CHEAP_PLAN, self._log.steps_left * cheap.spent / cheap.taken):
                self._run(cheap, math.inf)  # `max_iters` ends the solve before a plan would be ready
            if self._is_over():
                return
            self._log.spent += planning
            if (seconds := rival.forecast()) < math.inf:
                self._run_while_quicker(cheap, seconds)
                return
        if self._attempt.turn < math.inf:  # with no rival, they race against the end of their turn
            self._run_while_quicker(cheap, self._attempt.turn)
        elif not (cheap.taken or self._is_over()):
            self._run(cheap, 0.0, _FIRST_LAP)

    def _run_while_quicker(self, cheap: Method, rival_seconds: float) -> None:
        while cheap.spent < min(rival_seconds, self._attempt.turn) and not (cheap.ended or self._is_over()):
            on_trial = 0 < cheap.spent <= cheap.fair_trial * rival_seconds
            if not on_trial and cheap.forecast() > rival_seconds:
                return
            self._run(cheap, _LAP_SHARE * cheap.spent, _LAP_STEPS if cheap.taken else _FIRST_LAP)

    def _run(self, method: Method | None, seconds: float, least_steps: int = 0) -> None:
        """One turn. Once a point has passed, the method has only its spare seconds left."""
        if method is None:
            return
        log, monitor = self._log, self._monitor
        if method not in self._running:
            self._running[method] = method.steps()
        steps, spent, passed = self._running[method], log.spent, monitor.passed
        until, last_step = spent + seconds, method.taken + least_steps
        try:
            while (log.spent < until or method.taken < last_step) and log.spent < self._end:
                if log.limit():
                    break
                next(steps)
                method.taken, method.spent, spent = (
                    method.taken + 1,
                    method.spent + log.spent - spent,
                    log.spent,
                )
                if monitor.sharp or monitor.status:
                    break
                if monitor.passed and not passed:
                    passed, until, last_step = True, log.spent + method.spare_seconds(), 0
        except StopIteration:
            method.ended = True
        except OutOfTime:
            method.ended, self._limit = True, OUT_OF_TIME
        except NumericalError as error:
            method.ended = method.broke_down = True
            if method.is_dependable and self._sure:  # the others are only quicker ways, and may be given up
                self._breakdown = error

    def _verdict(self) -> Verdict:
        attempt, monitor, log = self._attempt, self._monitor, self._log
        if monitor.residual == math.inf:  # a limit may have come before the first test
            monitor.check(attempt.first)
        if log.interrupted:
            return Verdict(USER_LIMIT, attempt, log.limit())
        if monitor.status:
            return Verdict(monitor.status, attempt, monitor.warning)
        if monitor.passed:
            self._keep_start()
            return Verdict(OPTIMAL, attempt)
        if limit := log.limit() or self._limit:
            monitor.prefer_progress()
            return Verdict(USER_LIMIT, attempt, limit)
        nearly = attempt.task.rounds == math.inf and monitor.is_within(
            max(_NEARLY * monitor.test.tol, _ALWAYS_NEARLY)
        )
        return Verdict(
            OPTIMAL_INACCURATE if nearly else USER_LIMIT, attempt, attempt.failure or STALLED, True
        )

    def _keep_start(self) -> None:
        """Returns a start that passed as it was given, if finding its subgradient moved it only by rounding."""
        monitor, work, first = self._monitor, self._attempt.work, self._attempt.first
        if monitor.best is first:
            given = self._attempt.start.x.clip(*work.g.bounds)
            size = np.maximum(np.abs(first.x), monitor.sizes.length.least * work.scaling.primal)
            if (np.abs(given - first.x) <= _UNMOVED * monitor.test.tol * size).all():
                monitor.best = replace(first, x=given)
