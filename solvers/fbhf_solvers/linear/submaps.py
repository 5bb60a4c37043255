"""Some columns of a linear map, as a map whose products cost only what those columns hold."""

import numpy as np
import scipy.sparse as sp

from ..runtime.arrays import Indices
from .dense import Dense
from .factors import DENSE_SPEEDUP, Factor, Kronecker
from .maps import LinearMap
from .products import Chain
from .sparse import Sparse


def columns(linear: LinearMap, indices: Indices) -> LinearMap:
    """linear[:, indices], for increasing indices."""
    if indices.size == linear.shape[1]:
        return linear
    shape = linear.shape[0], indices.size
    return LinearMap(shape, [_of_chain(chain, indices) for chain in linear.chains if indices.size])


def principal(linear: LinearMap, indices: Indices) -> LinearMap:
    """linear[indices][:, indices]"""
    if len(linear.chains) == 1 and len(linear.chains[0]) == 1 and isinstance(linear.chains[0][0], Dense):
        block = Dense(linear.toarray()[np.ix_(indices, indices)])
        return LinearMap(block.shape, [(block,)])
    return columns(columns(linear, indices).T, indices).T


def narrowing_work(linear: LinearMap) -> float:
    """The part of a product's work that falls with the number of columns. A convolution's does not."""
    return sum(_narrowing_work(factor) for chain in linear.chains for factor in chain)


def _narrowing_work(factor: Factor) -> float:
    if isinstance(factor, LinearMap):
        return narrowing_work(factor)
    return factor.work if isinstance(factor, Sparse | Dense | Kronecker) else 0.0


def dense_entries(linear: LinearMap) -> int:
    """The entries of its dense factors."""
    factors = [factor for chain in linear.chains for factor in chain]
    nested = sum(dense_entries(factor) for factor in factors if isinstance(factor, LinearMap))
    return nested + sum(factor.entries for factor in factors if isinstance(factor, Dense))


def is_mostly_dense(maps: list[LinearMap]) -> bool:
    """Whether dense factors take most of the work of their products."""
    return 2 * sum(map(dense_entries, maps)) > DENSE_SPEEDUP * sum(linear.work for linear in maps)


def rank_bound(linear: LinearMap) -> int:
    """A bound on the rank of all but a diagonal part."""

    def of_factor(factor: Factor) -> int:
        return min(*factor.shape, factor.entries)

    total = sum(min(map(of_factor, chain)) for chain in linear.structured_chains)
    sparse = linear.sparse_part
    return total + min(*linear.shape, sparse.nnz - int(np.count_nonzero(sparse.diagonal())))


def _of_chain(chain: Chain, indices: Indices) -> Chain:
    before, last = chain[:-1], chain[-1]
    if indices.size == last.shape[1]:
        return chain
    if isinstance(last, LinearMap):
        return *before, columns(last, indices)
    if isinstance(last, Dense):
        matrix = last.matrix
        return *before, Dense(matrix.take(indices, 1) if matrix.flags.c_contiguous else matrix.T[indices].T)
    if isinstance(last, Sparse):
        picked = last.T.matrix[indices]
        if before and picked.nnz:  # the factors before it are needed only on the rows that it reaches
            reached = np.flatnonzero(np.bincount(picked.indices))
            before, picked = _of_chain(before, reached), _compressed(picked, reached)
        return *before, Sparse(picked).T
    if isinstance(last, Kronecker):
        width, count = last.matrix.shape[1], last.count
        column, copy = np.divmod(indices, count) if last.on_rows else np.divmod(indices, width)[::-1]
        used, column = np.unique(column, return_inverse=True)
        indices = column * count + copy if last.on_rows else copy * used.size + column
        last = Kronecker(last.matrix[:, used], count, last.on_rows)
    return *before, last, LinearMap.selection(indices, last.shape[1]).chains[0][0].T


def _compressed(matrix: sp.csr_array, used: Indices) -> sp.csr_array:
    """The matrix without its empty columns."""
    place = np.zeros(matrix.shape[1], matrix.indices.dtype)
    place[used] = np.arange(used.size)
    arrays = matrix.data, place[matrix.indices], matrix.indptr
    return sp.csr_array(arrays, shape=(matrix.shape[0], used.size))
