"""The one walk over expressions. It does not recurse, and visits a shared node once."""

from collections.abc import Callable, Container, Iterable, Iterator
from functools import cache
from typing import Any

import cvxpy as cp

from .cvxpy_internals import children, hidden_arguments
from .deadline import check_deadline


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


def subexpressions(roots: Iterable[Any], descend: Callable[[Any], bool] | None = None) -> list[Any]:
    """Every node, after its arguments. Those of a node for which `descend` is false are left out."""
    below = children if descend is None else lambda node: children(node) if descend(node) else ()
    order: dict[int, Any] = {}
    for root in roots:
        if isinstance(root, cp.Expression | cp.Constraint):
            order.update([(id(node), node) for node in postorder(root, order, below)])
    return list(order.values())


def variables_of(*roots: Any) -> list[cp.Variable]:
    return [node for node in subexpressions(roots) if isinstance(node, cp.Variable)]


def parameters_of(*roots: Any) -> list[cp.Parameter]:
    """Those in exponents, thresholds and bounds included, which are not arguments."""
    nodes = subexpressions(roots)
    data = [item for node in nodes if isinstance(node, cp.Expression) for item in hidden_arguments(node)]
    found = [node for node in [*nodes, *subexpressions(data)] if isinstance(node, cp.Parameter)]
    return list(dict.fromkeys(found))


def rule_finder(table: dict[type, Any]) -> Callable[[type], Any]:
    """Looks a class up in `table` by its nearest ancestor there; None if it has none."""
    return cache(lambda cls: next((table[base] for base in cls.__mro__ if base in table), None))
