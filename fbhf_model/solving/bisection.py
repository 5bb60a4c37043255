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
from fbhf_solvers.runtime.arrays import peak

from ..compiler.validation import check_continuous
from ..expressions.cvxpy_internals import SolverStats, dense_value, save_dual, save_value, values_kept
from ..expressions.cvxpy_internals.reductions import LevelSets, solve_quietly
from ..expressions.errors import ModelError, NotDQCPError
from .conic.level_query import LevelQueries
from .conic.solver_route import StepSolver
from .convex_forms import breach, require_parameter_values
from .keywords import Keywords
from .level_costs import Cost, Point
from .levels import Levels
from .messages import warn
from .solve import Solved

_MOST_DOUBLINGS = 100  # of the step that looks for an interval, as in CVXPY
_MOST_UNDECIDED = 4  # steps, each of which has used thousands of iterations
_STEP_SHARE, _TIGHTEST_STEP = 1e-2, 1e-10  # of `tol`, so that the steps can tell levels `tol` apart
_ZERO = 1e-30  # of the largest cost met, or of 1: an optimum of 0 has no relative width to reach
_ROUNDED_LEVEL = 1e-4  # CVXPY rounds a level of `ceil` or `floor` to four decimals
_OVERSHOOT = 10  # times the steps' tolerance: how far past 0 a cost gets by missing several constraints
_CANNOT_TELL = "Some levels were neither reached nor proved out of reach."


class _Stopped(Exception):
    """The search ended early. The message says why."""


def bisect(problem: cp.Problem, keywords: Keywords) -> Solved:
    search = _Search(problem, keywords)
    with values_kept(search.variables):
        try:
            status, reason = search.run(), None
        except _Stopped as stop:
            status, reason = USER_LIMIT, stop
    if reason is not None:
        low, high = search.interval()
        warn(f"Solution may be inaccurate. {reason} The optimal value is between {low:.6g} and {high:.6g}.")
    for variable in search.variables:
        save_value(variable, None if status == INFEASIBLE else search.point[variable])
    for constraint in problem.constraints:
        save_dual(constraint, None)
    return Solved(
        status, search.sense * (math.inf if status == INFEASIBLE else search.cost()), search.stats()
    )


class _Search:
    """Narrows the levels around the optimal cost. `point` is the best so far."""

    def __init__(self, problem: cp.Problem, keywords: Keywords) -> None:
        self._started, self._keywords, self._options = perf_counter(), keywords, keywords.checked()
        self.variables = problem.variables()
        _check(problem, self._options.nearest_to)
        self._sets = LevelSets(problem)
        self.sense, cost = self._sets.sense, self._sets.cost
        self._cost = Cost(cost)
        self._levels = Levels(0.0 if cost.is_nonneg() else -math.inf, 0.0 if cost.is_nonpos() else math.inf)
        values = {v: dense_value(v) if self._options.warm_start else None for v in self.variables}
        self.point = {v: np.zeros(v.shape) if value is None else value for v, value in values.items()}
        self._has_start = all(value is not None for value in values.values())
        self._step_tol = min(self._options.tol, max(_STEP_SHARE * self._options.tol, _TIGHTEST_STEP))
        self._queries, self._undecided = LevelQueries(seeks_inside=self._cost.jumps), 0
        self._solver = StepSolver(self._queries.decide)
        self._largest_cost, self._iterations, self._steps, self._solve_time = 0.0, 0, 0, 0.0
        self._finished_by = None
        self._methods: dict[str, dict[str, Any]] = {}
        self._unit = 0.0  # the least size by which a ratio's variables are judged, once it has been 0 / 0
        self._history: list[tuple[int, float, float]] = []

    def run(self) -> str:
        guess, levels, given = (
            self.cost() if self._has_start else math.nan,
            self._levels,
            self._keywords.bisection,
        )
        if self._ask(None) == INFEASIBLE:
            return INFEASIBLE
        levels.start_at(next((level for level in (guess, self.cost()) if math.isfinite(level)), 0.0))
        for level in sorted(
            (self.sense * given[end] for end in ("low", "high") if end in given), reverse=True
        ):
            if levels.low < level < min(levels.high, levels.most):
                self._ask(level)
        if levels.low == levels.most:  # the cost is 0 wherever it is defined
            self._ask(0.0)
        while not self._is_narrow():
            middle = levels.next(self._tolerance())
            if levels.doublings > given.get("max_iters_interval_search", _MOST_DOUBLINGS):
                break
            if middle is None or self._undecided >= _MOST_UNDECIDED:
                break
            self._ask(middle)
        return self._verdict()

    def cost(self) -> float:
        return self._cost.at(self.point)

    def interval(self) -> tuple[float, ...]:
        return tuple(sorted((self.sense * self._levels.low, self.sense * self._levels.high)))

    def stats(self) -> SolverStats:
        extra = {
            "residual": self._relative_width(),
            "history": self._history,
            "algorithm": self._options.algorithm,
            "finished_by": self._finished_by,
            "methods": list(self._methods.values()),
            "bisection_steps": self._steps,
            "interval": self.interval(),
        }
        setup_time = perf_counter() - self._started - self._solve_time
        return SolverStats("FBHF", self._solve_time, setup_time, self._iterations, extra)

    def _verdict(self) -> str:
        levels = self._levels
        if levels.width == math.inf and not self._undecided:
            reached = levels.high < math.inf or levels.open
            fault = "be unbounded" if reached else "have no feasible point in its objective's domain"
            raise cp.SolverError(
                f"Bisection found no interval that holds the optimal value. The problem may {fault}."
            )
        if not (self._is_narrow() or self._is_zero()):
            raise _Stopped(_CANNOT_TELL)
        return OPTIMAL

    def _tolerance(self) -> float:
        size, given = self._levels.size, max(self._keywords.bisection.get("eps", 0.0), self._options.eps_abs)
        relative = self._options.tol * size if size < math.inf else 0.0
        return max(relative, given, _ZERO * min(self._largest_cost or 1.0, 1.0))

    def _is_narrow(self) -> bool:
        """Where levels stay open, the cost need be no more accurate than the variables are."""
        levels = self._levels
        if levels.width <= self._tolerance():
            return True
        # Level 0 is missed by any rounding, so only other levels show that the steps have reached their limit.
        return any(levels.open) and (
            levels.width <= self._tolerance() + self._blur(self.point)
            or (abs(levels.high) <= levels.width and self._is_zero())
        )

    def _is_zero(self) -> bool:
        """Whether the optimal cost cannot be told from 0, at the accuracy of the cost's largest variable."""
        levels = self._levels
        if self._cost.jumps or levels.width == math.inf:
            return False
        largest = max(peak(self.point[v]) for v in self._cost.variables) or max(
            map(peak, self.point.values())
        )
        blur = self._cost.change(self.point, self._step_tol, of=largest or 1.0)
        return levels.width <= blur and abs(levels.high) <= _OVERSHOOT * blur

    def _ask(self, level: float | None) -> str:
        """Whether a feasible point has a cost of at most `level`, as a status. It narrows the interval."""
        options, seconds = self._options, perf_counter() - self._started
        if seconds >= options.time_limit:
            raise _Stopped("time_limit was reached.")
        left = {"time_limit": options.time_limit - seconds, "max_iters": options.max_iters - self._iterations}
        own = {"callback": None, "verbose": False, "eps_rel": None, "eps_abs": None, "tol": self._step_tol}
        solution = solve_quietly(self._sets.at(level), self._solver, self._keywords.options | left | own)
        self._steps += 1
        self._iterations += solution.attr.get("num_iters", 0)
        self._solve_time += solution.attr.get("solve_time", 0.0)
        stats = solution.attr.get(cp.settings.EXTRA_STATS, {})
        for ran in stats.get("methods", ()):
            total = self._methods.setdefault(ran["method"], ran | {"steps": 0, "seconds": 0.0})
            total["steps"] += ran["steps"]
            total["seconds"] += ran["seconds"]
        if solution.status == OPTIMAL:
            point = self._point_of(solution)
            cost = (
                math.nan
                if self._cost.is_zero_by_zero(point, self._step_tol, self._unit)
                else self._cost.at(point)
            )
            if level is not None and math.isnan(cost) and not self._unit:
                # 0 / 0 is on the boundary of every level set. The points inside have about unit size, or more.
                self._queries.seeks_inside, self._unit = True, 1.0
                return self._ask(level)
            if level is None or self._improves(cost, point, level):
                self.point = point
                self._finished_by = stats.get("finished_by")
        elif solution.status == INFEASIBLE:
            if level is not None:
                self._levels.low = float(self._sets.tighten_low(level))
        elif self._iterations >= options.max_iters:
            raise _Stopped("max_iters was reached.")
        elif perf_counter() - self._started >= options.time_limit:
            raise _Stopped("time_limit was reached.")
        elif level is None:
            raise _Stopped("The constraints were neither met nor proved infeasible.")
        else:
            self._undecided += 1
            self._levels.leave_open(level)
        self._report(level, solution.status)
        return solution.status

    def _point_of(self, solution: Any) -> Point:
        found = {v: solution.primal_vars.get(v.id, self.point[v]) for v in self.variables}
        return {v: x.toarray() if sp.issparse(x) else np.asarray(x) for v, x in found.items()}

    def _improves(self, cost: float, point: Point, level: float) -> bool:
        """Records what a point shows about its level, and whether it is the best so far.

        A step meets its level only to a tolerance, so its point goes by the cost that it really has.
        """
        levels, tol = self._levels, self._options.tol
        # A cost far below the proved bound comes from a pole, which a step may cross by its tolerance.
        if not math.isfinite(cost) or (
            cost < levels.low and levels.low - cost > self._blur(point) + tol * abs(cost)
        ):
            levels.leave_open(level)
            return False
        missed = cost - level > min(tol * abs(level), (levels.high - level) / 2)
        if missed and self._cost.jumps and self._queries.has_no_interior:
            # CVXPY writes ceil(x) >= 8 as x >= 7. The margin's multipliers show that no point has x > 7.
            levels.low = float(self._sets.tighten_low(level))
        elif missed:
            levels.leave_open(level)
        levels.high, self._largest_cost = min(levels.high, cost), max(self._largest_cost, abs(cost))
        return cost == levels.high

    def _blur(self, point: Point) -> float:
        """How well the cost at a point is known, as each variable is known only to `tol` of itself."""
        if not self._cost.jumps:
            return self._cost.change(point, self._options.tol)
        return 0.0 if self._undecided else _ROUNDED_LEVEL * max(abs(self._cost.at(point)), 1.0)

    def _report(self, level: float | None, status: str) -> None:
        self._history.append((self._iterations, perf_counter() - self._started, self._relative_width()))
        if self._options.verbose:
            asked = "the constraints" if level is None else f"level {self.sense * level:.9g}"
            answer = {OPTIMAL: "feasible", INFEASIBLE: "infeasible"}.get(status, "undecided")
            print(f"bisection step {self._steps:3d}: {asked}: {answer}")
        callback = self._options.callback
        if callback is not None and callback(
            Progress(self._iterations, self._relative_width(), dict(self.point))
        ):
            raise _Stopped("The callback stopped the solve.")

    def _relative_width(self) -> float:
        levels = self._levels
        if levels.width in (0, math.inf):
            return levels.width
        return levels.width / max(abs(levels.low), abs(levels.high))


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
