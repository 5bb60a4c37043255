"""Walks over expression trees. None of them recurses, and each visits a shared node once."""

from collections.abc import Callable, Container, Iterator
from functools import cache
from typing import Any

import cvxpy as cp

from .cvxpy_internals import KEEPS_HIDDEN_ARGUMENTS, Atom, atoms, children
from .deadline import check_deadline
from .errors import ModelError

MAX_DEPTH = 300
TOO_DEEP = (
    f"The model nests expressions too deeply: the limit is {MAX_DEPTH} levels. "
    "Vectorise it, or give intermediate results variables and equality constraints of their own."
)

CONSTANT, AFFINE, NONLINEAR = range(3)


def postorder(root: Any, done: Container[int] = (), below: Callable[[Any], Any] = children) -> Iterator[Any]:
    """Each node after those `below` it, leaving out the subtrees whose id is in `done`."""
    if id(root) in done:
        return
    seen = {id(root)}
    stack = [(root, iter(below(root)))]
    while stack:
        for child in stack[-1][1]:
            if id(child) not in seen and id(child) not in done:
                seen.add(id(child))
                stack.append((child, iter(below(child))))
                break
        else:
            check_deadline()
            yield stack.pop()[0]


def rule_finder(table: dict[type, Any]) -> Callable[[type], Any]:
    """Looks a class up in `table` by its nearest ancestor there; None if it has none."""
    return cache(lambda cls: next((table[base] for base in cls.__mro__ if base in table), None))


def _product(node: Any, degrees: list[int]) -> int:
    return min(sum(degrees), NONLINEAR)


def _nonlinear(node: Any, degrees: list[int]) -> int:
    return NONLINEAR if any(degrees) else CONSTANT


def _power(node: Any, degrees: list[int]) -> int:
    return {0: CONSTANT, 1: degrees[0]}.get(node.p_used, _nonlinear(node, degrees))


def _linear(node: Any, degrees: list[int]) -> int:
    return max(degrees)


_degree_rule = rule_finder(
    {
        cp.Variable: lambda node, degrees: AFFINE,
        cp.Constant: _nonlinear,
        cp.Parameter: _nonlinear,
        **dict.fromkeys((atoms.MulExpression, cp.kron, cp.conv, cp.convolve), _product),
        atoms.DivExpression: lambda node, degrees: NONLINEAR if degrees[1] else degrees[0],
        atoms.Power: _power,
        cp.cumprod: _nonlinear,
        atoms.AffAtom: _linear,
        atoms.SuppFuncAtom: lambda node, degrees: NONLINEAR,
        Atom: _nonlinear,
    }
)


class Survey:
    """Whether each node is constant (parameters count), affine or nonlinear, and the leaves met so far.

    Asking about a tree deeper than `MAX_DEPTH` raises `ModelError`.
    """

    def __init__(self) -> None:
        self.leaves: list[Any] = []
        self.holders: list[Any] = []
        """Nodes that may keep parameters outside their arguments."""
        self.kinds: set[type] = set()
        # Holding the node keeps its id from being reused.
        self._facts: dict[int, tuple[int, int, Any]] = {}

    def degree(self, root: Any) -> int:
        facts = self._facts
        if id(root) not in facts:
            for node in postorder(root, facts):
                below = [facts[id(child)] for child in children(node)]
                rule = _degree_rule(type(node))
                degree = NONLINEAR if rule is None else rule(node, [fact[0] for fact in below])
                depth = 1 + max([fact[1] for fact in below]) if below else 0
                if depth > MAX_DEPTH:
                    raise ModelError(TOO_DEEP)
                self.kinds.add(type(node))
                if type(node) in KEEPS_HIDDEN_ARGUMENTS:
                    self.holders.append(node)
                if not below:
                    self.leaves.append(node)
                elif rule is not None and 0 in node.shape:
                    degree = CONSTANT
                facts[id(node)] = (degree, depth, node)
        return facts[id(root)][0]

    def depth(self, root: Any) -> int:
        self.degree(root)
        return self._facts[id(root)][1]

    def is_constant(self, root: Any) -> bool:
        return self.degree(root) == CONSTANT

    def is_affine(self, root: Any) -> bool:
        return self.degree(root) != NONLINEAR


def is_affine(expression: cp.Expression) -> bool:
    """Whether `affine` takes it. For many questions about one tree, keep a `Survey`."""
    return Survey().is_affine(expression)
