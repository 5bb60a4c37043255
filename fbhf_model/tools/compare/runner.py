"""Makes one row at a time. Every solve and every check works on its own copy of the problem."""

import importlib
import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import cvxpy as cp

from fbhf_solvers.problem.options import ALGORITHMS

from ...expressions.cvxpy_internals import dense_value
from ...expressions.errors import ModelError
from ...language.inclusion import Inclusion
from ...solving.convex_forms import forms_of
from ...solving.solve import model_of
from ..parcel import Parcel, every_variable
from ..verify import independent_residual
from . import peers
from .clock import Clock
from .reformulation import reformulate
from .table import Row
from .worker import JobFailed, TimeIsUp, Worker, describe

NOT_APPLICABLE = "not_applicable"

_GRACE = 0.25  # seconds past the limit in which a solver may still stop by itself, with a point
_LEAST_CHECK_TIME = 10.0
_HAS_POINT = (cp.OPTIMAL, cp.OPTIMAL_INACCURATE, cp.USER_LIMIT)

_Attempt = tuple[Row, list[Any] | None]
"""A row without its residual, and the variables' values."""


class Runner:
    """If `killable`, standard solvers and checks run in a process that is killed when their time is up."""

    def __init__(self, problem: Any, killable: bool) -> None:
        if isinstance(problem, cp.Problem):
            problem = cp.Problem(problem.objective, problem.constraints)  # without its solvers' caches
        self._parcel = Parcel(problem)
        self._worker = Worker() if killable else None
        self._checks_in_time = True
        self._is_quasiconvex = "qcp" in _keywords(problem)

    def __enter__(self) -> "Runner":
        return self

    def __exit__(self, *_: object) -> None:
        if self._worker is not None:
            self._worker.stop()

    def row(self, name: str, limit: float) -> Row:
        with warnings.catch_warnings(action="ignore"):
            try:
                row, values = self._ours(name, limit) if name in ALGORITHMS else self._peer(name, limit)
            except TimeIsUp:
                return Row(name, cp.USER_LIMIT, limit + _GRACE, note="killed at the time limit")
            except Exception as error:
                return Row(name, cp.SOLVER_ERROR, note=_reason(error))
            return row if values is None else self._checked(row, values, limit)

    def _ours(self, name: str, limit: float) -> _Attempt:
        importlib.import_module("fbhf_solvers.driver.solver")
        # A solve that loads kernels also imports modules, and spends its time limit on both.
        for _ in range(3):
            clock = Clock()
            attempt = _solve_ours(clock, self._parcel, name, limit)
            if clock.loading <= 0.1 * clock.seconds:
                break
        return attempt

    def _peer(self, name: str, limit: float) -> _Attempt:
        program = self._program if name in cp.installed_solvers() else "it is not installed"
        if isinstance(program, str):
            return Row(name, NOT_APPLICABLE, note=program), None
        return self._run(_solve_peer, program, name, limit, limit=limit + _GRACE)

    @cached_property
    def _program(self) -> Parcel | str:
        """What the standard solvers get, or why they get nothing."""
        problem = self._parcel.open()
        try:
            return Parcel((problem, reformulate(problem)))
        except (peers.NotApplicable, ModelError) as error:
            return f"no convex reformulation: {error}"

    def _checked(self, row: Row, values: list[Any], limit: float) -> Row:
        if self._is_quasiconvex:
            return row.noted("not checked: a quasiconvex problem has no residual")
        reason = "the check takes too long for the time limit"
        try:
            if self._checks_in_time:
                residual = self._run(_check, self._parcel, values, limit=max(limit, _LEAST_CHECK_TIME))
                return replace(row, residual=residual)
        except TimeIsUp:
            self._checks_in_time = False
        except Exception as error:
            reason = _reason(error)
        return row.noted(f"not checked: {reason}")

    def _run(self, job: Callable[..., Any], *arguments: Any, limit: float) -> Any:
        if self._worker is not None:
            try:
                return self._worker.run(job, *arguments, limit=limit)
            except ModelError:  # the problem holds something that cannot leave this process
                pass
        return job(Clock(), *arguments)


def _reason(error: Exception) -> str:
    return str(error) if isinstance(error, JobFailed) else describe(error)


def _keywords(problem: Any) -> dict[str, Any]:
    """`gp=True` or `qcp=True`, for a problem that needs one."""
    keyword = forms_of(problem).keyword if isinstance(problem, cp.Problem) else None
    return {keyword: True} if keyword else {}


def _solve_ours(clock: Clock, parcel: Parcel, name: str, limit: float) -> _Attempt:
    problem = parcel.open()
    route = {"method": "fbhf", **_keywords(problem)} if isinstance(problem, cp.Problem) else {}
    with clock:
        problem.solve(algorithm=name, warm_start=False, time_limit=limit, **route)
    stats = problem.solver_stats
    history = stats.extra_stats.get("history", [])
    # The history's clock starts after compilation, and a limit may end the solve well after its last entry.
    shift = clock.seconds - max(history[-1][1], stats.solve_time) if history else 0.0
    row = Row(name, problem.status, clock.seconds, stats.num_iters, _number(problem.value))
    return _with_values(replace(row, history=tuple((k, t + shift, r) for k, t, r in history)), problem)


def _solve_peer(clock: Clock, parcel: Parcel, name: str, limit: float) -> _Attempt:
    problem, form = parcel.open()
    keywords = _keywords(problem)
    peers.warm_up(name)
    try:
        with clock:
            peers.solve(form.program, name, limit, **keywords)
    except peers.NotApplicable as error:
        return Row(name, NOT_APPLICABLE, note=str(error)), None
    status, value = form.statuses.get(form.program.status, form.program.status), form.program.value
    if form.program is not problem:
        value = model_of(problem).value if status in _HAS_POINT else None
        if status in _HAS_POINT:
            form.recover()
        value = None if value is None else value.value
    iterations = form.program.solver_stats and form.program.solver_stats.num_iters
    row = Row(name, status, clock.seconds, iterations and int(iterations), _number(value), note=form.note)
    return _with_values(row, problem)


def _with_values(row: Row, problem: Any) -> _Attempt:
    return row, [dense_value(v) for v in every_variable(problem)] if row.status in _HAS_POINT else None


def _number(value: Any) -> float | None:
    return None if value is None else float(value)


def _check(clock: Clock, parcel: Parcel, values: list[Any]) -> float:
    problem = parcel.open()
    for variable, value in zip(every_variable(problem), values):
        variable.save_value(value)
    if isinstance(problem, Inclusion):
        problem._write_multipliers()
    with clock:
        residual = independent_residual(problem)
    return math.inf if math.isnan(residual) else residual
