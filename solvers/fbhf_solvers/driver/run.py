"""One problem from its start to a verdict."""

import math
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..checks.stopping import StoppingTest
from ..problem.form import Candidate, Problem
from ..problem.options import AUTOMATIC, Options
from ..problem.result import OPTIMAL, OPTIMAL_INACCURATE, UNBOUNDED, USER_LIMIT, Start
from ..problem.sizes import Sizes
from ..problem.workspace import Workspace
from ..runtime.arrays import Vector, peak
from ..runtime.errors import ModelError, NumericalError, OutOfTime
from . import sparsity_outlook
from .apart import Halves, halves, solve_apart
from .feasibility import least_norm, least_violation
from .first_point import finite_point, fitted_multipliers, standing_pair, was_repaired
from .monitor import Monitor
from .search import Search
from .sign_conditions import least_wrong_signs
from .solve_log import INTERRUPTED, Finished, SolveLog
from .stages.active_set import follow_active_set
from .stages.named import NamedStage, constants_for
from .strategy import STALLED, Strategy
from .working_sets import working_sets_first

_MARGIN = 1e-2  # `auto` aims this far below the tolerance while that is cheap
_FRESH_STARTS = 4  # each is scaled where the last one ended
_SETTLED = 0.5  # of the point's size: after a shorter move, scaling afresh would change little
_NEARLY = 1e2  # times the tolerance: a stalled solve is then `optimal_inaccurate`
_ALWAYS_NEARLY = 1e-6  # and so it is at this residual, however tight the tolerance
_EXACT = 1e-11  # the tolerance at which multipliers are sharp enough for a certificate
_UNMOVED = 1e-3  # times the tolerance: a move that only finding a subgradient has made
_PATIENCE, _FAR = 5000, 1e-2  # a named method that is still this far off may have nothing to find


@dataclass
class Verdict:
    status: str
    monitor: Monitor
    reason: str | None = None
    stats: dict[str, Any] = field(default_factory=dict)


class Run:
    def __init__(
        self,
        work: Workspace,
        log: SolveLog,
        start: Start,
        last: Candidate | None = None,
        last_is_valid: bool = True,
        tol: float | None = None,
        restricted: bool = False,
    ) -> None:
        """`last` is the solution that `start` came from; it is valid if g and h have not changed.

        Giving `tol` makes this an auxiliary problem, which `auto` solves whatever the user's algorithm is.
        A `restricted` problem is one round of working sets.
        """
        options = log.options if tol is None else replace(log.options, tol=tol, eps_abs=0.0, algorithm="auto")
        self.work, self.log, self._start, self._automatic = (
            work,
            log,
            start,
            options.algorithm in AUTOMATIC,
        )
        self._auxiliary, self._restricted = tol is not None, restricted
        if not self._automatic or options.alpha or options.delta_bar is not None:
            self._constants = constants_for(work, options)
        inside = last.x if last and last_is_valid and not work.nonlinear else finite_point(work, start.x)
        self._inside, self.start_repaired = inside, was_repaired(work, start.x, inside)
        work.kept("scaling", lambda: work.scaling_at(inside))
        test, sizes = StoppingTest(work, options), Sizes(work, inside)
        self._y = start.y if start.y is not None and start.y.size == work.m else np.zeros(work.m)
        if last and last_is_valid:
            first = last
        else:
            y = self._y
            if start.y is None and work.m and start.x.any():
                y = fitted_multipliers(work, inside, sizes.weight)
            first = standing_pair(work, inside, y, sizes.weight)
        self.monitor = Monitor(test, sizes, log, first, test.tol * (_MARGIN if self._automatic else 1.0))

    def solve(self, warm: bool = False, brief: bool = False, split: bool = False) -> Verdict:
        """`warm` says that the start solved a problem much like this one. A `brief` solve has one round.

        `split` says that this is a part of a problem whose blocks could not be solved together.
        """
        monitor, first = self.monitor, self.monitor.best
        try:
            if warm and not self._auxiliary and self.log.options.algorithm == "auto":
                follow_active_set(monitor)
            if not self._leaves_start_untested():
                monitor.check(first)
                if monitor.passed:
                    raise Finished(OPTIMAL)
                self.log.enforce_limits()
            parts = halves(monitor) if self._automatic and not self._restricted else None
            if parts is not None:
                self._solve_blocks(parts, warm, brief, split)
            self._run(warm, brief)
            raise Finished(OPTIMAL)
        except Finished as end:
            status, reason = end.status, end.reason
        except OutOfTime:
            status, reason = USER_LIMIT, "The time limit was reached."
        monitor = self.monitor
        if status == USER_LIMIT and monitor.passed and not self.log.interrupted:
            status, reason = OPTIMAL, None
        if (
            reason == STALLED
            and not brief
            and monitor.is_within(max(_NEARLY * monitor.test.tol, _ALWAYS_NEARLY))
        ):
            status = OPTIMAL_INACCURATE
        if status == USER_LIMIT and reason != STALLED:
            monitor.prefer_progress()
        if status == OPTIMAL and monitor.best is first:
            monitor.best = replace(first, x=self._unmoved(first.x))
        return Verdict(status, monitor, reason)

    @cached_property
    def _takes_working_sets(self) -> bool:
        return (
            self._automatic
            and not (self._auxiliary or self._restricted)
            and sparsity_outlook.applies(self.work)
        )

    def _leaves_start_untested(self) -> bool:
        """A test takes several passes over the data, and working sets see from one that a cold start fails."""
        return self._takes_working_sets and bool(self.work.problem.monotone) and not self._start.x.any()

    @property
    def _is_sure(self) -> bool:
        """Whether the conceptual algorithm is sure to converge."""
        return bool(self.work.problem.monotone) and not _bounds_may_block(self.work)

    def _run(self, warm: bool, brief: bool) -> None:
        """The methods, on the whole problem."""
        if not self._automatic:
            self._run_named()
        elif not self._is_sure:
            self._search(warm, brief or self._auxiliary)
        elif not brief:
            self._run_automatic(warm)
        else:
            with suppress(NumericalError):
                self._run_automatic(warm, brief)
            raise Finished(USER_LIMIT, STALLED)

    def _solve_blocks(self, parts: Halves, warm: bool, brief: bool, split: bool) -> None:
        """Solves unrelated blocks apart. Those of like sizes are first tried together."""

        def solve(part: Workspace, start: Start, brief: bool) -> Verdict:
            tol = self.monitor.test.tol if self._auxiliary else None
            return Run(part, self.log, start, tol=tol).solve(warm, brief, split or not parts.distinct)

        if not parts.distinct:
            try:
                with suppress(NumericalError):
                    self._run(warm, brief or split)
            except Finished as end:
                if brief or end.reason != STALLED:
                    raise
        solve_apart(self.monitor, parts, self._start, solve, brief)

    def _search(self, warm: bool, brief: bool) -> None:
        search = Search(self.monitor, brief)

        def conceptual() -> None:
            if self.work.problem.monotone is False and (signs := least_wrong_signs(self.work)):
                self.monitor.seek_certificate(-auxiliary_solution(signs, self.log).y, np.zeros(0))
            self._run_automatic(warm)

        try:
            search.run(conceptual, warm)
        finally:
            if self.monitor.passed and not self.log.interrupted:
                search.polish(self.monitor)
            if search.monitor.beats(self.monitor):
                self.monitor = search.monitor

    def _run_automatic(self, warm: bool, brief: bool = False) -> None:
        """If `brief`, it returns after one round of the stages."""
        cold, prepare = not self._start.x.any(), partial(Run, restricted=True)
        sets = self._takes_working_sets
        with working_sets_first(self.monitor, self._inside, cold, prepare) if sets else nullcontext():
            if brief:
                Strategy(self.monitor).first_round(warm)
            else:
                self._run_stages(warm)

    def _run_stages(self, warm: bool) -> None:
        strategy = Strategy(self.monitor)
        try:
            first = strategy.first_round(warm)
        except NumericalError:
            self._start_afresh()
            raise
        self._start_afresh()
        self._question_feasibility()
        if strategy.path_tried:
            self._scale_columns_first()
        strategy.take_turns(first)

    def _start_afresh(self) -> None:
        """A curved term was scaled at the start, where it may be nothing like it is at a solution."""
        if self._auxiliary or not self.work.curved:
            return
        if self.work.nonlinear and self._start.x.any():
            self._round_from(np.zeros(self.work.n))
        x = self.monitor.best.x
        for _ in range(_FRESH_STARTS):
            before, x = x, self._round_from(x)
            if peak(x - before) <= _SETTLED * min(peak(x), peak(before)):
                return

    def _round_from(self, x: Vector) -> Vector:
        """Finishes if the round passes, and otherwise gives its best point."""
        work = Workspace(self.work.problem)
        try:
            work.keep("scaling", work.scaling_at(finite_point(work, x), local=True))
            monitor = _one_round(work, self.log, Start(x, np.zeros(work.m)), self.monitor.test.tol)
        except ModelError:
            return x
        if monitor.passed:
            self.monitor = monitor
            raise Finished(OPTIMAL)
        self.monitor.check(monitor.best)
        return monitor.best.x

    def _scale_columns_first(self) -> None:
        """Where the path failed, the variables' units may have misled the equilibration."""
        monitor, work = self.monitor, self.work
        if work.m and not self._auxiliary:
            other = Workspace(work.problem, columns_first=True)
            monitor.check(_one_round(other, self.log, self._start, _MARGIN * monitor.test.tol).best)
            if monitor.passed:
                raise Finished(OPTIMAL)

    def _question_feasibility(self) -> None:
        """Drifting multipliers can be too rough for a certificate. Those of the least violation are exact."""
        monitor, work = self.monitor, self.work
        if not self._auxiliary and not all(resolvent.finite for resolvent in work.problem.composed):
            nearest = auxiliary_solution(least_violation(work), self.log)
            monitor.seek_certificate(np.zeros(work.n), nearest.y)

    def _run_named(self) -> None:
        monitor = self.monitor
        stage = NamedStage(monitor, self._constants, np.concatenate([self._start.x, self._y]))
        stage.run(_PATIENCE * stage.iteration.split.seconds)
        if monitor.residual > _FAR and not self.work.nonlinear:
            # Without a solution, a plain method's drift settles too slowly to serve as a certificate.
            limits = Options(max_iters=_PATIENCE, time_limit=self.log.seconds_left)
            search = Run(self.work, SolveLog(limits), self._start).solve()
            if search.monitor.certificate is not None:
                monitor.certificate = search.monitor.certificate
                raise Finished(search.status)
        if not monitor.passed:
            stage.run(math.inf)

    def _unmoved(self, x: Vector) -> Vector:
        """The start itself, if finding its subgradient moved it by no more than rounding."""
        given, test = self._start.x.clip(*self.work.g.bounds), self.monitor.test
        size = np.maximum(np.abs(x), self.monitor.sizes.length.least * self.work.scaling.primal)
        return given if (np.abs(given - x) <= _UNMOVED * test.tol * size).all() else x


def _one_round(work: Workspace, log: SolveLog, start: Start, tol: float) -> Monitor:
    monitor = Run(work, log, start, tol=tol).monitor
    with suppress(NumericalError, Finished, OutOfTime):
        monitor.check(monitor.best)
        Strategy(monitor).first_round(False)
    if log.interrupted:
        raise Finished(USER_LIMIT, INTERRUPTED)
    return monitor


def auxiliary_solution(problem: Problem, log: SolveLog) -> Candidate:
    """The best point that one round finds for a problem in other variables than the user's."""
    log.muted = True
    best = _one_round(Workspace(problem), log, Start(np.zeros(problem.size)), _EXACT).best
    log.muted = False
    return best


def _bounds_may_block(work: Workspace) -> bool:
    """Whether a bound can stop the iteration where an equation does not hold, so that nothing is promised."""
    return work.problem.equations is not None and bool(np.isfinite(work.g.bounds)[:, work.problem.bare].any())


def confirm_feasible(verdict: Verdict) -> Verdict:
    """A ray proves only that there is no solution. It is `unbounded` if the constraints can be met."""
    monitor = verdict.monitor
    work, log = monitor.work, monitor.log
    if verdict.status != UNBOUNDED:
        return verdict
    assert monitor.certificate is not None
    stats = {"ray": monitor.certificate.ray}
    if all(resolvent.finite for resolvent in work.problem.composed):
        return replace(verdict, stats=stats)
    problem = replace(least_norm(work, monitor.sizes.weight), monotone=True, equations=None)
    found = Run(Workspace(problem), log, Start(np.zeros(work.n)), tol=monitor.test.tol).solve()
    if found.status == OPTIMAL:
        return replace(found, status=UNBOUNDED, stats=stats)
    if found.status in (USER_LIMIT, OPTIMAL_INACCURATE):
        reason = f"The problem has no solution, but it is not known whether it is feasible. {found.reason}"
        return Verdict(USER_LIMIT, monitor, reason)
    return found
