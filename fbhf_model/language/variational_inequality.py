"""Variational inequalities, with or without a convex penalty."""

from typing import Any

from .inclusion import Inclusion, headed
from .set_valued import normal_cone, subdifferential


class VariationalInequality(Inclusion):
    """Find x in C with <F(x), y - x> + penalty(y) - penalty(x) >= 0 for all y in C.

    `F` and `x` are an operator and its variable, or two lists of equal length. An operator has its variable's
    shape or broadcasts to it, and need not be DCP. C is given by the DCP `constraints` and the variables'
    attributes. `penalty` is a scalar, DCP convex expression.
    """

    def __init__(self, F: Any, x: Any, constraints: Any = None, penalty: Any = None) -> None:
        self.penalty = penalty
        super().__init__(F, x, [subdifferential(penalty), normal_cone(constraints)])

    def _lines(self) -> list[str]:
        penalties = headed("penalty", self.set_valued[0].penalties)
        return [*self._operator_lines(), *penalties, *headed("subject to", self.constraints)]
