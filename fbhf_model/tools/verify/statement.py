"""A problem as its author stated it, without the slacks, multipliers and bounds that the rewriting adds.

A constraint that binds only some of its variables stays a constraint, with the others marked as given.
"""

from collections.abc import Collection, Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import cvxpy as cp

from ...compiler.model import Condition, Model, Rows
from ...expressions.bounds import Bounds
from ...expressions.building import reshaped, substituted, total
from ...expressions.cvxpy_internals import dense_value
from ...expressions.degree import Survey
from ...expressions.given_values import Given, Multiplier
from ...expressions.gradient import gradients
from ...expressions.printing import label, name_of
from ...expressions.viewpoints import viewpoint
from ...expressions.walking import subexpressions, variables_of
from ...language.complementarity import ComplementarityProblem
from ...language.costs import side_of
from ...language.perp import EQUATIONS, slack
from ...language.saddle_point import SaddlePointProblem
from .subproblem import Unsolved


class Chooser(NamedTuple):
    """A player, or a side of a saddle problem."""

    name: str
    cost: cp.Expression
    variables: list[cp.Variable]


class Statement(NamedTuple):
    model: Model
    """A constraint under `fm.multiplier` is charged at its multiplier here, so that this is checked too."""
    choices: Model
    """Here it is imposed, as it is on a best response."""
    choosers: list[Chooser]
    bare_rows: tuple[Rows, ...] = ()
    """The bare equations, on the entries that they use up. They are not among the operators."""


class _Foreign(Given):
    """Somebody else's variable. It is affine, so that a cone accepts it."""

    def is_atom_convex(self) -> bool:
        return True

    is_atom_concave = is_atom_convex

    def name(self) -> str:
        return name_of(self.args[0])


def statement_of(problem: Any, model: Model) -> Statement:
    """Sets the variables behind `fm.multiplier`, and raises `Unsolved` if one has no value."""
    choosers = _choosers(problem, model)
    if not model.hidden and all(condition.target is not None for condition in model.conditions):
        return Statement(model, model, choosers)
    market, written = problem._conditions, {id(constraint) for constraint in problem.constraints}
    prices = {id(node.constraint): node for node in problem._multipliers}
    coupled = [each for each in model.coupled if id(each.constraint) in written]
    seen = [variable for variable in model.variables if variable not in model.hidden]
    plain = [c for c in model.constraints if model.hidden.isdisjoint(variables_of(c))]
    bounds = Bounds(plain, with_parameters=False)
    plain += [_only_for(c.constraint, c.own) for c in coupled if id(c.constraint) not in prices]
    stated = replace(
        model,
        variables=(*seen, *(node.args[0] for node in prices.values())),
        operators=tuple(market.paired_rows),
        penalties=(),
        constraints=tuple(plain),
        takes_given=True,
    )
    for chooser in choosers:
        stated = _charged(stated, chooser.cost, chooser.variables, bounds)
    if not choosers and not isinstance(problem, ComplementarityProblem):
        stated = replace(stated, operators=tuple(zip(problem.operators, seen)))
        for penalty in (penalty for term in problem.set_valued for penalty in term.penalties):
            stated = _charged(stated, penalty, seen, bounds)
    priced = [each for each in coupled if id(each.constraint) in prices]
    choices = replace(stated, constraints=(*plain, *(_only_for(c.constraint, c.own) for c in priced)))
    for each in priced:
        own = [variable for variable in seen if variable in each.own]
        stated = _priced(stated, prices.pop(id(each.constraint)), own, bounds)
    for node in prices.values():
        stated = _defined(stated, node, market.multiplier_of(node.constraint))
    return Statement(stated, choices, choosers, tuple(market.bare_rows))


def _choosers(problem: Any, model: Model) -> list[Chooser]:
    if isinstance(problem, SaddlePointProblem):
        sides = [(problem.function, problem.minimize), (-problem.function, problem.maximize)]
    else:
        sides = [(player.cost, player.variables) for player in getattr(problem, "players", ())]
    return [Chooser(name, cost, list(own)) for (name, _), (cost, own) in zip(model.players, sides)]


def _only_for(item: Any, own: Collection[cp.Variable]) -> Any:
    """An expression or a constraint in which every variable but `own` is given."""
    others = {id(variable): _Foreign(variable) for variable in variables_of(item) if variable not in own}
    if isinstance(item, cp.Constraint):
        return item.copy([substituted(side, others) for side in item.args])
    return substituted(item, others)


def _charged(model: Model, cost: cp.Expression, variables: list[cp.Variable], bounds: Bounds) -> Model:
    """The model in which `variables` bear `cost` too. Kinks stay penalties, with all else given."""
    side, own = side_of("the problem", variables, cost, viewpoint(variables, bounds)), set(variables)
    degree = Survey().degree
    smooth = [term for term in side.penalties if degree(term) == 2]
    penalties = [term for term in side.penalties if degree(term) != 2]
    for term in side.coupled:
        if side.kink(term):
            penalties.append(_only_for(term, own))
        else:
            smooth.append(term)
    slopes = gradients(total(smooth), [v for v in variables_of(*smooth) if v in own]) if smooth else []
    rows = ((slope, slope.variable) for slope in slopes)
    return replace(model, operators=(*model.operators, *rows), penalties=(*model.penalties, *penalties))


def _priced(model: Model, price: Multiplier, own: list[cp.Variable], bounds: Bounds) -> Model:
    constraint, [variable] = price.constraint, price.args
    _set_to_dual_value(price)
    path = tuple(name for named, name in model.names if named is constraint)[:1]
    if isinstance(constraint, cp.PSD):
        room = constraint.args[0]
        model = replace(model, operators=(*model.operators, (room, variable)))
    else:
        equation = isinstance(constraint, EQUATIONS)
        room = -constraint.expr if equation else slack(constraint)
        model = _with(model, [Condition(path, constraint, room, other=None if equation else variable)])
    return _charged(model, cp.sum(cp.multiply(price, -room)), own, bounds)


def _defined(model: Model, price: Multiplier, value: cp.Expression) -> Model:
    """The multiplier of one side of a `perp` is the other side's slack."""
    [variable] = price.args
    value = reshaped(value, variable.shape)
    if any(isinstance(node, Multiplier) for node in subexpressions([value])):
        _set_to_dual_value(price)
    else:
        variable.save_value(dense_value(value))
    return _with(model, [Condition((), price, variable - value)])


def _with(model: Model, conditions: Iterable[Condition]) -> Model:
    return replace(model, conditions=(*model.conditions, *conditions))


def _set_to_dual_value(price: Multiplier) -> None:
    value = dense_value(price.constraint.dual_variables[0])
    if value is None:
        raise Unsolved(f"{label(price)} has no value: the constraint needs a dual_value.")
    price.args[0].save_value(value.reshape(price.shape, order="F"))
