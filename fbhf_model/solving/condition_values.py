"""The values of a model's conditions at a point, in the user's names and units."""

from collections.abc import Iterator
from typing import Any

import cvxpy as cp
import numpy as np

from fbhf_solvers.driver.solver import Solver
from fbhf_solvers.problem.options import Options
from fbhf_solvers.problem.result import Outcome, Start
from fbhf_solvers.resolvents.block_sum import BlockSum
from fbhf_solvers.runtime.arrays import Vector

from ..compiler.compiled import Compiled
from ..compiler.model import Condition
from ..expressions.bounds import Bounds
from ..expressions.cvxpy_internals import dense_value, save_value, values_kept
from ..expressions.deadline import check_deadline
from ..expressions.errors import ModelError
from ..expressions.given_values import Multiplier
from ..expressions.printing import label
from ..expressions.selections import selected
from ..expressions.walking import subexpressions, variables_of
from .fitted_points import natural_move, with_fitted_multipliers
from .garbage import collection_paused
from .marginal_costs import marginal_costs
from .report_table import Block, Report

_KINK = "a nonsmooth term"  # the name of the rows that stand for one


@np.errstate(all="ignore")
def report_at(compiled: Compiled, start: Start) -> Report:
    """Multipliers that `start` lacks are estimated."""
    start = with_fitted_multipliers(compiled, start)
    with collection_paused():
        return Report(list(_Point(compiled, start).blocks()))


def _flat(value: Any) -> Vector:
    return np.asarray(value, dtype=float).ravel(order="F")


def _worst_if_undefined(residual: Vector) -> Vector:
    return np.where(np.isnan(residual), np.inf, np.abs(residual))


class _Point:
    def __init__(self, compiled: Compiled, start: Start) -> None:
        self._compiled, self._model, self._start = compiled, compiled.model, start
        self._box = Bounds(self._model.constraints).box
        self._values = compiled.values(start.x)
        self._names = {id(constraint): name for constraint, name in self._model.names}
        self._priced = {v: each.constraint for each in self._model.coupled for v in each.multipliers}
        givens = subexpressions(row for row, _ in self._model.operators) if self._model.takes_given else ()
        self._priced |= {node.args[0]: node.constraint for node in givens if isinstance(node, Multiplier)}
        self._auxiliary = self._model.hidden.difference(self._priced)

    def blocks(self) -> Iterator[Block]:
        model = self._model
        values = iter(self._compiled.condition_values(self._start.x))
        for condition in model.conditions:
            check_deadline()
            yield self._condition(condition, next(values), None if condition.other is None else next(values))
        if chosen := [variable for variable in model.variables if variable not in model.set_by_conditions]:
            yield from self._optimality(chosen)

    def _paired(self, target: cp.Expression) -> dict[str, Any]:
        picked = selected(target)
        assert picked is not None
        variable, entries = picked
        if variable in self._auxiliary:
            return {}
        levels = tuple(part[entries] for part in (_flat(self._values[variable]), *self._box(variable)))
        name = "multiplier" if variable in self._priced else variable.name()
        return {"variable": (name, variable.shape, entries), "levels": levels}

    def _condition(self, condition: Condition, value: Vector, other: Vector | None) -> Block:
        paired, residual = {}, value if other is None else np.minimum(value, other)
        if condition.target is not None:
            paired = self._paired(condition.target)
            level, lower, upper = paired["levels"]
            residual = np.where(
                lower == upper, level - lower, np.clip(condition.sign * value, level - upper, level - lower)
            )
            if isinstance(condition.target, cp.Variable) and (side := _cone_side(condition.target)):
                residual = _off_the_cone(side * self._values[condition.target], side * value)
        path = condition.path or (_bracketed(label(condition.written), condition.value),)
        return Block(path, condition.value.shape, value, _worst_if_undefined(residual), **paired)

    def _optimality(self, variables: list[cp.Variable]) -> Iterator[Block]:
        """Each entry's marginal cost, with the prices of its constraints, and then those constraints."""
        compiled, problem, x = self._compiled, self._compiled.problem, self._start.x
        outcome = self._with_multipliers()
        marginal, scales = problem.operator(x) + problem.K.T @ outcome.y, compiled.row_scales
        blocks = BlockSum(x.size, [(block.resolvent, block.indices) for block in problem.direct])
        residual = natural_move(blocks, x, marginal, 1 / scales)
        owners = {variable: name for name, own in self._model.players for variable in own}
        duals = compiled.dual_values(outcome)
        costs = marginal_costs(compiled, x, variables, duals)
        for variable in variables:
            value, move = (
                _flat(compiled.layout.unpack(variable, part)) for part in (marginal / scales, residual)
            )
            name = f"{owners.get(variable, 'optimality')}: {variable.name()}"
            if variable in self._model.hidden:
                name = self._name(self._priced[variable]) if variable in self._priced else _KINK
            numbers = costs.get(variable, value), _worst_if_undefined(move)
            priced = variable in self._priced
            yield Block((name,), variable.shape, *numbers, **self._paired(variable), is_constraint=priced)
        for constraint, dual in duals:
            if not any(side in self._model.set_by_conditions for side in constraint.variables()):
                yield self._constraint(constraint, dual)

    def _with_multipliers(self) -> Outcome:
        problem = self._compiled.problem
        try:
            return Solver().solve(problem, Options(max_iters=0), self._start)
        except ModelError:  # the operator is undefined, which the report shows
            return Outcome(self._start.x, "", 0, np.inf, np.zeros(problem.rows), np.zeros(problem.size))

    def _name(self, constraint: cp.Constraint) -> str:
        if not self._auxiliary.isdisjoint(variables_of(constraint)):
            return _KINK
        return self._names.get(id(constraint)) or _bracketed(label(constraint), constraint)

    def _constraint(self, constraint: cp.Constraint, dual: Any) -> Block:
        name, kinds = self._name(constraint), cp.constraints
        equation = isinstance(constraint, kinds.Equality | cp.Zero)
        if not (equation or isinstance(constraint, kinds.Inequality | cp.NonNeg | cp.NonPos)):
            violation = np.array([self._violation(constraint)])
            return Block((name,), (), -violation, _worst_if_undefined(violation), is_constraint=True)
        [value], price = map(_flat, self._compiled.evaluate([constraint.expr], self._start.x)), _flat(dual)
        value = value if equation or isinstance(constraint, cp.NonNeg) else -value
        residual = _worst_if_undefined(value if equation else np.minimum(value, price))
        levels = price, np.full(price.size, -np.inf if equation else 0.0), np.full(price.size, np.inf)
        paired = "multiplier", constraint.shape, np.arange(price.size)
        return Block((name,), constraint.shape, value, residual, paired, levels, is_constraint=True)

    def _violation(self, cone: cp.Constraint) -> float:
        if not any(side.size for side in cone.args):
            return 0.0
        with values_kept(self._values):
            for variable, value in self._values.items():
                save_value(variable, value)
            return float(np.max(cone.violation()))


def _cone_side(variable: cp.Variable) -> int:
    return int(variable.attributes["PSD"]) - int(variable.attributes["NSD"]) if variable.ndim == 2 else 0


def _off_the_cone(matrix: Vector, condition: Vector) -> Vector:
    """The natural residual for the semidefinite cone."""
    stepped = matrix - condition.reshape(matrix.shape, order="F")
    if not np.isfinite(stepped).all():
        return condition
    sizes, axes = np.linalg.eigh((stepped + stepped.T) / 2)
    return _flat(matrix - (axes * np.maximum(sizes, 0.0)) @ axes.T)


def _bracketed(text: str, item: Any) -> str:
    """An index will follow the text of anything but a scalar."""
    return f"({text})" if item.shape and " " in text else text


def resting_point(compiled: Compiled, x: Vector) -> Vector:
    """`x`, with each variable that has no value at the point of its bounds nearest 0."""
    unset = compiled.layout.indices(v for v in compiled.model.variables if dense_value(v) is None)
    x[unset] = np.clip(x, *compiled.problem.bounds())[unset]
    return x
