"""Values of expressions at the variables' own values, and after one variable has moved.

CVXPY's `.value` computes a shared node once for each use, and everything again after any change.
"""

from typing import Any

import cvxpy as cp

from .cvxpy_internals import children, dense_value, is_plain_atom
from .given_values import Given
from .values import dense, numeric
from .walking import postorder


class NodeValues:
    """It is of use only while the variables keep their values, but for the one move that `moved` is asked about."""

    def __init__(self) -> None:
        self._values: dict[int, Any] = {}
        self._roots: list[Any] = []  # so that no `id()` is reused

    def value(self, root: cp.Expression) -> Any:
        self._roots.append(root)
        for node in postorder(root, self._values, _arguments):
            self._values[id(node)] = self._value(node, {})
        return dense(self._values[id(root)])

    def dependents(self, root: cp.Expression, variable: cp.Variable) -> list[Any]:
        """The nodes of `root` that move with `variable`, each after its arguments. What is given stays."""
        self.value(root)
        found = {}
        for node in postorder(root, below=lambda node: () if isinstance(node, Given) else children(node)):
            moves = node is variable or any(id(child) in found for child in children(node))
            if moves and not isinstance(node, Given):
                found[id(node)] = node
        return [node for key, node in found.items() if key in self._values]

    def moved(self, dependents: list[Any]) -> Any:
        """The value of the last of them at their variable's new value."""
        new: dict[int, Any] = {}
        for node in dependents:
            new[id(node)] = self._value(node, new)
        return dense(new[id(dependents[-1])])

    def _value(self, node: Any, new: dict[int, Any]) -> Any:
        if not _arguments(node):
            return node.value if isinstance(node, cp.Constant) else dense_value(node)
        return numeric(node, *[new[id(a)] if id(a) in new else self._values[id(a)] for a in node.args])


def _arguments(node: Any) -> list[Any]:
    return node.args if is_plain_atom(node) and 0 not in node.shape else []
