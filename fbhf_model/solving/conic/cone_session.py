"""What one cone program keeps between solves: its lowering, the backend's caches and the last point."""

import time
from dataclasses import replace
from typing import Any

import numpy as np

from fbhf_solvers.driver.solver import Solver
from fbhf_solvers.problem.options import Options
from fbhf_solvers.problem.result import INFEASIBLE, UNBOUNDED, Outcome, Start

from ...expressions.cvxpy_internals import ConeSolution
from ..messages import breakdown_as_solver_error, solver_stats, with_time_left
from .cone_data import ConeData
from .cone_lowering import Program


class Session:
    def __init__(self) -> None:
        self._program, self._solver = Program(), Solver()
        self._last: Start | None = None

    def __reduce__(self) -> tuple[type, tuple[()]]:
        """A copy of a problem starts cold."""
        return Session, ()

    def solve(self, given: dict[str, Any], options: Options, started: float) -> ConeSolution:
        data = ConeData.of(given)
        size = data.c.size
        if (farkas := data.contradiction()) is not None:
            nothing = Outcome(np.zeros(size), INFEASIBLE, 0, np.inf, farkas, np.zeros(size))
            return ConeSolution(INFEASIBLE, None, farkas, np.inf, solver_stats(nothing, 0.0))
        lowered = self._program.lower(data)
        problem, start = lowered.problem, self._last or Start(np.zeros(size))
        if start.y is not None and start.y.size != problem.rows:
            start = Start(start.x)
        if (callback := options.callback) is not None:
            options = replace(options, callback=lambda info: callback(replace(info, iterate=None)))
        compile_time = time.perf_counter() - started
        with breakdown_as_solver_error():
            outcome = self._solver.solve(problem, with_time_left(options, started), start)
        x, stats = outcome.x, solver_stats(outcome, compile_time)
        self._last = None if outcome.status in (INFEASIBLE, UNBOUNDED) else Start(x, outcome.y)
        value = float(data.constant + x @ (data.c + 0.5 * problem.psd.apply(x)))
        duals = None if outcome.status == UNBOUNDED else lowered.duals(outcome)
        return ConeSolution(outcome.status, x.copy(), duals, value, stats)
