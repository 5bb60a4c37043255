"""The backend's entry point: from a problem and a start to an outcome."""

import math
import time
from contextlib import nullcontext
from dataclasses import replace

import numpy as np

from ..algorithm.first_point import was_repaired
from ..algorithm.schemes.named import constants_for
from ..problem.form import Candidate, Problem
from ..problem.options import AUTOMATIC, Options
from ..problem.result import INFEASIBLE, OPTIMAL, UNBOUNDED, USER_LIMIT, Nearest, Outcome, Start
from ..problem.workspace import Workspace
from ..runtime.arrays import Vector
from ..runtime.blas_threads import one_thread
from ..runtime.errors import ModelError, NumericalError
from .attempt import Attempt, Task, Verdict
from .feasibility import confirm_feasible
from .nearest import find_nearest
from .reconciliation import reconciled
from .schedule import rows_for
from .scheduler import schedule
from .solve_log import START, SolveLog

_SMALL = 200  # unknowns, up to which a Newton step costs about as little as any other
_NEVER_THREADED, _LONG_STEP = (
    100,
    5e6,
)  # unknowns and nanoseconds, between which BLAS's threads only cost time


class Solver:
    """Solves one model, again and again as its data change. Use it from one thread at a time."""

    def __init__(self, strict: bool = False) -> None:
        """If `strict`, a certificate stands unless the constraints are then met to the tolerance."""
        self._strict = strict
        self._work: Workspace | None = None
        self._last: Candidate | None = None
        self._needed_newton = False

    def plan(self, problem: Problem) -> str:
        """Lists, in words, the methods that are due in the first round of `auto`, from a cold start."""
        work, start = Workspace(problem), Start(np.zeros(problem.size))
        with np.errstate(all="ignore"):
            try:
                attempt = Attempt(schedule, work, SolveLog(Options()), start, Task())
            except ModelError:
                return "It depends on the start, as the operator is not finite at any that was tried."
            titles = [row.method.title for row in rows_for(attempt) if row.is_due(attempt)]
        promise = "" if attempt.is_sure else " Convergence is not promised, so they take turns."
        return f"In this order, until a point passes: {'; '.join(titles)}.{promise}"

    def solve(
        self, problem: Problem, options: Options, start: Start, nearest: Nearest | None = None
    ) -> Outcome:
        log = SolveLog(options)
        last, self._last = self._last, None
        resumed = last is not None and start.y is not None and start.x.tobytes() == last.x.tobytes()
        # A nonlinear operator was scaled where the last solve started, which says nothing about a new start.
        earlier = self._work if resumed or problem.affine else None
        self._work = work = Workspace(problem, earlier)
        same_sets = earlier is not None and earlier.g is work.g and earlier.h is work.h
        with np.errstate(all="ignore"), one_thread() if _has_short_steps(work) else nullcontext():
            if nearest is not None and options.algorithm == "method2":
                anchor = start.x.copy()
                anchor[nearest.indices] = nearest.point
                start, resumed = Start(anchor), False
            if options.algorithm not in AUTOMATIC or options.alpha or options.delta_bar is not None:
                constants_for(work, options)  # refuses bad constants, even if the start would pass
            task = Task(warm=resumed and self._needed_newton)
            attempt = Attempt(schedule, work, log, start, task, last if resumed and same_sets else None)
            attempt.first.found_by = START.method
            setup_time = time.perf_counter() - log.started
            try:
                verdict = confirm_feasible(attempt.solve())
                if verdict.status == INFEASIBLE:
                    found = reconciled(verdict, attempt)
                    verdict = verdict if self._strict and found.status == USER_LIMIT else found
                if nearest is not None and verdict.status != UNBOUNDED:
                    verdict = find_nearest(verdict, nearest)
            except NumericalError as error:
                cause = str(error).rstrip(".")
                raise NumericalError(f"{cause[:1].upper()}{cause[1:]}. {_advice(problem, log)}") from None
            except RuntimeError as error:  # Python turns a user's StopIteration into one, inside a generator
                if isinstance(error.__cause__, StopIteration):
                    raise error.__cause__ from None
                raise
        if verdict.status == OPTIMAL and verdict.monitor.work.problem is problem:
            self._last = replace(verdict.monitor.best, x=verdict.monitor.best.x.copy(), found_by=None)
            if log.iterations:
                self._needed_newton = work.n + work.m <= _SMALL or any(stage.is_newton for stage in log.steps)
        outcome = _outcome(work, verdict, log, setup_time)
        outcome.gave_up = verdict.status == USER_LIMIT and verdict.stalled
        outcome.start_repaired = was_repaired(work, start.x, attempt.inside)
        return outcome


def _has_short_steps(work: Workspace) -> bool:
    """Whether BLAS would start threads for calls too short to use them. A user's function may need them."""
    nanoseconds = work.operator_work + work.g.work + work.h.work + work.problem.K.work
    known = all(term.field.differentiable for term in work.nonlinear)
    return work.n + work.m >= _NEVER_THREADED and nanoseconds < _LONG_STEP and known


def _advice(problem: Problem, log: SolveLog) -> str:
    if log.violation is not None:
        a, b = (np.array2string(point, precision=4, threshold=8) for point in log.violation)
        return (
            f"The operator is not monotone between {a} and {b}. Try a start nearer a solution, or add bounds."
        )
    if not problem.monotone:
        return "The operator may not be monotone. Try a start nearer a solution, or add bounds."
    return "Check that each operator is monotone and continuous, with the constants declared; or try another start."


def _outcome(work: Workspace, verdict: Verdict, log: SolveLog, setup_time: float) -> Outcome:
    monitor, methods = verdict.monitor, log.methods()
    best, certificate, warning = monitor.best, monitor.certificate, verdict.warning
    if log.options.verbose:
        log.print_summary(monitor.residuals, methods)
    stats = {
        "residual": monitor.residual,
        "primal_residual": monitor.residuals.primal,
        "dual_residual": monitor.residuals.dual,
        "gap": monitor.residuals.gap,
        "history": log.history,
        "algorithm": log.options.algorithm,
        "finished_by": log.stage.method if certificate else best.found_by,
        "methods": methods,
        "stages": log.stages,
        "steps": {stage.label: steps for stage, steps in log.steps.items()},
        "evaluations": work.evaluations,
        **{
            name: log.counts[name]
            for name in ("factorisations", "backtracks", "restarts", "anderson", "checks")
        },
        **verdict.stats,
    }
    y: Vector = best.y
    normal: Vector = best.normal
    if verdict.status == INFEASIBLE and certificate is not None:
        y, normal = certificate.y, certificate.normal
    if warning is not None and verdict.status != OPTIMAL:
        warning += f" The residual is {monitor.residual:.1e}." if monitor.residual < math.inf else ""
        if log.violation is not None:
            warning += " " + _advice(work.problem, log)
    solve_time = time.perf_counter() - log.started - setup_time
    return Outcome(
        best.x,
        verdict.status,
        log.iterations,
        monitor.residual,
        y,
        normal,
        setup_time,
        solve_time,
        stats,
        warning,
    )
