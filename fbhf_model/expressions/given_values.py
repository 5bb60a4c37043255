"""The atoms behind `fm.given` and `fm.multiplier`."""

from typing import Any

import cvxpy as cp

from .building import substituted
from .cvxpy_internals import Wrap, dense_value
from .printing import name_of
from .walking import subexpressions


class Given(Wrap):
    """Its argument, as a constant to whoever optimises. The compiler sees through it, and the DCP rules do not."""

    def is_atom_convex(self) -> bool:
        return False

    is_atom_concave = is_atom_log_log_convex = is_atom_log_log_concave = is_atom_convex

    def name(self) -> str:
        return f"given({name_of(self.args[0])})"


class Multiplier(Given):
    """The argument is the variable that stands for the constraint's multiplier."""

    def __init__(self, variable: cp.Expression, constraint: cp.Constraint) -> None:
        super().__init__(variable)
        self.constraint = constraint

    def get_data(self) -> list[Any]:
        return [self.constraint]

    def name(self) -> str:
        return f"multiplier({name_of(self.constraint)})"


def givens_of(*roots: Any) -> list[Given]:
    """The outermost ones."""
    nodes = subexpressions(roots, lambda node: not isinstance(node, Given))
    return [node for node in nodes if isinstance(node, Given)]


def with_givens_held(item: Any) -> Any:
    """An expression or a constraint with all that is given at its current value."""
    held = {id(node): cp.Constant(dense_value(node)) for node in givens_of(item)}
    if held and isinstance(item, cp.Constraint):
        return item.copy([substituted(side, held) for side in item.args])
    return substituted(item, held) if held else item
