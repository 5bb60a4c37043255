"""Runs of a sparse factor's columns that share their rows. BLAS applies such a panel to all later columns."""

import numpy as np

from ...runtime.arrays import Indices, Vector
from ...runtime.jit import kernel
from .elimination_kernels import Packed

_NARROWEST, _WIDEST = 4, 48  # columns: fewer gain nothing from BLAS, and more are slow to factorise by loops
_LEAST_WORK = 1.5e5  # width × height², below which the calls cost more than they save
_STRIP = 96  # rows of the update made at a time, so that little falls in the triangle that is not needed


class Panels:
    def __init__(self, starts: Indices, rows: Packed) -> None:
        self._starts, self._rows = starts, rows
        counts, head = np.diff(starts), starts.size - 1
        joined = counts[:-1] == counts[1:] + 1
        joined[joined] = rows[starts[:-2][joined]] == np.arange(1, head)[joined]
        self._runs = np.append(0, np.cumsum(~joined))
        ends = np.append(np.flatnonzero(~joined) + 1, head)
        widths = np.diff(ends, prepend=0)
        self.first_by_end: dict[int, int] = {}
        for end, width in zip(ends[widths >= _NARROWEST], widths[widths >= _NARROWEST]):
            edges = np.linspace(end - width, end, 1 - (-width // _WIDEST)).round().astype(int).tolist()
            for first, stop in zip(edges, edges[1:]):
                if (stop - first) * counts[stop - 1] ** 2 >= _LEAST_WORK:
                    self.first_by_end[stop] = first

    def apply(self, end: int, pivots: Vector, lower: Vector, upper: Vector, tail: Vector) -> None:
        """Subtract the finished panel that stops at `end`. If `upper` is `lower`, from half of the tail only."""
        first, starts = self.first_by_end[end], self._starts
        below = self._rows[starts[end - 1] : starts[end]]
        places = starts[first + 1 : end + 1, None] + np.arange(-below.size, 0)
        left, right = lower[places], upper[places] / pivots[first:end, None]
        in_head = int(below.searchsorted(pivots.size))
        for top in range(0, in_head, _STRIP):
            strip = slice(top, min(top + _STRIP, in_head))
            pattern = starts, self._rows, self._runs, below[top:]
            update = right[:, strip].T @ left[:, top:]
            pivots[below[strip]] -= update.diagonal()
            _subtract_from_columns(*pattern, update, lower)
            if upper is not lower:
                _subtract_from_columns(*pattern, left[:, strip].T @ right[:, top:], upper)
        in_tail = below - np.uint32(pivots.size)
        for top in range(in_head, below.size, _STRIP):
            strip, rest = slice(top, top + _STRIP), slice(top if upper is lower else in_head, None)
            _subtract_from_tail(in_tail[strip], in_tail[rest], left[:, strip].T @ right[:, rest], tail)


@kernel
def _subtract_from_columns(
    starts: Indices, rows: Packed, runs: Indices, below: Packed, update: Vector, data: Vector
) -> None:
    """Row t of `update`, past its diagonal, belongs to column below[t]."""
    from_end, run = np.empty(below.size, np.uint64), -1
    for t in range(len(update)):
        column = below[t]
        end = np.uint64(starts[column + 1])
        if runs[column] != run:  # the columns of one run hold each row equally far from their ends
            run, at = runs[column], starts[column]
            for i in range(t + 1, below.size):
                while rows[at] != below[i]:
                    at += 1
                from_end[i] = starts[column + 1] - at
        for i in range(np.uint64(t + 1), np.uint64(below.size)):
            data[end - from_end[i]] -= update[t, i]


@kernel
def _subtract_from_tail(rows: Packed, columns: Packed, update: Vector, tail: Vector) -> None:
    for t in range(rows.size):
        row = tail[rows[t]]
        for i in range(columns.size):
            row[columns[i]] -= update[t, i]
