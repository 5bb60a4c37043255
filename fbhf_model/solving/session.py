"""One problem's compilation, backend state and last solution, kept between solves."""

import math
from dataclasses import replace
from time import perf_counter
from typing import Any

import cvxpy as cp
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
from ..compiler.operator.verdicts import Verdict
from ..expressions.cvxpy_internals import SolverStats, save_dual, save_value, stored_value
from ..expressions.deadline import CompiledTooLong, compiling_until
from ..expressions.errors import NotMonotoneError
from .condition_values import report_at, resting_point
from .diagnosis import SEE_REPORT, blames_only_constraints, diagnosis
from .explanation import explanation_of
from .fitted_points import closest_point, completed_start
from .garbage import collection_paused
from .messages import breakdown_as_solver_error, solver_stats, warn, warn_if_inaccurate, with_time_left
from .poles import poles_of, warn_if_past_a_pole
from .report_table import Report
from .starts import Anchor, LastSolve, warm_start


class Session:
    """It lives on the problem, and is left out of the problem's pickles and deep copies."""

    __slots__ = ("_compiled", "_last", "_nearest_miss", "_poles", "model", "solver")

    def __init__(self, model: Model) -> None:
        self.model, self.solver = model, Solver()
        self._compiled: Compiled | None = None
        self._last: LastSolve | None = None
        self._nearest_miss: Outcome | None = None
        """The end of a solve that left the variables without values."""
        self._poles: list[cp.Expression] = []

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
                with collection_paused():
                    compiled, self.solver = Compiled(self.model), Solver()
                self._last, self._nearest_miss, self._poles = None, None, poles_of(compiled)
        self._compiled = compiled
        return compiled

    def solve(self, compiled: Compiled, options: Options, started: float) -> tuple[str, float | None, Any]:
        """Writes the variables and multipliers, and gives the status, the value and the statistics."""
        anchor = None if options.nearest_to is None else Anchor(options.nearest_to, compiled)
        if options.verbose:
            print(explanation_of(compiled, self.solver))
        refuted = compiled.operator is not None and compiled.operator.verdict is Verdict.REFUTED
        if refuted and options.check_monotone:
            raise _not_monotone(compiled)
        with np.errstate(all="ignore"):
            start = (
                warm_start(compiled, self._last)
                if options.warm_start
                else Start(np.zeros(compiled.layout.size))
            )
            if options.warm_start:
                start = completed_start(compiled, start)
        nearest = anchor.nearest if anchor is not None and anchor.nearest.indices.size else None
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
        may_refuse = refuted and options.check_monotone is None
        try:
            with breakdown_as_solver_error():
                outcome = self.solver.solve(
                    compiled.problem, with_time_left(options, started), start, nearest
                )
        except cp.SolverError as error:
            if may_refuse:
                raise _not_monotone(compiled, str(error), report_at(compiled, start)) from None
            raise
        if outcome.status == UNBOUNDED and blames_only_constraints(compiled, outcome):
            no_solution = INFEASIBLE
        else:
            no_solution = self.model.no_solution
        if outcome.status != OPTIMAL:
            ran_out = outcome.status == USER_LIMIT and not outcome.gave_up
            try:
                with compiling_until(started + options.time_limit if ran_out else math.inf):
                    self._explain_failure(compiled, outcome, may_refuse, no_solution)
            except CompiledTooLong:  # there is no time left to find the worst conditions
                warn_if_inaccurate(replace(outcome, warning=f"{outcome.warning or ''} {SEE_REPORT}".strip()))
        elif outcome.warning:
            warn(outcome.warning)
        with np.errstate(all="ignore"):
            status, value = self._write_back(compiled, outcome, anchor)
            if status == OPTIMAL:
                warn_if_past_a_pole(self._poles)
        return no_solution if status == UNBOUNDED else status, value, solver_stats(outcome, compile_time)

    def _explain_failure(
        self, compiled: Compiled, outcome: Outcome, may_refuse: bool, no_solution: str
    ) -> None:
        model, certified = self.model, outcome.status in (INFEASIBLE, UNBOUNDED)
        refused = may_refuse and outcome.gave_up
        if not (refused or model.conditions or model.players):
            return warn_if_inaccurate(outcome)
        report = report_at(compiled, Start(outcome.x, None if certified else outcome.y))
        advice = diagnosis(compiled, outcome, report)
        if refused:
            advice = advice.replace(SEE_REPORT, "This error's .report lists every condition.")
            raise _not_monotone(compiled, f"It was tried, and no solution was found. {advice}", report)
        if certified:
            status = no_solution if outcome.status == UNBOUNDED else outcome.status
            return warn(f"The problem is {status}: it has no solution. {advice}")
        warn_if_inaccurate(replace(outcome, warning=f"{outcome.warning or ''} {advice}".strip()))

    def report(self) -> Report:
        """At the variables' values, or at the best point of a solve that left none."""
        compiled = self.compiled()
        if self._nearest_miss and all(stored_value(variable) is None for variable in self.model.variables):
            return report_at(compiled, closest_point(compiled, self._nearest_miss))
        start = warm_start(compiled, self._last)
        return report_at(compiled, replace(start, x=resting_point(compiled, start.x)))

    def stop_at_start(self, seconds: float) -> tuple[str, None, Any]:
        """The result when time ran out in compilation. The start is the best point so far."""
        pointer = f" {SEE_REPORT}" if self.model.conditions or self.model.players else ""
        warn(f"Solution may be inaccurate. The time limit was reached while compiling the model.{pointer}")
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
            self._last, self._nearest_miss = None, outcome
        else:
            values, value = compiled.values(outcome.x), compiled.objective(outcome.x)
            self._last = LastSolve(outcome.x.copy(), outcome.y.copy(), now(compiled.placement.kept))
            if anchor is not None:
                outcome.stats["distance"] = anchor.distance(values)
        for variable, array in values.items():
            save_value(variable, array)
        for constraint, dual in duals:
            save_dual(constraint, dual)
        return status, value


def _not_monotone(compiled: Compiled, attempt: str = "", report: Report | None = None) -> NotMonotoneError:
    operator = compiled.operator
    witness = None if operator.witness is None else tuple(map(compiled.values, operator.witness))
    return NotMonotoneError(f"{operator.refutation} {attempt}".strip(), witness, report)
