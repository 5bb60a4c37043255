"""Turns rows `lower <= K x + b <= upper` with one nonzero into bounds on x, and recovers multipliers."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from fbhf_solvers.runtime.arrays import Indices, Vector

from .rounding import ROUNDING


@dataclass(frozen=True, eq=False)
class RowSplit:
    """The bounds on x, and the rows that remain."""

    lower: Vector
    upper: Vector
    kept: Indices
    """The remaining rows, in order. The same object as in the last split if they are the same rows."""
    _rows: int
    _owners: Indices
    """The row behind each entry's lower (first line) and upper bound, or `_rows` if there is none."""
    _coefficients: Vector

    def multipliers(self, normal: Vector, y: Vector) -> Vector:
        """Every row's multiplier. What belongs to the bounds that x already had is left out.

        `y` holds the multipliers of the kept rows. A multiplier is positive at a row's upper side.
        """
        owners = np.where(normal > 0, self._owners[1], self._owners[0])
        full = np.zeros(self._rows + 1)
        full[owners] = normal / self._coefficients[owners]
        full[self.kept] = y
        return full[:-1]


class BoundRows:
    """What depends on K alone. `movable` marks the entries of x that may take bounds; by default all do."""

    def __init__(self, matrix: sp.csr_array, movable: NDArray[np.bool_] | None = None) -> None:
        rows = matrix.shape[0]
        nonzero = np.flatnonzero(matrix.data)
        row_of = np.repeat(np.arange(rows), np.diff(matrix.indptr))[nonzero]
        counts = np.bincount(row_of, minlength=rows)
        alone = counts[row_of] == 1
        if movable is not None:
            alone &= movable[matrix.indices[nonzero]]
        self._empty = counts == 0
        self._single = row_of[alone]
        self._columns = matrix.indices[nonzero[alone]].astype(np.intp)
        self._coefficients = np.ones(rows + 1)
        self._coefficients[self._single] = matrix.data[nonzero[alone]]
        self._kept: Indices = np.arange(rows)

    def split(self, b: Vector, lower: Vector, upper: Vector, x_lower: Vector, x_upper: Vector) -> RowSplit:
        """The tightest bound wins. Bounds that would cross stay as rows, where a certificate can use them.

        Rows that are free, or empty and satisfied, are dropped. `b` is finite, and no argument is changed.
        """
        single, columns = self._single, self._columns
        slopes = self._coefficients[single]
        with np.errstate(over="ignore"):
            # Adding 0.0 turns -0.0 into 0.0, which would otherwise show in the answer.
            from_lower = (lower[single] - b[single]) / slopes + 0.0
            from_upper = (upper[single] - b[single]) / slopes + 0.0
        lows, highs = np.where(slopes > 0, (from_lower, from_upper), (from_upper, from_lower))
        tight_lower, tight_upper = x_lower.copy(), x_upper.copy()
        np.maximum.at(tight_lower, columns, lows)
        np.minimum.at(tight_upper, columns, highs)

        keep = (lower > -np.inf) | (upper < np.inf)
        # A row with no variable has no units, so what Python left of 0.3 - 0.1 - 0.2 is judged against 1.
        keep &= ~(self._empty & (lower <= b + ROUNDING) & (b - ROUNDING <= upper))
        crossed = (tight_lower > tight_upper) | (tight_lower == np.inf) | (tight_upper == -np.inf)
        moved = ~crossed[columns]
        keep[single[moved]] = False
        tight_lower[crossed], tight_upper[crossed] = x_lower[crossed], x_upper[crossed]
        kept = np.flatnonzero(keep)
        if not np.array_equal(kept, self._kept):
            self._kept = kept

        owners = np.full((2, x_lower.size), b.size)
        for side, values, tight in ((0, lows, tight_lower), (1, highs, tight_upper)):
            wins = moved & (values == tight[columns]) & np.isfinite(values)
            owners[side, columns[wins]] = single[wins]
        return RowSplit(tight_lower, tight_upper, self._kept, b.size, owners, self._coefficients)
