"""How an adjoint passes back through the atoms that are linear in each argument.

A rule takes a node, its adjoint, and the position of an argument, and gives that argument's adjoint.
"""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from .applied.atom import Applied
from .building import flattened, reshaped, spread
from .cvxpy_internals import DivExpression, NegExpression, Promote, Wrap
from .walking import parameters_of, variables_of

LinearRule = Callable[[Any, cp.Expression, int], cp.Expression | None]
ONE = cp.Constant(1.0)


def times(adjoint: cp.Expression, factor: Any) -> cp.Expression:
    """The elementwise product, without a factor of one."""
    core = adjoint.args[0] if isinstance(adjoint, Promote) else adjoint
    if core is ONE and isinstance(factor, cp.Expression) and factor.shape == adjoint.shape:
        return factor
    return cp.multiply(adjoint, factor)


def gathered(adjoint: cp.Expression, shape: tuple[int, ...]) -> cp.Expression:
    """Undoes broadcasting from `shape`, by adding up."""
    if adjoint.size != np.prod(shape):
        padded = (1,) * (adjoint.ndim - len(shape)) + shape
        axes = tuple(axis for axis, length in enumerate(padded) if length != adjoint.shape[axis])
        adjoint = cp.sum(adjoint, axis=None if np.prod(shape) == 1 else axes[0] if len(axes) == 1 else axes)
    return reshaped(adjoint, shape)


def along(reduction: Any, reduced: cp.Expression) -> cp.Expression:
    """Repeats an expression of a reduction's shape along the axes that were reduced."""
    shape = reduction.args[0].shape
    if reduced.size > 1:
        axes = np.atleast_1d(reduction.axis) % len(shape)
        reduced = reshaped(reduced, tuple(1 if k in axes else n for k, n in enumerate(shape)))
    return spread(reduced, shape)


def _swapped(matrix: cp.Expression) -> cp.Expression:
    if type(matrix) is cp.Constant and matrix.ndim == 2 and sp.issparse(matrix.value):
        return cp.Constant(matrix.value.T)  # CVXPY's own transpose makes it dense
    return matrix.T if matrix.ndim == 2 else cp.swapaxes(matrix, -1, -2)


def _matmul(node: Any, adjoint: cp.Expression, position: int) -> cp.Expression:
    left, right = node.args
    other = node.args[1 - position]
    if not left.ndim or not right.ndim or left.ndim == right.ndim == 1:
        return times(spread(adjoint, other.shape) if adjoint.size == 1 else adjoint, other)
    if node.args[position].ndim == 1 and other.ndim == 2:
        return cp.matmul(_swapped(other) if position else other, adjoint)
    left = reshaped(left, (1, left.size)) if left.ndim == 1 else left
    right = reshaped(right, (right.size, 1)) if right.ndim == 1 else right
    batch = np.broadcast_shapes(left.shape[:-2], right.shape[:-2])
    adjoint = reshaped(adjoint, (*batch, left.shape[-2], right.shape[-1]))
    return cp.matmul(_swapped(left), adjoint) if position else cp.matmul(adjoint, _swapped(right))


def _divide(node: Any, adjoint: cp.Expression, position: int) -> cp.Expression:
    if not position:
        return adjoint / node.args[1]
    if adjoint.is_constant():
        return -times(adjoint, node / node.args[1])
    return -cp.multiply(adjoint / node.args[1], node)  # the numerator's adjoint is this quotient too


def _transpose(node: Any, adjoint: cp.Expression, _: int) -> cp.Expression:
    axes = None if node.axes is None else np.argsort(np.array(node.axes) % node.ndim).tolist()
    return cp.transpose(adjoint, axes)


def _cumsum(node: Any, adjoint: cp.Expression, _: int) -> cp.Expression:
    if not adjoint.ndim:
        return adjoint
    axis = 0 if node.axis is None else node.axis % adjoint.ndim
    backwards = (slice(None),) * axis + (slice(None, None, -1),)
    summed = cp.cumsum(adjoint[backwards], axis=axis)[backwards]
    return cp.reshape(summed, node.args[0].shape, order="C") if node.axis is None else summed


def by_matrix(node: Any, adjoint: cp.Expression, position: int) -> cp.Expression | None:
    """For any other linear atom, provided that its remaining arguments are plain constants."""
    others = node.args[:position] + node.args[position + 1 :]
    if variables_of(*others) or parameters_of(*others):
        return None
    probe = cp.Variable(node.args[position].shape)
    probe.value = np.zeros(probe.shape)
    matrix = node.copy([*others[:position], probe, *others[position:]]).grad[probe]
    matrix = sp.csr_array(matrix if sp.issparse(matrix) else np.reshape(matrix, (probe.size, node.size)))
    return reshaped(cp.matmul(matrix, flattened(adjoint)), probe.shape)


def _convolve(node: Any, adjoint: cp.Expression, position: int) -> cp.Expression | None:
    kernel, signal = node.args
    if not position or kernel.ndim != 1 or signal.ndim != 1:
        return by_matrix(node, adjoint, position)
    return cp.convolve(kernel[::-1], adjoint)[kernel.size - 1 : kernel.size - 1 + signal.size]


def _unchanged(node: Any, adjoint: cp.Expression, _: int) -> cp.Expression:
    return adjoint


LINEAR_RULES: dict[type, LinearRule] = {
    **dict.fromkeys(
        (cp.AddExpression, Promote, cp.broadcast_to, Wrap, cp.conj, cp.real, cp.Power), _unchanged
    ),
    NegExpression: lambda node, adjoint, _: -adjoint,
    cp.Sum: lambda node, adjoint, _: along(node, adjoint),
    cp.reshape: lambda node, adjoint, _: cp.reshape(adjoint, node.args[0].shape, order=node.order),
    cp.transpose: _transpose,
    cp.cumsum: _cumsum,
    cp.convolve: _convolve,
    Applied: lambda node, adjoint, _: node.pulled_back(adjoint),
    cp.multiply: lambda node, adjoint, position: times(adjoint, node.args[1 - position]),
    cp.MulExpression: _matmul,
    DivExpression: _divide,
}
