"""Convex-concave saddle problems."""

from typing import Any

import cvxpy as cp

from ..expressions.bounds import Bounds
from ..expressions.building import negated
from ..expressions.gradient import NotDifferentiable, gradients
from ..expressions.printing import label
from ..expressions.summands import summands
from .arguments import as_scalar, as_variables, check_distinct
from .costs import Side, sum_of
from .game import Game
from .inclusion import Rows, check_listed, headed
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
        check_listed([self.function], listed, "Add it to minimize or maximize.")
        self.set_valued = [normal_cone(constraints)]

        bounds, terms = Bounds(self.constraints, with_parameters=False), summands(self.function)
        low = Side("the minimising side", list(self.minimize), self.function)
        high = Side("the maximising side", list(self.maximize), -self.function)
        opposites = [negated(term) for term in terms]
        low.take(terms, bounds)
        high.take(opposites, bounds)
        coupled = set(map(id, low.coupled + high.coupled))
        coupling = [term for term, twin in zip(terms, opposites) if coupled & {id(term), id(twin)}]

        added: list[cp.Constraint] = []
        try:
            rows = _field(coupling, low, high)
        except NotDifferentiable:
            coupling = [low.smoothed(term, bounds, added) for term in coupling]
            coupling = [negated(high.smoothed(negated(term), bounds, added)) for term in coupling]
            rows = _field(coupling, low, high)
        low.coupled, high.coupled = coupling, []
        self._pose_sides(
            [low, high],
            rows,
            added,
            value=self.function,
            maximised=tuple(high.variables),
            convex_concave=low.convex and high.convex,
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
