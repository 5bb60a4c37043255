"""Pairs equations with free entries, whatever order and units they were written in."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import min_weight_full_bipartite_matching

from fbhf_solvers.linear.sparse import as_graph
from fbhf_solvers.runtime.arrays import Indices

_MOST_COMPARISONS = 2e7  # between the patterns of rows and columns


def row_orders(matrix: sp.csr_array, equations: Indices) -> Iterator[Indices]:
    """Orders of the rows that are worth judging, the written one first. Only `equations` change places."""
    written = np.arange(matrix.shape[0])
    yield written
    if equations.size < 2:
        return
    rows = matrix[equations]
    own = abs(rows[:, equations])
    own.eliminate_zeros()
    own.data = np.log(own.data)  # the largest product on the diagonal, which no scaling of a row changes
    for weights in (own, _likeness(matrix, equations)):
        if (matched := _best_matching(weights)) is not None and (np.diff(matched) != 1).any():
            order = written.copy()
            order[equations] = equations[matched]
            yield order


def _likeness(matrix: sp.csr_array, equations: Indices) -> sp.csr_array:
    """A multiplier is absent from its own equation. It acts on the entries that the equation holds."""
    others = np.setdiff1d(np.arange(matrix.shape[0]), equations)
    holds, acts = (
        sp.csr_array(part[equations][:, others] != 0, dtype=float) for part in (matrix, matrix.T.tocsr())
    )
    if holds.sum(axis=0) @ acts.sum(axis=0) > _MOST_COMPARISONS:
        return sp.csr_array((equations.size, equations.size))
    shared = (holds @ acts.T).tocoo()
    shared.data /= np.sqrt(holds.sum(axis=1)[shared.row] * acts.sum(axis=1)[shared.col])
    return sp.csr_array(shared + 0.5 * sp.csr_array(matrix[equations][:, equations] != 0, dtype=float))


def _best_matching(weights: sp.csr_array) -> Indices | None:
    """Each column's row in the full matching of greatest total weight, if there is one."""
    if not weights.nnz:
        return None
    # Whole numbers, because SciPy's search can cycle on rounding errors.
    costs = np.round(1e4 * (weights.data.max() - weights.data)) + 1
    graph = as_graph(sp.csr_array((costs, weights.indices, weights.indptr), weights.shape))
    try:
        rows, columns = min_weight_full_bipartite_matching(graph)
    except ValueError:
        return None
    return rows[np.argsort(columns)].astype(np.intp)
