"""Accurate solutions of a square system of any rank, with its matrix or with the transpose.

The two solutions are adjoint to rounding, or to about ten digits by a Krylov method. If the matrix is singular they
are least-squares solutions of least norm.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.linalg import svd

from ...runtime.arrays import Vector, peak
from .. import Dense, LinearMap
from ..links import Links
from ..systems.iterative import least_norm
from .choice import square_system
from .dense import DenseSystem, dense_seconds
from .krylov import KrylovSystem
from .sparse import SparseSystem
from .system import SquareSystem, scales_for

_SINGULAR = 1e-11  # the reciprocal condition number below which rounding would spoil five digits
_SHIFT, _SHIFTED_ROUNDS = 10 * _SINGULAR, 3  # each round shrinks the shift's bias
_LEFT_OVER = 1e-6  # of a random vector, above which it has a part in the null space
_USUAL_PRODUCTS = 5000  # that a Krylov method takes, against which a factorisation is weighed
_PATIENCE = 10.0  # seconds; a factorisation is surer than a Krylov method, and serves every later solve
_DECOMPOSITION_WORK = 30  # dense factorisations that a singular value decomposition costs
_ACCURACY, _ROUGH_ACCURACY = 1e-11, 1e-6
_DRIFT = 10  # times the accuracy: what rounding may leave of a square system's residual
_QUICK_STEPS, _SWEEPS = 1000, 20  # a Krylov method's limits: before factors are tried, and then per unknown


def _probe(size: int) -> Vector:
    return np.random.default_rng(0).standard_normal(size)


class LeastSquares(ABC):
    factorised = True
    condition = 1.0
    """An estimate of the condition number, where the matrix was factorised as a regular one."""
    converged = True
    """False once a Krylov method has stopped short."""

    def __init__(self, matrix: LinearMap) -> None:
        self.matrix = matrix

    @abstractmethod
    def solve(self, right: Vector, transposed: bool = False) -> Vector: ...

    def solve_roughly(self, right: Vector) -> Vector:
        """Solves well enough for a Newton step."""
        return self.solve(right)

    def unexplained(self, right: Vector, adjoint: Vector) -> Vector:
        """The part of `right` in the null space, given the transposed solution. It is 0 where that is rounding."""
        left = right - self.matrix.T.apply(adjoint)
        return np.where(np.abs(left) > _LEFT_OVER * peak(right), left, 0.0)

    @cached_property
    def null_vector(self) -> Vector:
        """A vector that is nonzero in the entries that the system does not determine."""
        probe = _probe(self.matrix.shape[0])
        return self.unexplained(probe, self.solve(probe, transposed=True))


def least_squares(matrix: LinearMap, units: Vector, primal: int) -> LeastSquares:
    """`matrix` is diag(units[0]) M diag(units[1]), and its unknowns after the first `primal` are multipliers.

    A singular value decomposition measures norms in the units of M.
    """
    size, budget = matrix.shape[0], _PATIENCE + 1e-9 * _USUAL_PRODUCTS * matrix.work
    if not size:
        return _Decomposed(matrix, units)
    may_decompose = _DECOMPOSITION_WORK * dense_seconds(size) <= budget

    def by_factors(system: SquareSystem | None) -> LeastSquares | None:
        if not isinstance(system, DenseSystem | SparseSystem):
            return None
        if (regular := _Regular(matrix, system)).condition < 1 / _SINGULAR:
            return regular
        shift_first = isinstance(system, SparseSystem) or not may_decompose
        if shift_first and (shifted := _Shifted(matrix, primal, budget)).converged:
            return shifted
        return _Decomposed(matrix, units) if may_decompose else None

    # Only factors show that a matrix is nearly singular, so they are given up for speed only in huge systems.
    system = square_system(matrix, budget=budget, exact=dense_seconds(size) <= _PATIENCE)
    if isinstance(system, KrylovSystem):
        return _Iterated(system, lambda: by_factors(system.factorised))
    return by_factors(system) or _Iterated(KrylovSystem(matrix), lambda: None)


def _balanced(array: Vector) -> tuple[Vector, Vector, Vector]:
    """The array with its rows and then its columns scaled to a largest entry of 1, and those scales."""
    rows = scales_for(np.abs(array).max(axis=1))
    array = array * rows[:, None]
    columns = scales_for(np.abs(array).max(axis=0))
    return array * columns, rows, columns


def _solved(system: SquareSystem, right: Vector, transposed: bool) -> Vector:
    found = system.solve_transposed(right) if transposed else system.solve(right)
    return np.full(right.size, np.nan) if found is None else found


class _Regular(LeastSquares):
    """Plain solves with the factors, which serve if `condition` is moderate."""

    def __init__(self, matrix: LinearMap, system: DenseSystem | SparseSystem) -> None:
        super().__init__(matrix)
        self._rows = self._columns = np.ones(matrix.shape[0])
        if isinstance(system, DenseSystem):  # the sparse way balances for itself
            array, self._rows, self._columns = _balanced(system.array)
            system = DenseSystem(array)
        self._system, self.condition = system, system.condition()
        self.null_vector = np.zeros(matrix.shape[0])

    def solve(self, right: Vector, transposed: bool = False) -> Vector:
        before, after = (self._columns, self._rows) if transposed else (self._rows, self._columns)
        return after * _solved(self._system, before * right, transposed)


class _Decomposed(LeastSquares):
    """The pseudo-inverse, block by block. The rank is that of the balanced matrix, and the norms are the caller's."""

    def __init__(self, matrix: LinearMap, units: Vector) -> None:
        super().__init__(matrix)
        self._inverse, self.null_vector = np.zeros(matrix.shape), np.zeros(matrix.shape[0])
        if not units.size:
            return
        array, rows, columns = _balanced(matrix.toarray())
        links = Links()
        nodes = links.add(len(array))
        links.join(nodes, Dense(array), nodes)
        labels = links.labels()
        for block in (np.flatnonzero(labels == label) for label in np.unique(labels)):
            left, values, right = svd(array[np.ix_(block, block)], check_finite=False)
            rank = int(np.count_nonzero(values > 10 * _SINGULAR * max(values[0], 1.0)))
            inverse = (right[:rank].T / values[:rank]) @ left[:, :rank].T
            for null, scales in ((right[rank:].T, units[1] * columns), (left[:, rank:], units[0] * rows)):
                # Rounding in an entry that is determined must not count, however large its unit is.
                weights = (scales[block] * (np.linalg.norm(null, axis=1) > _SINGULAR))[:, None]
                inverse = (inverse - null @ (np.linalg.pinv(weights * null, 1e-15) @ (weights * inverse))).T
            free = np.linalg.norm(right[rank:], axis=0)
            self._inverse[np.ix_(block, block)] = columns[block, None] * inverse * rows[block]
            self.null_vector[block] = free * (free > _LEFT_OVER)

    def solve(self, right: Vector, transposed: bool = False) -> Vector:
        return (self._inverse.T if transposed else self._inverse) @ right


class _Shifted(LeastSquares):
    """Factorises a singular matrix with a small shift, as a proximal step would, and filters out its effect.

    That gives the least-squares solution for a monotone model. For most others it gives one that is exact
    wherever there is an exact one, and `converged` is False if it does not.
    """

    def __init__(self, matrix: LinearMap, primal: int, budget: float) -> None:
        super().__init__(matrix)
        size = matrix.shape[0]
        self._shift = np.where(np.arange(size) < primal, _SHIFT, -_SHIFT)
        self._system = square_system(matrix + LinearMap.diagonal(self._shift), budget=budget, exact=True)
        self.converged = not isinstance(self._system, KrylovSystem)
        if self.converged:
            image = matrix.apply(_probe(size))
            self.converged = peak(image - matrix.apply(self.solve(image))) <= _LEFT_OVER * peak(image)

    def solve(self, right: Vector, transposed: bool = False) -> Vector:
        matrix, solution = self.matrix.T if transposed else self.matrix, np.zeros(right.size)
        for _ in range(_SHIFTED_ROUNDS):
            left = right - matrix.apply(solution)
            for _ in range(2):  # the null space's part, which the factors would magnify; then its rounding
                left = left - self._shift * _solved(self._system, left, transposed)
            step = _solved(self._system, left, transposed)
            solution += step - _solved(self._system, self._shift * step, transposed)
        return solution


class _Iterated(LeastSquares):
    """Krylov steps. If they prove slow, what `otherwise` gives takes over; and if that is None, they go on."""

    factorised = False

    def __init__(self, system: KrylovSystem, otherwise: Callable[[], LeastSquares | None]) -> None:
        super().__init__(system.linear)
        self._system, self._otherwise, self._steps = system, otherwise, _QUICK_STEPS
        self._instead: LeastSquares | None = None
        self._nearly_symmetric = system.nearly_symmetric

    def solve(self, right: Vector, transposed: bool = False) -> Vector:
        return self._solved(right, transposed, _ACCURACY)

    def solve_roughly(self, right: Vector) -> Vector:
        return self._solved(right, False, _ROUGH_ACCURACY)

    def _solved(self, right: Vector, transposed: bool, accuracy: float) -> Vector:
        if self._instead is not None:
            return self._instead.solve(right, transposed)
        if not (scale := peak(right)):
            return np.zeros(right.size)
        solution, converged = self._iterated(right / scale, transposed, accuracy)
        if not converged and self._steps == _QUICK_STEPS:
            self._instead, self._steps = self._otherwise(), _QUICK_STEPS + _SWEEPS * right.size
            return self._solved(right, transposed, accuracy)
        self.converged &= converged
        return scale * solution

    def _iterated(self, right: Vector, transposed: bool, accuracy: float) -> tuple[Vector, bool]:
        """LSQR copes with any matrix, but is slow on a definite one, which gets the square system's method first."""
        if self._nearly_symmetric is not False:
            enough = self._steps if self._nearly_symmetric is None else 400 + 20 * math.isqrt(right.size)
            solution, converged = self._system.iterate(
                right, _DRIFT * accuracy, min(self._steps, enough), transposed
            )
            if converged or self._nearly_symmetric is None:
                return solution, converged
        forward, backward = (self.matrix.T, self.matrix) if transposed else (self.matrix, self.matrix.T)
        return least_norm(forward.__matmul__, backward.__matmul__, right, 0.01 * accuracy, self._steps)

    @cached_property
    def null_vector(self) -> Vector:
        return np.zeros(self.matrix.shape[0]) if self._nearly_symmetric is None else super().null_vector
