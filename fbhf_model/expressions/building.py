"""Rearranges expressions, adding no node that would do nothing."""

import math
from collections.abc import Sequence

import cvxpy as cp

from .cvxpy_internals import NegExpression
from .walking import subexpressions


def substituted(root: cp.Expression, replacements: dict[int, cp.Expression]) -> cp.Expression:
    """`root` with the nodes whose `id()` is a key replaced. Untouched subexpressions are shared."""
    new = {}
    for node in subexpressions([root], lambda node: id(node) not in replacements):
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
