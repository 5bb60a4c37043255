"""The symmetric blocks that set-valued terms contribute to a linear system."""

from dataclasses import dataclass
from functools import cached_property

import scipy.sparse as sp

from ...runtime.arrays import Vector


@dataclass(frozen=True)
class Weights:
    """diag(diagonal) + U diag(coefficients) Uᵀ, with U = `vectors`.

    It is positive semidefinite, even with the positive coefficients left out.
    """

    diagonal: Vector
    vectors: sp.csc_array | None = None
    coefficients: Vector | None = None

    @cached_property
    def _transposed(self) -> sp.csr_array:
        assert self.vectors is not None
        return self.vectors.T

    def apply(self, v: Vector) -> Vector:
        if self.vectors is None:
            return self.diagonal * v
        return self.diagonal * v + self.vectors @ (self.coefficients * (self._transposed @ v))


@dataclass(frozen=True)
class Cost:
    """Estimates, made before any numerical factorisation."""

    factor_seconds: float
    solve_seconds: float
    bytes: float
