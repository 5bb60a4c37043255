"""Semidefinite cones of one order under Nesterov and Todd's scaling: R⁻¹ S R⁻ᵀ = Rᵀ Λ R is diagonal."""

import numpy as np
import scipy.sparse as sp

from ..arrays import Vector
from ..resolvents.base import block_columns
from ..resolvents.spectral import Svec
from ..systems import Weights
from .barrier import Barrier, reach

_CHUNK_ENTRIES = 2_000_000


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
        primal, dual = np.linalg.cholesky(self._matrices(s)), np.linalg.cholesky(self._matrices(lam))
        left, self._spectrum, right = np.linalg.svd(dual.mT @ primal)
        root = np.sqrt(self._spectrum)[:, None, :]
        self._s, self._r, self._r_inverse = s, primal @ right.mT / root, (dual @ left / root).mT

    def weights(self) -> Weights:
        r = self._r[:, None]
        columns = self._vectors(r @ self._matrices(np.eye(self.width)) @ r.mT)
        return Weights(np.zeros(self.size), block_columns(columns), np.ones(self.size))

    def solve(self, v: Vector) -> Vector:
        """H⁻¹ v"""
        r = self._r_inverse
        return self._vectors(r.mT @ (r @ self._matrices(v) @ r.mT) @ r).ravel()

    def schur(self, transposed: sp.csr_array) -> Vector:
        """Gᵀ H⁻¹ G for one cone, given Gᵀ."""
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
        primal, dual = (reach(-np.linalg.eigvalsh(step / root).min()) for step in self._scaled(ds, dlam))
        return primal, dual
