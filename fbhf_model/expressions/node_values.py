"""Values of expressions at the variables' own values, and after one variable has moved.

CVXPY's `.value` computes a shared node once for each use, and everything again after any change.
"""

from collections import defaultdict
from typing import Any

import cvxpy as cp

from .cvxpy_internals import dense_value, index, is_plain_atom, special_index
from .given_values import Given
from .selections import picked
from .values import dense, numeric
from .walking import postorder, variables_of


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

    def moved(self, dependents: list[Any]) -> Any:
        """The value of the last of these nodes, now that an entry of the first has changed."""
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


class Dependents:
    """Which nodes of `root` move with an entry of a variable. What is given stays."""

    def __init__(self, root: cp.Expression) -> None:
        self._places: dict[int, int] = {}
        self._users: dict[int, list[Any]] = defaultdict(list)
        for place, node in enumerate(postorder(root, below=_moving_arguments)):
            self._places[id(node)] = place
            for argument in _moving_arguments(node):
                self._users[id(argument)].append(node)
        self._slices: dict[int, Any] = {}

    def holds(self, variable: cp.Variable) -> bool:
        return id(variable) in self._places

    def of(self, variable: cp.Variable, entry: int) -> list[Any]:
        """The variable, and then each node after its arguments. Empty if `root` does not read the entry."""
        users = self._users[id(variable)]
        found, waiting = {id(variable): variable}, [user for user in users if self._reads(user, entry)]
        if users and not waiting:
            return []
        while waiting:
            if id(node := waiting.pop()) not in found:
                found[id(node)] = node
                waiting += self._users[id(node)]
        return sorted(found.values(), key=lambda node: self._places[id(node)])

    def _reads(self, user: Any, entry: int) -> bool:
        if not isinstance(user, index | special_index):
            return True
        if id(user) not in self._slices:
            self._slices[id(user)] = set(picked([user], user.args[0].shape).tolist())
        return entry in self._slices[id(user)]


def _moving_arguments(node: Any) -> list[Any]:
    if isinstance(node, Given):
        return []
    return _arguments(node) or (variables_of(node) if node.args else [])
