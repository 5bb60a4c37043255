"""Complementarity problems: linear, nonlinear and mixed."""

from typing import Any

import cvxpy as cp
import numpy as np

from ..expressions.errors import ModelError
from ..expressions.printing import label
from .arguments import as_list
from .inclusion import Inclusion, check_listed, shortened
from .perp import Pair
from .set_valued import SetValued


class ComplementarityProblem(Inclusion):
    """Find a point at which every `perp` condition holds.

    Each entry of each variable is paired exactly once. A problem with no solution is `infeasible`.
    The constraints written inside a `perp` get a `dual_value`.
    """

    def __init__(self, pairs: Any) -> None:
        self.pairs: list[Pair] = as_list(pairs)
        for pair in self.pairs:
            if not isinstance(pair, Pair):
                raise ModelError(f"{label(pair)} is not a complementarity condition. Make one with fm.perp.")
        listed = _paired_once(self.pairs)
        self.operators = [pair.operator for pair in self.pairs]
        check_listed(self.operators, listed, "Pair it with a condition in a perp.")
        bounds = tuple(pair.bound for pair in self.pairs if isinstance(pair.bound, cp.Constraint))
        self.set_valued = [SetValued(constraints=bounds)]
        self._pose(
            listed,
            [(pair.operator, pair.target) for pair in self.pairs],
            self.set_valued,
            equations=tuple(place for place, pair in enumerate(self.pairs) if pair.is_equation),
            no_solution=cp.INFEASIBLE,
        )

    @property
    def constraints(self) -> list[cp.Constraint]:
        """The constraints on both sides of each `perp`."""
        sides = (side for pair in self.pairs for side in (pair.condition, pair.bound))
        return [side for side in sides if isinstance(side, cp.Constraint)]

    def solve(self, **options: Any) -> float | None:
        value = super().solve(**options)
        for pair in self.pairs:
            pair.write_multiplier()
        return value

    solve.__doc__ = Inclusion.solve.__doc__

    def _lines(self) -> list[str]:
        return [str(pair) for pair in shortened(self.pairs)]


def _paired_once(pairs: list[Pair]) -> list[cp.Variable]:
    counts: dict[cp.Variable, Any] = {}
    for pair in pairs:
        if pair.variable not in counts:
            counts[pair.variable] = np.zeros(pair.variable.size, dtype=int)
        np.add.at(counts[pair.variable], pair.entries, 1)
    for variable, count in counts.items():
        if (wrong := np.flatnonzero(count != 1)).size:
            index = [int(k) for k in np.unravel_index(wrong[0], variable.shape or (1,), order="F")]
            fault = "is paired more than once" if count[wrong[0]] else "is not paired"
            entry = f"{variable.name()}{index if variable.shape else ''}"
            raise ModelError(f"{entry} {fault}. Each entry must be in exactly one perp.")
    return list(counts)
