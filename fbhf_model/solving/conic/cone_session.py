"""What one cone program keeps between solves: its lowering, the backend's caches and the last point."""

import time
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from fbhf_solvers.driver.solver import Solver
from fbhf_solvers.problem.options import Options
from fbhf_solvers.problem.result import INFEASIBLE, OPTIMAL, UNBOUNDED, Outcome, Start
from fbhf_solvers.runtime.arrays import Vector

from ...expressions.cvxpy_internals import ConeSolution
from ..messages import breakdown_as_solver_error, solver_stats, with_time_left
from .cone_data import ConeData
from .cone_lowering import Program
from .domain_edges import into_domains


class Session:
    def __init__(self, strict: bool = False) -> None:
        self._program, self._solver = Program(), Solver(strict)
        self._last: Start | None = None
        self._returned = np.zeros(0)
        self._values: dict[int, Any] = {}

    def __reduce__(self) -> tuple[type, tuple[()]]:
        """A copy of a problem starts cold."""
        return Session, ()

    def solve(self, given: dict[str, Any], options: Options, started: float) -> tuple[Outcome, ConeSolution]:
        """From the variables' values, and the last solve where they have none."""
        data, values = ConeData.of(given), given.get("values", {}) if options.warm_start else {}
        outcome, solution = self.run(data, options, started, self._start(values, data.c.size))
        self._values = values
        return outcome, solution

    def run(
        self, data: ConeData, options: Options, started: float, point: Vector | None = None
    ) -> tuple[Outcome, ConeSolution]:
        """From `point`, or else from where the last solve ended."""
        size = data.c.size
        if (farkas := data.contradiction()) is not None:
            nothing = Outcome(np.zeros(size), INFEASIBLE, 0, np.inf, farkas, np.zeros(size))
            return nothing, ConeSolution(INFEASIBLE, None, farkas, np.inf, solver_stats(nothing, 0.0))
        if not size:  # the backend needs something to iterate on
            padded = replace(data, P=None, c=np.zeros(1), A=sp.csc_array((data.b.size, 1)))
            outcome, solution = Session().run(padded, options, started)
            return outcome, solution._replace(x=np.zeros(0))
        lowered = self._program.lower(data)
        problem, start = lowered.problem, self._last or Start(np.zeros(size))
        if point is not None:
            start = Start(point)
        elif start.y is not None and start.y.size != problem.rows:
            start = Start(start.x)
        if (callback := options.callback) is not None:
            options = replace(options, callback=lambda info: callback(replace(info, iterate=None)))
        compile_time = time.perf_counter() - started
        with breakdown_as_solver_error():
            outcome = self._solver.solve(problem, with_time_left(options, started), start)
        x, stats = outcome.x, solver_stats(outcome, compile_time)
        self._last = None if outcome.status in (INFEASIBLE, UNBOUNDED) else Start(x, outcome.y)
        if outcome.status == OPTIMAL and data.has_objective:
            x = into_domains(data, x, lowered.linear.x_lower, lowered.linear.x_upper, options.tol)
        self._returned = x
        value = float(data.constant + x @ (data.c + 0.5 * problem.psd.apply(x)))
        duals = None if outcome.status == UNBOUNDED else lowered.duals(outcome)
        return outcome, ConeSolution(outcome.status, x.copy(), duals, value, stats)

    def _start(self, values: dict[int, Any], size: int) -> Vector | None:
        """The last point with the variables' values put in, or None if they change nothing."""
        last = np.zeros(size) if self._last is None else self._returned
        point = last.copy()
        for column, value in values.items():
            if value is not self._values.get(column):  # CVXPY's copy of a variable keeps its first value
                entries = np.ravel(value.toarray() if sp.issparse(value) else value, order="F")
                point[column : column + entries.size] = np.where(np.isfinite(entries), entries, 0.0)
        return None if np.array_equal(point, last) else point
