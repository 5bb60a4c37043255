"""Finds which rows and columns of linear maps are connected, without multiplying any product out."""

import numpy as np
import scipy.sparse as sp

from ..runtime.arrays import Indices, Vector
from ..runtime.jit import kernel
from .dense import Dense
from .factors import Factor, Kronecker
from .maps import LinearMap
from .sparse import Sparse

_MOST_SEARCHED = 1_000_000  # entries; a larger matrix that is not stored as sparse counts as connected


@kernel
def _root(parents: Indices, node: int) -> int:
    while parents[node] != node:
        parents[node] = parents[parents[node]]
        node = parents[node]
    return node


@kernel
def _unite(parents: Indices, these: Indices, starts: Indices, those: Indices, weights: Vector) -> None:
    """Connects each of `these` with its run of `those`, wherever the weight is not zero."""
    for i in range(these.size):
        for k in range(starts[i], starts[i + 1]):
            if weights[k] != 0:
                a, b = _root(parents, these[i]), _root(parents, those[k])
                parents[max(a, b)] = min(a, b)


class Links:
    """A graph that grows, and its connected components."""

    def __init__(self) -> None:
        self._parents: Indices = np.zeros(0, np.intp)

    def add(self, count: int) -> Indices:
        """New nodes."""
        nodes = np.arange(self._parents.size, self._parents.size + count)
        self._parents = np.concatenate([self._parents, nodes])
        return nodes

    def tie(self, these: Indices, those: Indices) -> None:
        """Connects the nodes in pairs."""
        _unite(self._parents, these, np.arange(these.size + 1), those, np.ones(these.size))

    def join(self, rows: Indices, factor: Factor, columns: Indices) -> None:
        """Connects the node of each row with those of the columns in which it is not zero."""
        if isinstance(factor, LinearMap):
            for chain in factor.chains:
                nodes = [rows, *(self.add(part.shape[1]) for part in chain[:-1]), columns]
                for left, part, right in zip(nodes, chain, nodes[1:]):
                    self.join(left, part, right)
        elif (matrix := _pattern(factor)) is not None:
            weights = np.require(matrix.data, requirements=["C", "W"])
            _unite(self._parents, rows, matrix.indptr.astype(np.intp), columns[matrix.indices], weights)
        elif rows.size and columns.size:
            nodes_of_both = np.concatenate([rows, columns])
            self.tie(nodes_of_both, np.full(nodes_of_both.size, rows[0]))

    def labels(self) -> Indices:
        """Each node's component, numbered from 0 in the order of their first nodes."""
        roots = self._parents
        while ((above := roots[roots]) != roots).any():
            roots = above
        return (np.cumsum(roots == np.arange(roots.size)) - 1)[roots]


def _pattern(factor: Factor) -> sp.csr_array | None:
    """The matrix, or None if it connects all its rows and columns or is taken to."""
    if isinstance(factor, Dense) and factor.matrix[0].all() and factor.matrix[:, 0].all():
        return None
    searched = isinstance(factor, Dense | Kronecker) and factor.entries <= _MOST_SEARCHED
    return factor.tosparse() if searched or isinstance(factor, Sparse) else None
