"""Factorisation of a quasi-definite matrix: sparse pivots first, then LAPACK on the dense remainder."""

import time
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import lapack

from ...runtime.arrays import Indices, Mask, Vector
from ...runtime.errors import FactorisationError, OutOfTime
from ...runtime.memory import fits_in_memory
from .elimination_kernels import Packed, eliminate, substitute, trace_fill
from .graph import Nodes, adjacency, earlier_neighbours, subtract_savings
from .ordering import minimum_degree
from .panels import Panels
from .remainder import BlockCholesky, PivotedLU, negative_pivots, symmetrising_signs
from .weights import Cost

MOST_ENTRIES = 6e7  # of a sparse factor, which then takes about 3 GB with its indices
ENTRY_BYTES = 48.0  # with its indices, and the copies that assembly makes
ALWAYS_DENSE = 150  # unknowns that LAPACK factorises in less time than an ordering takes
_WORTH_CHOLESKY = 400  # unknowns from which half the work repays the test for symmetry
_WIDEST = 11_000  # a dense remainder of 1 GB
_FULL_SHARE = 0.6  # of a matrix's entries, from which no order avoids any fill
FREE_PLANNING = 0.05  # seconds that are allowed whatever the budget
_WIDE_SHARE, _FEWEST_WIDE = 0.4, 16  # of the tail, and in all: entries from which a column goes to BLAS
_SPARSE_STEP, DENSE_STEP, _GRAPH_STEP = 7e-10, 5e-11, 1e-8  # seconds
_ANALYSIS_PER_UNKNOWN, _ANALYSIS_PER_PAIR = 4e-7, 2e-8  # seconds, at the least
_ORDERING_STEPS, _ORDERING_STEPS_PER_EDGE = 2e7, 60.0  # an ordering that needs more has met heavy fill
_WIDE_BAND, _BAND_FILL = 50, 1.5  # neighbours of an unknown; and entries of its factor for each of them
_STEPS_BETWEEN_CLOCKS = 1e8
_TAILS = np.append(0, np.geomspace(30, _WIDEST, 60)).astype(np.intp)  # the sizes that are compared
_NEAR_TAIL = 20_000  # columns before the tail; earlier ones are seldom wide
_NO_PATTERN = np.zeros(1, np.intp), np.zeros(0, np.uint32)
_NO_REMAINDER = PivotedLU(np.zeros((0, 0)), np.zeros(0, np.int32), np.zeros(0))  # type: ignore[arg-type]

Triangles = tuple[Indices, Indices, Packed, Vector, Vector, Vector, Vector, Indices, Vector]


class TooCostly(FactorisationError):
    """The factor would not fit in the time or the memory."""


def require_memory(size: float) -> None:
    if not fits_in_memory(size):
        raise TooCostly("the matrix or its factor would not fit in memory")


class Elimination:
    """Analyses a pattern of (row, column) pairs, which may repeat, and factorises values on it."""

    border: Indices = np.zeros(0, np.intp)
    """Unknowns that must be in the dense remainder."""
    indefinite = False
    """Whether pivots keep their signs, where otherwise a wrong sign is taken for rounding."""

    def __init__(self, size: int, rows: Indices, columns: Indices, symmetric: bool, budget: float) -> None:
        self.size, self.symmetric, self.pairs = size, symmetric, (rows, columns)
        self.head, self.order, self._counts = 0, np.arange(size), np.zeros(0, np.intp)
        self._rank = self.order
        self._plan(budget)
        require_memory(self.cost.bytes)
        self.blas_seconds = tail_seconds(self.tail)
        self._remainder: BlockCholesky | PivotedLU | None = None
        self.may_skip_pivoting = self.tail >= _WORTH_CHOLESKY
        """Cleared for good once Cholesky's method fails or is inaccurate."""

    def _plan(self, budget: float) -> None:
        size, rows = self.size, self.pairs[0]
        self._seconds = float(tail_seconds(size))
        if size > ALWAYS_DENSE and rows.size < _FULL_SHARE * size * size:
            self._analyse(budget)
        self.tail = size - self.head
        self._fill = int(self._counts.sum())
        if self.tail > _WIDEST or self._fill > MOST_ENTRIES:
            raise TooCostly("the factor would not fit in memory")
        self.cost = Cost(
            5e-5 + self._seconds + 1e-8 * rows.size,
            1.5e-5 + 2e-9 * self._fill + 5e-10 * self.tail**2 + 2e-8 * size,
            ENTRY_BYTES * (self._fill + rows.size) + 16.0 * self.tail**2,
        )

    def _analyse(self, budget: float) -> None:
        size, (rows, columns) = self.size, self.pairs
        allowed = max(budget, FREE_PLANNING)
        if _ANALYSIS_PER_UNKNOWN * size + _ANALYSIS_PER_PAIR * rows.size > allowed:
            raise TooCostly("there is no time to order the unknowns")
        starts, neighbours = adjacency(size, rows, columns)
        widest = int(min(_WIDEST, 300 + (3 * max(budget, 0.0) / DENSE_STEP) ** (1 / 3)))
        # A wide band, as of a convolution, is slow to order and defeats minimum degree. But it is often in a good
        # order already, if the rows' unknowns, which come last, are eliminated first.
        if neighbours.size > _WIDE_BAND * size and not self.border.size:
            backwards = np.arange(size)[::-1].copy()
            if self._consider(starts, neighbours, backwards, _BAND_FILL * neighbours.size, 0):
                allowed = min(allowed, max(self._seconds, FREE_PLANNING))
        work = min(allowed / _GRAPH_STEP, _ORDERING_STEPS + _ORDERING_STEPS_PER_EDGE * neighbours.size)
        order = minimum_degree(starts, neighbours, work, widest, self.border)
        if order is not None:
            self._consider(starts, neighbours, order, 2 * MOST_ENTRIES, _NEAR_TAIL)
        if not self.head and size > widest:
            raise TooCostly("the factor would fill in too much")

    def _consider(self, starts: Indices, neighbours: Nodes, order: Indices, room: float, reach: int) -> bool:
        """Adopts this order if its factor has at most `room` entries, and it is the quickest so far.

        The `reach` columns before the dense remainder are taken to have their entries in it.
        """
        size, rank = self.size, np.empty(self.size, np.intp)
        rank[order] = np.arange(size)
        graph = earlier_neighbours(starts, neighbours, order, rank)
        counts, none = np.zeros(size, np.intp), np.zeros(0, np.uint32)
        if not trace_fill(*graph, size, counts, none, none, room):
            return False
        # Column j costs less when the tail starts soon enough for BLAS to apply it.
        sparse = _SPARSE_STEP * (1 if self.symmetric else 2) * counts * (counts / 2 + 30)
        tails = np.unique(np.minimum(size, _TAILS))
        tails = np.append(tails, min(counts.max(), _WIDEST))
        tails = np.append(tails[tails > self.border.size], self.border.size)
        seconds = np.append(0.0, sparse.cumsum())[size - tails] + tail_seconds(tails)
        subtract_savings(counts, sparse, tails, _fewest_wide(tails), DENSE_STEP * tails**2, reach, seconds)
        if self.head and seconds.min() >= self._seconds:
            return False
        self._seconds, self.head = float(seconds.min()), int(size - tails[np.argmin(seconds)])
        self.order, self._rank, self._graph, self._counts = order, rank, graph, counts[: self.head]
        return True

    @cached_property
    def _keys(self) -> tuple[Indices, Indices]:
        return np.unique(self.pairs[0] * self.size + self.pairs[1], return_index=True)

    def find(self, rows: Indices, columns: Indices) -> Indices | None:
        """Where these pairs first occur in the pattern, or None if some do not."""
        (keys, places), wanted = self._keys, rows * self.size + columns
        found = np.minimum(keys.searchsorted(wanted), keys.size - 1)
        return places[found] if np.array_equal(keys[found], wanted) else None

    def joined(self, rows: Indices, columns: Indices) -> tuple[Indices, Indices]:
        """These pairs, then the pattern's other pairs."""
        others = np.setdiff1d(self._keys[0], rows * self.size + columns)
        return np.append(rows, others // self.size), np.append(columns, others % self.size)

    @cached_property
    def _slots(self) -> Indices:
        return self._lay_out()

    def _lay_out(self) -> Indices:
        """Where each pair is stored in [pivots, lower, upper, tail]. Lays out the factor on first use."""
        size, head, fill = self.size, self.head, self._fill
        i, j = (self._rank[part] for part in self.pairs)
        slots = head + 2 * fill + (i - head) * self.tail + j - head
        if head:
            self._starts = np.append(0, self._counts.cumsum())
            self._rows, by_row = np.empty(fill, np.uint32), np.empty(fill, np.uint32)
            trace_fill(*self._graph, head, self._starts.copy(), self._rows, by_row, np.inf)
            keys = np.repeat(np.arange(head) * size, self._counts)
            keys += self._rows
            early = np.flatnonzero(np.minimum(i, j) < head)
            i, j = i[early], j[early]
            found = keys.searchsorted(np.minimum(i, j) * size + np.maximum(i, j))
            slots[early] = np.where(i == j, i, head + found + fill * (i < j))
            in_tail = self._starts[1:] - keys.searchsorted(np.arange(head) * size + head)
            del keys
            self._share_out(in_tail, by_row)
        return slots

    def _share_out(self, in_tail: Indices, by_row: Packed) -> None:
        """BLAS applies panels, and wide columns to the tail. The left-looking steps take in the rest."""
        size, head = self.size, self.head
        self._panels, reach = Panels(self._starts, self._rows), np.full(head, size, np.uint32)
        for end, first in self._panels.first_by_end.items():
            reach[first:end] = end
        self._wide = wide = np.flatnonzero((in_tail > _fewest_wide(self.tail)) & (reach == size))
        reach[wide] = head
        place = np.repeat(np.arange(wide.size), in_tail[wide])
        self._wide_entries = np.arange(place.size) + (self._starts[wide + 1] - in_tail[wide].cumsum())[place]
        self._wide_slots = place * self.tail + self._rows[self._wide_entries] - head
        steps = np.repeat(np.arange(size, dtype=np.uint32), np.bincount(self._rows, minlength=size))
        taken = steps < reach[by_row]
        self._by_row = by_row[taken]
        self._row_starts = np.append(0, np.bincount(steps[taken], minlength=size).cumsum())
        pieces = int(self._seconds / _SPARSE_STEP / _STEPS_BETWEEN_CLOCKS)
        cuts = self._row_starts.searchsorted(np.linspace(0, self._by_row.size, pieces + 2)[1:-1])
        self._cuts = sorted({0, *cuts.tolist(), *self._panels.first_by_end, size})

    def factor(self, values: Vector, signs: Vector, floor: float, deadline: float) -> None:
        """`signs` are the pivots' signs. Diagonal entries smaller than `floor` are raised to it."""
        self._replaced, self._remainder = 0, None
        signs = signs[self.order]
        self._block, self._tail_signs = self._eliminated(values, signs, floor, deadline), signs[self.head :]

    def _eliminated(self, values: Vector, signs: Vector, floor: float, deadline: float) -> Vector:
        """Factorise the head, and return what it leaves of the tail."""
        head, fill, tail = self.head, self._fill, self.tail
        # The old factor goes first, so that two need not fit at once.
        self._pivots = self._lower = self._upper = self._block = np.zeros(0)
        store = np.asarray(np.bincount(self._slots, values, head + 2 * fill + tail * tail), np.float64)
        block = store[head + 2 * fill :].reshape(tail, tail)
        self._raise_diagonals(store[:head], block, signs, floor)
        if head:
            self._eliminate_head(store, block, signs, floor, deadline)
        return block

    def _raise_diagonals(self, pivots: Vector, block: Vector, signs: Vector, floor: float) -> None:
        for diagonal, sign in ((pivots, signs[: self.head]), (np.einsum("ii->i", block), signs[self.head :])):
            np.copyto(diagonal, sign * floor, where=np.abs(diagonal) < floor)

    def _substitute(self, v: Vector, backward: bool) -> None:
        substitute(
            self._starts, self._rows, self._pivots, self._upper if backward else self._lower, v, backward
        )

    def _eliminate_head(self, store: Vector, block: Vector, signs: Vector, floor: float, end: float) -> None:
        head, fill = self.head, self._fill
        self._pivots, self._lower = store[:head], store[head : head + fill]
        self._upper = self._lower if self.symmetric else store[head + fill : head + 2 * fill]
        pattern = self._starts, self._rows, self._row_starts, self._by_row, self._starts.copy()
        numbers = signs, self._pivots, self._lower, self._upper, block, np.zeros((3, self.size))
        for begin, stop in zip(self._cuts, self._cuts[1:]):
            self._replaced += eliminate(
                begin, stop, *pattern, *numbers, self.symmetric, floor, self.indefinite
            )
            if stop in self._panels.first_by_end:
                self._panels.apply(stop, self._pivots, self._lower, self._upper, block)
            if time.perf_counter() > end:
                raise OutOfTime
        if self._wide.size:
            lower = self._wide_columns(self._lower)
            upper = lower if self.symmetric else self._wide_columns(self._upper)
            block -= lower.T @ (upper / self._pivots[self._wide, None])

    def _wide_columns(self, data: Vector) -> Vector:
        columns = np.zeros(self._wide.size * self.tail)
        columns[self._wide_slots] = data[self._wide_entries]
        return columns.reshape(-1, self.tail)

    def is_definite(self) -> bool:
        """After `factor`, and instead of `finish`: whether every pivot is positive."""
        return not self._replaced and (not self.tail or lapack.dpotrf(self._block.T)[1] == 0)

    def negative_pivots(self) -> Mask:
        """After `factor`, and before `finish`: marks the unknowns whose diagonal pivot is negative."""
        return np.concatenate([self._pivots < 0, negative_pivots(self._block)])[self._rank]

    def finish(self) -> bool:
        """Factorise the dense remainder. False if it is singular."""
        if not self.tail:
            return True
        cholesky = None
        if self.may_skip_pivoting:
            flips = np.ones(self.tail) if self.symmetric else symmetrising_signs(self._block)
            cholesky = None if flips is None else BlockCholesky.of(self._block, flips, self._tail_signs)
        self.may_skip_pivoting = cholesky is not None
        self._remainder = cholesky or PivotedLU.of(self._block)
        return self._remainder is not None

    def solve(self, right: Vector) -> Vector:
        if not self.head and not self.tail:
            return right.copy()
        v = right[self.order]
        if self.head:
            self._substitute(v, False)
        self._solve_tail(v)
        if self.head:
            self._substitute(v, True)
        return v[self._rank]

    def triangles(self) -> Triangles | None:
        """After `finish`: the factors as plain arrays for a kernel, unless Cholesky's method made the remainder."""
        dense = self._remainder or _NO_REMAINDER
        if not isinstance(dense, PivotedLU):
            return None
        pattern = (self._starts, self._rows) if self.head else _NO_PATTERN
        sparse = *pattern, self._pivots, self._lower, self._upper
        return self.order, *sparse, dense.factors.T, dense.swaps, dense.balance

    def solve_transposed(self, right: Vector) -> Vector:
        """Needs a remainder that was factorised with pivoting."""
        v = right[self.order]
        if self.head:
            substitute(self._starts, self._rows, self._pivots, self._upper, v, False)
        if isinstance(self._remainder, PivotedLU):
            v[self.head :] = self._remainder.solve(v[self.head :], transposed=True)
        if self.head:
            substitute(self._starts, self._rows, self._pivots, self._lower, v, True)
        return v[self._rank]

    def _solve_tail(self, v: Vector) -> None:
        if self._remainder is not None:
            v[self.head :] = self._remainder.solve(v[self.head :])


def tail_seconds(size: Any) -> Any:
    return DENSE_STEP * size**3 / 3 + 1.2e-8 * size**2


def _fewest_wide(tail: Any) -> Any:
    """BLAS applies a column with more entries than this to the tail faster than a loop does."""
    return np.maximum(_WIDE_SHARE * tail, _FEWEST_WIDE)
