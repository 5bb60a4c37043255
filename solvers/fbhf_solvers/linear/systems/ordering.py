"""A fill-reducing order, by approximate minimum degree on the quotient graph."""

import numpy as np
from numpy.typing import NDArray

from ...runtime.arrays import Indices
from ...runtime.jit import kernel
from .graph import Nodes

_VARIABLE, _CLIQUE, _GONE = 0, 1, 2
_HOPELESS = 10_000_000  # entries of the remaining graph, which go on growing
_FEW_NEIGHBOURS, _FEW_DENSE_NEIGHBOURS = 40, 100  # a node with no more is cheap to order properly
_ROOTS_OF_SIZE, _TIMES_THE_MEAN = 10, 20  # a degree beyond either marks a dense row; the first is AMD's rule
_DENSE_SHARE = 0.05  # of all pairs; in such a graph the busier half ends in the dense remainder anyway


def minimum_degree(
    starts: Indices, neighbours: Nodes, work: float, widest: int, border: Indices
) -> Indices | None:
    """The order of elimination for a symmetric graph without loops. The nodes of `border` come last.

    None if finding it takes more than `work` steps, or meets a clique larger than `widest`.
    """
    size, degree = starts.size - 1, np.diff(starts)
    crowded, last = _is_crowded(degree), np.zeros(size, dtype=bool)
    crowded[border] = last[border] = True
    # Nodes of like degree stay in their given order, which keeps dense blocks together.
    band = np.round(2 * np.log2((degree + 1) / (degree.max() + 1)))
    lists = np.empty(8 * neighbours.size + 16 * size, np.int32)
    table = np.zeros((13, size + 1), np.intp)
    while True:
        lists[: neighbours.size] = neighbours
        table[:] = 0
        table[0], table[1, :size], table[2, :size] = starts, degree, ~crowded
        outcome = _eliminate(lists, table, float(work), widest)
        if outcome != 1:
            return np.lexsort((band, table[3, :size], last)) if outcome == 0 else None
        lists = np.empty(4 * lists.size, np.int32)


def _is_crowded(degree: Indices) -> NDArray[np.bool_]:
    """Nodes with so many neighbours that they would slow every step. They are put at the end unseen."""
    size, mean = degree.size, degree.mean()
    crowded = degree > max(_FEW_NEIGHBOURS, min(_ROOTS_OF_SIZE * size**0.5, _TIMES_THE_MEAN * mean))
    if mean > _DENSE_SHARE * size:
        crowded |= degree > max(_FEW_DENSE_NEIGHBOURS, np.median(degree))
    return crowded


@kernel
def _eliminate(lists: Nodes, table: Indices, work: float, widest: int) -> int:
    """Writes each node's rank to table[3]. Returns 0, or 1 if `lists` is too short, or 2 if too costly."""
    n = table.shape[1] - 1
    start, length, weight, rank, state = table[0], table[1], table[2], table[3], table[4]
    degree, first, after, before = table[5], table[6], table[7], table[8]
    seen, outside, leader, bucket = table[9], table[10], table[11], table[12]
    free, left, lowest, stamp = start[n], 0, 0, 0
    for i in range(n + 1):
        first[i], leader[i], bucket[i], rank[i] = n, i, n, n + 1
    for i in range(n):
        if weight[i] == 0:
            state[i] = _GONE
            continue
        left += 1
        for p in range(start[i], start[i] + length[i]):
            degree[i] += weight[lists[p]]
        after[i], before[i] = first[degree[i]], n
        before[after[i]] = first[degree[i]] = i
    for step in range(n):
        if left == 0:
            break
        if free + n > lists.size:
            return 1
        while first[lowest] == n:
            lowest += 1
        pivot = first[lowest]
        first[lowest], before[after[pivot]] = after[pivot], n
        state[pivot], rank[pivot] = _CLIQUE, step
        left -= weight[pivot]
        # The pivot's neighbours, direct or through cliques, form a new clique.
        stamp += 1
        begin, total, current = free, 0, stamp
        for p in range(start[pivot], start[pivot] + length[pivot]):
            node = lists[p]
            low, high = p, p + 1
            if state[node] == _CLIQUE:
                low, high, state[node] = start[node], start[node] + length[node], _GONE
            for q in range(low, high):
                i = lists[q]
                if state[i] == _VARIABLE and seen[i] != current:
                    seen[i], lists[free] = current, i
                    free += 1
                    total += weight[i]
                    before[after[i]] = before[i]
                    if before[i] == n:
                        first[degree[i]] = after[i]
                    else:
                        after[before[i]] = after[i]
        start[pivot], length[pivot], degree[pivot] = begin, free - begin, total
        for p in range(begin, free):
            i = lists[p]
            work -= length[i]
            for q in range(start[i], start[i] + length[i]):
                node = lists[q]
                if state[node] == _CLIQUE and node != pivot:
                    if seen[node] != current:
                        seen[node], outside[node] = current, degree[node]
                    outside[node] -= weight[i]
        if work < 0 or total > widest or (left > 2 * widest and left * lowest > _HOPELESS):
            return 2
        for p in range(begin, free):
            i = lists[p]
            end, reach, digest = start[i], 0, 0
            for q in range(start[i], start[i] + length[i]):
                node = lists[q]
                if state[node] == _CLIQUE and node != pivot and outside[node] > 0:
                    reach += outside[node]
                elif state[node] == _VARIABLE and seen[node] != current:
                    reach += weight[node]
                else:
                    continue
                lists[end] = node
                end += 1
                digest += node
            lists[end], length[i] = pivot, end + 1 - start[i]
            degree[i], before[i] = min(degree[i], reach), digest % n
            after[i], bucket[before[i]] = bucket[before[i]], i
        # Variables with the same neighbours are merged.
        for p in range(begin, free):
            i, bucket[before[lists[p]]] = bucket[before[lists[p]]], n
            while i != n:
                j = after[i]
                if j != n and state[i] == _VARIABLE:
                    stamp += 1
                    for q in range(start[i], start[i] + length[i]):
                        seen[lists[q]] = stamp
                    while j != n:
                        if state[j] == _VARIABLE and length[j] == length[i]:
                            q, end = start[j], start[j] + length[j]
                            while q < end and seen[lists[q]] == stamp:
                                q += 1
                            if q == end:
                                state[j], leader[j] = _GONE, i
                                weight[i] += weight[j]
                        j = after[j]
                i = after[i]
        for p in range(begin, free):
            i = lists[p]
            if state[i] == _VARIABLE:
                degree[i] = min(degree[i] + total, left) - weight[i]
                after[i], before[i] = first[degree[i]], n
                before[after[i]] = first[degree[i]] = i
                lowest = min(lowest, degree[i])
    for i in range(n):
        j = i
        while leader[j] != j:
            j = leader[j]
        rank[i], leader[i] = rank[j], j
    return 0
