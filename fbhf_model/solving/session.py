"""One problem's compilation, backend state and last solution, kept between solves."""

import math
from dataclasses import replace
from time import perf_counter
from typing import Any

import numpy as np

from fbhf_solvers.driver.solver import Solver
from fbhf_solvers.problem.options import Options
from fbhf_solvers.problem.result import (
    INFEASIBLE,
    OPTIMAL,
    UNBOUNDED,
    USER_LIMIT,
    Nearest,
    Outcome,
    Progress,
    Start,
)

from ..compiler.affine.parametric import now
from ..compiler.compiled import Compiled
from ..compiler.model import Model
from ..expressions.cvxpy_internals import SolverStats, save_dual, save_value, stored_value
from ..expressions.errors import NotMonotoneError
from .explanation import explanation_of
from .messages import breakdown_as_solver_error, solver_stats, warn, warn_if_inaccurate, with_time_left
from .poles import poles_of, warn_if_past_a_pole
from .starts import Anchor, LastSolve, warm_start


class Session:
    """It lives on the problem, and is left out of the problem's pickles and deep copies."""

    __slots__ = ("_compiled", "_last", "_poles", "model", "solver")

    def __init__(self, model: Model) -> None:
        self.model, self.solver = model, Solver()
        self._compiled: Compiled | None = None
        self._last: LastSolve | None = None
        self._poles = poles_of(model)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()

    def compiled(self) -> Compiled:
        """At the parameters' current values."""
        compiled = self._compiled
        with np.errstate(all="ignore"):
            if compiled is not None and (changes := compiled.changes()):
                self._compiled = None  # an exception leaves it half refreshed
                compiled = compiled if compiled.refresh(changes) else None
            if compiled is None:
                compiled, self._last, self.solver = Compiled(self.model), None, Solver()
        self._compiled = compiled
        return compiled

    def solve(self, compiled: Compiled, options: Options, started: float) -> tuple[str, float | None, Any]:
        """Writes the variables and multipliers, and gives the status, the value and the statistics."""
        anchor = None if options.nearest_to is None else Anchor(options.nearest_to, compiled)
        if options.verbose:
            print(explanation_of(compiled, self.solver))
        operator = compiled.operator
        if options.check_monotone and operator is not None and operator.verdict == "refuted":
            witness = None if operator.witness is None else tuple(map(compiled.values, operator.witness))
            raise NotMonotoneError(operator.refutation, witness)
        with np.errstate(all="ignore"):
            start = (
                warm_start(compiled, self._last)
                if options.warm_start
                else Start(np.zeros(compiled.layout.size))
            )
        nearest = None if anchor is None else anchor.nearest
        if nearest is None and options.algorithm == "method2" and (own := compiled.own_size) < start.x.size:
            nearest = Nearest(np.arange(own), start.x[:own].copy(), np.ones(own))
        if (callback := options.callback) is not None:
            options = replace(
                options,
                callback=lambda at: callback(
                    Progress(at.iteration, at.residual, compiled.values(at.iterate))
                ),
            )
        compile_time = perf_counter() - started
        with breakdown_as_solver_error():
            outcome = self.solver.solve(compiled.problem, with_time_left(options, started), start, nearest)
        warn_if_inaccurate(outcome)
        with np.errstate(all="ignore"):
            status, value = self._write_back(compiled, outcome, anchor)
            if status == OPTIMAL:
                warn_if_past_a_pole(self._poles)
        return status, value, solver_stats(outcome, compile_time)

    def stop_at_start(self, seconds: float) -> tuple[str, None, Any]:
        """The result when time ran out in compilation. The start is the best point so far."""
        warn("Solution may be inaccurate. The time limit was reached while compiling the model.")
        for variable in self.model.variables:
            if stored_value(variable) is None:
                save_value(variable, np.zeros(variable.shape))
        return USER_LIMIT, None, SolverStats("FBHF", 0.0, seconds, 0, {})

    def _write_back(
        self, compiled: Compiled, outcome: Outcome, anchor: Anchor | None
    ) -> tuple[str, float | None]:
        """Everything is computed before anything is written, so that a failure changes nothing."""
        model, status = self.model, outcome.status
        duals = (
            [(c, None) for c in model.constraints] if status == UNBOUNDED else compiled.dual_values(outcome)
        )
        values: dict[Any, Any]
        if status in (INFEASIBLE, UNBOUNDED):
            worst = math.inf if status == INFEASIBLE else -math.inf
            values, value = (
                dict.fromkeys(model.variables),
                compiled.sense * worst if model.optimisation else None,
            )
            self._last = None
        else:
            values, value = compiled.values(outcome.x), compiled.objective(outcome.x)
            self._last = LastSolve(outcome.x.copy(), outcome.y.copy(), now(compiled.placement.kept))
            if anchor is not None:
                outcome.stats["distance"] = anchor.distance(values)
        for variable, array in values.items():
            save_value(variable, array)
        for constraint, dual in duals:
            save_dual(constraint, dual)
        return model.no_solution if status == UNBOUNDED else status, value
