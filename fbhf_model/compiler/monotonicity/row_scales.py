"""Positive scales for a matrix's rows under which it may be monotone. The rules then decide whether it is."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree
from scipy.sparse.linalg import splu

from fbhf_solvers.linear.sparse import as_graph
from fbhf_solvers.runtime.arrays import Indices, Vector

_WIDEST_RANGE = np.log(1e14)  # beyond it, the lightest rows would drown in the others' rounding
_STRONGEST = 1e6  # a coupling beside a zero diagonal, which only an exactly skew pair survives
_SLACK = 1e-5  # the screen lets through all that the rules may forgive as rounding
_LARGEST_FACTORED = 20_000  # rows


def promising_scales(matrix: sp.csr_array, groups: Indices) -> Iterator[Vector]:
    """Rows with one number in `groups` share a scale, and those of group 0 keep theirs."""
    for logs in _candidates(matrix, groups):
        if logs is not None and np.ptp(logs) < _WIDEST_RANGE:
            scales = np.exp(logs[groups] - (logs[0] if (groups == 0).any() else np.median(logs[groups])))
            if has_monotone_pairs(sp.diags_array(scales) @ matrix):
                yield scales


def has_monotone_pairs(matrix: sp.csr_array) -> bool:
    """Whether every 2 × 2 principal block is monotone, which is necessary and cheap to test."""
    diagonal, size = matrix.diagonal(), abs(matrix) + abs(matrix.T)
    room = diagonal + _SLACK * size.sum(axis=1)
    both = (matrix + matrix.T).tocoo()
    return bool((room >= 0).all() and (both.data**2 <= 4 * room[both.row] * room[both.col]).all())


def _candidates(matrix: sp.csr_array, groups: Indices) -> Iterator[Vector | None]:
    """The logarithm of each group's scale."""
    member = sp.csr_array((np.ones(groups.size), (groups, np.arange(groups.size))))
    blocks = sp.csr_array(member @ (matrix * matrix) @ member.T).sqrt()
    blocks.eliminate_zeros()
    diagonal = blocks.diagonal()
    pairs = sp.triu(blocks * blocks.T, 1).tocoo()
    if pairs.nnz:
        i, j = pairs.row, pairs.col
        # Scales that make each pair equally large make it skew or symmetric.
        ratios = np.log(blocks[j, i] / blocks[i, j])
        strengths = pairs.data / np.maximum(diagonal[i] * diagonal[j], pairs.data / _STRONGEST)
        tree = minimum_spanning_tree(as_graph(sp.coo_array((1 / strengths, (i, j)), blocks.shape)))
        yield _balanced(i, j, ratios, 1.0 * (sp.csr_array(tree + tree.T)[i, j] > 0), diagonal.size)
        if tree.nnz < pairs.nnz and diagonal.size <= _LARGEST_FACTORED:
            yield _balanced(i, j, ratios, strengths, diagonal.size)
    yield -np.log(np.where(diagonal > 0, diagonal, 1.0))
    if diagonal.size <= _LARGEST_FACTORED:
        yield _dominant(blocks)


def _balanced(i: Indices, j: Indices, ratios: Vector, weights: Vector, size: int) -> Vector | None:
    """The weighted least-squares solution of logs[i] − logs[j] = ratios, which is exact on a tree."""
    used = weights > 0
    i, j, ratios, weights = i[used], j[used], ratios[used], weights[used]
    identity = sp.eye_array(size, format="csr")
    differences = identity[i] - identity[j]
    laplacian = differences.T @ sp.diags_array(weights) @ differences
    anchors = np.zeros(size)
    anchors[np.unique(connected_components(laplacian, directed=False)[1], return_index=True)[1]] = 1.0
    try:
        factors = splu(sp.csc_array(laplacian + sp.diags_array(anchors)))
    except RuntimeError:
        return None  # a weak link was lost in the rounding of the strong ones
    return factors.solve(differences.T @ (weights * ratios))


def _dominant(blocks: sp.csr_array) -> Vector | None:
    """If positive weights make the diagonal dominate the rows, and others the columns, their ratio will do."""
    diagonal = blocks.diagonal()
    unit = np.where(diagonal > 0, diagonal, 1.0)
    comparison = 2 * sp.eye_array(unit.size) - sp.diags_array(1 / unit) @ blocks
    try:
        factors = splu(sp.csc_array(comparison))
    except RuntimeError:
        return None
    across, down = (factors.solve(np.ones(unit.size), side) for side in "NT")
    return np.log(down / across / unit) if min(across.min(), down.min()) > 0 else None
