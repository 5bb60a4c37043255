"""A u = b, for an A with few rows. The projection uses an orthonormal basis of its row space."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ..runtime.arrays import Vector
from ..runtime.errors import ModelError
from .box import Box
from .resolvent import ConicForm, Derivative, Resolvent, checked


class AffineSet(Resolvent):
    name = "projection on an affine set"
    indicator = True

    def __init__(self, A: Any, b: Any) -> None:
        matrix = np.atleast_2d(A.toarray() if sp.issparse(A) else np.asarray(A, dtype=float))
        checked(matrix, "coefficients")
        norms = np.maximum(np.linalg.norm(matrix, axis=1), 1e-300)
        matrix, b = matrix / norms[:, None], checked(b, "right-hand side", len(matrix)) / norms
        left, values, right = np.linalg.svd(matrix, full_matrices=False)
        kept = values > 1e-12 * values.max(initial=0)
        self.size, self.basis = matrix.shape[1], right[kept]
        self.point = self.basis.T @ (left[:, kept].T @ b / values[kept])
        if not np.linalg.norm(matrix @ self.point - b) <= 1e-9 * np.linalg.norm(b):
            raise ModelError("The equations of an affine set contradict each other.")

    def _across(self, v: Vector) -> Vector:
        return self.basis.T @ (self.basis @ v)

    def prox(self, v: Vector, step: Vector, out: Vector) -> None:
        np.add(v - self._across(v), self.point, out=out)

    def derivative(self, v: Vector, step: Vector) -> Derivative:
        rank = len(self.basis)
        return Derivative(np.ones(self.size), sp.csc_array(self.basis.T), np.zeros(rank), np.ones(rank))

    def derivative_entries(self) -> int:
        return self.basis.size

    def conic(self) -> ConicForm:
        zero = Box(np.zeros(len(self.basis)), 0.0)
        return ConicForm.of(np.zeros(self.size), (self.basis, -self.basis @ self.point, zero))

    def support(self, y: Vector) -> tuple[Vector, float]:
        return self._across(y), float(y @ self.point)

    def recession(self, d: Vector) -> tuple[Vector, float]:
        return d - self._across(d), 0.0

    def lengths(self) -> Vector:
        return np.full(self.size, np.linalg.norm(self.point) / np.sqrt(self.size))

    def work(self) -> float:
        return 5000 + 0.5 * self.basis.size
