"""Adjoints that matter in only a few entries of a large node.

A player's cost often reads a slice of arrays that all the players share, and its variables reach only a slice of
them. Passing back those entries alone makes all the players' gradients together cost what one whole gradient does.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from fbhf_solvers.runtime.arrays import Indices, Mask

from .atoms import Pointwise
from .building import flattened, reshaped, spread, substituted
from .cvxpy_internals import (
    DivExpression,
    Elementwise,
    NegExpression,
    Promote,
    Wrap,
)
from .degree import Survey, is_linear_atom
from .selections import JOINS, SELECTIONS, joined_entries, numbered, output_of_entries
from .values import dense, numeric
from .walking import postorder

LARGE = 64  # entries; unless a node or one below it has this many, picking some costs more than it saves
MOST_SHARE = 0.5  # of a node's entries, above which it is passed back whole

_REARRANGEMENTS = (*SELECTIONS, *JOINS, Promote, cp.broadcast_to, Wrap)
_BY_ENTRY = (Elementwise, Pointwise, cp.multiply, DivExpression, cp.AddExpression, NegExpression)


class Part(NamedTuple):
    """An adjoint that is zero outside these entries, which may repeat."""

    entries: Indices
    values: cp.Expression


Shares = list[tuple[Any, Any]]


class Reach:
    """Which entries of each node can move with the variables of `survey`."""

    def __init__(self, survey: Survey) -> None:
        self._survey = survey
        self._masks: dict[int, Mask | None] = {}

    def __call__(self, root: Any) -> Mask | None:
        """In Fortran order; None stands for all."""
        for node in postorder(root, self._masks, self._below):
            mask = self._mask(node) if self._below(node) else None
            self._masks[id(node)] = None if mask is None or mask.all() else mask.ravel(order="F")
        return self._masks[id(root)]

    def _below(self, node: Any) -> list[Any]:
        followed = isinstance(node, _BY_ENTRY + _REARRANGEMENTS) or adds_up(node)
        return self._survey.varying(node) if followed and self._survey.degree(node) else []

    def _mask(self, node: Any) -> Mask | None:
        if isinstance(node, JOINS):
            (starts, sources), marks = joined_entries(node), np.zeros(node.size, dtype=bool)
            for argument, start, stop in zip(node.args, starts, starts[1:]):
                if id(argument) in self._masks and self._survey.degree(argument):
                    marks[start:stop] = True if (own := self._masks[id(argument)]) is None else own
            return marks[sources]
        if all(self._masks[id(argument)] is None for argument in self._below(node)):
            return None
        masks = [self._shaped(argument) for argument in node.args]
        if isinstance(node, _BY_ENTRY):
            return np.logical_or.reduce([np.broadcast_to(mask, node.shape) for mask in masks])
        # NaN spreads through a linear atom to all that it can reach.
        marked = [
            argument.value
            if type(argument) is cp.Constant and sp.issparse(argument.value)
            else np.where(mask, np.nan, 1.0)
            for argument, mask in zip(node.args, masks)
        ]
        return np.isnan(dense(numeric(node, *marked)))

    def _shaped(self, node: Any) -> Mask:
        mask = np.False_ if self._survey.is_constant(node) else self._masks[id(node)]
        if mask is None or mask is np.False_:
            return np.broadcast_to(mask is None, node.shape)
        return mask.reshape(node.shape, order="F")


def adds_up(node: Any) -> bool:
    """Whether it is a sum along axes or a matrix product, whose arguments may be far larger than it is."""
    if type(node) is cp.MulExpression:
        return all(argument.ndim in (1, 2) for argument in node.args)
    return isinstance(node, cp.Sum)


def at(expression: cp.Expression, entries: Indices) -> cp.Expression:
    """These entries, as a vector."""
    if entries.size == expression.size and (entries == np.arange(entries.size)).all():
        return flattened(expression)
    if expression.size == 1:
        return spread(expression, entries.shape)
    if type(expression) is cp.Constant and not sp.issparse(expression.value):
        return cp.Constant(expression.value.T.flat[entries])
    if isinstance(expression, Promote | cp.broadcast_to):
        return at(expression.args[0], _sources(expression.args[0].shape, expression.shape, entries))
    return flattened(expression)[entries]


def placed(part: Part, size: int) -> cp.Expression:
    """The adjoint as a whole vector."""
    arrays = (np.ones(part.entries.size), part.entries, np.arange(part.entries.size + 1))
    return cp.matmul(sp.csc_array(arrays, shape=(size, part.entries.size)), part.values)


def _sources(shape: tuple[int, ...], target: tuple[int, ...], entries: Indices) -> Indices:
    """The entries of an array that these entries of its broadcast come from."""
    if math.prod(shape) == math.prod(target):
        return entries
    return np.broadcast_to(numbered(shape), target).T.flat[entries]


def passed_back(
    node: Any, part: Part, reach: Reach, survey: Survey, whole_rule: Callable[..., Shares]
) -> Shares | None:
    """Each varying argument with its `Part`, or None if the node needs its whole adjoint. The entries increase.

    `whole_rule(node, adjoint)` gives the shares of a whole adjoint.
    """
    if isinstance(node, Promote | cp.broadcast_to):
        return [(node.args[0], Part(_sources(node.args[0].shape, node.shape, part.entries), part.values))]
    if isinstance(node, _REARRANGEMENTS):
        return _rearranged(node, part, survey)
    if adds_up(node):
        return (
            _summed(node, part, reach) if isinstance(node, cp.Sum) else _multiplied(node, part, reach, survey)
        )
    if not isinstance(node, _BY_ENTRY):
        return None
    own = {id(argument) for argument in node.args}
    if not is_linear_atom(node) and any(id(below) not in own for below, _ in whole_rule(node, node)):
        return None  # its rule looks past a kink in an argument
    places = [_sources(argument.shape, node.shape, part.entries) for argument in node.args]
    if isinstance(node, cp.AddExpression):
        return [(argument, Part(entries, part.values)) for argument, entries in zip(node.args, places)]
    picks = [at(argument, entries) for argument, entries in zip(node.args, places)]
    origins = {id(pick): pair for pick, pair in zip(picks, zip(node.args, places))}
    if len(origins) < len(picks) or any(pick is argument for pick, argument in zip(picks, node.args)):
        return None
    # A slope that holds the node's own value reads it from the whole node, which is computed anyway.
    few = node.copy(picks)
    reused = {id(few): at(node, part.entries), **{id(kept): kept for kept in (*picks, part.values)}}
    return [
        (origins[id(pick)][0], Part(origins[id(pick)][1], substituted(share, reused)))
        for pick, share in whole_rule(few, part.values)
    ]


def _rearranged(node: Any, part: Part, survey: Survey) -> Shares:
    starts, sources = joined_entries(node)
    sources, shares = sources[part.entries], []
    for argument, start, stop in zip(node.args, starts, starts[1:]):
        if survey.degree(argument) and (own := np.flatnonzero((start <= sources) & (sources < stop))).size:
            shares.append((argument, Part(sources[own] - start, at(part.values, own))))
    return shares


def _summed(node: Any, part: Part, reach: Reach) -> Shares:
    [argument], slots = node.args, np.full(node.size, -1)
    slots[part.entries] = np.arange(part.entries.size)
    slots, mask = slots[output_of_entries(node)], reach(argument)
    entries = np.flatnonzero(slots >= 0 if mask is None else mask & (slots >= 0))
    return [(argument, Part(entries, at(part.values, slots[entries])))] if entries.size else []


def _multiplied(node: Any, part: Part, reach: Reach, survey: Survey) -> Shares:
    """Only the rows and columns that the entries lie in are multiplied."""
    left, right = node.args
    inner, height = left.shape[-1], left.size // left.shape[-1]
    shapes = (height, inner), (inner, right.size // inner)
    (rows, i), (columns, j) = (
        np.unique(k, return_inverse=True) for k in np.divmod(part.entries, height)[::-1]
    )
    filled = part.entries.size == rows.size * columns.size
    adjoint = (
        part.values if filled else placed(Part(i + rows.size * j, part.values), rows.size * columns.size)
    )
    adjoint, shares = reshaped(adjoint, (rows.size, columns.size)), []
    for side, (factor, shape) in enumerate(zip(node.args, shapes)):
        if not survey.degree(factor):
            continue
        mask = reach(factor)
        used = (
            np.arange(inner)
            if mask is None
            else np.flatnonzero(mask.reshape(shape, order="F").any(axis=side))
        )
        if not used.size:
            continue
        if side:
            share, block = cp.matmul(_turned_block(left, shapes[0], rows, used), adjoint), (used, columns)
        else:
            share, block = cp.matmul(adjoint, _turned_block(right, shapes[1], used, columns)), (rows, used)
        shares.append(
            (factor, Part(np.add.outer(block[0], shape[0] * block[1]).ravel(order="F"), flattened(share)))
        )
    return shares


def _turned_block(
    factor: cp.Expression, shape: tuple[int, int], rows: Indices, columns: Indices
) -> cp.Expression:
    """The transpose of these rows and columns of the factor, taken as a matrix of `shape`."""
    if type(factor) is cp.Constant and sp.issparse(factor.value):
        return cp.Constant(sp.csr_array(factor.value.reshape(shape))[rows][:, columns].T)
    entries = np.add.outer(rows, shape[0] * columns)
    if type(factor) is cp.Constant:
        return cp.Constant(factor.value.T.flat[entries.T])
    return reshaped(at(factor, entries.ravel()), (columns.size, rows.size))
