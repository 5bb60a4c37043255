"""What games and saddle problems share: sides that each minimise a cost over their own variables."""

from typing import Any

import cvxpy as cp
import numpy as np

from ..expressions.bounds import Bounds
from ..expressions.cvxpy_internals import dense_value, save_value, values_kept
from ..expressions.values import dense
from ..expressions.walking import variables_of
from .costs import Side, domains, sum_of
from .inclusion import Inclusion, Rows
from .set_valued import SetValued

_PROBES = 60  # directions tried in all
_STEP = 1e-3


class Game(Inclusion):
    """Its solutions are stationary points, which are best responses only where each cost is convex."""

    def _pose_sides(
        self, sides: list[Side], rows: list[Rows], added: list[cp.Constraint], **traits: Any
    ) -> None:
        self.operators = [operator for operator, _ in rows]
        self._doubtful = [side for side in sides if not side.convex]
        implied = domains([term for side in sides for term in side.coupled])
        own = SetValued(tuple(sum_of(s.penalties) for s in sides if s.penalties), (*added, *implied))
        listed = [variable for side in sides for variable in side.variables]
        players = tuple((side.name, tuple(side.variables)) for side in sides)
        self._pose(listed, rows, [*self.set_valued, own], players=players, **traits)

    def solve(self, **options: Any) -> float | None:
        variables = self.variables() if self._doubtful else []
        before = [dense_value(variable) for variable in variables]
        results = self.status, self.value, self.solver_stats
        value = super().solve(**options)
        if self._doubtful and self.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            bounds, count = Bounds(self._form.constraints), max(_PROBES // len(self._doubtful), 1)
            for side in self._doubtful[:_PROBES]:
                if _bends_down(side, bounds, self._form.constraints, count):
                    for variable, old in zip(variables, before):
                        save_value(variable, old)
                    self.status, self.value, self.solver_stats = results
                    raise side.not_convex("its cost curves downwards at the stationary point that was found")
        return value

    solve.__doc__ = Inclusion.solve.__doc__


def _bends_down(side: Side, bounds: Bounds, constraints: tuple[cp.Constraint, ...], count: int) -> bool:
    """Whether feasible points beside the current one show that the side's cost is not convex."""
    held = set(variables_of(side.cost))
    entries = [(v, k) for v in side.variables if v in held for k in range(0, v.size, v.size // count + 1)]
    with values_kept(side.variables), np.errstate(all="ignore"):
        for variable, entry in entries[:count]:
            centre = dense(dense_value(variable)).copy()
            lower, upper = (end[entry] for end in bounds.box(variable))
            at = centre.ravel(order="F")[entry]
            step = min(_STEP * max(abs(at), 1.0), (at - lower) / 4, (upper - at) / 4)
            move = step * np.eye(1, variable.size, entry).reshape(variable.shape, order="F")
            if step > 0 and _is_concave_along(side.cost, variable, centre, move, constraints):
                return True
            save_value(variable, centre)
    return False


def _is_concave_along(
    cost: cp.Expression, variable: cp.Variable, centre: Any, move: Any, constraints: tuple[cp.Constraint, ...]
) -> bool:
    def cost_at(multiple: int) -> float:
        save_value(variable, centre + multiple * move)
        return float(cost.value)

    def violations(multiple: int) -> Any:
        save_value(variable, centre + multiple * move)
        return np.array([np.max(constraint.violation()) for constraint in constraints])

    middle, last = cost_at(0), None
    for multiple in (1, 2, 4):
        bend = cost_at(multiple) + cost_at(-multiple) - 2 * middle
        # Real curvature grows fourfold as the step doubles. Rounding noise does not.
        if not (bend < -1e-13 * abs(middle) and (last is None or 3.5 < bend / last < 4.5)):
            return False
        last = bend
    return bool((np.maximum(violations(4), violations(-4)) <= violations(0)).all())
