"""The value of an atom at constant arguments, without the rounding that its sums leave of a cancellation."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from ...expressions.combination import Combination
from ...expressions.cvxpy_internals import atoms
from ...expressions.values import dense
from .parametric import Live, lift
from .rounding import carried, lengthened, without_noise

_SUMS = frozenset(
    (atoms.AddExpression, atoms.MulExpression, cp.Sum, cp.Trace, cp.cumsum, cp.conv, cp.convolve, Combination)
)
_REARRANGEMENTS = frozenset(
    (
        *(atoms.NegExpression, atoms.DivExpression, atoms.Promote, atoms.index, atoms.special_index),
        *(atoms.Hstack, atoms.Vstack, atoms.Concatenate, atoms.diag_mat, atoms.diag_vec),
        *(cp.multiply, cp.kron, cp.reshape, cp.transpose, cp.broadcast_to, cp.upper_tri),
    )
)
_BLOCK = 250_000  # entries of a matrix whose magnitudes are held at one time


class Sized(NamedTuple):
    value: Live
    size: Live = None
    """Of the sums that gave the value, or None if there were none."""


def evaluated(node: Any, function: Callable[..., Any], arguments: Sequence[Sized]) -> Sized:
    """`function` gives the node's value from those of `arguments`. Of a sum, these may be some of the terms."""
    kind, values = type(node), [argument.value for argument in arguments]
    sums = kind in _SUMS and (kind is not atoms.AddExpression or len(arguments) > 1)
    sizes = [argument.size for argument in arguments]
    if kind is atoms.DivExpression:
        sizes[1] = None
    if not sums and (all(size is None for size in sizes) or not (kind in _SUMS or kind in _REARRANGEMENTS)):
        return Sized(lift(function, *values))
    size = lift(partial(_size, node, function), *values, *sizes)
    if not sums:
        return Sized(lift(function, *values), size)
    return Sized(lift(lambda size, *values: without_noise(function(*values), size), size, *values), size)


def _size(node: Any, function: Callable[..., Any], *items: Any) -> Any:
    values, sizes = items[: len(items) // 2], items[len(items) // 2 :]
    if type(node) is atoms.MulExpression:
        for side in (0, 1):
            matrix, vector = values[side], values[1 - side]
            if np.ndim(matrix) == 2 and np.ndim(vector) == 1 and sizes[side] is None:
                return _row_sizes(matrix.T if side else matrix, _magnitudes(vector, sizes[1 - side]))
    if type(node) is Combination:
        sized = [
            np.zeros(a.shape) if v is None else _magnitudes(v, s) for a, v, s in zip(node.args, values, sizes)
        ]
        terms = np.bincount(np.concatenate([rows for rows, _, _ in node.triplets]), minlength=node.size)
        return lengthened(node.numeric(sized, absolute=True), terms)
    size = abs(function(*map(_magnitudes, values, sizes)))
    return lengthened(size, len(values)) if type(node) is atoms.AddExpression else size


def _row_sizes(matrix: Any, magnitudes: Any) -> Any:
    if sp.issparse(matrix) or matrix.size <= _BLOCK:
        return abs(matrix) @ magnitudes
    blocks = np.array_split(matrix, min(len(matrix), matrix.size // _BLOCK))
    return np.concatenate([np.abs(block) @ magnitudes for block in blocks])


def _magnitudes(value: Any, size: Any) -> Any:
    if value is None:
        return None
    if sp.issparse(value):
        return abs(value)
    return np.asarray(np.abs(value) if size is None else carried(value, dense(size)))


def matmul(matrix: Any, vector: Any) -> Any:
    """matrix @ vector, for a dense or sparse matrix."""
    return without_noise(matrix @ vector, _row_sizes(matrix, np.abs(vector)))
