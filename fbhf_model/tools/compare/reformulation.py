"""Convex programs with exactly the solutions of an equilibrium problem."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from fbhf_solvers.runtime.arrays import Vector

from ...compiler.model import Model
from ...expressions.bounds import Bounds
from ...expressions.building import stacked
from ...expressions.selections import selected
from ...solving.solve import model_of
from .conjugate import conjugate
from .peers import NotApplicable
from .potentials import SplitField, split_field

_ROUNDING = 1e-13  # of the largest entry of a matrix


@dataclass(frozen=True)
class Reformulation:
    program: cp.Problem
    note: str = ""
    statuses: dict[str, str] = field(default_factory=dict)
    """What the program's statuses mean for the original, where that differs."""
    recover: Callable[[], None] = lambda: None
    """After a solve, sets the variables that the program does not hold."""


def reformulate(problem: Any) -> Reformulation:
    """Raises `NotApplicable` if no exact one is known."""
    if isinstance(problem, cp.Problem):
        return Reformulation(problem)
    model = model_of(problem)
    if model.resolvents:
        raise NotApplicable("a user's resolvent has no conic form")
    if (bounded := _bounded_equation(model)) is not None:
        raise NotApplicable(f"an equation must hold even where {bounded.name()} is at a bound")
    operator = split_field(model)
    if _vanishes(operator.M - operator.M.T, operator.M):
        return _potential(model, operator)
    if operator.potentials:
        raise NotApplicable("the operator is neither affine nor a gradient")
    return _one_sided(model, operator) or _gap(model, operator)


def _bounded_equation(model: Model) -> cp.Variable | None:
    """A variable whose bound a convex program would let an equation lean on."""
    box = Bounds(model.constraints).box
    for variable, entries in filter(None, map(selected, model.equations)):
        if any(np.isfinite(end[entries]).any() for end in box(variable)):
            return variable
    return None


def _vanishes(part: sp.csr_array, whole: sp.csr_array) -> bool:
    return np.abs(part.data).max(initial=0) <= _ROUNDING * np.abs(whole.data).max(initial=0)


def _quadratic(point: cp.Expression, M: sp.csr_array, q: Vector) -> cp.Expression:
    """point·M point / 2 + q·point"""
    if _vanishes(symmetric := (M + M.T) / 2, M):
        return q @ point
    return cp.quad_form(point, symmetric, assume_PSD=True) / 2 + q @ point


def _total(terms: Sequence[cp.Expression]) -> cp.Expression:
    return cp.sum(cp.hstack([cp.vec(term, order="F") for term in terms])) if terms else cp.Constant(0.0)


def _no_solution(model: Model) -> dict[str, str]:
    """A program with dual variables in it cannot tell which side has failed."""
    status = model.no_solution if model.no_solution == cp.INFEASIBLE else "infeasible_or_unbounded"
    return dict.fromkeys((cp.INFEASIBLE, cp.UNBOUNDED), status)


def _potential(model: Model, operator: SplitField) -> Reformulation:
    cost = _quadratic(stacked(model.variables), operator.M, operator.q)
    cost += _total([*operator.potentials, *model.penalties])
    program = cp.Problem(cp.Minimize(cost), list(model.constraints))
    return Reformulation(program, "minimises the potential", {cp.UNBOUNDED: model.no_solution})


def _gap(model: Model, operator: SplitField) -> Reformulation:
    """x solves the problem if and only if <F(x), x> + g(x) + g*(-F(x)), which is never negative, is 0."""
    x, penalty, M, q = stacked(model.variables), _total(model.penalties), operator.M, operator.q
    best = conjugate(x, penalty, model.constraints, -(M @ x + q))
    cost = _quadratic(x, 2 * M, q) + penalty + best.cost
    program = cp.Problem(cp.Minimize(cost), [*model.constraints, *best.constraints])
    return Reformulation(program, f"minimises the gap, as {_kind(program)}", _no_solution(model))


def _one_sided(model: Model, operator: SplitField) -> Reformulation | None:
    """A game that is linear for its second side: that side is dualised, and comes back as multipliers."""
    inner = set(model.maximised or model.variables[-1:])
    first, second = ([v for v in model.variables if (v in inner) == side] for side in (False, True))
    if not first:
        return None
    owned = np.repeat([v in inner for v in model.variables], [v.size for v in model.variables])
    u, v, M, q = np.flatnonzero(~owned), np.flatnonzero(owned), operator.M, operator.q
    own, coupling = M[u][:, u], M[v][:, u]
    if not all(_vanishes(part, M) for part in (own - own.T, coupling + M[u][:, v].T, M[v][:, v])):
        return None
    penalties, constraints = _by_side(model.penalties, inner), _by_side(model.constraints, inner)
    if penalties is None or constraints is None:
        return None
    x = stacked(first)
    reply = conjugate(stacked(second), _total(penalties[1]), constraints[1], -(coupling @ x + q[v]))
    cost = _quadratic(x, own, q[u]) + _total(penalties[0]) + reply.cost
    program = cp.Problem(cp.Minimize(cost), [*constraints[0], *reply.constraints])

    def recover() -> None:
        ends = np.cumsum([variable.size for variable in second])
        for variable, values in zip(second, np.split(reply.maximiser(), ends)):
            variable.save_value(values.reshape(variable.shape, order="F"))

    return Reformulation(program, f"one side dualised, as {_kind(program)}", _no_solution(model), recover)


def _by_side(items: Sequence[Any], inner: set[cp.Variable]) -> tuple[list[Any], list[Any]] | None:
    """The items of the first side and of the second, or None if one involves both."""
    sides: tuple[list[Any], list[Any]] = ([], [])
    for item in items:
        involved = {variable in inner for variable in item.variables()}
        if len(involved) == 2:
            return None
        sides[True in involved].append(item)
    return sides


def _kind(program: cp.Problem) -> str:
    return "an LP" if program.is_lp() else "a QP" if program.is_qp() else "a cone program"
