"""Block principal pivoting for Mx + q on a box, from a point whose active set is nearly right."""

import numpy as np

from ...linear.square import DenseSystem
from ...runtime.arrays import Mask, Vector

_SINGULAR = 1e-9  # of the largest pivot; the solutions may then form a set, and this could land far off in it


class PrincipalPivots:
    """Solves for the entries that are off their bounds. It keeps the factors, which the next solve usually shares."""

    def __init__(self, matrix: Vector) -> None:
        self.matrix = matrix
        self.factorisations = 0
        self._free: bytes | None = None
        self._block: DenseSystem | None = None

    def solve_free(self, x: Vector, value: Vector, free: Mask) -> Vector | None:
        """x with its free entries moved to where `value`, which is Mx + q, vanishes on them."""
        if not np.count_nonzero(free):
            return x
        if free.tobytes() != self._free:
            block = DenseSystem(self.matrix[free][:, free])
            pivots = block.pivots()
            self._block = block if pivots.min() > _SINGULAR * pivots.max() else None
            self._free, self.factorisations = free.tobytes(), self.factorisations + 1
        if self._block is None or (move := self._block.solve(value[free])) is None:
            return None
        x = x.copy()
        x[free] -= move
        return x


def next_free(x: Vector, value: Vector, free: Mask, lower: Vector, upper: Vector) -> Mask:
    """A free entry that has crossed a bound leaves, and one on a bound enters if it is pushed inwards."""
    return np.where(
        free, (lower <= x) & (x <= upper), np.where(value < 0, x < upper, (value > 0) & (x > lower))
    )
