"""Semidefinite cones of one order under Nesterov and Todd's scaling: R⁻¹ S R⁻ᵀ = Rᵀ Λ R is diagonal."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ...resolvents.resolvent import block_columns
from ...resolvents.spectral import Svec
from ...runtime.arrays import Vector
from .barrier import Barrier, Scaling, reach

_CHUNK_ENTRIES, _MOST_USED_ENTRIES = 2_000_000, 4000
_REAL_SAVING = 5e7  # flops


class SemidefiniteBarrier(Barrier):
    def __init__(self, order: int, count: int) -> None:
        self._svec = Svec(order)
        self.order, self.width, self._vectors = order, self._svec.size, self._svec.pack
        self.size, self.degree = count * self.width, count * order

    def _matrices(self, v: Vector) -> Vector:
        return self._svec.unpack(v.reshape(-1, self.width))

    def centre(self) -> Vector:
        return np.tile(self._svec.identity, self.size // self.width)

    def shortfall(self, v: Vector) -> Vector:
        return np.repeat(-np.linalg.eigvalsh(self._matrices(v))[:, 0], self.width)

    def update(self, s: Vector, lam: Vector) -> None:
        primal, dual = np.linalg.cholesky(self._svec.unpack(np.array([s, lam]).reshape(2, -1, self.width)))
        left, self._spectrum, right = np.linalg.svd(dual.mT @ primal)
        root = np.sqrt(self._spectrum)[:, None, :]
        self._s, self._r, self._r_inverse = s, primal @ right.mT / root, (dual @ left / root).mT

    @cached_property
    def pattern(self) -> sp.csc_array:  # type: ignore[override]
        return block_columns(np.zeros((self.size // self.width, self.width, self.width)))

    def scaling(self) -> Scaling:
        r = self._r[:, None]
        columns = self._vectors(r @ self._matrices(np.eye(self.width)) @ r.mT)
        return Scaling(np.zeros(self.size), columns.ravel(), np.ones(self.size))

    def solve(self, v: Vector) -> Vector:
        """H⁻¹ v"""
        r = self._r_inverse
        product = r.mT @ (r @ self._matrices(v) @ r.mT) @ r
        # Its rounding is harmless as a whole, but one triangle of that would swamp λ's small eigenvalues.
        return self._vectors(product + product.mT).ravel() / 2

    def schur_flops(self, transposed: sp.csr_array) -> float:
        return min(self._flops_by_columns(transposed), self._flops_by_entries(transposed))

    def _flops_by_columns(self, transposed: sp.csr_array) -> float:
        count = transposed.shape[0]
        return count * (4.0 * self.order**3 + 200 * self.order**2 + count * self.size)

    def _flops_by_entries(self, transposed: sp.csr_array) -> float:
        used = np.unique(transposed.indices).size
        flops = 400.0 * used**2 + 20 * transposed.nnz * (used + transposed.shape[0])
        return flops if used <= _MOST_USED_ENTRIES else np.inf

    def schur(self, transposed: sp.csr_array) -> Vector:
        """Gᵀ H⁻¹ G for one cone, given Gᵀ."""
        # Scaling the columns is the more accurate way, so it is left only for a real saving.
        saving = self._flops_by_columns(transposed) - self._flops_by_entries(transposed)
        return (self._schur_by_entries if saving > _REAL_SAVING else self._schur_by_columns)(transposed)

    def _schur_by_entries(self, transposed: sp.csr_array) -> Vector:
        """H⁻¹ is written out between the entries of the cone that G uses."""
        used, W = np.unique(transposed.indices), self._r_inverse[0].T @ self._r_inverse[0]
        i, j = self._svec.rows[used], self._svec.columns[used]
        inverse = W[i][:, i] * W[j][:, j] + W[i][:, j] * W[j][:, i]
        stretched = transposed[:, used] @ sp.diags_array(self._svec.stretch[used] / np.sqrt(2))
        return np.asarray(stretched @ (stretched @ inverse).T)

    def _schur_by_columns(self, transposed: sp.csr_array) -> Vector:
        r, chunk = self._r_inverse, max(1, _CHUNK_ENTRIES // self.order**2)
        scaled = np.empty(transposed.shape)
        for start in range(0, len(scaled), chunk):
            matrices = self._matrices(transposed[start : start + chunk].toarray())
            scaled[start : start + chunk] = self._vectors(r @ matrices @ r.mT)
        return scaled @ scaled.T

    def _scaled(self, ds: Vector, dlam: Vector) -> tuple[Vector, Vector]:
        r, inverse = self._r, self._r_inverse
        return inverse @ self._matrices(ds) @ inverse.mT, r.mT @ self._matrices(dlam) @ r

    def target(self, mu: float, ds: Vector, dlam: Vector) -> Vector:
        product = np.matmul(*self._scaled(ds, dlam))
        sums = self._spectrum[:, :, None] + self._spectrum[:, None, :]
        quotient = (product + product.mT - 2 * mu * np.eye(self.order)) / sums
        return self._s + self._vectors(self._r @ quotient @ self._r.mT).ravel()

    def longest(self, ds: Vector, dlam: Vector) -> tuple[float, float]:
        root = np.sqrt(self._spectrum[:, :, None] * self._spectrum[:, None, :])
        primal, dual = np.linalg.eigvalsh(np.array(self._scaled(ds, dlam)) / root).min(axis=(1, 2)).tolist()
        return reach(-primal), reach(-dual)
