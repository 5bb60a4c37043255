"""A square system of any rank, solved with its matrix or with the transpose.

The two solutions are adjoint to rounding, or to about ten digits by a Krylov method. If the matrix is singular they
are least-squares solutions of least norm.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack, svd
from scipy.sparse.csgraph import structural_rank
from scipy.sparse.linalg import splu

from ...runtime.arrays import Indices, Vector, peak
from ...runtime.memory import fits_in_memory
from .. import Dense, LinearMap
from ..links import Links
from ..products import Chain, chain_entries, multiplied_out
from ..sparse import as_graph
from .elimination import ENTRY_BYTES, MOST_ENTRIES, Elimination, TooCostly
from .krylov_solver import LEFT_OVER, Krylov, LeastSquares
from .pieces import triplets

_ALWAYS_DENSE, _LARGEST_DENSE = 400, 6000
_LARGEST_DECOMPOSED = 2000  # a singular value decomposition then takes seconds
_SINGULAR = 1e-11  # the reciprocal condition number below which rounding would spoil five digits
_SHIFT, _SHIFTED_ROUNDS = 10 * _SINGULAR, 3  # each round shrinks the shift's bias
_WIDEST_SCALE = 1e6  # a row that is smaller still holds only rounding errors
_USUAL_PRODUCTS = 5000  # that a Krylov method takes, against which a factorisation is weighed
_PATIENCE = 10.0  # seconds; a factorisation is surer than a Krylov method, and serves every later solve
_SUPERLU_SLOWNESS = 5  # against the solver's own factorisation, which does not pivot and so cannot serve here
_WORTH_A_TRIAL = 20_000  # unknowns, from which a few dozen products cost less than an ordering
_FIRM_PIVOT = 0.01  # of its column, from which a diagonal entry is kept as the pivot


def least_squares(matrix: LinearMap, units: Vector, primal: int) -> LeastSquares:
    """`matrix` is diag(units[0]) M diag(units[1]), and its unknowns after the first `primal` are multipliers.

    A dense method measures norms in the units of M.
    """
    size = matrix.shape[0]
    if size <= _ALWAYS_DENSE:
        return _Dense(matrix, units)
    if not matrix.explicit:
        return Krylov(matrix)
    if size <= _LARGEST_DENSE and matrix.work > 0.02 * size**2:
        return _Dense(matrix, units)
    if size >= _WORTH_A_TRIAL:
        krylov = Krylov(matrix, lambda: _factorised(matrix, units, primal))
        if krylov.is_quick():
            return krylov
    return _factorised(matrix, units, primal) or Krylov(matrix)


def _factorised(matrix: LinearMap, units: Vector, primal: int) -> LeastSquares | None:
    """None if it would take too long."""
    seconds = (_PATIENCE + 1e-9 * _USUAL_PRODUCTS * matrix.work) / _SUPERLU_SLOWNESS
    try:
        lifted = _lifted(matrix)
        pattern = Elimination(lifted.shape[0], *triplets(lifted)[:2], False, seconds)
    except TooCostly:
        return None
    if pattern.cost.factor_seconds > seconds:
        return None
    if (sparse := _Sparse(matrix, lifted, pattern._order, primal)).converged:
        return sparse
    return _Dense(matrix, units) if matrix.shape[0] <= _LARGEST_DECOMPOSED else None


def _balance(matrix: Any) -> tuple[Vector, Vector]:
    """Scales for the rows, and then for the columns, that make the largest entry of each 1."""

    def inverse(sizes: Any) -> Vector:
        sizes = sizes.toarray().ravel() if sp.issparse(sizes) else sizes
        return 1 / np.where(sizes > 0, np.maximum(sizes, 1 / _WIDEST_SCALE), 1.0)

    sizes = abs(matrix)
    rows = inverse(sizes.max(axis=1))
    return rows, inverse((sizes * rows[:, None]).max(axis=0))


class _Dense(LeastSquares):
    def __init__(self, matrix: LinearMap, units: Vector) -> None:
        super().__init__(matrix)
        self._inverse: Vector | None = np.zeros((0, 0))
        if not units.size:
            self._rows = self._columns = self.null_vector = np.zeros(0)
            return
        array = matrix.toarray()
        self._rows, self._columns = _balance(array)
        array = array * self._rows[:, None] * self._columns
        self._factors, self._swaps, failed = lapack.dgetrf(array)
        inverse_condition = (
            0.0 if failed else lapack.dgecon(self._factors, np.abs(array).sum(axis=0).max())[0]
        )
        if not inverse_condition > _SINGULAR:
            self._inverse = self._pseudo_inverse(array, units)
        else:
            self._inverse, self.null_vector, self.condition = (
                None,
                np.zeros(len(array)),
                1 / inverse_condition,
            )

    def _pseudo_inverse(self, array: Vector, units: Vector) -> Vector:
        """Block by block. The rank is that of the balanced matrix, and the norms are the caller's."""
        rows, columns = units[0] * self._rows, units[1] * self._columns
        links = Links()
        nodes = links.add(len(array))
        links.join(nodes, Dense(array), nodes)
        labels = links.labels()
        whole, self.null_vector = np.zeros(array.shape), np.zeros(len(array))
        for block in (np.flatnonzero(labels == label) for label in np.unique(labels)):
            left, values, right = svd(array[np.ix_(block, block)], check_finite=False)
            rank = int(np.count_nonzero(values > 10 * _SINGULAR * max(values[0], 1.0)))
            inverse = (right[:rank].T / values[:rank]) @ left[:, :rank].T
            for null, scales in ((right[rank:].T, columns), (left[:, rank:], rows)):
                # Rounding in an entry that is determined must not count, however large its unit is.
                weights = (scales[block] * (np.linalg.norm(null, axis=1) > _SINGULAR))[:, None]
                inverse = (inverse - null @ (np.linalg.pinv(weights * null, 1e-15) @ (weights * inverse))).T
            free = np.linalg.norm(right[rank:], axis=0)
            whole[np.ix_(block, block)], self.null_vector[block] = inverse, free * (free > LEFT_OVER)
        return whole

    def solve(self, right: Vector, transposed: bool = False) -> Vector:
        before, after = (self._columns, self._rows) if transposed else (self._rows, self._columns)
        if self._inverse is not None:
            return after * ((self._inverse.T if transposed else self._inverse) @ (before * right))
        return after * lapack.dgetrs(self._factors, self._swaps, before * right, int(transposed))[0]


def _lifted(matrix: LinearMap) -> sp.csr_array:
    """The matrix written out, with extra unknowns for the middle of each product that would fill it."""
    size = matrix.shape[0]
    parts = [(np.arange(size), np.arange(size), np.zeros(size))]
    waiting: list[tuple[Chain, int, int]] = [(chain, 0, 0) for chain in matrix.chains]
    while waiting:
        chain, row, column = waiting.pop()
        count = chain_entries(chain)
        if len(chain) == 1 and isinstance(chain[0], LinearMap):
            waiting += [(part, row, column) for part in chain[0].chains]
        elif len(chain) > 1 and (
            count > 2 * sum(factor.entries for factor in chain)
            or any(isinstance(f, LinearMap) for f in chain)
        ):
            cut = min(range(1, len(chain)), key=lambda k: chain[k].shape[0])
            extra = size + np.arange(chain[cut].shape[0])
            parts.append((extra, extra, -np.ones(extra.size)))
            waiting += [(chain[:cut], row, size), (chain[cut:], size, column)]
            size += extra.size
        elif count > MOST_ENTRIES / 2 or not fits_in_memory(ENTRY_BYTES * count):
            raise TooCostly("the matrix is too large to write out")
        else:
            rows, columns, values = triplets(multiplied_out(chain))
            parts.append((rows + row, columns + column, values))
    rows, columns, values = map(np.concatenate, zip(*parts))
    return sp.csr_array((values, (rows, columns)), shape=(size, size))


class _Sparse(LeastSquares):
    """A singular matrix is shifted as a proximal step would shift it, and the shift's effect is filtered out.

    That gives the least-squares solution for a monotone model. For most others it gives one that is exact
    wherever there is an exact one, and `converged` is False if it does not.
    """

    def __init__(self, matrix: LinearMap, lifted: sp.csr_array, order: Indices, primal: int) -> None:
        """`order` keeps the factors sparse if the pivots stay on the diagonal."""
        super().__init__(matrix)
        size, self._order, self._shift = matrix.shape[0], order, None
        probe = np.random.default_rng(0).standard_normal(size)
        if self._factor(lifted):
            grown = self._factors.solve(np.resize(probe, order.size))
            if (condition := peak(self._factors.solve(grown / peak(grown), "T"))) < 1 / _SINGULAR:
                self.null_vector, self.condition = np.zeros(size), condition
                return
        self._shift = np.where(np.arange(size) < primal, _SHIFT, -_SHIFT)
        self.converged = self._factor(
            lifted + sp.diags_array(np.append(self._shift, np.zeros(order.size - size)))
        )
        if self.converged:
            image = matrix.apply(probe)
            self.converged = peak(image - matrix.apply(self.solve(image))) <= LEFT_OVER * peak(image)

    def _factor(self, lifted: sp.csr_array) -> bool:
        """False if the matrix is exactly singular."""
        lifted = lifted[self._order][:, self._order]
        self._rows, self._columns = _balance(lifted)
        balanced = sp.csc_array(lifted * self._rows[:, None] * self._columns)
        balanced.eliminate_zeros()
        # SuperLU may read out of bounds on a matrix whose pattern is singular.
        if structural_rank(as_graph(balanced.T)) < self._order.size:
            return False
        try:
            if (np.abs(balanced.diagonal()) >= _FIRM_PIVOT).all():
                self._factors = splu(balanced, "NATURAL", _FIRM_PIVOT, options={"SymmetricMode": True})
            else:
                self._factors = splu(balanced)
        except RuntimeError:
            return False
        return True

    def _substituted(self, right: Vector, transposed: bool) -> Vector:
        before, after = (self._columns, self._rows) if transposed else (self._rows, self._columns)
        padded, solution = np.append(right, np.zeros(before.size - right.size)), np.empty(before.size)
        solution[self._order] = after * self._factors.solve(before * padded[self._order], "NT"[transposed])
        return solution[: right.size]

    def solve(self, right: Vector, transposed: bool = False) -> Vector:
        if self._shift is None:
            return self._substituted(right, transposed)
        matrix, solution = self.matrix.T if transposed else self.matrix, np.zeros(right.size)
        for _ in range(_SHIFTED_ROUNDS):
            left = right - matrix.apply(solution)
            for _ in range(2):  # the null space's part, which the factors would magnify; then its rounding
                left = left - self._shift * self._substituted(left, transposed)
            step = self._substituted(left, transposed)
            solution += step - self._substituted(self._shift * step, transposed)
        return solution
