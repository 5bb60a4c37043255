"""Restates a model that holds a large `fm.linear` or a long convolution, so that no standard solver needs its matrix.

A smooth term becomes its gradient. Elsewhere a product A z becomes a variable v of its own, with a multiplier p
for v = A z, and the conditions on v and p are checked with the rest. Any p that passes proves the point right,
so it does not matter that our own solver may have to find it.
"""

from dataclasses import replace
from time import perf_counter

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality, Inequality

from fbhf_solvers.problem.options import Options

from ...compiler.model import Model, Rows
from ...expressions.applied.atom import Applied
from ...expressions.building import substituted, total
from ...expressions.cvxpy_internals import atom_domain, dense_value, values_kept
from ...expressions.gradient import gradients, kink
from ...expressions.printing import label
from ...expressions.summands import summands
from ...expressions.walking import subexpressions, variables_of
from .subproblem import Unsolved

_LARGEST_FORMED = 250_000  # entries; a smaller matrix is written out, and gets every check
_LONGEST_CONVOLUTION = 2_000_000  # entries of its band, which a standard solver factorises in seconds
_SEARCH = Options(tol=1e-7, max_iters=20_000)  # for multipliers that the user's solve does not show


def _is_large(node: cp.Expression) -> bool:
    if isinstance(node, cp.convolve):
        return node.args[0].size * node.args[1].size > _LONGEST_CONVOLUTION
    return isinstance(node, Applied) and node.size * node.args[0].size > _LARGEST_FORMED


def _products(*roots: cp.Expression | cp.Constraint) -> list[cp.Expression]:
    """The outermost large ones."""
    return [node for node in subexpressions(roots, lambda node: not _is_large(node)) if _is_large(node)]


def has_large_operator(model: Model) -> bool:
    return bool(_products(*model.penalties, *model.constraints, *(term for term, _ in model.operators)))


def without_large_operators(model: Model) -> Model:
    """They are left only in its operators, which are never more than evaluated."""
    terms = [term for penalty in model.penalties for term in summands(penalty)]
    smooth = [term for term in terms if _products(term) and not kink(term, set(model.variables))]
    for term in smooth:
        if not np.isfinite(dense_value(term)).all() or any(np.max(c.violation()) > 0 for c in _domain(term)):
            raise Unsolved(f"The point is outside the domain of {label(term)}.")
    rest = [term for term in terms if not any(term is other for other in smooth)]
    stand_ins: dict[int, cp.Expression] = {}
    lifted: list[tuple[cp.Variable, cp.Expression]] = []
    for node in _products(*rest, *model.constraints):
        if not variables_of(node):
            stand_ins[id(node)] = cp.Constant(dense_value(node))
        elif isinstance(node, Applied) and node.factor.explicit and not _products(node.args[0]):
            stand_ins[id(node)] = cp.matmul(node.factor.tosparse(), node.args[0])
        else:
            stand_ins[id(node)] = variable = cp.Variable(
                node.shape, name=label(node), value=dense_value(node)
            )
            lifted.append((variable, node))
    outer = replace(
        model,
        variables=(*model.variables, *(variable for variable, _ in lifted)),
        penalties=tuple(substituted(term, stand_ins) for term in rest),
        constraints=tuple(_rewritten(c, stand_ins) if _products(c) else c for c in model.constraints),
        projected=(),
        value=None,
        optimisation=False,
    )
    prices = _from_dual_values(model, outer, lifted) if lifted else []
    if prices is None:
        prices = _solved_for(replace(outer, penalties=(*outer.penalties, *smooth)), lifted)
    multipliers = [
        cp.Variable(p.shape, name=f"the multiplier of {v.name()}", value=p)
        for p, (v, _) in zip(prices, lifted)
    ]
    links = [p @ (node - variable) for p, (variable, node) in zip(multipliers, lifted)]
    rows: list[Rows] = [(variable - node, p) for p, (variable, node) in zip(multipliers, lifted)]
    for function in (*smooth, *links):
        own = [variable for variable in variables_of(function) if variable in set(outer.variables)]
        rows += zip(gradients(function, own), own)
    return replace(outer, variables=(*outer.variables, *multipliers), operators=(*model.operators, *rows))


def _domain(term: cp.Expression) -> list[cp.Constraint]:
    return [constraint for node in subexpressions([term]) for constraint in atom_domain(node)]


def _rewritten(constraint: cp.Constraint, stand_ins: dict[int, cp.Expression]) -> cp.Constraint:
    return constraint.copy([substituted(side, stand_ins) for side in constraint.args])


def _from_dual_values(
    model: Model, outer: Model, lifted: list[tuple[cp.Variable, cp.Expression]]
) -> list[np.ndarray] | None:
    """The multipliers, if the products stand only in smooth constraints that have a `dual_value`."""
    variables, charges = [variable for variable, _ in lifted], []
    if not set(variables).isdisjoint(variables_of(*outer.penalties)):
        return None
    for written, constraint in zip(model.constraints, outer.constraints):
        if not set(variables).isdisjoint(variables_of(constraint)):
            if not isinstance(written, Equality | Inequality) or written.dual_value is None:
                return None
            charges.append(
                cp.sum(cp.multiply(np.reshape(written.dual_value, written.shape), constraint.expr))
            )
    if kink(charge := total(charges), set(variables)):
        return None
    return [dense_value(slope) for slope in gradients(charge, variables)]


def _solved_for(outer: Model, lifted: list[tuple[cp.Variable, cp.Expression]]) -> list[np.ndarray]:
    from ...solving.session import Session

    links = [node == variable for variable, node in lifted]
    session = Session(replace(outer, constraints=(*outer.constraints, *links)))
    with values_kept(outer.variables, outer.constraints):
        try:
            session.solve(session.compiled(), _SEARCH, perf_counter())
        except cp.SolverError as error:
            raise Unsolved(f"The point could not be checked: no multipliers were found. {error}") from None
    if any(link.dual_value is None for link in links):
        raise Unsolved("The point could not be checked: the problem has no solution.")
    return [np.reshape(link.dual_value, link.shape) for link in links]
