"""The graph of a sparse pattern, and the choice of its dense remainder. Kernels spare small systems many calls."""

import numpy as np
from numpy.typing import NDArray

from ...runtime.arrays import Indices, Vector
from ...runtime.jit import kernel

Nodes = NDArray[np.int32]


def adjacency(size: int, rows: Indices, columns: Indices) -> tuple[Indices, Nodes]:
    """(starts, neighbours) of the symmetric graph without loops or repeats. Each node's neighbours ascend."""
    starts, cursor = np.zeros(size + 1, np.intp), np.empty(size, np.intp)
    scattered, neighbours = np.empty(2 * rows.size, np.int32), np.empty(2 * rows.size, np.int32)
    _adjacency(rows, columns, starts, cursor, scattered, neighbours)
    return starts, neighbours[: starts[-1]]


@kernel
def _adjacency(
    rows: Indices, columns: Indices, starts: Indices, cursor: Indices, scattered: Nodes, neighbours: Nodes
) -> None:
    size = cursor.size
    for k in range(rows.size):
        if rows[k] != columns[k]:
            starts[rows[k] + 1] += 1
            starts[columns[k] + 1] += 1
    for i in range(size):
        starts[i + 1] += starts[i]
        cursor[i] = starts[i]
    for k in range(rows.size):
        i, j = rows[k], columns[k]
        if i != j:
            scattered[cursor[i]], scattered[cursor[j]] = j, i
            cursor[i] += 1
            cursor[j] += 1
    # Transposing sorts each list, which brings repeats together.
    for i in range(size):
        cursor[i] = starts[i]
    for j in range(size):
        for p in range(starts[j], starts[j + 1]):
            i = scattered[p]
            if cursor[i] == starts[i] or neighbours[cursor[i] - 1] != j:
                neighbours[cursor[i]] = j
                cursor[i] += 1
    count = 0
    for i in range(size):
        first, starts[i] = starts[i], count
        for p in range(first, cursor[i]):
            neighbours[count] = neighbours[p]
            count += 1
    starts[size] = count


def earlier_neighbours(
    starts: Indices, neighbours: Nodes, order: Indices, rank: Indices
) -> tuple[Indices, Indices]:
    """The lower triangle of the reordered graph, by rows, in ascending order."""
    new_starts, earlier = np.zeros(starts.size, np.intp), np.empty(neighbours.size // 2, np.intp)
    _earlier_neighbours(starts, neighbours, order, rank, new_starts, earlier)
    return new_starts, earlier


@kernel
def _earlier_neighbours(
    starts: Indices, neighbours: Nodes, order: Indices, rank: Indices, cursor: Indices, earlier: Indices
) -> None:
    count = 0
    for i in range(order.size):
        cursor[i + 1] = count  # row i's start, which filling the row advances to its end
        for p in range(starts[order[i]], starts[order[i] + 1]):
            count += rank[neighbours[p]] < i
    for j in range(order.size):
        for p in range(starts[order[j]], starts[order[j] + 1]):
            i = rank[neighbours[p]]
            if i > j:
                earlier[cursor[i + 1]] = j
                cursor[i + 1] += 1


@kernel
def subtract_savings(
    counts: Indices,
    seconds: Vector,
    tails: Indices,
    fewest: Vector,
    by_blas: Vector,
    reach: int,
    totals: Vector,
) -> None:
    """For each tail, what BLAS saves on the `reach` columns before it that have over `fewest` entries."""
    for k in range(tails.size):
        head = counts.size - tails[k]
        for j in range(max(head - reach, 0), head):
            if fewest[k] < counts[j] <= tails[k]:
                totals[k] -= seconds[j] - by_blas[k]
