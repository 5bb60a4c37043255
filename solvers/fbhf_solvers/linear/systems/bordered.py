"""Factorisation of a mostly dense matrix: a diagonal block is eliminated by BLAS, and LAPACK takes the rest."""

from functools import cached_property

import numpy as np

from ...runtime.arrays import Indices, Vector
from ...runtime.cores import in_pieces, piece_count
from ...runtime.jit import kernel
from .elimination import ALWAYS_DENSE, DENSE_STEP, Elimination, tail_seconds
from .weights import Cost

_LARGEST = 8000  # unknowns; the plan holds a flag for each pair of them
_SPARSEST = 0.15  # share of entries below which a sparse ordering finds more to save
_FIRM = 1e-7  # a smaller scaled pivot needs LAPACK's pivoting
_LEAST_HEAD = 0.1  # share of the unknowns; fewer are not worth giving up that pivoting for
_TWO_CORE_WORK = 1e8  # multiply-adds that repay waking another thread
_FEWEST_ROWS = 1000  # of a piece; with fewer, adding up the pieces' squares rivals making them


def is_mostly_dense(size: int, entries: int) -> bool:
    return ALWAYS_DENSE < size <= _LARGEST and entries >= _SPARSEST * size * size


def elimination_for(
    pivots: Vector, rows: Indices, columns: Indices, symmetric: bool, budget: float
) -> Elimination:
    """`pivots` are typical diagonal entries."""
    size = pivots.size
    if is_mostly_dense(size, rows.size):
        return Bordered(pivots, rows, columns, symmetric)
    return Elimination(size, rows, columns, symmetric, budget)


def _uncoupled(coupled: np.ndarray, order: Indices) -> np.ndarray:
    free, chosen = np.ones(len(coupled), dtype=bool), np.zeros(len(coupled), dtype=bool)
    for unknown in order:
        if free[unknown]:
            chosen[unknown] = True
            free &= ~coupled[unknown]
    return chosen


@kernel
def _scatter(slots: Indices, values: Vector, store: Vector) -> None:
    store[:] = 0.0
    for k in range(values.size):
        store[np.uint64(slots[k])] += values[k]


@kernel
def _subtract_halves(block: Vector, signs: Vector, other: Vector, half: Vector) -> None:
    """half = block − signs (half + other), in one pass over memory."""
    for i in range(signs.size):
        for j in range(signs.size):
            half[i, j] = block[i, j] - signs[i] * (half[i, j] + other[i, j])


class Bordered(Elimination):
    """The head is a set of unknowns no two of which are coupled, with pivots of one sign that are not tiny."""

    def __init__(self, pivots: Vector, rows: Indices, columns: Indices, symmetric: bool) -> None:
        self._typical = pivots
        super().__init__(pivots.size, rows, columns, symmetric, np.inf)

    def _plan(self, budget: float) -> None:
        size, (rows, columns) = self.size, self.pairs
        coupled = np.zeros((size, size), dtype=bool)
        coupled[rows, columns] = True
        if not self.symmetric:
            coupled[columns, rows] = True
        by_degree = np.argsort(np.count_nonzero(coupled, axis=1), kind="stable")
        sides = (by_degree[side * self._typical[by_degree] > _FIRM] for side in (1, -1))
        chosen = max((_uncoupled(coupled, order) for order in sides), key=np.count_nonzero)
        if chosen.sum() < _LEAST_HEAD * size:
            chosen[:] = False
        self.order = np.argsort(~chosen, kind="stable")
        self._rank, self.head = np.argsort(self.order), int(chosen.sum())
        self.tail = tail = size - self.head
        self._fill = self.head * tail
        seconds = tail_seconds(tail) + DENSE_STEP * tail * self._fill / 2 + 5e-9 * rows.size
        self.cost = Cost(seconds, 2e-5 + 3e-10 * size * tail, 48.0 * rows.size + 24.0 * size * tail)

    def _lay_out(self) -> Indices:
        """[pivots, the head's rows, the tail's rows], so that each unknown's row has one offset."""
        size, head, tail, rank = self.size, self.head, self.tail, self._rank
        rows, columns = self.pairs
        starts = np.where(rank < head, rank * (tail + 1) - head + 1, head * (tail + 1) + (rank - head) * size)
        slots = starts[rows] + rank[columns]
        pivots = np.flatnonzero(rows == columns)
        pivots = pivots[rank[rows[pivots]] < head]
        slots[pivots] = rank[rows[pivots]] * (tail + 1)
        return slots

    @cached_property
    def _store(self) -> Vector:
        """Reused, because fresh pages cost more than filling them."""
        return np.empty(self.head * (self.tail + 1) + self.tail * self.size)

    def _eliminated(self, values: Vector, signs: Vector, floor: float, deadline: float) -> Vector:
        head, tail = self.head, self.tail
        store = self._store
        _scatter(self._slots, values, store)
        top = store[: head * (tail + 1)].reshape(head, tail + 1)
        bottom = store[head * (tail + 1) :].reshape(tail, self.size)
        self._pivots, self._lower, self._upper = top[:, 0].copy(), bottom[:, :head], top[:, 1:]
        block = bottom[:, head:]
        self._raise_diagonals(self._pivots, block, signs, floor)
        return self._complement(block) if head else block

    def _complement(self, block: Vector) -> Vector:
        """block − lower · upper / pivots. If each lower row is ± an upper column, that takes half the work."""
        upper, probe = self._upper, np.cos(np.arange(self.head))
        down, across = self._lower @ probe, probe @ upper
        side = np.sign(self._pivots[0])
        if (side * self._pivots <= 0).any() or not np.allclose(np.abs(down), np.abs(across), 1e-9, 0):
            return block - self._lower @ (upper / self._pivots[:, None])

        def square(start: int, stop: int) -> Vector:
            root = upper[start:stop] * (1 / np.sqrt(side * self._pivots[start:stop]))[:, None]
            return root.T @ root

        signs = side * np.where(down * across < 0, -1.0, 1.0)
        if self.head * self.tail**2 <= _TWO_CORE_WORK:
            return block - signs[:, None] * square(0, self.head)
        # No piece is shorter than it is wide, so that the squares take no more memory than the rows do.
        least = max(_TWO_CORE_WORK / 2 / self.tail**2, self.tail, _FEWEST_ROWS)
        count = max(piece_count(self.head, least), 2)
        first, second, *others = in_pieces(square, [self.head * k // count for k in range(count + 1)])
        for other in others:
            second += other
        _subtract_halves(block, signs, second, first)
        return first

    def _substitute(self, v: Vector, backward: bool) -> None:
        head, tail = v[: self.head], v[self.head :]
        if backward:
            head -= self._upper @ tail / self._pivots
        else:
            head /= self._pivots
            tail -= self._lower @ head
