"""The saddle system for a model so small that Python's calls cost more than the arithmetic.

What does not change between factorisations is assembled once, and a solve with its refinement is one kernel.
"""

import numpy as np

from ...runtime.arrays import Indices, Mask, Vector
from ...runtime.jit import kernel, summing_kernel
from .. import LinearMap
from .bordered import is_mostly_dense
from .delayed import Delayed
from .elimination import Elimination, Triangles
from .elimination_kernels import substitute
from .pieces import Entries
from .saddle import POOR, SaddleSystem
from .weights import Weights

_MOST_ENTRIES = 30_000  # of the matrix; with more, BLAS and compressed rows repay their calls
_WEAK = 1e-10  # a scaled diagonal entry that is smaller is only a proximal term
_REFINEMENTS = 2  # plain ones. A factor that needs more is left to the general method's Krylov steps
_NEAR_ENOUGH = 1e2  # times the accuracy that is wanted or attainable: those steps would gain too little


@summing_kernel
def _solve_factors(triangles: Triangles, right: Vector, v: Vector, solution: Vector) -> None:
    """Adds the factors' solution. LAPACK has factorised the transpose of the dense remainder, column by column."""
    order, starts, rows, pivots, lower, upper, dense, swaps, balance = triangles
    for i in range(order.size):
        v[i] = right[order[i]]
    substitute(starts, rows, pivots, lower, v, False)
    tail, size = v[pivots.size :], balance.size
    for i in range(size):
        total = tail[i] * balance[i]
        for j in range(i):
            total -= dense[i, j] * tail[j]
        tail[i] = total / dense[i, i]
    for i in range(size - 1, -1, -1):
        total = tail[i]
        for j in range(np.uint64(i + 1), np.uint64(size)):
            total -= dense[i, j] * tail[j]
        tail[i] = total
    for i in range(size - 1, -1, -1):
        tail[i], tail[swaps[i]] = tail[swaps[i]], tail[i]
    for i in range(size):
        tail[i] *= balance[i]
    substitute(starts, rows, pivots, upper, v, True)
    for i in range(order.size):
        solution[order[i]] += v[i]


@kernel
def _solve_refined(
    triangles: Triangles,
    pairs: tuple[Indices, Indices],
    values: Vector,
    scale: Vector,
    compliance: Vector,
    weights: Vector,
    rx: Vector,
    ry: Vector,
    accuracy: float,
    work: Vector,
) -> float:
    """As `refinement.refined` does. The second of the four rows of `work` gets the unscaled solution."""
    (rows, columns), right, solution, left = pairs, work[0], work[1], work[2]
    size = error = 0.0
    for i in range(weights.size):
        left[i] = right[i] = scale[i] * (rx[i] if i < rx.size else ry[i - rx.size])
        size += (weights[i] * right[i]) ** 2
    for _ in range(1 + _REFINEMENTS):
        _solve_factors(triangles, left, work[3], solution)
        for i in range(left.size):
            left[i] = right[i]
        for k in range(values.size):
            left[np.uint64(rows[k])] -= values[k] * solution[np.uint64(columns[k])]
        error = 0.0
        for i in range(left.size):
            error += (left[i] * (weights[i] if i < weights.size else 1.0)) ** 2
        if error <= accuracy**2 * size:
            break
    for i in range(compliance.size):
        solution[i] = scale[i] * (solution[i] + left[i] * compliance[i])
    return (error / size) ** 0.5 if size else 0.0


class SmallSystem(SaddleSystem):
    """Solves the interior-point starter's systems. One that is large gains only a sounder order."""

    _triangles: Triangles | None = None
    _plain = False
    _supports: Indices | None = None

    def _prepare(
        self, J: LinearMap, symmetric: bool, Wx: Weights, Wy: Weights, budget: float
    ) -> tuple[Elimination, Vector, Vector]:
        supports = None if Wy.vectors is None else Wy.vectors.indices
        plain, same = Wx.vectors is None, J is self._J and supports is self._supports
        if not (plain and self._plain and same and self._places is None and self._is_listed()):
            self._prepared = super()._prepare(J, symmetric, Wx, Wy, budget)
            self._plain, self._supports = plain, supports
            return self._prepared
        # The diagonal is the first piece, and the low-rank part makes the last ones.
        (_, values, signs), size = self._prepared, self._scale.size
        diagonal = np.concatenate([Wx.diagonal, Wy.diagonal]) * self._diagonal_scale
        values[:size] = self._pattern.values[0] = diagonal
        if supports is not None:
            pieces = Entries()
            extra = self._low_rank[-1.0].add_to(pieces, Wy, self._scale[self._n :])
            last = np.concatenate(pieces.values)
            values[values.size - last.size :], signs[signs.size - extra.size :] = last, extra
        return self._prepared

    def _elimination_for(
        self,
        entries: Entries,
        pivots: Vector,
        rows: Indices,
        columns: Indices,
        symmetric: bool,
        budget: float,
    ) -> Elimination:
        if is_mostly_dense(pivots.size, rows.size):
            return super()._elimination_for(entries, pivots, rows, columns, symmetric, budget)
        values = np.concatenate(entries.values)
        on = np.flatnonzero(rows[: values.size] == columns[: values.size])
        weak = np.abs(np.bincount(rows[on], values[on], pivots.size)) < _WEAK
        assert self._constraints is not None
        extra = self._scale.size + self._jacobian.extra + self._constraints.extra
        return Delayed(weak, extra, rows, columns, symmetric, budget)

    def _kept_apart(self, weights: Weights, offset: int) -> Mask:
        """Those on a firm diagonal, as in a second-order cone. Their sum with it would lose its least eigenvalue."""
        assert weights.vectors is not None
        rows = weights.vectors.indices[weights.vectors.indptr[:-1]]
        return weights.diagonal[rows] * self._scale[offset + rows] ** 2 > _WEAK

    def _is_listed(self) -> bool:
        """Whether the matrix is a short list of triplets."""
        known = self._elimination
        return (
            known is not None
            and type(known) in (Elimination, Delayed)
            and known.pairs[0].size <= _MOST_ENTRIES
        )

    def _factor_from(self, level: int) -> None:
        super()._factor_from(level)
        self._attainable = 0.0
        """The error that the general method has reached with these factors."""
        # A raised floor has changed the values, which are then no longer the true matrix.
        self._triangles = self._factors.triangles() if self._is_listed() and not self._level else None

    def solve(
        self, rx: Vector, ry: Vector, refine: bool = True, accuracy: float = 1e-10
    ) -> tuple[Vector, Vector]:
        if self._triangles is None or not refine:
            return super().solve(rx, ry, refine, accuracy)
        work, matrix = np.zeros((4, self._factors.size)), (self._factors.pairs, self._values, self._scale)
        weights = self._compliance, self._row_weights
        self.error = error = _solve_refined(self._triangles, *matrix, *weights, rx, ry, accuracy, work)
        if error <= min(_NEAR_ENOUGH * max(accuracy, self._attainable), POOR):
            return work[1, : self._n], work[1, self._n : self._scale.size]
        solution = super().solve(rx, ry, refine, accuracy)
        self._attainable = self.error
        return solution
