"""Which unknowns are joined, directly or through others, by the entries of some linear maps."""

from collections.abc import Iterable

import numpy as np

from ..runtime.arrays import Indices
from ..runtime.jit import kernel
from .dense import Dense
from .factors import Factor
from .maps import LinearMap
from .sparse import Sparse


@kernel
def _labels(count: int, ends: Indices, other_ends: Indices) -> Indices:
    """The least member of each node's component, by union-find. SciPy's set-up costs more than a small solve."""
    parents = np.arange(count)
    for k in range(ends.size):
        a, b = ends[k], other_ends[k]
        while parents[a] != parents[b]:
            if parents[a] < parents[b]:
                a, b = b, a
            parents[a], a = parents[b], parents[a]
    for node in range(count):
        parents[node] = parents[parents[node]]
    return parents


def connected_labels(
    size: int, maps: Iterable[tuple[Factor, int, int]], pairs: Iterable[Indices] = ()
) -> Indices:
    """A label for each of `size` unknowns. Each map comes with the unknowns at which its rows and columns start.

    `pairs` are further links, as arrays of two rows. A matrix whose entries are not at hand joins all that it reaches.
    """
    links, waiting, count = [np.zeros((2, 0), np.intp), *pairs], list(maps), size
    while waiting:
        factor, row, column = waiting.pop()
        if isinstance(factor, LinearMap):
            for chain in factor.chains:
                # The vectors inside a product get numbers of their own, so that it is never multiplied out.
                inner = count + np.cumsum([0, *(part.shape[1] for part in chain[:-1])])
                waiting += zip(chain, [row, *inner[:-1]], [*inner[:-1], column])
                count = int(inner[-1])
        elif isinstance(factor, Sparse):
            matrix = factor.matrix
            rows = np.repeat(np.arange(row, row + factor.shape[0]), np.diff(matrix.indptr))
            links.append(np.array([rows, np.where(matrix.data == 0, rows, matrix.indices + np.intp(column))]))
        elif isinstance(factor, Dense) and not factor.matrix.all():
            links.append(np.array(factor.matrix.nonzero()) + [[row], [column]])
        else:
            reached = np.concatenate([row + np.arange(factor.shape[0]), column + np.arange(factor.shape[1])])
            links.append(np.array([reached[1:], reached[:-1]]))
    return _labels(count, *np.ascontiguousarray(np.concatenate(links, axis=1)))[:size]
