"""Sparse elimination with a symmetric pattern. Only the first `head` unknowns are pivots."""

import numpy as np
from numpy.typing import NDArray

from ...runtime.arrays import Indices, Vector
from ...runtime.jit import kernel, summing_kernel

Packed = NDArray[np.uint32]
"""Unsigned indices spare Numba its test for negative ones."""

_LOST_PIVOT = 1e-7


@kernel
def trace_fill(
    starts: Indices, earlier: Indices, head: int, cursor: Indices, rows: Packed, by_row: Packed, room: float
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


@summing_kernel
def _update(
    by_row: Packed,
    first: int,
    run: int,
    length: int,
    cursor: Indices,
    rows: Packed,
    pivots: Vector,
    data: Vector,
    mirror: Vector,
    out: Vector,
    spare: Vector,
) -> None:
    """Add to `out` what a run of columns with the same remaining rows contributes."""
    count, base = np.uint64(length), np.uint64(cursor[by_row[first]])
    grouped = run - run % 4
    for q in range(first, first + grouped, 4):
        i, j, k, l = by_row[q], by_row[q + 1], by_row[q + 2], by_row[q + 3]
        a, b, c, d = np.uint64(cursor[i]), np.uint64(cursor[j]), np.uint64(cursor[k]), np.uint64(cursor[l])
        r, s, t, u = (
            mirror[a] / pivots[i],
            mirror[b] / pivots[j],
            mirror[c] / pivots[k],
            mirror[d] / pivots[l],
        )
        for p in range(count):
            spare[p] += r * data[a + p] + s * data[b + p] + t * data[c + p] + u * data[d + p]
    for q in range(first + grouped, first + run):
        a = np.uint64(cursor[by_row[q]])
        r = mirror[a] / pivots[by_row[q]]
        for p in range(count):
            spare[p] += r * data[a + p]
    for p in range(count):
        out[rows[base + p]] += spare[p]
        spare[p] = 0.0


@kernel
def eliminate(
    begin: int,
    end: int,
    starts: Indices,
    rows: Packed,
    row_starts: Indices,
    by_row: Packed,
    cursor: Indices,
    signs: Vector,
    pivots: Vector,
    lower: Vector,
    upper: Vector,
    tail: Vector,
    work: Vector,
    symmetric: bool,
    floor: float,
    indefinite: bool,
) -> int:
    """Left-looking steps `begin` to `end` of (D + L) D⁻¹ (D + Uᵀ), in place. Counts the replaced pivots.

    `by_row` lists the columns that each step takes in. Steps past the head update the dense `tail`; if it is
    symmetric, they fill its lower half from the upper. Unless `indefinite`, a pivot of the wrong sign is replaced.
    """
    head, n, replaced = starts.size - 1, signs.size, 0
    down, across, spare = work[0], work[1], work[2]
    for j in range(begin, end):
        q, last = row_starts[j], row_starts[j + 1]
        while q < last:
            k = by_row[q]
            at, run = cursor[k], 1
            length = starts[k + 1] - at
            # A column and its parent with as many entries left have the same rows, and share one scatter.
            while length > 16 and q + run < last:
                child, parent = by_row[q + run - 1], by_row[q + run]
                if rows[starts[child]] != parent or starts[parent + 1] - cursor[parent] != length:
                    break
                run += 1
            if run >= 4:
                _update(by_row, q, run, length, cursor, rows, pivots, lower, upper, down, spare)
                if not symmetric:
                    _update(by_row, q, run, length, cursor, rows, pivots, upper, lower, across, spare)
                for p in range(q, q + run):
                    cursor[by_row[p]] += 1
                q += run
                continue
            ratio = upper[at] / pivots[k]
            for entry in range(np.uint64(at), np.uint64(at + length)):
                down[rows[entry]] += ratio * lower[entry]
            if not symmetric:
                ratio = lower[at] / pivots[k]
                for entry in range(np.uint64(at), np.uint64(at + length)):
                    across[rows[entry]] += ratio * upper[entry]
            cursor[k] += 1
            q += 1
        if j >= head:
            tail[j - head, j - head] -= down[j]
            for i in range(j + 1, n):
                a, b = j - head, i - head
                tail[a, b] -= down[i] if symmetric else across[i]
                tail[b, a] = tail[a, b] if symmetric else tail[b, a] - down[i]
                down[i] = across[i] = 0.0
            continue
        pivots[j] -= down[j]
        if (abs(pivots[j]) if indefinite else pivots[j] * signs[j]) < 0.5 * floor:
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


@summing_kernel
def substitute(starts: Indices, rows: Packed, pivots: Vector, data: Vector, v: Vector, back: bool) -> None:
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
