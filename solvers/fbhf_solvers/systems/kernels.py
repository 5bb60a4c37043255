"""Sparse elimination with a symmetric pattern. Only the first `head` unknowns are pivots."""

import numpy as np

from ..arrays import Indices, Vector
from ..jit import kernel

_LOST_PIVOT = 1e-7


@kernel
def trace_fill(
    starts: Indices, earlier: Indices, head: int, cursor: Indices, rows: Indices, by_row: Indices, room: float
) -> bool:
    """Walk the factor's entries row by row, advancing each one's column `cursor`. False if over `room`.

    Unless `rows` is empty, it gets the row indices by column, and `by_row` the column indices by row.
    """
    n = starts.size - 1
    parent, seen, count = np.empty(n, np.intp), np.empty(n, np.intp), 0
    for i in range(n):
        parent[i], seen[i] = n, i
        for p in range(starts[i], starts[i + 1]):
            j = earlier[p]
            while j < head and seen[j] != i:
                if rows.size:
                    rows[cursor[j]], by_row[count] = i, j
                count += 1
                cursor[j] += 1
                seen[j], parent[j] = i, min(parent[j], i)
                j = parent[j]
        if count > room:
            return False
    return True


@kernel
def eliminate(
    begin: int,
    end: int,
    starts: Indices,
    rows: Indices,
    row_starts: Indices,
    by_row: Indices,
    cursor: Indices,
    stops: Indices,
    signs: Vector,
    pivots: Vector,
    lower: Vector,
    upper: Vector,
    tail: Vector,
    work: Vector,
    symmetric: bool,
    floor: float,
) -> int:
    """Left-looking steps `begin` to `end` of (D + L) D⁻¹ (D + Uᵀ), in place. Counts the replaced pivots.

    Steps past the head update the dense `tail`, with each column's entries up to its `stops`.
    """
    head, n, replaced = starts.size - 1, signs.size, 0
    down, across = work[0], work[1]
    for j in range(begin, end):
        for q in range(row_starts[j], row_starts[j + 1]):
            k = by_row[q]
            at = cursor[k]
            cursor[k] += 1
            low, high = np.uint64(at), np.uint64(starts[k + 1] if j < head else stops[k])
            ratio = upper[at] / pivots[k]
            for p in range(low, high):
                down[rows[p]] += ratio * lower[p]
            if not symmetric:
                ratio = lower[at] / pivots[k]
                for p in range(low, high):
                    across[rows[p]] += ratio * upper[p]
        if j >= head:
            tail[j - head, j - head] -= down[j]
            for i in range(j + 1, n):
                tail[j - head, i - head] -= down[i] if symmetric else across[i]
                tail[i - head, j - head] -= down[i]
                down[i] = across[i] = 0.0
            continue
        pivots[j] -= down[j]
        if pivots[j] * signs[j] < 0.5 * floor:
            pivots[j] = signs[j] * max(abs(pivots[j]), _LOST_PIVOT)
            replaced += 1
        for p in range(starts[j], starts[j + 1]):
            i = rows[p]
            lower[p] -= down[i]
            down[i] = 0.0
            if not symmetric:
                upper[p] -= across[i]
                across[i] = 0.0
    return replaced


@kernel
def substitute(starts: Indices, rows: Indices, pivots: Vector, data: Vector, v: Vector, back: bool) -> None:
    head = starts.size - 1
    if back:
        for j in range(head - 1, -1, -1):
            total = v[j]
            for p in range(np.uint64(starts[j]), np.uint64(starts[j + 1])):
                total -= data[p] * v[rows[p]]
            v[j] = total / pivots[j]
    else:
        for j in range(head):
            ratio = v[j] / pivots[j]
            for p in range(np.uint64(starts[j]), np.uint64(starts[j + 1])):
                v[rows[p]] -= data[p] * ratio
