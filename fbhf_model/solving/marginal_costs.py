"""Each entry's marginal cost as it was written, with the prices of all constraints but its own bounds."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality, Inequality

from fbhf_solvers.runtime.arrays import Vector

from ..compiler.compiled import Compiled
from ..expressions.gradient import NotDifferentiable, gradients
from ..expressions.selections import selected
from ..expressions.summands import summands
from ..expressions.walking import variables_of


def marginal_costs(
    compiled: Compiled,
    x: Vector,
    variables: Sequence[cp.Variable],
    duals: Sequence[tuple[cp.Constraint, Any]],
) -> dict[cp.Variable, Vector]:
    """For those of `variables` that are in no nonsmooth term, cone or user's resolvent."""
    model = compiled.model
    rough = {variable for _, variable in model.resolvents}
    terms = [term for penalty in model.penalties for term in summands(penalty)]
    for constraint, dual in duals:
        if not isinstance(constraint, Equality | Inequality) or dual is None or not np.isfinite(dual).all():
            rough.update(variables_of(constraint))
        elif constraint.size and not _is_bound(constraint):
            terms.append(cp.sum(cp.multiply(np.reshape(dual, constraint.shape, order="F"), constraint.expr)))
    rows = list(model.operators)
    for term in terms:
        try:
            rows += [(slope, slope.variable) for slope in gradients(term, variables_of(term))]
        except NotDifferentiable:
            rough.update(variables_of(term))
    costs = {variable: np.zeros(variable.size) for variable in variables if variable not in rough}
    wanted = [(row, picked) for row, target in rows if (picked := selected(target)) and picked[0] in costs]
    for value, (_, (variable, entries)) in zip(compiled.evaluate([row for row, _ in wanted], x), wanted):
        np.add.at(costs[variable], entries, np.ravel(value, order="F"))
    return costs


def _is_bound(constraint: cp.Constraint) -> bool:
    sides = zip(constraint.args, constraint.args[::-1])
    return any(
        selected(side) and side.size == constraint.size and not variables_of(end) for side, end in sides
    )
