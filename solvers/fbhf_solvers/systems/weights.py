"""The symmetric blocks that set-valued terms contribute to a linear system."""

from dataclasses import dataclass

import scipy.sparse as sp

from ..arrays import Vector


@dataclass(frozen=True)
class Weights:
    """diag(diagonal) + U diag(coefficients) Uᵀ, with U = `vectors`.

    It is positive semidefinite, even with the positive coefficients left out.
    """

    diagonal: Vector
    vectors: sp.csc_array | None = None
    coefficients: Vector | None = None

    def apply(self, v: Vector) -> Vector:
        if self.vectors is None:
            return self.diagonal * v
        return self.diagonal * v + self.vectors @ (self.coefficients * (self.vectors.T @ v))


@dataclass(frozen=True)
class Cost:
    """Estimates, made before any numerical factorisation."""

    factor_seconds: float
    solve_seconds: float
    bytes: float
