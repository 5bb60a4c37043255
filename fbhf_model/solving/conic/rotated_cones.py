"""Keeps the two factors of each constraint p q >= ‖z‖² about equally large.

CVXPY writes `sqrt`, `square` and `inv_pos` as ‖(p - q, 2 z)‖ <= p + q. If p is far smaller than q it is lost in that
sum, and a level that is out of reach passes the stopping test. The same set has factors β p and q / β for any β.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from fbhf_solvers.runtime.arrays import Vector

from .cone_data import ConeData

_UNEVEN = 8  # powers of 2 between the factors, up to which they are left alone
_LONGEST_MOVE = 10  # powers of 2 in β at one time, since a factor may be a rounded 0
_UNRESOLVED = 1e-10  # of the larger factor of a certificate: the smaller one then has too few digits


class RotatedCones:
    """The second-order cones whose p and q share no variable."""

    def __init__(self, data: ConeData) -> None:
        self._data, matrix = data, data.A.tocsr()
        starts, sizes = data.cone_starts()[0], np.array(data.second_order, dtype=np.intp)
        starts, sizes = starts[sizes > 2], sizes[sizes > 2]
        sums, differences = matrix[starts], matrix[starts + 1]
        apart = np.ravel(abs((sums + differences).multiply(sums - differences)).sum(axis=1)) == 0
        self._starts, self._sizes = starts[apart], sizes[apart]
        self.count = self._starts.size

    def balanced(self, exponents: Vector) -> ConeData:
        """With β = 2 ** exponents, which rounds nothing."""
        if not exponents.any():
            return self._data
        data, first, beta = self._data, self._starts, np.exp2(exponents)
        plain = np.setdiff1d(np.arange(data.b.size), np.concatenate([first, first + 1]))
        rows = np.concatenate([first, first, first + 1, first + 1, plain])
        columns = np.concatenate([first, first + 1, first, first + 1, plain])

        def mixing(p: Vector, q: Vector) -> sp.csr_array:
            """The first two rows r and s of each cone become p (r + s) and q (r - s)."""
            return sp.csr_array((np.concatenate([p, p, q, -q, np.ones(plain.size)]), (rows, columns)))

        factors, halves = mixing(beta, 1 / beta), np.full(self.count, 0.5)
        back = mixing(halves, halves)
        return replace(data, A=sp.csc_array(back @ (factors @ data.A)), b=back @ (factors @ data.b))

    def moves_for_point(self, balanced: ConeData, x: Vector) -> Vector:
        """What to add to the exponents, so that the factors are even at x."""
        return -_moves(*self._factors(balanced.b - balanced.A @ x))

    def moves_for_certificate(self, y: Vector) -> Vector:
        """The same, but only for the cones in which the Farkas vector y rests on rounding."""
        p, q = self._factors(y)
        return _moves(p, q) * (np.minimum(p, q) < _UNRESOLVED * np.maximum(p, q))

    def _factors(self, member: Vector) -> tuple[Vector, Vector]:
        """The smaller is at least what the cone needs, which has more digits than a difference."""
        first, sizes = self._starts, self._sizes - 2
        owners = np.repeat(np.arange(self.count), sizes)
        rest = np.arange(owners.size) + (first + 2 + sizes - sizes.cumsum())[owners]
        squares = np.bincount(owners, member[rest] ** 2, self.count)
        p, q = member[first] + member[first + 1], member[first] - member[first + 1]
        larger = np.maximum(p, q)
        needed = np.divide(squares, larger, out=np.zeros(self.count), where=larger > 0)
        return np.maximum(p, needed), np.maximum(q, needed)


def _moves(p: Vector, q: Vector) -> Vector:
    known = (p > 0) & (q > 0)
    gap = np.log2(np.where(known, p, 1.0)) - np.log2(np.where(known, q, 1.0))
    return np.where(np.abs(gap) > _UNEVEN, np.round(gap / 2).clip(-_LONGEST_MOVE, _LONGEST_MOVE), 0.0)
