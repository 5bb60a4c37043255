"""A dense tableau of w = Mz + q + td, in which any n of the variables are expressed in the others."""

import numpy as np
from scipy.linalg import blas

from ...runtime.arrays import Indices, Vector, peak

TINY = 1e-10  # of a column's or row's largest entry: below it an entry is rounding, and no pivot
_TIE = 1e-11  # of the values' size


class Tableau:
    """basic = entries[:, :-1] @ nonbasic + entries[:, -1]. Variable i is wᵢ, n + i is zᵢ, and 2n is t."""

    def __init__(self, M: Vector, q: Vector) -> None:
        self.n = n = q.size
        self.entries = np.zeros((n, n + 2), order="F")
        self.entries[:, :n], self.entries[:, -1] = M, q
        self.basic = np.arange(n)
        self.place = np.concatenate([np.arange(n), np.arange(n + 1)])
        """Each variable's row if it is basic, and otherwise its column."""
        self.nonbasic = np.arange(n, 2 * n + 1)
        self.unsigned = np.zeros(2 * n + 1, dtype=bool)
        """Variables that may have either sign, and so never leave the basis."""
        self.mark()

    @property
    def values(self) -> Vector:
        return self.entries[:, -1]

    def mark(self) -> None:
        """Breaks ties from now on as if the present basic values were raised by ε, ε², ..."""
        self._reference = self.basic.copy()

    def is_basic(self, variable: int) -> bool:
        return self.basic[min(self.place[variable], self.n - 1)] == variable

    def complement(self, variable: int) -> int:
        return (variable + self.n) % (2 * self.n)

    def exchange(self, row: int, entering: int) -> int:
        """Gives the variable that leaves."""
        entries, column, leaving = self.entries, self.place[entering], int(self.basic[row])
        pivot, multiples = entries[row, column], entries[:, column].copy()
        solved = entries[row] / -pivot
        solved[column], entries[:, column] = 1 / pivot, 0.0
        self.entries = blas.dger(1.0, multiples, solved, a=entries, overwrite_a=True)
        self.entries[row] = solved
        self.basic[row], self.nonbasic[column] = entering, leaving
        self.place[entering], self.place[leaving] = row, column
        return leaving

    def blocking_row(self, entering: int, preferred: tuple[int, ...]) -> int | None:
        """The first row to fall to zero as `entering` rises, or None on a ray. A preferred variable wins a tie."""
        rates = -self.entries[:, self.place[entering]]
        rows = np.flatnonzero((rates > TINY * max(peak(rates), 1e-3)) & ~self.unsigned[self.basic])
        return self._least(rows, rates, preferred) if rows.size else None

    def last_row_lifted(self, entering: int) -> int | None:
        """Of the negative rows that `entering` raises, the last to reach zero."""
        rates = self.entries[:, self.place[entering]]
        rows = np.flatnonzero((rates > TINY * peak(rates)) & self.infeasible())
        return self._least(rows, rates, ()) if rows.size else None

    def infeasible(self) -> np.ndarray:
        return (self.values < -_TIE * peak(self.values)) & ~self.unsigned[self.basic]

    def _least(self, rows: Indices, rates: Vector, preferred: tuple[int, ...]) -> int:
        """The lexicographically least of the rows, each divided by its rate."""

        def tied(values: Vector) -> Indices:
            ratios = values[rows] / rates[rows]
            return rows[ratios <= (ratios + _TIE * peak(values) / rates[rows]).min()]

        rows = tied(self.values)
        if rows.size > 1 and (wanted := rows[np.isin(self.basic[rows], preferred)]).size:
            return int(wanted[0])
        for variable in self._reference.tolist():
            if rows.size <= 1:
                break
            if self.is_basic(variable):
                rows = rows[rows != self.place[variable]]
            else:
                rows = tied(-self.entries[:, self.place[variable]])
        return int(rows[0])

    def z(self) -> Vector:
        every = np.zeros(2 * self.n + 1)
        every[self.basic] = self.values
        return every[self.n : -1]
