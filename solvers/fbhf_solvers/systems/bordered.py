"""Factorisation of a mostly dense matrix: a diagonal block is eliminated by BLAS, and LAPACK takes the rest."""

import numpy as np

from ..arrays import Indices, Vector
from ..linear.second_core import in_halves
from .elimination import DENSE_STEP, Elimination, tail_seconds
from .weights import Cost

_SMALLEST, _LARGEST, _SPARSEST = 150, 8000, 0.15
_FIRM = 1e-7
_TWO_CORE_WORK = 1e8


def elimination_for(
    pivots: Vector, rows: Indices, columns: Indices, symmetric: bool, budget: float
) -> Elimination:
    """`pivots` are typical diagonal entries."""
    size = pivots.size
    if _SMALLEST < size <= _LARGEST and rows.size >= _SPARSEST * size * size:
        return Bordered(pivots, rows, columns, symmetric)
    return Elimination(size, rows, columns, symmetric, budget)


def _uncoupled(coupled: np.ndarray, order: Indices) -> np.ndarray:
    free, chosen = np.ones(len(coupled), dtype=bool), np.zeros(len(coupled), dtype=bool)
    for unknown in order:
        if free[unknown]:
            chosen[unknown] = True
            free &= ~coupled[unknown]
    return chosen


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
        if chosen.sum() < 0.1 * size:  # not worth giving up LAPACK's pivoting for
            chosen[:] = False
        self._order = np.argsort(~chosen, kind="stable")
        self._rank, self.head = np.argsort(self._order), int(chosen.sum())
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

    def _eliminated(self, values: Vector, signs: Vector, floor: float, deadline: float) -> Vector:
        head, tail = self.head, self.tail
        store = np.asarray(np.bincount(self._slots, values, head * (tail + 1) + tail * self.size), np.float64)
        top = store[: head * (tail + 1)].reshape(head, tail + 1)
        bottom = store[head * (tail + 1) :].reshape(tail, self.size)
        block = np.ascontiguousarray(bottom[:, head:])
        self._pivots, self._lower = top[:, 0].copy(), bottom[:, :head]
        self._raise_diagonals(self._pivots, block, signs, floor)
        self._upper = top[:, 1:]
        if head:
            block -= self._update(self._upper)
        return block

    def _update(self, upper: Vector) -> Vector:
        """lower · upper / pivots. If each lower row is ± an upper column, a symmetric product does it in half."""
        probe = np.cos(np.arange(self.head))
        down, across = self._lower @ probe, probe @ upper
        side = np.sign(self._pivots[0])
        if (side * self._pivots <= 0).any() or not np.allclose(np.abs(down), np.abs(across), 1e-9, 0):
            return self._lower @ (upper / self._pivots[:, None])
        halves = {}

        def square(start: int, stop: int) -> None:
            root = upper[start:stop] / np.sqrt(side * self._pivots[start:stop])[:, None]
            halves[start] = root.T @ root

        if self.head * self.tail**2 > _TWO_CORE_WORK:
            in_halves(square, self.head // 2, self.head)
        else:
            square(0, self.head)
        product = halves.pop(0)
        for half in halves.values():
            product += half
        product *= side * np.where(down * across < 0, -1.0, 1.0)[:, None]
        return product

    def _substitute(self, v: Vector, backward: bool) -> None:
        head, tail = v[: self.head], v[self.head :]
        if backward:
            head -= self._upper @ tail / self._pivots
        else:
            head /= self._pivots
            tail -= self._lower @ head
