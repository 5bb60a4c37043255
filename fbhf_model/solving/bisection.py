"""`qcp=True`: bisection on the level of a quasiconvex objective, under one set of limits.

CVXPY's own loop passes no options to its steps, and takes a step that a limit stopped for a feasible one.
"""

import math
from time import perf_counter
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from fbhf_solvers.problem.result import INFEASIBLE, OPTIMAL, USER_LIMIT, Progress

from ..compiler.validation import check_continuous
from ..expressions.cvxpy_internals import SolverStats, dense_value, save_dual, save_value, values_kept
from ..expressions.cvxpy_internals.reductions import LevelSets, solve_quietly
from ..expressions.errors import ModelError, NotDQCPError
from .conic.solver_route import StepSolver
from .convex_forms import breach, require_parameter_values
from .keywords import Keywords
from .messages import warn
from .solve import Solved

_MOST_DOUBLINGS = 100  # of the step that looks for an interval, as in CVXPY
_NEAR_ZERO = 1e-3  # of the first guess, or of 1: the floor of the tolerance, for an optimal value of 0


class _Stopped(Exception):
    """A limit was reached. The message says which."""


def bisect(problem: cp.Problem, keywords: Keywords) -> Solved:
    search = _Search(problem, keywords)
    with values_kept(search.variables):
        try:
            status, reason = search.run(), None
        except _Stopped as stop:
            status, reason = USER_LIMIT, stop
    if reason is not None:
        low, high = sorted(search.sense * level for level in (search.low, search.high))
        warn(f"Solution may be inaccurate. {reason} The optimal value is between {low:.6g} and {high:.6g}.")
    for variable in search.variables:
        save_value(variable, None if status == INFEASIBLE else search.point[variable])
    for constraint in problem.constraints:
        save_dual(constraint, None)
    return Solved(
        status, search.sense * (math.inf if status == INFEASIBLE else search.cost()), search.stats()
    )


class _Search:
    """The optimal cost is between `low` and `high`, and `point` is the best so far."""

    def __init__(self, problem: cp.Problem, keywords: Keywords) -> None:
        self._started, self._keywords, self._options = perf_counter(), keywords, keywords.checked()
        self.variables = problem.variables()
        _check(problem, self._options.nearest_to)
        self._sets = LevelSets(problem)
        self.sense, self.low, self.high = self._sets.sense, -math.inf, math.inf
        values = {v: dense_value(v) if self._options.warm_start else None for v in self.variables}
        self.point = {v: np.zeros(v.shape) if value is None else value for v, value in values.items()}
        self._has_start = all(value is not None for value in values.values())
        self._best_cost, self._iterations, self._steps, self._solve_time = math.inf, 0, 0, 0.0
        self._scale, self._finished_by = 1.0, None
        self._history: list[tuple[int, float, float]] = []

    def run(self) -> str:
        guess = self.cost() if self._has_start else math.nan
        if not self._reaches(None):
            return INFEASIBLE
        self._bracket(next((level for level in (guess, self.cost()) if math.isfinite(level)), 0.0))
        while self._width() > self._options.tol and self.high - self.low > self._absolute_tolerance():
            middle = (self.low + self.high) / 2
            if not self.low < middle < self.high:
                break
            self._reaches(middle)
        return OPTIMAL

    def cost(self) -> float:
        return self._cost_at(self.point)

    def stats(self) -> SolverStats:
        extra = {
            "residual": self._width(),
            "history": self._history,
            "algorithm": self._options.algorithm,
            "finished_by": self._finished_by,
            "bisection_steps": self._steps,
            "interval": tuple(sorted((self.sense * self.low, self.sense * self.high))),
        }
        setup_time = perf_counter() - self._started - self._solve_time
        return SolverStats("FBHF", self._solve_time, setup_time, self._iterations, extra)

    def _bracket(self, guess: float) -> None:
        """Finds finite `low` and `high`. The user's are tested like any other level."""
        given, cost = self._keywords.bisection, self._sets.cost
        least, most = 0.0 if cost.is_nonneg() else -math.inf, 0.0 if cost.is_nonpos() else math.inf
        self.low, step = least, max(abs(guess), 1.0)
        self._scale = min(abs(guess) or 1.0, 1.0)
        for level in sorted(
            (self.sense * given[end] for end in ("low", "high") if end in given), reverse=True
        ):
            if self.low < level < min(self.high, most):
                self._reaches(level)
        for _ in range(int(given.get("max_iters_interval_search", _MOST_DOUBLINGS))):
            if self.high == math.inf:
                level = min(max(guess, self.low) + step, most)
                if not self._reaches(level) and level == most:
                    break
            elif self.low == -math.inf:
                self._reaches(self.high - step)
            else:
                return
            step *= 2
        if not math.isfinite(self.high - self.low):
            fault = (
                "be unbounded" if self.high < math.inf else "have no feasible point in its objective's domain"
            )
            raise cp.SolverError(
                f"Bisection found no interval that holds the optimal value. The problem may {fault}."
            )

    def _reaches(self, level: float | None) -> bool:
        """Whether a feasible point has a cost of at most `level`. It narrows the interval."""
        options, seconds = self._options, perf_counter() - self._started
        if seconds >= options.time_limit:
            raise _Stopped("time_limit was reached.")
        left = {"time_limit": options.time_limit - seconds, "max_iters": options.max_iters - self._iterations}
        step = self._keywords.options | left | {"callback": None, "verbose": False}
        solution = solve_quietly(self._sets.at(level), StepSolver(level is not None), step)
        self._steps += 1
        self._iterations += solution.attr.get("num_iters", 0)
        self._solve_time += solution.attr.get("solve_time", 0.0)
        if solution.status not in (OPTIMAL, INFEASIBLE):
            if self._iterations >= options.max_iters:
                raise _Stopped("max_iters was reached.")
            late = perf_counter() - self._started >= options.time_limit
            raise _Stopped(
                "time_limit was reached." if late else "A step of the bisection could not be decided."
            )
        if reached := solution.status == OPTIMAL:
            self._keep(solution, level)
        elif level is not None:
            self.low = float(self._sets.tighten_low(level))
        self._report(level, reached)
        return reached

    def _keep(self, solution: Any, level: float | None) -> None:
        """A level that was reached says little about a step function's value there, so points go by their cost."""
        found = {v: solution.primal_vars.get(v.id, self.point[v]) for v in self.variables}
        point = {v: x.toarray() if sp.issparse(x) else np.asarray(x) for v, x in found.items()}
        cost = math.inf if level is None else self._cost_at(point)
        if not cost > self._best_cost:
            self.point, self._best_cost = point, cost
            self._finished_by = solution.attr.get(cp.settings.EXTRA_STATS, {}).get("finished_by")
        if level is not None:
            self.high = float(self._sets.tighten_high(level))

    def _report(self, level: float | None, reached: bool) -> None:
        self._history.append((self._iterations, perf_counter() - self._started, self._width()))
        if self._options.verbose:
            asked = "the constraints" if level is None else f"level {self.sense * level:.9g}"
            print(f"bisection step {self._steps:3d}: {asked}: {'feasible' if reached else 'infeasible'}")
        callback = self._options.callback
        if callback is not None and callback(Progress(self._iterations, self._width(), dict(self.point))):
            raise _Stopped("The callback stopped the solve.")

    def _width(self) -> float:
        """Of the interval, relative to its ends."""
        width = max(self.high - self.low, 0.0)
        return (
            width
            if width == math.inf
            else width / max(abs(self.low), abs(self.high), _NEAR_ZERO * self._scale)
        )

    def _absolute_tolerance(self) -> float:
        return max(self._keywords.bisection.get("eps", 0.0), self._options.eps_abs)

    def _cost_at(self, point: dict[cp.Variable, Any]) -> float:
        with values_kept(self.variables), np.errstate(all="ignore"):
            for variable, value in point.items():
                save_value(variable, value)
            return float(np.ravel(self._sets.cost.value)[0])


def _check(problem: cp.Problem, nearest_to: Any) -> None:
    require_parameter_values(problem)
    for variable in problem.variables():
        check_continuous(variable)
    for part in (*problem.constraints, problem.objective):
        if not part.is_dqcp():
            raise NotDQCPError(f"{breach(problem, part)} is not DQCP.")
    if nearest_to is not None:
        raise ModelError(
            "nearest_to cannot be used with qcp=True: bisection only approaches the set of solutions. Solve "
            "once, then minimise the distance with the objective held to the value found."
        )
