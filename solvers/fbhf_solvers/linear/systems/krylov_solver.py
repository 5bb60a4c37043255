"""What a solver of a square system of any rank offers, and the one that needs only products."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.sparse.linalg import LinearOperator, bicgstab, gcrotmk, lsqr

from ...runtime.arrays import Vector, peak
from .. import LinearMap

_ACCURACY, _ROUGH_ACCURACY = 1e-11, 1e-6
_QUICK_STEPS, _SWEEPS = 1000, 20  # a Krylov method's limits: if factors are an option, and else per unknown
_TRIAL_STEPS, _TRIAL_ACCURACY = 25, 1e-2
LEFT_OVER = 1e-6  # of a random vector, above which it has a part in the null space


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
        """Well enough for a Newton step."""
        return self.solve(right)

    def unexplained(self, right: Vector, adjoint: Vector) -> Vector:
        """The part of `right` in the null space, given the transposed solution. It is 0 where that is rounding."""
        left = right - self.matrix.T.apply(adjoint)
        return np.where(np.abs(left) > LEFT_OVER * peak(right), left, 0.0)

    @cached_property
    def null_vector(self) -> Vector:
        """It is nonzero in the entries that the system does not determine."""
        probe = np.random.default_rng(0).standard_normal(self.matrix.shape[0])
        return self.unexplained(probe, self.solve(probe, transposed=True))


def _operator(matrix: LinearMap) -> LinearOperator:
    return LinearOperator(matrix.shape, matrix.__matmul__, matrix.T.__matmul__, dtype=float)


class Krylov(LeastSquares):
    factorised = False

    def __init__(self, matrix: LinearMap, otherwise: Callable[[], LeastSquares | None] | None = None) -> None:
        """`otherwise` gives what takes over if the method turns out to be slow."""
        super().__init__(matrix)
        self._otherwise = otherwise
        self._instead: LeastSquares | None = None

    @cached_property
    def _nearly_symmetric(self) -> bool | None:
        """None if there is no transpose."""
        probe = np.random.default_rng(0).standard_normal(self.matrix.shape[0])
        try:
            image, mirrored = self.matrix.apply(probe), self.matrix.T.apply(probe)
        except NotImplementedError:
            return None
        return bool(2 * np.linalg.norm(image - mirrored) < np.linalg.norm(image + mirrored))

    def is_quick(self) -> bool:
        """Whether a few steps reduce a random residual well."""
        probe, operator = (
            np.random.default_rng(0).standard_normal(self.matrix.shape[0]),
            _operator(self.matrix),
        )
        if self._nearly_symmetric:
            solution = bicgstab(operator, probe, rtol=_TRIAL_ACCURACY, maxiter=_TRIAL_STEPS)[0]
        else:
            solution = lsqr(operator, probe, atol=0, btol=_TRIAL_ACCURACY, iter_lim=_TRIAL_STEPS)[0]
        return bool(np.linalg.norm(probe - self.matrix @ solution) <= _TRIAL_ACCURACY * np.linalg.norm(probe))

    def solve(self, right: Vector, transposed: bool = False) -> Vector:
        return self._solved(right, transposed, _ACCURACY)

    def solve_roughly(self, right: Vector) -> Vector:
        return self._solved(right, False, _ROUGH_ACCURACY)

    def _solved(self, right: Vector, transposed: bool, accuracy: float) -> Vector:
        if not (scale := peak(right)):
            return np.zeros(right.size)
        if self._instead is None:
            matrix = self.matrix.T if transposed else self.matrix
            steps = _QUICK_STEPS if self._otherwise else _SWEEPS * right.size
            solution, converged = self._iterated(matrix, right / scale, accuracy, steps)
            if converged or self._otherwise is None:
                self.converged &= converged
                return scale * solution
            self._instead = self._otherwise() or Krylov(self.matrix)
        solution = self._instead.solve(right, transposed)
        self.converged &= self._instead.converged
        return solution

    def _iterated(self, matrix: LinearMap, right: Vector, accuracy: float, steps: int) -> tuple[Vector, bool]:
        """LSQR copes with any matrix, but squares the condition number of a definite one."""
        operator = _operator(matrix)
        if self._nearly_symmetric is not False:
            method, enough = (
                bicgstab if self._nearly_symmetric else gcrotmk,
                200 + 10 * math.isqrt(right.size),
            )
            solution = method(operator, right, rtol=0.1 * accuracy, maxiter=min(steps, enough))[0]
            # The residual that the method carries along drifts from the true one.
            solved = np.linalg.norm(right - matrix @ solution) <= 100 * accuracy * np.linalg.norm(right)
            if solved or self._nearly_symmetric is None:
                return solution, bool(solved)
        solution, _, taken = lsqr(
            operator, right, atol=0.01 * accuracy, btol=accuracy, conlim=0, iter_lim=steps
        )[:3]
        return solution, taken < steps

    @cached_property
    def null_vector(self) -> Vector:
        return np.zeros(self.matrix.shape[0]) if self._nearly_symmetric is None else super().null_vector
