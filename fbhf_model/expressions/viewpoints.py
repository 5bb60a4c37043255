"""Expressions as each of several players sees them: its own variables vary, and all else is a constant.

What holds none of a player's variables is worked out once for all, so a shared expression is not walked for each.
"""

from collections.abc import Collection, Sequence
from typing import Any

import cvxpy as cp

from .bounds import Bounds
from .curvature import Curvature, dcp_curvature, leaves_domain
from .cvxpy_internals import children
from .degree import Survey
from .given_values import Given
from .walking import postorder, subexpressions

_NOBODY = 1  # the bit of a variable that no player owns, and of anything given


class Viewpoints:
    """`groups` are the players' variables. The signs that `bounds` give count in the DCP rules."""

    def __init__(self, groups: Sequence[Collection[cp.Variable]], bounds: Bounds) -> None:
        self.bounds, self._groups = bounds, groups
        self.survey = Survey()
        """In all variables."""
        self._bits = {id(variable): 2 << k for k, group in enumerate(groups) for variable in group}
        self._holders: dict[int, int] = {}
        self._held: dict[int, Any] = {}
        self._roots: list[Any] = []  # so that no `id()` is reused

    def of(self, player: int) -> "Viewpoint":
        return Viewpoint(self, set(self._groups[player]), 2 << player)

    def holders(self, root: Any) -> int:
        """A bit for each player whose variables it holds."""
        found = self._holders
        if id(root) not in found:
            self._roots.append(root)
            for node in postorder(root, found):
                bits = self._bits.get(id(node), _NOBODY) if isinstance(node, cp.Variable) else 0
                for child in children(node):
                    bits |= found[id(child)]
                found[id(node)] = _NOBODY if bits and isinstance(node, Given) else bits
        return found[id(root)]

    def held(self, root: Any) -> Any:
        """`root` with a parameter of the same sign for each variable, and for anything given."""
        held = self._held
        if id(root) not in held:
            for node in postorder(root, held, lambda node: children(node) if self.holders(node) else ()):
                if isinstance(node, cp.Variable):
                    new = cp.Parameter(node.shape, **self.bounds.signs(node))
                elif isinstance(node, Given) and (inner := held.get(id(node.args[0]))) is not None:
                    signs = {"nonneg": True} if inner.is_nonneg() else {"nonpos": inner.is_nonpos()}
                    new = cp.Parameter(node.shape, **signs)
                else:
                    new = _with_arguments(node, held)
                held[id(node)] = new
        return held[id(root)]


class Viewpoint:
    """One player's."""

    def __init__(self, everyone: Viewpoints, own: set[cp.Variable], bit: int) -> None:
        self.everyone, self._bit = everyone, bit
        self.survey = Survey(own, lambda node: not everyone.holders(node) & bit)
        self._seen: dict[int, Any] = {}

    def is_alone(self, term: cp.Expression) -> bool:
        """Whether it holds no variables but the player's."""
        return not self.everyone.holders(term) & ~self._bit

    def curvature(self, function: cp.Expression, on_domain: bool = True) -> Curvature:
        """What is proved of `function` within the bounds.

        CVXPY takes `x**3` to be convex, because its domain is x >= 0. `on_domain=False` assumes no such domain.
        """
        everyone, seen, bit = self.everyone, self._seen, self._bit
        for node in postorder(
            function, seen, lambda node: children(node) if everyone.holders(node) & bit else ()
        ):
            if not everyone.holders(node) & bit:
                seen[id(node)] = everyone.held(node)
            elif isinstance(node, cp.Variable):
                signs = {} if node.is_nonneg() or node.is_nonpos() else everyone.bounds.signs(node)
                seen[id(node)] = cp.Variable(node.shape, **signs) if signs else node
            else:
                seen[id(node)] = _with_arguments(node, seen)
        if not on_domain and any(map(leaves_domain, subexpressions([seen[id(function)]]))):
            return Curvature(False, False)
        return dcp_curvature(seen[id(function)])


def viewpoint(own: Collection[cp.Variable], bounds: Bounds) -> Viewpoint:
    """Of a single player."""
    return Viewpoints([own], bounds).of(0)


def _with_arguments(node: Any, new: dict[int, Any]) -> Any:
    arguments = [new.get(id(argument), argument) for argument in node.args]
    return node if all(a is b for a, b in zip(arguments, node.args)) else node.copy(arguments)
