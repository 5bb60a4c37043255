"""How each nonlinear atom is evaluated: in terms of operations and linear atoms.

A rule takes `apply(operation, shape, *arguments)`, which stands for an operation's result, the node, and the
node's rewritten arguments.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any

import cvxpy as cp
import numpy as np

from ...expressions.atoms import Pointwise, Softmax, UserOperator
from ...expressions.building import flattened, reshaped, spread
from ...expressions.cvxpy_internals import DivExpression
from ...expressions.elementwise import NAMES
from ...expressions.selections import numbered
from .operations import (
    Called,
    Elementwise,
    GroupLogSumExp,
    GroupMax,
    GroupProduct,
    GroupSoftmax,
    Groupwise,
    MatrixProduct,
)

Apply = Callable[..., cp.Expression]
Rule = Callable[..., cp.Expression | None]


def _each(apply: Apply, name: str, *arguments: Any) -> cp.Expression:
    expressions = [a if isinstance(a, cp.Expression) else cp.Constant(a) for a in arguments]
    shape = np.broadcast_shapes(*(expression.shape for expression in expressions))
    return apply(Elementwise(name), shape, *(spread(expression, shape) for expression in expressions))


def _named(name: str) -> Rule:
    return lambda apply, node, *arguments: _each(apply, name, *arguments)


def _folded(name: str) -> Rule:
    return lambda apply, node, *arguments: reduce(lambda a, b: _each(apply, name, a, b), arguments)


ELEMENTWISE_RULES: dict[type, Rule] = {
    **{atom: _named(name) for atom, name in NAMES.items()},
    DivExpression: _named("divide"),
    cp.maximum: _folded("maximum"),
    cp.minimum: _folded("minimum"),
    cp.Power: lambda apply, node, u: _each(apply, "power", u, node.p),
    cp.huber: lambda apply, node, u: _each(apply, "huber", u, node.M),
    cp.kl_div: lambda apply, node, a, b: _each(apply, "rel_entr", a, b) - a + b,
    Pointwise: lambda apply, node, *arguments: _each(apply, node.data[0], *arguments),
}


def _groups(shape: tuple[int, ...], axis: Any) -> Any:
    """The entries that a reduction joins, one group a row, the rows in the result's order."""
    axes = tuple(range(len(shape)) if axis is None else np.atleast_1d(axis))
    moved = np.moveaxis(numbered(shape), axes, range(len(axes)))
    return moved.reshape(int(np.prod(moved.shape[: len(axes)])), -1, order="F").T


def _picked(u: cp.Expression, entries: Any) -> cp.Expression:
    return flattened(u) if (np.diff(entries) == 1).all() else flattened(u)[entries]


def _reduced(apply: Apply, kind: type[Groupwise], node: Any, u: cp.Expression) -> cp.Expression:
    groups = _groups(u.shape, node.axis)
    return apply(kind(groups.shape[1]), node.shape, _picked(u, groups.ravel()))


def _softmax(apply: Apply, node: Any, u: cp.Expression) -> cp.Expression:
    groups = _groups(u.shape, node.data[0])
    grouped = apply(GroupSoftmax(groups.shape[1]), (u.size,), _picked(u, groups.ravel()))
    return reshaped(_picked(grouped, np.argsort(groups.ravel())), node.shape)


def _summed(node: Any, u: cp.Expression) -> cp.Expression:
    return reshaped(cp.sum(u, axis=node.axis), node.shape)


def _pnorm(apply: Apply, node: Any, u: cp.Expression) -> cp.Expression:
    p = float(node.p)
    sizes = u if p == 2 or p < 1 else _each(apply, "abs", u)
    return _each(apply, "power", _summed(node, _each(apply, "power", sizes, p)), 1 / p)


def _quad_over_lin(apply: Apply, node: Any, u: cp.Expression, below: cp.Expression) -> cp.Expression:
    squares, below = _summed(node, _each(apply, "power", u, 2.0)), reshaped(below, ())
    return squares / below if below.is_constant() else _each(apply, "divide", squares, below)


def _inner_product(apply: Apply, left: cp.Expression, right: cp.Expression) -> cp.Expression:
    return cp.sum(_each(apply, "multiply", flattened(left), flattened(right)))


def _quad_form(apply: Apply, node: Any, u: cp.Expression, matrix: cp.Expression) -> cp.Expression | None:
    return _inner_product(apply, u, cp.matmul(matrix, u)) if matrix.is_constant() else None


def _matmul(apply: Apply, node: Any, left: cp.Expression, right: cp.Expression) -> cp.Expression | None:
    if not left.ndim or not right.ndim:
        return _each(apply, "multiply", left, right)
    if node.size == 1:
        return reshaped(_inner_product(apply, left, right), node.shape)
    if left.ndim > 2 or right.ndim > 2:
        return None
    return apply(MatrixProduct(left.shape[-1]), node.shape, left, right)


RULES: dict[type, Rule] = {
    **ELEMENTWISE_RULES,
    cp.MulExpression: _matmul,
    cp.QuadForm: _quad_form,
    cp.quad_over_lin: _quad_over_lin,
    cp.Pnorm: _pnorm,
    cp.norm1: lambda apply, node, u: _summed(node, _each(apply, "abs", u)),
    cp.norm_inf: lambda apply, node, u: _reduced(apply, GroupMax, node, _each(apply, "abs", u)),
    cp.max: lambda apply, node, u: _reduced(apply, GroupMax, node, u),
    cp.min: lambda apply, node, u: -_reduced(apply, GroupMax, node, -u),
    cp.Prod: lambda apply, node, u: _reduced(apply, GroupProduct, node, u),
    cp.log_sum_exp: lambda apply, node, u: _reduced(apply, GroupLogSumExp, node, u),
    Softmax: _softmax,
    UserOperator: lambda apply, node, u: apply(Called(node.field()), node.shape, u),
}
