"""The directions that linear equalities and fixed entries leave open."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from fbhf_solvers.linear import LinearMap, Opaque
from fbhf_solvers.linear.systems import SaddleSystem, Weights
from fbhf_solvers.runtime.arrays import Mask, Vector
from fbhf_solvers.runtime.errors import FactorisationError

from ..affine.map_sums import map_sum
from .semidefinite import Decision, decide

_MOST_DENSE = 4_000_000  # entries of a pseudo-inverse, which takes about a second
_DEPENDENT = 1e-11  # a singular value of the unit rows below this marks a repeated equality
_LEAST_PIVOT = 1e-3  # of its row's largest coefficient; dividing by less would spoil the operator's scaling
_RIDGE = 1e-10  # keeps the system regular if equalities repeat; a second solve removes its effect
_ACCURACY = 1e-13  # the projector is part of the operator, so it must be exact to rounding


def _shortest_moves(rows: LinearMap) -> LinearMap:
    """The pseudo-inverse, without the rows' Gram matrix, which one dense column would fill."""
    count, size = rows.shape
    system = SaddleSystem(rows, np.ones(size), np.ones(count))
    system.factor(LinearMap((size, size)), True, Weights(np.ones(size)), Weights(np.full(count, _RIDGE)))

    def solve(rx: Vector, ry: Vector) -> tuple[Vector, Vector]:
        _, y = system.solve(rx, ry, accuracy=_ACCURACY)
        return system.solve(rx, ry - _RIDGE * y, accuracy=_ACCURACY)

    return LinearMap.of(
        Opaque((size, count), lambda v: solve(np.zeros(size), v)[0], lambda w: solve(w, np.zeros(count))[1])
    )


class Subspace:
    """{d: E d = 0, and d = 0 outside `free`}"""

    def __init__(self, E: LinearMap | None, free: Mask) -> None:
        self.E = LinearMap((0, free.size)) if E is None else E
        self._mask = LinearMap.of(sp.diags_array(free.astype(float)).tocsr())

    @cached_property
    def _rows(self) -> sp.csr_array:
        rows = (self.E @ self._mask).tosparse().copy()
        rows.eliminate_zeros()
        return rows

    @property
    def has_orthogonal_rows(self) -> bool:
        """Whether no entry is in two of them, which keeps the projector sparse."""
        return bool(np.bincount(self._rows.indices).max(initial=0) <= 1)

    @cached_property
    def inverse(self) -> LinearMap:
        """R: the shortest move of the free entries that changes Ex by a given amount."""
        if not self.E.chains:
            return self.E.T
        rows = self._rows
        lengths = np.sqrt((rows * rows).sum(axis=1))
        unit = sp.diags_array(1 / np.where(lengths > 0, lengths, np.inf)).tocsr()
        rows = unit @ rows
        if self.has_orthogonal_rows:
            return LinearMap.of(rows.T @ unit)
        if rows.shape[0] * rows.shape[1] <= _MOST_DENSE:
            return self._mask @ LinearMap.of(np.linalg.pinv(rows.toarray(), rtol=_DEPENDENT) @ unit)
        return self._mask @ _shortest_moves(LinearMap.of(rows)) @ LinearMap.of(unit)

    @property
    def is_explicit(self) -> bool:
        """Whether the projector is made of matrices."""
        try:
            return self.inverse.explicit
        except FactorisationError:
            return False

    @cached_property
    def projector(self) -> LinearMap:
        """I - RE"""
        return LinearMap.identity(self.E.shape[1]) - self.inverse @ self.E

    def projected(self, matrix: LinearMap) -> LinearMap:
        return self.projector.T @ (matrix @ self.projector)

    def decide(self, matrix: LinearMap) -> Decision:
        """Whether `matrix` is monotone along these directions."""
        matrix = self._mask @ matrix @ self._mask
        try:
            projected = self.projected(matrix)
        except FactorisationError:  # the equalities are too costly to eliminate
            return Decision(False)
        found = decide(self._mask @ projected @ self._mask, matrix)
        if found.direction is None:
            return found
        direction = self.projector @ (self._mask @ found.direction)
        return Decision(False, direction if direction @ matrix.apply(direction) < 0 else None)


class Substitution(Subspace):
    """The larger subspace of the equalities that define an entry, as `sales == hydro + thermal` does.

    Its projector replaces each such entry by its definition, so a sparse matrix stays sparse.
    """

    @cached_property
    def inverse(self) -> LinearMap:
        """R: moves, for each equality, the entry with the largest coefficient among those that no other holds."""
        rows = self._rows.tocoo()
        sizes, largest = np.abs(rows.data), abs(self._rows).max(axis=1).toarray().ravel()
        usable = np.flatnonzero(
            (np.bincount(rows.col)[rows.col] == 1) & (sizes >= _LEAST_PIVOT * largest[rows.row])
        )
        usable = usable[np.argsort(-sizes[usable], kind="stable")]
        pivots = usable[np.unique(rows.row[usable], return_index=True)[1]]
        triplets = 1 / rows.data[pivots], (rows.col[pivots], rows.row[pivots])
        return LinearMap.of(sp.csr_array(triplets, shape=rows.shape[::-1]))

    @cached_property
    def projector(self) -> LinearMap:
        """A replaced entry's own column is exactly 0."""
        return map_sum([LinearMap.identity(self.E.shape[1]), -(self.inverse @ self.E)])
