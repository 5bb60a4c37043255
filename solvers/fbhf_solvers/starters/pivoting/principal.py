"""Block principal pivoting for Mx + q on a box, from a point whose active set is nearly right."""

import numpy as np
from scipy.linalg import lapack

from ...runtime.arrays import Mask, Vector

_SINGULAR = 1e-9  # of the largest pivot; the solutions may then form a set, and this could land far off in it


class PrincipalPivots:
    """It keeps the factors of the last free block, which the next solve usually shares."""

    def __init__(self, matrix: Vector) -> None:
        self.matrix = matrix
        self.factorisations = 0
        self._free: bytes | None = None
        self._factors: tuple[Vector, Vector] | None = None

    def solve_free(self, x: Vector, value: Vector, free: Mask) -> Vector | None:
        """x with its free entries moved to where `value`, which is Mx + q, vanishes on them."""
        if not np.count_nonzero(free):
            return x
        if free.tobytes() != self._free:
            lu, order, _ = lapack.dgetrf(self.matrix[free][:, free])
            pivots = np.abs(lu.diagonal())
            self._factors = (lu, order) if pivots.min() > _SINGULAR * pivots.max() else None
            self._free, self.factorisations = free.tobytes(), self.factorisations + 1
        if self._factors is None:
            return None
        x = x.copy()
        x[free] -= lapack.dgetrs(*self._factors, value[free])[0]
        return x


def next_free(x: Vector, value: Vector, free: Mask, lower: Vector, upper: Vector) -> Mask:
    """A free entry that has crossed a bound leaves, and one on a bound enters if it is pushed inwards."""
    return np.where(
        free, (lower <= x) & (x <= upper), np.where(value < 0, x < upper, (value > 0) & (x > lower))
    )
