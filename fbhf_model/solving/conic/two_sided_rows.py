"""The zero and nonnegative rows of a cone program, as bounds on x and two-sided rows."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from fbhf_solvers.runtime.arrays import Indices, Vector

from ...compiler.affine.bound_rows import BoundRows, RowSplit


@dataclass(frozen=True, eq=False)
class TwoSidedRows:
    """x_lower <= x <= x_upper and lower <= K[rows] x + b <= upper."""

    x_lower: Vector
    x_upper: Vector
    rows: Indices
    b: Vector
    lower: Vector
    upper: Vector
    _split: RowSplit
    _bounded: Indices
    """Positions in (x, u) of the merged rows, which come first in `rows`."""

    def multipliers(self, normal: Vector, y: Vector) -> Vector:
        """The multiplier of every original row, from those of the bounds and of `rows`."""
        extended = np.zeros(self._split.lower.size)
        extended[: normal.size] = normal
        extended[self._bounded] = y[: self._bounded.size]
        return self._split.multipliers(extended, y[self._bounded.size :])


class LinearRows:
    """K x + b is zero on the first `equalities` rows and nonnegative on the rest. K stores no zeros.

    Rows that are equal up to sign share one entry of u = K[distinct] x. Every row is then a bound on one
    entry of (x, u), so merging opposite inequalities and finding bounds on x are the same job.
    """

    def __init__(self, matrix: sp.csr_array, equalities: int) -> None:
        count, size = matrix.shape
        lengths = np.diff(matrix.indptr)
        single, wide = np.flatnonzero(lengths == 1), np.flatnonzero(lengths > 1)
        first, signs = _first_copies(matrix[wide])
        distinct, group = np.unique(first, return_inverse=True)
        columns, slopes = np.zeros(count, dtype=np.intp), np.zeros(count)
        columns[single], slopes[single] = (a[matrix.indptr[single]] for a in (matrix.indices, matrix.data))
        columns[wide], slopes[wide] = size + group, signs
        selection = sp.csr_array((slopes, columns, np.arange(count + 1)), shape=(count, size + distinct.size))
        self._bounds = BoundRows(selection)
        self._size, self._distinct = size, wide[distinct]
        self._upper = np.where(np.arange(count) < equalities, 0.0, np.inf)

    def reduce(self, b: Vector) -> TwoSidedRows:
        """`b` may be +inf on inequalities, which frees the row."""
        size, free = self._size, b == np.inf
        unbounded = np.full(size + self._distinct.size, np.inf)
        split = self._bounds.split(
            np.where(free, 0.0, b),
            np.where(free, -np.inf, 0.0),
            self._upper,
            -unbounded,
            unbounded,
        )
        bounded = np.flatnonzero((split.lower[size:] > -np.inf) | (split.upper[size:] < np.inf))
        lower, upper = split.lower[size + bounded], split.upper[size + bounded]
        # With one side moved into the offset, a new right-hand side seldom changes the box. The smaller
        # side is the one that rounding would harm.
        side = np.where(np.abs(lower) <= np.abs(upper), lower, upper)
        return TwoSidedRows(
            split.lower[:size],
            split.upper[:size],
            np.concatenate([self._distinct[bounded], split.kept]),
            np.concatenate([-side, b[split.kept]]),
            np.concatenate([lower - side, np.zeros(split.kept.size)]),
            np.concatenate([upper - side, self._upper[split.kept]]),
            split,
            size + bounded,
        )


def _first_copies(matrix: sp.csr_array) -> tuple[Indices, Vector]:
    """For each row, the first row that equals it up to sign, and that sign. No row is empty."""
    own = np.arange(matrix.shape[0])
    leading = np.sign(matrix.data[matrix.indptr[:-1]])
    fingerprints = leading * (matrix @ np.random.default_rng(0).uniform(1, 2, matrix.shape[1]))
    _, firsts, group = np.unique(fingerprints, return_index=True, return_inverse=True)
    first = firsts[group]
    copies = np.flatnonzero(first != own)
    if copies.size:
        signs = sp.diags_array(leading[copies] * leading[first[copies]])
        differ = copies[abs(matrix[copies] - signs @ matrix[first[copies]]).sum(axis=1) != 0]
        first[differ] = differ
    return first, leading * leading[first]
