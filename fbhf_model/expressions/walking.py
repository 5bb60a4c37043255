"""Walks over expressions. None recurses, and a shared subexpression is visited once."""

import math
from collections.abc import Callable, Container, Iterable, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from .cvxpy_internals import AffAtom, DivExpression, NegExpression, hidden_arguments
from .degree import postorder as walk

_PRODUCTS = (cp.MulExpression, cp.kron, cp.conv, cp.convolve)


def postorder(roots: Iterable[Any], descend: Callable[[Any], bool] = lambda _: True) -> list[Any]:
    """Every node, after its arguments. Those of a node for which `descend` is false are left out."""
    order: dict[int, Any] = {}

    def below(node: Any) -> Any:
        return node.args if hasattr(node, "args") and descend(node) else ()

    for root in roots:
        order.update([(id(node), node) for node in walk(root, order, below)])
    return list(order.values())


def variables_of(*roots: Any) -> list[cp.Variable]:
    return [node for node in postorder(roots) if isinstance(node, cp.Variable)]


def parameters_of(*roots: Any) -> list[cp.Parameter]:
    """Those in exponents, thresholds and bounds included, which are not arguments."""
    nodes = postorder(roots)
    data = [item for node in nodes if isinstance(node, cp.Expression) for item in hidden_arguments(node)]
    found = [node for node in [*nodes, *postorder(data)] if isinstance(node, cp.Parameter)]
    return list(dict.fromkeys(found))


def is_linear_atom(node: Any) -> bool:
    """Whether the atom is linear in each argument, a denominator apart."""
    return isinstance(node, AffAtom) and not isinstance(node, cp.cumprod)


def exponent(node: Any) -> float | None:
    """The exact exponent of a power, or None if it is a parameter or the node is no power."""
    return float(node.p.value) if isinstance(node, cp.Power) and isinstance(node.p, cp.Constant) else None


def degrees(roots: Iterable[Any], variables: Container[cp.Variable] | None = None) -> dict[int, float]:
    """By each node's `id()`, its degree as a polynomial in `variables` (default: all), or inf."""
    found: dict[int, float] = {}
    for node in postorder(roots):
        if isinstance(node, cp.Variable):
            found[id(node)] = int(variables is None or node in variables)
        elif isinstance(node, cp.Expression):
            found[id(node)] = _degree(node, [found[id(argument)] for argument in node.args])
        else:
            found[id(node)] = math.inf  # the problem inside `partial_optimize`
    return found


def _degree(node: cp.Expression, inner: list[float]) -> float:
    if not any(inner) or not node.size or exponent(node) == 0:
        return 0
    if isinstance(node, DivExpression | cp.quad_over_lin) and inner[1]:
        return math.inf
    if isinstance(node, cp.quad_over_lin | cp.QuadForm):
        return 2 * inner[0] + inner[1]
    if isinstance(node, _PRODUCTS):
        return sum(inner)
    if is_linear_atom(node):
        return max(inner)
    return 2 * inner[0] if exponent(node) == 2 else inner[0] if exponent(node) == 1 else math.inf


def substituted(root: cp.Expression, replacements: dict[int, cp.Expression]) -> cp.Expression:
    """`root` with the nodes whose `id()` is a key replaced. Untouched subexpressions are shared."""
    new = {}
    for node in postorder([root], lambda node: id(node) not in replacements):
        if id(node) in replacements:
            new[id(node)] = replacements[id(node)]
        elif any(id(argument) in new for argument in node.args):
            new[id(node)] = node.copy([new.get(id(argument), argument) for argument in node.args])
    return new.get(id(root), root)


def negated(expression: cp.Expression) -> cp.Expression:
    return expression.args[0] if isinstance(expression, NegExpression) else -expression


def flattened(expression: cp.Expression) -> cp.Expression:
    return reshaped(expression, (expression.size,))


def reshaped(expression: cp.Expression, shape: tuple[int, ...]) -> cp.Expression:
    return expression if expression.shape == shape else cp.reshape(expression, shape, order="F")


def spread(expression: cp.Expression, shape: tuple[int, ...]) -> cp.Expression:
    """`expression` broadcast to `shape`."""
    if expression.size == math.prod(shape):
        return reshaped(expression, shape)
    return cp.promote(expression, shape) if expression.size == 1 else cp.broadcast_to(expression, shape)


def stacked(expressions: Sequence[cp.Expression]) -> cp.Expression:
    """All entries in one vector, each expression's in Fortran order."""
    parts = [flattened(expression) for expression in expressions]
    return parts[0] if len(parts) == 1 else cp.hstack(parts)


def total(expressions: Sequence[cp.Expression]) -> cp.Expression:
    """The sum of expressions of one shape, in time linear in their number."""
    return expressions[0] if len(expressions) == 1 else cp.AddExpression(list(expressions))


class Numbering:
    """Gives expressions that are written alike the same number."""

    def __init__(self) -> None:
        self._numbers: dict[int, int] = {}
        self._keys: dict[Any, int] = {}
        self._arrays: dict[Any, list[Any]] = {}
        self._alive: list[Any] = []  # so that no `id()` is reused

    def __call__(self, root: cp.Expression) -> int:
        for node in postorder([root], lambda node: id(node) not in self._numbers):
            if id(node) not in self._numbers:
                self._numbers[id(node)] = self._keys.setdefault(self._key(node), len(self._keys))
                self._alive.append(node)
        return self._numbers[id(root)]

    def _key(self, node: Any) -> Any:
        if isinstance(node, cp.Constant):
            return self._frozen(node.value)
        if not isinstance(node, cp.Expression) or not node.args:
            return id(node)
        arguments = tuple(self._numbers[id(argument)] for argument in node.args)
        weights = node.w if isinstance(node, cp.GeoMean) else None
        return type(node), node.shape, arguments, self._frozen(node.get_data()), weights

    def _frozen(self, data: Any) -> Any:
        if data is None or data is Ellipsis or isinstance(data, int | float | str | np.generic):
            return type(data), data
        if isinstance(data, list | tuple):
            return type(data), *map(self._frozen, data)
        if isinstance(data, slice):
            return slice, data.start, data.stop, data.step
        if isinstance(data, cp.Expression):
            return cp.Expression, self(data)
        if sp.issparse(data):
            entries = data.tocoo()
            return data.shape, self._frozen([entries.data, *entries.coords])
        if isinstance(data, np.ndarray):
            sample = (data.shape, data.dtype.str, data.flat[:: data.size // 64 + 1].tobytes())
            alike = self._arrays.setdefault(sample, [])
            place = next((k for k, other in enumerate(alike) if np.array_equal(other, data)), len(alike))
            if place == len(alike):
                alike.append(data)
            return sample, place
        return id(data)
