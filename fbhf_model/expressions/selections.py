"""Atoms that only pick and arrange entries, such as `x[::2]` and `X.T`."""

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import accumulate
from typing import Any

import cvxpy as cp
import numpy as np

from fbhf_solvers.runtime.arrays import Indices

from .cvxpy_internals import Concatenate, Hstack, Vstack, index, special_index

SELECTIONS = (index, special_index, cp.reshape, cp.transpose)
JOINS = (Hstack, Vstack, Concatenate)


def positions(shape: tuple[int, ...]) -> Indices:
    """Each entry's position in Fortran order."""
    return np.arange(math.prod(shape)).reshape(shape, order="F")


@lru_cache(maxsize=8)  # so that many slices of one variable cost only their own size
def numbered(shape: tuple[int, ...]) -> Any:
    """`positions`, read-only."""
    numbers = positions(shape)
    numbers.flags.writeable = False
    return numbers


def picked(atoms: Sequence[cp.Expression], shape: tuple[int, ...]) -> Indices:
    """The entries of an array of `shape` that `atoms`, applied in order, leave."""
    numbers = numbered(shape)
    for atom in atoms:
        numbers = np.asarray(atom.numeric([numbers]), dtype=np.intp)
    return numbers.ravel(order="F")


def joined_entries(node: Any) -> tuple[list[int], Indices]:
    """For an atom that rearranges its arguments, put end to end: where each starts, and the entries that it takes."""
    starts = [0, *accumulate(math.prod(argument.shape) for argument in node.args)]
    if isinstance(node, JOINS) and len(node.shape) == 1 and all(len(a.shape) <= 1 for a in node.args):
        return starts, np.arange(starts[-1])
    numbers = [numbered(argument.shape) + start for argument, start in zip(node.args, starts)]
    return starts, np.asarray(node.numeric(numbers), dtype=np.intp).ravel(order="F")


def selected(expression: Any) -> tuple[cp.Variable, Indices] | None:
    """The variable and its entries, if `expression` is a variable or a slice of one."""
    atoms = []
    while isinstance(expression, SELECTIONS):
        atoms.append(expression)
        expression = expression.args[0]
    if not isinstance(expression, cp.Variable):
        return None
    return expression, picked(atoms[::-1], expression.shape)


def reduced_axes(node: Any) -> tuple[int, ...]:
    ndim = node.args[0].ndim
    if node.axis is None or ndim == 0:
        return tuple(range(ndim))
    return tuple(sorted(int(axis) % ndim for axis in np.atleast_1d(node.axis)))


def output_of_entries(node: Any) -> Indices:
    """For an atom that reduces along axes, the output that each entry of its argument belongs to."""
    shape = node.args[0].shape
    if node.size == 1:
        return np.zeros(node.args[0].size, dtype=np.intp)
    axes = reduced_axes(node)
    kept = tuple(1 if axis in axes else length for axis, length in enumerate(shape))
    return np.broadcast_to(positions(kept), shape).ravel(order="F")
