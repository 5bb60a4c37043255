"""What games and saddle problems share: sides that each minimise a cost over their own variables."""

from collections.abc import Sequence
from time import perf_counter
from typing import Any

import cvxpy as cp

from ..compiler.model import Rows
from ..expressions.bounds import Bounds
from ..expressions.cvxpy_internals import dense_value, save_value, values_kept
from ..expressions.node_values import NodeValues
from ..expressions.walking import variables_of
from .costs import Side, domains, sum_of
from .coupling import Coupling
from .deviations import better_move
from .inclusion import Inclusion
from .set_valued import SetValued

_PROBED_ENTRIES = 60  # over all sides; each costs a few evaluations of a cost
_FRESH_STARTS = 3


class Game(Inclusion):
    """Its solutions are stationary points, which are best responses only where each cost is convex."""

    def _pose_sides(
        self,
        sides: list[Side],
        rows: list[Rows],
        plain: Sequence[cp.Constraint],
        coupling: Coupling,
        **traits: Any,
    ) -> None:
        self.operators = [operator for operator, _ in rows]
        self._doubtful = [side for side in sides if not side.convex]
        listed = [variable for side in sides for variable in side.variables]
        chosen = set(listed)
        smooth = [
            *(term for side in sides for term in side.coupled),
            *(c.constraint for c in coupling.coupled),
        ]
        implied = [domain for domain in domains(smooth) if chosen.issuperset(variables_of(domain))]
        terms = SetValued(tuple(sum_of(s.penalties) for s in sides if s.penalties), (*plain, *implied))
        players = tuple((side.name, tuple(side.variables)) for side in sides)
        self._pose(listed, rows, [terms], coupling, players=players, **traits)

    def solve(self, **options: Any) -> float | None:
        if not self._doubtful:
            return super().solve(**options)
        started, results = perf_counter(), (self.status, self.value, self.solver_stats)
        with values_kept(self._form.variables, self.constraints):
            for _ in range(1 + _FRESH_STARTS):
                super().solve(**options)
                if (side := self._moves_away()) is None:
                    break
                refusal = side.not_convex("it can do better than at each stationary point that was found")
                options["warm_start"] = True
                if options.get("time_limit") is not None:
                    options["time_limit"] = max(options["time_limit"] - (perf_counter() - started), 0.0)
                    started = perf_counter()
            else:
                self.status, self.value, self.solver_stats = results
                raise refusal
            found = [(variable, dense_value(variable)) for variable in self._form.variables]
            prices = [
                (dual, dual.value) for constraint in self.constraints for dual in constraint.dual_variables
            ]
        for variable, value in (*found, *prices):
            save_value(variable, value)
        return self.value

    solve.__doc__ = Inclusion.solve.__doc__

    def _moves_away(self) -> Side | None:
        """A side that gains by leaving the stationary point. Its variables are left at the better point."""
        if self.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            return None
        model, count = self._form, max(_PROBED_ENTRIES // len(self._doubtful), 1)
        bounds, point = Bounds(model.constraints), NodeValues()
        written = {id(constraint) for constraint in self.constraints}
        plain = [constraint for constraint in model.constraints if id(constraint) in written]
        for side in self._doubtful[:_PROBED_ENTRIES]:
            coupled = [
                c.constraint
                for c in model.coupled
                if id(c.constraint) in written and side.variables[0] in c.own
            ]
            if better_move(side.cost, side.variables, bounds, [*plain, *coupled], count, point):
                return side
        return None
