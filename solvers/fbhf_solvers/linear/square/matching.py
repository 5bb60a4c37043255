"""Orders the rows of a sparse matrix so that large entries lie on its diagonal."""

import heapq

import numpy as np

from ...runtime.arrays import Indices, Vector
from ...runtime.jit import kernel
from ..systems.elimination import TooCostly

_FIRM = 0.1  # a diagonal entry this large counts as the best, which keeps a symmetric pattern symmetric
_STEP_SECONDS = 1e-7  # for each entry that a search looks at, which is seldom in the cache
_HIGHEST_PRICE = 300.0  # prices add up along a chain, and their exponentials must not overflow
_MATCHED, _SINGULAR, _OUT_OF_STEPS = 0, 1, 2


def matched_rows(
    rows: Indices, columns: Indices, values: Vector, size: int, budget: float
) -> tuple[Indices, Vector] | None:
    """The order with the largest product on the diagonal, and weights for the rows under which each diagonal entry
    is about the largest of its column. None if every order leaves a zero there.

    The entries come row by row, and none is 0 or above 1. Raises `TooCostly` after about `budget` seconds of work.
    """
    costs = np.maximum(-np.log(np.abs(values) / np.where(rows == columns, _FIRM, 1.0)), 0.0)
    row_of, kept = np.full(size, -1), rows[(rows == columns) & (costs == 0)]
    row_of[kept] = kept
    prices = np.zeros(size)
    if kept.size == size:  # which spares most models the compiling of a kernel
        return row_of, np.ones(size)
    outcome = _match(
        rows.searchsorted(np.arange(size + 1)), columns, costs, row_of, prices, budget / _STEP_SECONDS
    )
    if outcome == _OUT_OF_STEPS:
        raise TooCostly("there is no time to choose the pivots")
    return (row_of, np.exp(np.minimum(prices, _HIGHEST_PRICE))) if outcome == _MATCHED else None


@kernel
def _match(
    starts: Indices, columns: Indices, costs: Vector, row_of: Indices, row_price: Vector, steps: float
) -> int:
    """Completes a matching that costs nothing to the cheapest, by a shortest augmenting path for each row.

    It fills in `row_price`, the rows' dual variables.
    """
    size = row_of.size
    column_of, parent, settled = row_of.copy(), np.empty(size, np.intp), np.empty(size, np.intp)
    column_price, distance = np.zeros(size), np.empty(size)
    reached_from, settled_from = np.full(size, -1), np.full(size, -1)
    for root in range(size):
        if column_of[root] >= 0:
            continue
        heap, row, length, count, shortest, end = [(np.inf, -1)], root, 0.0, 0, np.inf, -1
        while True:
            steps -= starts[row + 1] - starts[row]
            for p in range(starts[row], starts[row + 1]):
                j = columns[p]
                through = length + max(costs[p] - row_price[row] - column_price[j], 0.0)
                if through < shortest and (reached_from[j] != root or through < distance[j]):
                    reached_from[j], distance[j], parent[j] = root, through, row
                    if row_of[j] < 0:
                        shortest, end = through, j
                    else:
                        heapq.heappush(heap, (through, j))
            length, j = heapq.heappop(heap)
            while length < shortest and settled_from[j] == root:
                length, j = heapq.heappop(heap)
            if length >= shortest:
                break
            settled_from[j], settled[count], row = root, j, row_of[j]
            count += 1
        if end < 0:
            return _SINGULAR
        if steps < 0:
            return _OUT_OF_STEPS
        row_price[root] += shortest
        for j in settled[:count]:
            row_price[row_of[j]] += shortest - distance[j]
            column_price[j] -= shortest - distance[j]
        while end >= 0:
            row = parent[end]
            row_of[end] = row
            column_of[row], end = end, column_of[row]
    return _MATCHED
