"""Convex-concave saddle problems."""

from typing import Any

import cvxpy as cp

from ..compiler.model import Rows
from ..expressions.bounds import Bounds
from ..expressions.building import negated
from ..expressions.gradient import NotDifferentiable, gradients
from ..expressions.printing import label
from ..expressions.summands import summands
from ..expressions.viewpoints import Viewpoints
from ..expressions.walking import variables_of
from .arguments import as_scalar, as_variables, check_distinct
from .costs import Side, sum_of
from .coupling import Coupling
from .game import Game
from .inclusion import check_listed, headed
from .set_valued import normal_cone


class SaddlePointProblem(Game):
    """Find a saddle point of `function`: convex in the variables `minimize`, concave in `maximize`.

    The function is written with ordinary products, such as `x @ C @ y` or `w @ cp.square(A @ x - b)`.
    `.value` is the function at the solution. On the maximising side, multipliers have the signs that CVXPY
    gives them under `cp.Maximize`.
    """

    def __init__(
        self, function: Any, minimize: Any = None, maximize: Any = None, constraints: Any = None
    ) -> None:
        self.function = as_scalar(function, "The saddle function")
        self.minimize = as_variables(minimize, "The variables to minimize over")
        self.maximize = as_variables(maximize, "The variables to maximize over")
        listed = self.minimize + self.maximize
        check_distinct(listed, "is in both minimize and maximize")
        self.set_valued = [normal_cone(constraints)]
        given = Coupling([self.function, *self.constraints])
        check_listed([self.function], [*listed, *given.multipliers], "Add it to minimize or maximize.")

        bounds, terms = Bounds(self.constraints, with_parameters=False), summands(self.function)
        low = Side("the minimising side", list(self.minimize), self.function)
        high = Side("the maximising side", list(self.maximize), -self.function)
        opposites = [negated(term) for term in terms]
        views = Viewpoints([self.minimize, self.maximize], bounds)
        low.take(terms, views.of(0))
        high.take(opposites, views.of(1))
        coupled = set(map(id, low.coupled + high.coupled))
        coupling = [term for term, twin in zip(terms, opposites) if coupled & {id(term), id(twin)}]

        own = set(variables_of(*listed, *self.constraints)).difference(given.multipliers)
        plain = given.sort(self.constraints, own, "the problem", bounds)
        try:
            rows = _field(coupling, low, high)
        except NotDifferentiable:
            coupling = [low.smoothed(term, bounds, given) for term in coupling]
            coupling = [negated(high.smoothed(negated(term), bounds, given)) for term in coupling]
            rows = _field(coupling, low, high)
        low.coupled, high.coupled = coupling, []
        self._pose_sides(
            [low, high],
            rows,
            plain,
            given,
            value=self.function,
            maximised=tuple(high.variables),
        )

    def _lines(self) -> list[str]:
        sides = (("minimize over", self.minimize), ("maximize over", self.maximize))
        lines = [f"{verb} {', '.join(v.name() for v in variables)}" for verb, variables in sides if variables]
        return [label(self.function), *lines, *headed("subject to", self.constraints)]


def _field(coupling: list[cp.Expression], low: Side, high: Side) -> list[Rows]:
    if not coupling:
        return []
    slopes, maximised = gradients(sum_of(coupling), low.variables + high.variables), set(high.variables)
    return [(-slope if slope.variable in maximised else slope, slope.variable) for slope in slopes]
