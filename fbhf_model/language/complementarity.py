"""Complementarity problems: linear, nonlinear and mixed."""

from typing import Any

import cvxpy as cp

from ..expressions.printing import condition_name, label
from .arguments import keyed
from .conditions import Conditions, sides_of
from .coupling import Coupling
from .inclusion import Inclusion, headed, shortened
from .set_valued import SetValued


class ComplementarityProblem(Inclusion):
    """Find a point at which every `perp` condition and every equation holds.

    `pairs` may be nested in lists, tuples, generators and dicts, whose keys name the conditions. A bare
    equation uses up an entry that no `perp` pairs, and the counts must agree. `fixed` holds entries at
    constants or parameters, as in `p[0] == 1`, and drops the conditions that they are paired with.

    A problem with no solution is `infeasible`. The constraints written inside a `perp` get a `dual_value`.
    """

    def __init__(self, pairs: Any, fixed: Any = None) -> None:
        self._keyed = keyed(pairs)
        self.pairs = [item for _, item in self._keyed]
        coupling = Coupling(sides_of(self.pairs))
        self._conditions = conditions = Conditions(self._keyed, fixed, set(coupling.multipliers))
        self.operators = [operator for operator, _ in conditions.rows]
        self.set_valued = [SetValued()]
        self._pose([], [], [], coupling, no_solution=cp.INFEASIBLE)

    def _lines(self) -> list[str]:
        lines = [f"{condition_name(path)}: " * bool(path) + label(item) for path, item in self._keyed[:20]]
        return [
            *shortened(lines + [""] * (len(self.pairs) - len(lines))),
            *headed("fixed", self._conditions.fixed),
        ]
