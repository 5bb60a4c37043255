"""Multiplies out a small Jacobian densely, which takes a tenth as long as choosing and making sparse products."""

import numpy as np
import scipy.sparse as sp

from ...runtime.arrays import Vector
from .. import Dense, Factor, LinearMap, Sparse

_MOST_COLUMNS = 100  # beyond, a dense block can cost the factorisation more than the products save
_MOST_ENTRIES = 30_000  # of each partial product, whose arithmetic then still costs less than SciPy's calls


def written_out(J: LinearMap) -> LinearMap:
    """J as one sparse matrix if it is small and made of matrices; else J itself."""
    size = J.shape[1]
    if J.is_sparse or size > _MOST_COLUMNS or not _is_small(J, size):
        return J
    total = _times(J, np.eye(size))
    present = total != 0
    starts = np.append(0, np.count_nonzero(present, axis=1).cumsum())
    return LinearMap.of(sp.csr_array((total[present], present.nonzero()[1], starts), shape=J.shape))


def _is_small(factor: Factor, columns: int) -> bool:
    if isinstance(factor, LinearMap):
        return all(_is_small(part, columns) for chain in factor.chains for part in chain)
    return (
        isinstance(factor, Sparse | Dense) and max(factor.shape[0] * columns, factor.entries) <= _MOST_ENTRIES
    )


def _times(factor: Factor, columns: Vector) -> Vector:
    if isinstance(factor, Sparse | Dense):
        return factor.matrix @ columns
    assert isinstance(factor, LinearMap)
    total = np.zeros((factor.shape[0], columns.shape[1]))
    for chain in factor.chains:
        product = columns
        for part in reversed(chain):
            product = _times(part, product)
        total += product
    return total
