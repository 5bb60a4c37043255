"""CVXPY's reductions of complex, geometric and quasiconvex problems to real, convex ones."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.reductions.complex2real.complex2real import Complex2Real
from cvxpy.reductions.dgp2dcp.dgp2dcp import Dgp2Dcp
from cvxpy.reductions.dqcp2dcp.dqcp2dcp import Dqcp2Dcp
from cvxpy.reductions.solution import Solution

from ..building import reshaped, substituted
from ..walking import subexpressions
from . import dense_value, values_kept

_SHAPED_BY_LEVEL = (cp.exp, cp.logistic, cp.Power, cp.abs, cp.length, cp.dist_ratio)


class _RealParts(Complex2Real):
    def canonicalize_expr(self, expr: Any, real_args: list[Any], imag_args: list[Any], *rest: Any) -> Any:
        """CVXPY's own rule for a sum of squares makes a node for every entry, and that for norm1 hides its prox."""
        if (
            type(expr) is cp.norm1
            and expr.axis is None
            and real_args[0] is not None
            and imag_args[0] is not None
        ):
            pairs = cp.vstack([cp.vec(part, order="F") for part in (real_args[0], imag_args[0])])
            return reshaped(cp.sum(cp.norm(pairs, 2, axis=0)), expr.shape), None
        if type(expr) is cp.quad_over_lin and expr.axis is None and imag_args[0] is not None:
            parts = [cp.vec(part, order="F") for part in (real_args[0], imag_args[0]) if part is not None]
            return reshaped(cp.quad_over_lin(cp.hstack(parts), real_args[1]), expr.shape), None
        return super().canonicalize_expr(expr, real_args, imag_args, *rest)


class ChangeOfVariables:
    """`convex` is `problem` in its variables' logarithms if `gp`, and else in their real and imaginary parts."""

    def __init__(self, problem: cp.Problem, gp: bool) -> None:
        self.problem, self.gp = problem, gp
        self._reduction = Dgp2Dcp() if gp else _RealParts()
        self.convex, self._inverse = self._reduction.apply(problem)
        self.replaced: dict[cp.Variable, Any] = self._reduction.canon_methods._variables
        """The variables of `problem` that are not in `convex`."""
        for variable, parts in self.replaced.items():
            for name, part in [("log", parts)] if gp else zip(("real", "imag"), parts):
                if part is not None:
                    part._name = f"{name}({variable.name()})"

    def update_parameters(self) -> None:
        self._reduction.update_parameters(self.problem)

    def forward(self, variable: cp.Variable, value: Any) -> dict[cp.Variable, Any]:
        """What a value of one variable of `problem`, or None, is in `convex`."""
        if variable not in self.replaced:
            return {variable: value}
        parts = self.replaced[variable]
        if self.gp:
            with np.errstate(all="ignore"):
                return {parts: None if value is None else np.asarray(np.log(value))}
        values: list[Any] = [None, None]
        if value is not None:
            values = [np.array(np.real(value), dtype=float), np.array(np.imag(value), dtype=float)]
            if variable.is_hermitian():
                values[1] = values[1][np.triu_indices(variable.shape[0], 1)]
        return {part: entries for part, entries in zip(parts, values) if part is not None}

    def back(self, values: Mapping[cp.Variable, Any]) -> dict[cp.Variable, Any]:
        """The point of `problem` for one of `convex`."""
        primal = dict.fromkeys((v.id for v in self.convex.variables()), 0.0) | {
            variable.id: value for variable, value in values.items()
        }
        found = self._inverted(Solution(cp.OPTIMAL, 0.0, primal, {}, {})).primal_vars
        return {variable: found[variable.id] for variable in self.problem.variables()}

    def write_back(self, status: str, value: float | None) -> float | None:
        """Moves the values and multipliers of `convex` to `problem`, and gives the objective's value there."""
        has_point = status in cp.settings.SOLUTION_PRESENT
        primal = {v.id: dense_value(v) for v in self.convex.variables()} if has_point else {}
        duals = {c.id: c.dual_value for c in self.convex.constraints} if value is not None else {}
        duals = {key: dual for key, dual in duals.items() if dual is not None}
        solution = self._inverted(Solution(status, value or 0.0, primal, duals, {}))
        for variable in self.replaced:
            variable.save_value(np.asarray(solution.primal_vars[variable.id]) if has_point else None)
        for constraint in self.problem.constraints:
            dual = solution.dual_vars.get(constraint.id)
            parts = dual if isinstance(dual, list) else [dual] * len(constraint.dual_variables)
            for multiplier, part in zip(constraint.dual_variables, parts):
                multiplier.save_value(part)
        return None if value is None else float(solution.opt_val)

    def _inverted(self, solution: Solution) -> Solution:
        with np.errstate(over="ignore"):
            return self._reduction.invert(solution, self._inverse)


class LevelSets:
    """The sets on which a quasiconvex problem's objective, negated if it is maximised, is at most a level."""

    def __init__(self, problem: cp.Problem) -> None:
        self.sense = -1.0 if isinstance(problem.objective, cp.Maximize) else 1.0
        self.cost = _rounded_once(-problem.objective.expr if self.sense < 0 else problem.objective.expr)
        self._variables = problem.variables()
        with self._without_values():
            self._family = _Reduction().apply(cp.Problem(cp.Minimize(self.cost), problem.constraints))[0]
        self._feasible, self._level, self.tighten_low, _ = self._family._bisection_data

    def at(self, level: float | None) -> cp.Problem:
        """A problem with no objective. With no level, it has the constraints alone."""
        if level is not None:
            self._level.value = level
        problem = self._feasible if level is None else self._family
        if not problem._lazy_constraints:
            return problem
        with self._without_values():
            return cp.Problem(cp.Minimize(0), problem.constraints + _made(problem._lazy_constraints))

    @contextmanager
    def _without_values(self) -> Iterator[None]:
        """Hides the variables' values. CVXPY takes a side that is infinite at them for an infinite constant."""
        with values_kept(self._variables), np.errstate(all="ignore"):
            for variable in self._variables:
                variable.save_value(None)
            yield


class _Reduction(Dqcp2Dcp):
    """Puts off the level sets whose form depends on the level, until that has a value.

    CVXPY goes by the sign that it can prove, so it calls exp(f) - 1 <= t infeasible for every t.
    """

    def _canonicalize_constraint(self, constraint: Any) -> list[Any]:
        canonicalised = super()._canonicalize_constraint
        if constraint.is_dcp() or not any(isinstance(side, _SHAPED_BY_LEVEL) for side in constraint.args):
            return canonicalised(constraint)
        left, right = constraint.args
        if right.is_constant():
            most = 1.0 if isinstance(left, cp.dist_ratio) else np.inf  # CVXPY calls higher levels infeasible
            return [lambda: canonicalised(left <= _signed(np.minimum(right.value, most)))]
        return [lambda: canonicalised(_signed(left.value) <= right)]


def _signed(value: Any) -> cp.Parameter:
    """A parameter with this value, which is declared nonnegative if it is."""
    parameter = cp.Parameter(np.shape(value), nonneg=bool(np.all(value >= 0)))
    parameter.save_value(np.asarray(value, dtype=float))
    return parameter


def _made(item: Any) -> list[Any]:
    """The constraints in a nest of lists and of functions that make them."""
    if isinstance(item, list):
        return [constraint for part in item for constraint in _made(part)]
    return _made(item()) if callable(item) else [item]


def _rounded_once(cost: cp.Expression) -> cp.Expression:
    """floor(ceil(x)) as ceil(x). CVXPY's level sets of the former are off by a whole step."""
    for node in subexpressions([cost]):
        if isinstance(node, cp.ceil | cp.floor) and isinstance(node.args[0], cp.ceil | cp.floor):
            return _rounded_once(substituted(cost, {id(node): node.args[0]}))
    return cost


def solve_quietly(problem: cp.Problem, solver: Any, options: dict[str, Any]) -> Solution:
    """Through CVXPY's cones, with no warning and without writing to the variables."""
    data, chain, inverse = problem.get_problem_data(solver, ignore_dpp=not problem.is_dpp())
    return chain.invert(chain.solve_via_data(problem, data, True, False, options), inverse)
