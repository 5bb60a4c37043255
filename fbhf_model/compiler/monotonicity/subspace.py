"""The directions that linear equalities and fixed entries leave open."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.linalg import splu

from fbhf_solvers.linear import LinearMap, Opaque
from fbhf_solvers.runtime.arrays import Vector

from .semidefinite import Decision, decide

Mask = NDArray[np.bool_]

_MOST_DENSE = 4_000_000  # entries of a pseudo-inverse, which takes about a second
_DEPENDENT = 1e-11  # a singular value of the unit rows below this marks a repeated equality
_RIDGE = 1e-10  # keeps their Gram matrix regular; one refinement removes its effect


class Subspace:
    """{d: E d = 0, and d = 0 outside `free`}"""

    def __init__(self, E: LinearMap | None, free: Mask) -> None:
        self.E = LinearMap((0, free.size)) if E is None else E
        self._mask = LinearMap.of(sp.diags_array(free.astype(float)).tocsr())

    @cached_property
    def inverse(self) -> LinearMap:
        """R: the shortest move of the free entries that changes Ex by a given amount."""
        if not self.E.chains:
            return self.E.T
        rows = (self.E @ self._mask).tosparse()
        lengths = np.sqrt((rows * rows).sum(axis=1))
        unit = sp.diags_array(1 / np.where(lengths > 0, lengths, np.inf)).tocsr()
        rows = unit @ rows
        if np.bincount(rows.indices[rows.data != 0]).max(initial=0) <= 1:  # the rows are orthogonal
            return LinearMap.of(rows.T @ unit)
        if rows.shape[0] * rows.shape[1] <= _MOST_DENSE:
            return self._mask @ LinearMap.of(np.linalg.pinv(rows.toarray(), rtol=_DEPENDENT) @ unit)
        gram = (rows @ rows.T).tocsc()
        factors = splu(gram + _RIDGE * sp.eye_array(gram.shape[0], format="csc"), permc_spec="MMD_AT_PLUS_A")

        def solve(v: Vector) -> Vector:
            first = factors.solve(v)
            return first + factors.solve(v - gram @ first)

        solver = LinearMap.of(Opaque(gram.shape, solve, solve))
        return LinearMap.of(rows.T) @ solver @ LinearMap.of(unit)

    @cached_property
    def projector(self) -> LinearMap:
        """I - RE"""
        return LinearMap.identity(self.E.shape[1]) - self.inverse @ self.E

    def projected(self, matrix: LinearMap) -> LinearMap:
        return self.projector.T @ (matrix @ self.projector)

    def decide(self, matrix: LinearMap) -> Decision:
        """Whether `matrix` is monotone along these directions."""
        matrix = self._mask @ matrix @ self._mask
        found = decide(self._mask @ self.projected(matrix) @ self._mask, matrix)
        if found.direction is None:
            return found
        direction = self.projector @ (self._mask @ found.direction)
        return Decision(False, direction if direction @ matrix.apply(direction) < 0 else None)
