"""Multiplies out a product of factors, in a cheap order and only on the rows and columns that it reaches."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ..runtime.arrays import Indices, Vector
from .dense import Dense
from .factors import DENSE_SPEEDUP, Factor, Opaque
from .sparse import Sparse

Chain = tuple[Factor, ...]
"""A product; its last factor is applied first."""

_LONGEST_SEARCH = 12  # factors; the search for the best order is cubic in their number


class Submatrix(NamedTuple):
    """A matrix that is zero outside these rows and columns. `values` is sparse or dense, and may be shared."""

    rows: Indices
    columns: Indices
    values: Any

    @property
    def T(self) -> "Submatrix":
        return Submatrix(self.columns, self.rows, self.values.T)


def rows_reached(chain: Chain) -> Indices:
    first = chain[0]
    if isinstance(first, Sparse):
        return np.flatnonzero(np.diff(first.matrix.indptr))
    return np.arange(first.shape[0])


def columns_reached(chain: Chain) -> Indices:
    last = chain[-1]
    if isinstance(last, Sparse):
        return np.flatnonzero(np.bincount(last.matrix.indices, minlength=last.shape[1]))
    return np.arange(last.shape[1])


def chain_entries(chain: Chain) -> int:
    """A bound on the entries of a chain once it is multiplied out."""
    if len(chain) == 1:
        return chain[0].entries
    per_row, columns = np.ones(chain[-1].shape[1]), columns_reached(chain).size
    for factor in reversed(chain):
        if isinstance(factor, Sparse):
            totals = np.concatenate([[0.0], per_row[factor.matrix.indices].cumsum()])
            per_row = np.diff(totals[factor.matrix.indptr])
        else:
            width = factor.entries / max(factor.shape[0], 1)
            per_row = np.full(factor.shape[0], min(per_row.sum(), width * per_row.max(initial=0)))
        per_row = np.minimum(per_row, columns)
    return int(np.ceil(per_row.sum()))


def submatrix(chain: Chain) -> Submatrix:
    """The product. A dense factor times a selection would otherwise be as wide as the whole model."""
    matrices: list[Any] = [f.toarray() if isinstance(f, Dense | Opaque) else f.tosparse() for f in chain]
    rows, columns = np.arange(chain[0].shape[0]), np.arange(chain[-1].shape[1])
    if not all(map(sp.issparse, matrices)):
        rows, columns = rows_reached(chain), columns_reached(chain)
        if rows.size < chain[0].shape[0]:
            matrices[0] = matrices[0][rows]
        if columns.size < chain[-1].shape[1]:
            matrices[-1] = matrices[-1][:, columns]
    return Submatrix(rows, columns, _product(matrices))


def multiplied_out(chain: Chain) -> Any:
    """The product as a dense array if that fills its shape, and else as a SciPy sparse one."""
    rows, columns, values = submatrix(chain)
    shape = chain[0].shape[0], chain[-1].shape[1]
    if values.shape == shape:
        return values
    lengths = np.zeros(shape[0] + 1, np.intp)
    lengths[rows + 1] = columns.size
    matrix = sp.csr_array((values.flatten(), np.tile(columns, rows.size), lengths.cumsum()), shape=shape)
    matrix.eliminate_zeros()
    return matrix


def _product(matrices: list[Any]) -> Any:
    if len(matrices) > _LONGEST_SEARCH:
        return _product([*matrices[:-_LONGEST_SEARCH], _product(matrices[-_LONGEST_SEARCH:])])
    if len(matrices) == 1:
        return matrices[0]
    cut = _best_cut([m.shape for m in matrices], [m.size for m in matrices], [*map(sp.issparse, matrices)])
    left, right = _product(matrices[:cut]), _product(matrices[cut:])
    if sp.issparse(left) and not sp.issparse(right):
        return _sparse_times_dense(left, right)
    if sp.issparse(right) and not sp.issparse(left):
        return _sparse_times_dense(right.T, left.T).T
    return left @ right


def _sparse_times_dense(sparse: Any, dense: Vector) -> Vector:
    """SciPy would copy `dense` into row order, even for the diagonal that a selection usually leaves."""
    weights = Sparse(sparse).diagonal() if sparse.shape[0] == sparse.shape[1] else None
    if weights is None:
        return sparse @ dense
    return dense if (weights == 1).all() else weights[:, None] * dense


def _best_cut(shapes: list[tuple[int, int]], stored: list[int], sparse: list[bool]) -> int:
    """Where the last multiplication goes, if each sparse matrix has its entries evenly spread."""

    @cache
    def plan(start: int, stop: int) -> tuple[float, float, int]:
        """The work, the entries of the product, and the cut."""
        if stop - start == 1:
            return 0.0, stored[start], start
        full, plans = shapes[start][0] * shapes[stop - 1][1], []
        for cut in range(start + 1, stop):
            (left_work, left, _), (right_work, right, _) = plan(start, cut), plan(cut, stop)
            steps = left * right / max(shapes[cut][0], 1)
            dense_sides = (not all(sparse[start:cut])) + (not all(sparse[cut:stop]))
            entries = full if dense_sides else min(steps, full)
            plans.append(
                (left_work + right_work + steps / DENSE_SPEEDUP**dense_sides + entries, entries, cut)
            )
        return min(plans)

    return plan(0, len(shapes))[2]
