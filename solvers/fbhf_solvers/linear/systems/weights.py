"""The symmetric blocks that set-valued terms contribute to a linear system."""

from dataclasses import dataclass
from typing import Any

import scipy.sparse as sp

from ...runtime.arrays import Vector
from ...runtime.jit import kernel


@kernel
def _add_low_rank(starts: Any, rows: Any, data: Vector, coefficients: Vector, v: Vector, out: Vector) -> None:
    for column in range(coefficients.size):
        total = 0.0
        for k in range(starts[column], starts[column + 1]):
            total += data[k] * v[rows[k]]
        for k in range(starts[column], starts[column + 1]):
            out[rows[k]] += data[k] * (coefficients[column] * total)


@dataclass(frozen=True)
class Weights:
    """diag(diagonal) + U diag(coefficients) Uᵀ, with U = `vectors`.

    It is positive semidefinite, even with the positive coefficients left out.
    """

    diagonal: Vector
    vectors: sp.csc_array | None = None
    coefficients: Vector | None = None

    def apply(self, v: Vector) -> Vector:
        out, U = self.diagonal * v, self.vectors
        if U is not None and self.coefficients is not None:
            _add_low_rank(U.indptr, U.indices, U.data, self.coefficients, v, out)
        return out


@dataclass(frozen=True)
class Cost:
    """Estimates, made before any numerical factorisation."""

    factor_seconds: float
    solve_seconds: float
    bytes: float
