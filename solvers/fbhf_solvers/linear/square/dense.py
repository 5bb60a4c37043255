"""A square system as an array, factorised by LAPACK."""

import time
from functools import cached_property
from math import inf
from typing import Any

import numpy as np
from scipy.linalg import lapack

from ...runtime.arrays import Mask, Vector
from ...runtime.blas_threads import threads_for
from ..systems.cholesky import Cholesky
from ..systems.elimination import tail_seconds
from .system import SquareSystem, if_finite

ARRAY_BYTES = 32.0  # for each entry: the matrix, its factors, and both again for a damped step
_ENTRY_SECONDS = 1e-8  # to assemble one
_DAMPED_WORK = 2.0  # factorisations: forming HᵀH, and Cholesky's method on it


def dense_seconds(size: int) -> float:
    """A forecast for factorising an array of this many rows."""
    return float(tail_seconds(size))


class DenseSystem(SquareSystem):
    def __init__(self, array: Vector, deadline: float = inf) -> None:
        self.array, self._deadline = array, deadline
        self.seconds, self._each = _ENTRY_SECONDS * array.size, dense_seconds(len(array))

    @cached_property
    def _factors(self) -> tuple[Any, Any, int]:
        self.seconds, self.factorisations = self.seconds + self._each, self.factorisations + 1
        with threads_for(self._each):
            return lapack.dgetrf(self.array)

    def condition(self) -> float:
        """An estimate of the condition number."""
        factors, _, singular = self._factors
        inverse = 0.0 if singular else lapack.dgecon(factors, np.abs(self.array).sum(axis=0).max())[0]
        return 1 / inverse if inverse > 0 else inf

    def pivots(self) -> Vector:
        """Their sizes, whose spread is a quicker and rougher measure of the condition."""
        return np.abs(self._factors[0].diagonal())

    def solve(self, b: Vector) -> Vector | None:
        factors, swaps, singular = self._factors
        return None if singular else if_finite(lapack.dgetrs(factors, swaps, b)[0])

    def solve_transposed(self, b: Vector) -> Vector | None:
        factors, swaps, singular = self._factors
        return None if singular else if_finite(lapack.dgetrs(factors, swaps, b, 1)[0])

    @cached_property
    def _gram(self) -> Vector:
        return self.array.T @ self.array

    def damped(self, b: Vector, damping: float, free: Mask) -> Vector | None:
        seconds = _DAMPED_WORK * self._each
        if time.perf_counter() + seconds > self._deadline:
            return None
        self.seconds, self.factorisations = self.seconds + seconds, self.factorisations + 1
        with threads_for(seconds):
            gram = self._gram * free * free[:, None]
            gram.flat[:: b.size + 1] += damping**2
            factors = Cholesky.of(gram)
        return None if factors is None else if_finite(factors.solve(free * self.apply_transposed(b)))

    def apply_transposed(self, b: Vector) -> Vector:
        return b @ self.array
