"""Factorisation of a sparse matrix with a dense border: the Schur complement on the border is formed by BLAS.

With the head factorised as (D + L) D⁻¹ (D + Uᵀ), a border of columns P and rows Qᵀ loses Zᵀ D⁻¹ Y, where
Y = (I + L D⁻¹)⁻¹ P and Z = (I + U D⁻¹)⁻¹ Q.
"""

from functools import cached_property

import numpy as np

from ...runtime.arrays import Indices, Vector
from ...runtime.jit import kernel, summing_kernel
from .elimination import DENSE_STEP, MOST_ENTRIES, Elimination, TooCostly, require_memory
from .elimination_kernels import Packed
from .pieces import Entries, Strip, union
from .weights import Cost

_MOST_PADDING = (
    4  # strips side by side share one array; beyond this many cells for each entry, they are listed
)
_SECONDS_PER_CELL, _SECONDS_PER_READ = 5e-9, 4e-10  # to make a cell of Y, and to multiply by it
_CELLS_AT_ONCE = 100_000  # rows of Y are scaled and multiplied while they are in the cache
_FEWEST_ROWS_AT_ONCE = 1000  # or adding up the products would cost as much as making them
_MOST_CELLS = 6 * MOST_ENTRIES  # a cell takes a sixth of the memory of a sparse factor's entry


def is_compact(strips: list[Strip]) -> bool:
    """Whether the strips fill enough of the array that would hold them all."""
    rows, columns = union([strip.long for strip in strips]), union([strip.short for strip in strips])
    return rows.size * columns.size <= _MOST_PADDING * sum(strip.values.size for strip in strips)


@kernel
def _spread_reach(starts: Indices, rows: Packed, reached: np.ndarray) -> None:
    for j in range(starts.size - 1):
        if reached[j] and starts[j] < starts[j + 1]:
            reached[rows[starts[j]]] = True  # its parent passes it on to its other rows


@kernel
def _add_strip(rows: Indices, columns: Indices, values: Vector, out: Vector) -> None:
    for i in range(rows.size):
        row, source = out[rows[i]], values[i]
        for j in range(columns.size):
            row[np.uint64(columns[j])] += source[j]


@summing_kernel
def _substitute_rows(
    starts: Indices, rows: Packed, pivots: Vector, data: Vector, reach: Indices, places: Indices, out: Vector
) -> None:
    """Forward substitution on many right-hand sides. Unknown j has row places[j] of `out`."""
    for k in range(reach.size):
        j = reach[k]
        for p in range(starts[j], starts[j + 1]):
            ratio, target = data[p] / pivots[j], places[rows[p]]
            for column in range(out.shape[1]):
                out[target, column] -= ratio * out[k, column]


class Condensed(Elimination):
    """The unknowns of `border` are left to the dense remainder, where strips and cores join the triplets."""

    def __init__(
        self, size: int, rows: Indices, columns: Indices, symmetric: bool, budget: float, entries: Entries
    ) -> None:
        self.border, self.entries = entries.border(), entries
        super().__init__(size, rows, columns, symmetric, budget)
        width = union([strip.short for strip in entries.strips]).size
        # Elimination spreads a strip's rows to their neighbours, commonly to about as many again.
        height = min(self.head, 2 * union([strip.long for strip in entries.strips]).size)
        cells = (1 if symmetric else 2) * height * width
        if cells > _MOST_CELLS:
            raise TooCostly("the factor would not fit in memory")
        cores = sum(core.matrix.size for core in entries.cores)
        products = DENSE_STEP * (cells * width / 2 + cores * self.tail)
        self.blas_seconds += products
        self.cost = Cost(
            self.cost.factor_seconds + products + _SECONDS_PER_CELL * cells,
            self.cost.solve_seconds + _SECONDS_PER_READ * (2 * height * width + cores),
            self.cost.bytes + 16.0 * cells,
        )
        require_memory(self.cost.bytes)
        self._laid_out: list[Indices] | None = None

    @cached_property
    def _in_tail(self) -> Indices:
        return self._rank - self.head

    def _lay_out_strips(self) -> None:
        """Y has a row for each unknown of the head that the strips reach, and then one for each of the tail."""
        strips, head = self.entries.strips, self.head
        pattern = [side for strip in strips for side in (strip.long, strip.short)]
        known = self._laid_out
        if known and len(known) == len(pattern) and all(map(np.array_equal, known, pattern)):
            return
        reached = np.arange(self.size) >= head
        for strip in strips:
            reached[self._rank[strip.long]] = True
        if head:
            _spread_reach(self._starts, self._rows, reached)
        self._reach, self._places = np.flatnonzero(reached[:head]), reached.cumsum() - 1
        short = union([strip.short for strip in strips])
        self._targets = [(self._places[self._rank[s.long]], short.searchsorted(s.short)) for s in strips]
        self._short, self._laid_out = self._in_tail[short], pattern
        if self._reach.size * short.size > _MOST_CELLS:
            self._laid_out = None
            raise TooCostly("the factor would not fit in memory")
        # Reused, because fresh pages cost more than filling them.
        self._store = np.empty((1 if self.symmetric else 2, self._reach.size + self.tail, short.size))

    def _substituted(self, down: bool) -> Vector:
        out = self._store[0 if down else 1]
        out.fill(0.0)
        for strip, (rows, columns) in zip(self.entries.strips, self._targets):
            if strip.down if down else strip.across:
                _add_strip(rows, columns, strip.values, out)
        if self.head:
            data = self._lower if down else self._upper
            _substitute_rows(self._starts, self._rows, self._pivots, data, self._reach, self._places, out)
        return out

    def _eliminated(self, values: Vector, signs: Vector, floor: float, deadline: float) -> Vector:
        block = super()._eliminated(values, signs, floor, deadline)
        self._cores = [(self._in_tail[unknowns], matrix) for unknowns, matrix in self.entries.cores]
        self._has_strips = bool(self.entries.strips)
        if self._has_strips:
            self._add_strips(block)
        for places, matrix in self._cores:
            block[places] = matrix @ block[places]
            block[places, places] -= 1.0
        return block

    def _add_strips(self, block: Vector) -> None:
        self._lay_out_strips()
        count, short = self._reach.size, self._short
        down = self._substituted(True)
        across = down if self.symmetric else self._substituted(False)
        block[:, short] += down[count:]
        block[short] += across[count:].T
        self._down, self._across, self._inverse = down[:count], across[:count], 1 / self._pivots[self._reach]
        complement = np.zeros((short.size, short.size))
        step = max(_CELLS_AT_ONCE // short.size, _FEWEST_ROWS_AT_ONCE)
        for start in range(0, count, step):
            complement += self._complement(slice(start, start + step))
        block[np.ix_(short, short)] -= complement

    def _complement(self, rows: slice) -> Vector:
        inverse = self._inverse[rows, None]
        if self.symmetric and inverse.min() * inverse.max() > 0:  # a square takes half the work
            root = self._down[rows] * np.sqrt(np.abs(inverse))
            return np.sign(inverse[0]) * (root.T @ root)
        return self._across[rows].T @ (inverse * self._down[rows])

    def _solve_tail(self, v: Vector) -> None:
        tail = v[self.head :]
        if self._has_strips:
            tail[self._short] -= (self._inverse * v[self._reach]) @ self._across
        for places, matrix in self._cores:
            tail[places] = matrix @ tail[places]
        super()._solve_tail(v)
        if self._has_strips:
            v[self._reach] -= self._down @ tail[self._short]
