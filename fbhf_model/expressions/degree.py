"""Each expression's degree as a polynomial: 0 for a constant, 1 if it is affine, and inf if it has none."""

import math
from collections.abc import Callable, Container
from typing import Any

import cvxpy as cp

from .combination import Combination
from .cvxpy_internals import KEEPS_HIDDEN_ARGUMENTS, Atom, atoms, children
from .errors import ModelError
from .exponents import exponent
from .given_values import Given
from .walking import postorder, rule_finder

MAX_DEPTH = 300
TOO_DEEP = (
    f"The model nests expressions too deeply: the limit is {MAX_DEPTH} levels. "
    "Vectorise it, or give intermediate results variables and equality constraints of their own."
)

_PRODUCTS = (atoms.MulExpression, cp.kron, cp.conv, cp.convolve)


def is_linear_atom(node: Any) -> bool:
    """Whether the atom is linear in each argument, a denominator apart."""
    return (isinstance(node, atoms.AffAtom) and not isinstance(node, cp.cumprod)) or exponent(node) == 1


def _nonlinear(node: Any, degrees: list[float]) -> float:
    return math.inf if any(degrees) else 0


def _power(node: Any, degrees: list[float]) -> float:
    p = exponent(node)
    return 0 if p == 0 else p * degrees[0] if p in (1, 2) else _nonlinear(node, degrees)


_degree_rule = rule_finder(
    {
        **dict.fromkeys((cp.Constant, cp.Parameter, cp.cumprod, Atom), _nonlinear),
        **dict.fromkeys(_PRODUCTS, lambda node, degrees: sum(degrees)),
        atoms.DivExpression: lambda node, degrees: math.inf if degrees[1] else degrees[0],
        cp.quad_over_lin: lambda node, degrees: math.inf if degrees[1] else 2 * degrees[0],
        atoms.QuadForm: lambda node, degrees: 2 * degrees[0] + degrees[1],
        atoms.Power: _power,
        atoms.AffAtom: lambda node, degrees: max(degrees),
        atoms.SuppFuncAtom: lambda node, degrees: math.inf,
    }
)


class Survey:
    """Degrees in `variables` (by default, all), and the leaves met so far. Parameters are constants.

    So is anything with no entries, and hence any function of it.

    With `variables` it takes the view of whoever chooses them, to whom `fm.given` is a constant.

    Asking about a tree deeper than `MAX_DEPTH` raises `ModelError`.
    """

    def __init__(
        self, variables: Container[cp.Variable] | None = None, is_foreign: Callable[[Any], bool] | None = None
    ) -> None:
        """It does not look into a node that `is_foreign`, which must hold none of `variables`."""
        self._variables, self._is_foreign = variables, is_foreign
        self.leaves: list[Any] = []
        self.holders: list[Any] = []
        """Nodes that may keep parameters outside their arguments."""
        self.kinds: set[type] = set()
        # Holding the node keeps its id from being reused.
        self._facts: dict[int, tuple[float, int, Any]] = {}

    def degree(self, root: Any) -> float:
        facts = self._facts
        if id(root) not in facts:
            is_foreign = self._is_foreign
            for node in postorder(root, facts, children if is_foreign is None else self._own_children):
                if is_foreign is not None and is_foreign(node):
                    facts[id(node)] = (0, 0, node)
                    continue
                kind, depth, degrees = type(node), -1, []
                for child in children(node):
                    degree, below, _ = facts[id(child)]
                    degrees.append(degree)
                    depth = below if below > depth else depth
                depth += kind is not Combination  # the compiler's own nodes do not count against the user
                if depth > MAX_DEPTH:
                    raise ModelError(TOO_DEEP)
                self.kinds.add(kind)
                if kind in KEEPS_HIDDEN_ARGUMENTS:
                    self.holders.append(node)
                if not degrees:
                    self.leaves.append(node)
                facts[id(node)] = (0 if kind is cp.Constant else self._own_degree(node, degrees), depth, node)
        return facts[id(root)][0]

    def _own_children(self, node: Any) -> list[Any]:
        return [] if self._is_foreign and self._is_foreign(node) else children(node)

    @property
    def count(self) -> int:
        """Of the nodes met so far."""
        return len(self._facts)

    def _own_degree(self, node: Any, below: list[float]) -> float:
        if self._variables is not None and isinstance(node, Given):
            return 0
        if (rule := _degree_rule(type(node))) is not None:
            return 0 if 0 in node.shape else rule(node, below)
        if isinstance(node, cp.Variable):
            return int(0 not in node.shape and (self._variables is None or node in self._variables))
        return math.inf

    def depth(self, root: Any) -> int:
        self.degree(root)
        return self._facts[id(root)][1]

    def is_constant(self, root: Any) -> bool:
        return self.degree(root) == 0

    def is_affine(self, root: Any) -> bool:
        return self.degree(root) <= 1

    def varying(self, node: Any) -> list[cp.Expression]:
        return [argument for argument in node.args if self.degree(argument)]

    def is_linear(self, node: Any) -> bool:
        """Whether the node is linear in those of its arguments that vary, taken together."""
        if isinstance(node, atoms.DivExpression):
            return self.is_constant(node.args[1])
        return len(self.varying(node)) == 1 if isinstance(node, _PRODUCTS) else is_linear_atom(node)
