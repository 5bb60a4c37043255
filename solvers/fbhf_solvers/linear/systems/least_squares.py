"""A square system of any rank, solved with its matrix or with the transpose.

The two solutions are adjoint to rounding, or to `_ACCURACY` by a Krylov method. If the matrix is singular they
are least-squares solutions of least norm.
"""

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack, svd
from scipy.sparse.csgraph import structural_rank
from scipy.sparse.linalg import LinearOperator, bicgstab, gcrotmk, lsqr, splu

from ...runtime.arrays import Vector, peak
from .. import LinearMap
from ..products import Chain, chain_entries, multiplied_out
from .elimination import MOST_ENTRIES, Elimination, TooCostly
from .pieces import triplets

_ALWAYS_DENSE, _LARGEST_DENSE = 400, 6000
_LARGEST_DECOMPOSED = 1500  # a singular value decomposition then takes seconds
_SINGULAR = 1e-11  # the reciprocal condition number below which rounding would spoil five digits
_DAMPING, _DAMPED_ROUNDS = 1e-8, 3  # the square root of rounding, since the damped system squares it
_WIDEST_SCALE = 1e6  # a row that is smaller still holds only rounding errors
_ACCURACY = 1e-11
_USUAL_PRODUCTS = 5000  # that a Krylov method takes, against which a factorisation is weighed
_LEFT_OVER = 1e-6  # of a random vector, above which it has a part in the null space


class LeastSquares(ABC):
    factorised = True
    converged = True
    """False once a Krylov method has stopped short."""

    def __init__(self, matrix: LinearMap) -> None:
        self.matrix = matrix

    @abstractmethod
    def solve(self, right: Vector, transposed: bool = False) -> Vector: ...

    def unexplained(self, right: Vector, adjoint: Vector) -> Vector:
        """The part of `right` in the null space, given the transposed solution. It is 0 where that is rounding."""
        left = right - self.matrix.T.apply(adjoint)
        return np.where(np.abs(left) > _LEFT_OVER * peak(right), left, 0.0)

    @cached_property
    def null_vector(self) -> Vector:
        """It is nonzero in the entries that the system does not determine."""
        probe = np.random.default_rng(0).standard_normal(self.matrix.shape[0])
        return self.unexplained(probe, self.solve(probe, transposed=True))


def least_squares(matrix: LinearMap, units: Vector) -> LeastSquares:
    """`matrix` is diag(units) M diag(units). Where a dense method can, it measures norms in the units of M."""
    size = units.size
    if size <= _ALWAYS_DENSE:
        return _Dense(matrix, units)
    if not matrix.explicit:
        return _Krylov(matrix)
    if size <= _LARGEST_DENSE and matrix.work > 0.02 * size**2:
        return _Dense(matrix, units)
    try:
        lifted = _lifted(matrix)
        seconds = 1.0 + 1e-9 * _USUAL_PRODUCTS * matrix.work
        pattern = Elimination(lifted.shape[0], *triplets(lifted)[:2], False, 0.1 * seconds)
    except TooCostly:
        return _Krylov(matrix)
    return _Sparse(matrix, lifted, units) if pattern.cost.factor_seconds < seconds else _Krylov(matrix)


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
            self._rows = self._columns = self.null_vector = units
            return
        array = matrix.toarray()
        self._rows, self._columns = _balance(array)
        array = array * self._rows[:, None] * self._columns
        self._factors, self._swaps, failed = lapack.dgetrf(array)
        if failed or not lapack.dgecon(self._factors, np.abs(array).sum(axis=0).max())[0] > _SINGULAR:
            self._inverse = self._pseudo_inverse(array, units)
        else:
            self._inverse, self.null_vector = None, np.zeros(units.size)

    def _pseudo_inverse(self, array: Vector, units: Vector) -> Vector:
        """The rank is that of the balanced matrix, and the norms are the caller's."""
        left, values, right = svd(array, check_finite=False)
        rank = int(np.count_nonzero(values > 10 * _SINGULAR * values[0]))
        inverse = (right[:rank].T / values[:rank]) @ left[:, :rank].T
        for null, scales in ((right[rank:].T, self._columns), (left[:, rank:], self._rows)):
            weights = (units * scales)[:, None]
            inverse = (inverse - null @ (np.linalg.pinv(weights * null, 1e-15) @ (weights * inverse))).T
        free = np.linalg.norm(right[rank:], axis=0)
        self.null_vector = np.where(free > _LEFT_OVER, free, 0.0)
        return inverse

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
        elif count > MOST_ENTRIES / 2:
            raise TooCostly("the matrix is too large to write out")
        else:
            rows, columns, values = triplets(multiplied_out(chain))
            parts.append((rows + row, columns + column, values))
    rows, columns, values = map(np.concatenate, zip(*parts))
    return sp.csr_array((values, (rows, columns)), shape=(size, size))


class _Sparse(LeastSquares):
    def __init__(self, matrix: LinearMap, lifted: sp.csr_array, units: Vector) -> None:
        super().__init__(matrix)
        self._rows, self._columns = _balance(lifted)
        self._lifted = sp.csc_array(lifted * self._rows[:, None] * self._columns)
        self._lifted.eliminate_zeros()
        self._dense: _Dense | None = None
        self._factors = self._regular_factors()
        self._damped = self._factors is None
        if not self._damped:
            self.null_vector = np.zeros(units.size)
        elif units.size <= _LARGEST_DECOMPOSED:
            self._dense = _Dense(matrix, units)
            self.null_vector = self._dense.null_vector
        else:
            damping = _DAMPING * sp.eye_array(lifted.shape[0])
            self._factors = splu(
                sp.block_array([[damping, self._lifted], [self._lifted.T, -damping]]).tocsc()
            )

    def _regular_factors(self) -> Any:
        """None if the matrix is singular, which one step of inverse iteration shows."""
        size = self._lifted.shape[0]
        if structural_rank(self._lifted) < size:  # on which SuperLU may read out of bounds
            return None
        try:
            factors = splu(self._lifted)
        except RuntimeError:
            return None
        grown = factors.solve(np.random.default_rng(0).standard_normal(size))
        return factors if peak(factors.solve(grown / peak(grown), "T")) < 1 / _SINGULAR else None

    def solve(self, right: Vector, transposed: bool = False) -> Vector:
        if self._dense is not None:
            return self._dense.solve(right, transposed)
        before, after = (self._columns, self._rows) if transposed else (self._rows, self._columns)
        padded = before * np.append(right, np.zeros(before.size - right.size))
        if self._damped:
            return (after * self._undamped(padded, transposed))[: right.size]
        return (after * self._factors.solve(padded, "T" if transposed else "N"))[: right.size]

    def _undamped(self, right: Vector, transposed: bool) -> Vector:
        """Tikhonov's solution, corrected for its bias."""
        matrix, zeros = self._lifted.T if transposed else self._lifted, np.zeros(right.size)

        def tikhonov(side: Vector) -> Vector:
            halves = np.split(
                self._factors.solve(np.concatenate([zeros, side] if transposed else [side, zeros])), 2
            )
            return halves[0 if transposed else 1]

        solution = zeros
        for _ in range(_DAMPED_ROUNDS):
            # Rounding sends what cannot be fitted into the null space, and the product takes it out again.
            solution = solution + tikhonov(matrix @ tikhonov(right - matrix @ solution))
        return solution


class _Krylov(LeastSquares):
    factorised = False

    @cached_property
    def _nearly_symmetric(self) -> bool | None:
        """None if there is no transpose."""
        probe = np.random.default_rng(0).standard_normal(self.matrix.shape[0])
        try:
            image, mirrored = self.matrix.apply(probe), self.matrix.T.apply(probe)
        except NotImplementedError:
            return None
        return bool(2 * np.linalg.norm(image - mirrored) < np.linalg.norm(image + mirrored))

    def solve(self, right: Vector, transposed: bool = False) -> Vector:
        """LSQR copes with any matrix, but squares the condition number of a definite one."""
        matrix, size, scale = self.matrix.T if transposed else self.matrix, right.size, peak(right)
        if not scale:
            return np.zeros(size)
        right = right / scale
        operator = LinearOperator(matrix.shape, matrix.__matmul__, matrix.T.__matmul__, dtype=float)
        if self._nearly_symmetric is not False:
            method = bicgstab if self._nearly_symmetric else gcrotmk
            solution = method(operator, right, rtol=0.1 * _ACCURACY, maxiter=200 + 10 * math.isqrt(size))[0]
            solved = np.linalg.norm(right - matrix @ solution) <= 100 * _ACCURACY * np.linalg.norm(right)
            if solved or self._nearly_symmetric is None:
                self.converged &= bool(solved)
                return scale * solution
        solution, reason = lsqr(
            operator, right, atol=0.01 * _ACCURACY, btol=_ACCURACY, conlim=0, iter_lim=20 * size
        )[:2]
        self.converged &= reason != 7
        return scale * solution

    @cached_property
    def null_vector(self) -> Vector:
        return np.zeros(self.matrix.shape[0]) if self._nearly_symmetric is None else super().null_vector
