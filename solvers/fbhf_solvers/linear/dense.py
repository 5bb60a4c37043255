"""A dense factor. A large one is read only once for Aᵀ W A x."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ..runtime.arrays import Vector
from ..runtime.blas_threads import is_held
from ..runtime.jit import summing_kernel
from .factors import DENSE_SPEEDUP, Factor

_BEYOND_CACHE = 800_000  # entries


@summing_kernel
def _row_magnitudes(matrix: Vector, x: Vector, out: Vector, largest: bool) -> None:
    for i in range(matrix.shape[0]):
        total = 0.0
        if largest:
            for j in range(matrix.shape[1]):
                total = max(total, abs(matrix[i, j]) * x[j])
        else:
            for j in range(matrix.shape[1]):
                total += abs(matrix[i, j]) * x[j]
        out[i] = total


@summing_kernel
def _column_magnitudes(matrix: Vector, x: Vector, out: Vector, largest: bool) -> None:
    for i in range(matrix.shape[0]):
        if largest:
            for j in range(matrix.shape[1]):
                out[j] = max(out[j], abs(matrix[i, j]) * x[i])
        else:
            for j in range(matrix.shape[1]):
                out[j] += abs(matrix[i, j]) * x[i]


class Dense(Factor):
    """Shares `matrix` if it is contiguous float64, in either order."""

    def __init__(self, matrix: Any) -> None:
        matrix = np.asarray(matrix, dtype=np.float64)
        self.matrix = matrix if matrix.flags.forc else np.ascontiguousarray(matrix)
        self.shape = matrix.shape
        self.entries = matrix.size
        self.work = matrix.size / DENSE_SPEEDUP

    def add_to(self, x: Vector, out: Vector) -> None:
        out += self.matrix @ x

    def apply(self, x: Vector) -> Vector:
        return self.matrix @ x

    def magnitudes(self, x: Vector, largest: bool = False) -> Vector:
        out = np.zeros(self.shape[0])
        if self.matrix.flags.c_contiguous:
            _row_magnitudes(self.matrix, x, out, largest)
        else:
            _column_magnitudes(self.matrix.T, x, out, largest)
        return out

    def tosparse(self) -> sp.csr_array:
        return sp.csr_array(self.matrix)

    def toarray(self) -> Vector:
        return self.matrix

    def _transposed(self) -> "Dense":
        return Dense(self.matrix.T)


@summing_kernel
def _add_gram(matrix: Vector, weights: Vector, x: Vector, out: Vector) -> None:
    """Four rows at a time are used twice while they are in the cache."""
    last = weights.size - 1
    for i in range(0, weights.size, 4):
        j, k, m = min(i + 1, last), min(i + 2, last), min(i + 3, last)
        first, second, third, fourth = matrix[i], matrix[j], matrix[k], matrix[m]
        a = b = c = d = 0.0
        for column in range(x.size):
            entry = x[column]
            a += first[column] * entry
            b += second[column] * entry
            c += third[column] * entry
            d += fourth[column] * entry
        a, b, c, d = (
            a * weights[i],
            b * weights[j] * (j > i),
            c * weights[k] * (k > j),
            d * weights[m] * (m > k),
        )
        for column in range(x.size):
            out[column] += a * first[column] + b * second[column] + c * third[column] + d * fourth[column]


class Gram:
    """The product with Aᵀ diag(weights) A."""

    def __init__(self, dense: Dense, weights: Vector) -> None:
        self._matrix, self._weights = dense.matrix, weights

    @staticmethod
    def suits(factor: Factor) -> bool:
        return (
            isinstance(factor, Dense) and factor.entries >= _BEYOND_CACHE and factor.matrix.flags.c_contiguous
        )

    def apply(self, x: Vector) -> Vector:
        out = np.zeros(x.size)
        self.add_to(x, out)
        return out

    def add_to(self, x: Vector, out: Vector) -> None:
        if is_held():
            _add_gram(self._matrix, self._weights, x, out)
        else:  # two passes on all cores are quicker
            out += (self._weights * (self._matrix @ x)) @ self._matrix
