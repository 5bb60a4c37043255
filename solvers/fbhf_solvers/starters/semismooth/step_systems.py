"""The linear systems of a Newton step: unsymmetric, and perhaps singular."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack
from scipy.sparse.linalg import LinearOperator, gmres, splu

from ...linear import LinearMap
from ...linear.products import Chain, chain_entries, multiplied_out
from ...runtime.arrays import Vector

_ALWAYS_DENSE = 300  # unknowns, up to which LAPACK beats the overhead of sparse algebra
_DENSE_SHARE = 0.1  # of the matrix: data that fill this much leave nothing for a sparse factorisation to save
_FILL = 4  # a product is multiplied out only if it grows by less than this
_MOST_ENTRIES = 5e6  # of a sparse matrix, beyond which its factors may not fit in memory
_LONG_ROW = 50  # entries; longer rows are scaled down, so that pivoting leaves them for last
_DENSE_FLOPS, _SPARSE_FLOPS = 2e10, 1e9  # a second
_KRYLOV_STEPS, _KRYLOV_CYCLES, _KRYLOV_TOL = 50, 4, 1e-4


def _stored(chain: Chain) -> int:
    return sum(sum(map(_stored, f.chains)) if isinstance(f, LinearMap) else f.entries for f in chain)


def suits_dense(size: int, *maps: LinearMap) -> bool:
    if size <= _ALWAYS_DENSE:
        return True
    explicit = [part for part in maps if part.explicit]
    return (
        len(explicit) == len(maps)
        and sum(min(_stored((a,)), a.entries) for a in maps) > _DENSE_SHARE * size**2
    )


class StepSystem(ABC):
    """A square matrix H. A solve gives None if it fails."""

    seconds = 0.0
    """An estimate of the time spent so far."""
    factorisations = 0

    @abstractmethod
    def solve(self, b: Vector) -> Vector | None:
        """H⁻¹ b"""

    def solve_transposed(self, b: Vector) -> Vector | None:
        """H⁻ᵀ b"""
        return None

    def damped(self, b: Vector, damping: float, free: np.ndarray) -> Vector | None:
        """The d, zero outside `free`, that minimises ‖Hd − b‖² + damping² ‖d‖²."""
        return None

    def apply_transposed(self, b: Vector) -> Vector:
        """Hᵀ b, or zero if there is no transpose."""
        return np.zeros(b.size)


def _if_finite(d: Vector) -> Vector | None:
    return d if np.isfinite(d @ d) else None


class DenseSystem(StepSystem):
    def __init__(self, matrix: Vector) -> None:
        self.matrix = matrix if np.isfinite(matrix.sum()) else np.nan_to_num(matrix, posinf=0.0, neginf=0.0)
        self.seconds = 2e-8 * matrix.size

    def _count(self, flops: float) -> None:
        self.factorisations += 1
        self.seconds += flops * len(self.matrix) ** 3 / _DENSE_FLOPS

    @cached_property
    def _factors(self) -> tuple[Any, Any, int]:
        self._count(1.0)
        return lapack.dgetrf(self.matrix)

    def solve(self, b: Vector, transposed: bool = False) -> Vector | None:
        factors, pivots, singular = self._factors
        return None if singular else _if_finite(lapack.dgetrs(factors, pivots, b, trans=int(transposed))[0])

    def solve_transposed(self, b: Vector) -> Vector | None:
        return self.solve(b, True)

    @cached_property
    def _gram(self) -> Vector:
        return self.matrix.T @ self.matrix

    def damped(self, b: Vector, damping: float, free: np.ndarray) -> Vector | None:
        self._count(1.5)
        gram = self._gram * free * free[:, None]
        gram.flat[:: b.size + 1] += damping**2
        _, d, failed = lapack.dposv(gram, free * self.apply_transposed(b))
        return None if failed else _if_finite(d)

    def apply_transposed(self, b: Vector) -> Vector:
        return b @ self.matrix


def bordered(linear: LinearMap) -> sp.csr_array:
    """The map with further unknowns and equations, which stand for the inner parts of its long products."""
    pieces: list[tuple[Any, int, int]] = []
    size = linear.shape[0]

    def place(chain: Chain, row: int, column: int) -> None:
        nonlocal size
        if len(chain) == 1 and isinstance(chain[0], LinearMap):
            for inner in chain[0].chains:
                place(inner, row, column)
        elif len(chain) == 1 or chain_entries(chain) <= _FILL * _stored(chain):
            pieces.append((sp.coo_array(multiplied_out(chain)), row, column))
        else:
            cut = min(range(1, len(chain)), key=lambda k: chain[k].shape[0])
            first, size = size, size + chain[cut].shape[0]
            pieces.append((-sp.eye_array(size - first, format="coo"), first, first))
            place(chain[:cut], row, first)
            place(chain[cut:], first, column)

    place((linear,), 0, 0)
    if not pieces:
        return sp.csr_array((size, size))
    parts = [(piece.data, piece.row + row, piece.col + column) for piece, row, column in pieces]
    data, rows, columns = map(np.concatenate, zip(*parts))
    matrix = sp.csr_array((np.nan_to_num(data, posinf=0.0, neginf=0.0), (rows, columns)), shape=(size, size))
    matrix.eliminate_zeros()
    return matrix


class SparseSystem(StepSystem):
    def __init__(self, linear: LinearMap) -> None:
        self._linear, self._matrix = linear, bordered(linear)
        self._size, self._extra = linear.shape[0], self._matrix.shape[0] - linear.shape[0]
        self.seconds = 3e-3 + 2e-7 * self._matrix.nnz

    def _factorised(self, matrix: sp.csr_array) -> tuple[Any, Vector] | None:
        self.factorisations += 1
        lengths = np.diff(matrix.indptr)
        if not lengths.all():
            return None
        weights = np.minimum(1.0, _LONG_ROW / lengths) ** 2
        try:
            factors = splu(sp.csc_array(sp.diags_array(weights) @ matrix), diag_pivot_thresh=0.1)
        except RuntimeError:  # exactly singular
            return None
        self.seconds += 5e-8 * factors.nnz + 0.5 * factors.nnz**2 / lengths.size / _SPARSE_FLOPS
        return factors, weights

    @cached_property
    def _factors(self) -> tuple[Any, Vector] | None:
        return self._factorised(self._matrix)

    def _padded(self, b: Vector) -> Vector:
        return np.concatenate([b, np.zeros(self._extra)])

    def solve(self, b: Vector) -> Vector | None:
        if self._factors is None:
            return None
        factors, weights = self._factors
        return _if_finite(factors.solve(weights * self._padded(b))[: self._size])

    def solve_transposed(self, b: Vector) -> Vector | None:
        if self._factors is None:
            return None
        factors, weights = self._factors
        return _if_finite((weights * factors.solve(self._padded(b), "T"))[: self._size])

    def damped(self, b: Vector, damping: float, free: np.ndarray) -> Vector | None:
        """By the augmented system, as HᵀH would fill."""
        matrix = self._matrix @ sp.diags_array(np.concatenate([free, np.ones(self._extra)]))
        shift = sp.diags_array(self._padded(np.full(self._size, damping)))
        found = self._factorised(sp.block_array([[matrix, shift], [-shift, matrix.T]], format="csr"))
        if found is None:
            return None
        factors, weights = found
        right = np.concatenate([self._padded(b), np.zeros(self._size + self._extra)])
        return _if_finite(factors.solve(weights * right)[: self._size])

    def apply_transposed(self, b: Vector) -> Vector:
        return self._linear.T.apply(b)


class KrylovSystem(StepSystem):
    """Inexact solves that need only products, and no transpose."""

    def __init__(self, linear: LinearMap) -> None:
        self._linear = linear

    def _product(self, d: Vector) -> Vector:
        self.seconds += 1e-4 + 1e-9 * (self._linear.work + _KRYLOV_STEPS * d.size)
        return self._linear @ d.ravel()

    def solve(self, b: Vector) -> Vector | None:
        operator = LinearOperator(self._linear.shape, self._product, dtype=float)
        return _if_finite(
            gmres(operator, b, rtol=_KRYLOV_TOL, restart=_KRYLOV_STEPS, maxiter=_KRYLOV_CYCLES)[0]
        )


def system_of(matrix: Vector | LinearMap, held: Vector | None = None) -> StepSystem:
    """With `held`, the matrix ignores the span of those columns, so that a damped step has no part in it."""
    if held is not None:
        basis, dense = np.linalg.qr(held)[0], matrix.toarray() if isinstance(matrix, LinearMap) else matrix
        matrix = dense - (dense @ basis) @ basis.T
    if not isinstance(matrix, LinearMap):
        return DenseSystem(matrix)
    fits = matrix.explicit and _stored((matrix,)) <= _MOST_ENTRIES
    return SparseSystem(matrix) if fits else KrylovSystem(matrix)
