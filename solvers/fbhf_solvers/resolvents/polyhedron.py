"""lower <= A u <= upper, for a small A. ProxSuite projects, within the space that A's rows span."""

from functools import cached_property
from importlib.util import find_spec
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..runtime.arrays import Vector, peak
from .box import Box
from .resolvent import ConicForm, Derivative, Resolvent, checked

_ACCURACY = 1e-12  # of the largest violation
_MOST_STEPS = 200  # a projection takes about ten; an empty polyhedron would take them all
_ACTIVE, _RANK = 1e-9, 1e-12  # of the largest multiplier, and of the largest singular value


def has_proxsuite() -> bool:
    return find_spec("proxsuite") is not None


class Polyhedron(Resolvent):
    name = "projection on a polyhedron"
    indicator = True

    def __init__(self, A: Any, lower: Any, upper: Any) -> None:
        matrix = np.atleast_2d(A.toarray() if sp.issparse(A) else np.asarray(A, dtype=float))
        checked(matrix, "coefficients")
        # ProxSuite's tests are absolute, so rows are brought to unit length.
        self._norms = norms = np.linalg.norm(matrix, axis=1)
        norms[norms == 0] = 1.0
        self.matrix, self.size = matrix / norms[:, None], matrix.shape[1]
        self.sides = Box(np.asarray(lower) / norms, np.asarray(upper) / norms)
        self._basis, reduced = np.linalg.qr(self.matrix.T)
        self._reduced, self._equal = np.ascontiguousarray(reduced.T), np.equal(*self.sides.bounds())

    def _solved(self, v: Vector) -> tuple[Vector, Vector]:
        """The projection, which is NaN if there is none, and the multipliers of the unit rows."""
        from proxsuite import proxqp

        rows, z = self.matrix @ v, np.zeros(self.sides.size)
        if not (violation := peak(rows - self.sides(rows))) < np.inf:  # ProxSuite would hang on NaN
            return np.full(self.size, np.nan), z
        if not violation:
            return v, z
        low, high = ((side - rows) / violation for side in self.sides.bounds())
        equal, width = self._equal, self._reduced.shape[1]
        qp = proxqp.dense.QP(width, int(equal.sum()), int((~equal).sum()))
        qp.settings.check_duality_gap, qp.settings.max_iter = True, _MOST_STEPS
        qp.settings.eps_abs = qp.settings.eps_rel = _ACCURACY
        qp.settings.eps_duality_gap_abs = qp.settings.eps_duality_gap_rel = _ACCURACY
        qp.settings.eps_primal_inf = qp.settings.eps_dual_inf = 1e-14  # or a thin wedge looks empty
        qp.init(
            np.eye(width),
            np.zeros(width),
            self._reduced[equal],
            low[equal],
            self._reduced[~equal],
            low[~equal],
            high[~equal],
        )
        qp.solve()
        if qp.results.info.status != proxqp.QPSolverOutput.PROXQP_SOLVED:
            return np.full(self.size, np.nan), z
        z[equal], z[~equal] = qp.results.y, qp.results.z
        return v + violation * (self._basis @ qp.results.x), violation * z

    def prox(self, v: Vector, step: Vector, out: Vector) -> None:
        np.clip(self._solved(v)[0], *self._bounds, out=out)

    def multipliers(self, u: Vector, normal: Vector) -> Vector:
        """The z with Aᵀz = normal, for a normal at u. It is positive at a row's upper side."""
        reach = (peak(u) or 1.0) / (peak(normal) or 1.0)
        return self._solved(u + reach * normal)[1] / (reach * self._norms)

    def derivative(self, v: Vector, step: Vector) -> Derivative:
        z = np.abs(self._solved(v)[1])
        _, sizes, directions = np.linalg.svd(
            self._reduced * ((z > _ACTIVE * peak(z)) | self._equal)[:, None], False
        )
        across, rank = self._basis @ directions.T * (sizes > _RANK * peak(sizes)), sizes.size
        arrays = across.ravel(order="F"), np.tile(np.arange(self.size), rank), self.size * np.arange(rank + 1)
        return Derivative(
            np.ones(self.size), sp.csc_array(arrays, across.shape), np.zeros(rank), np.ones(rank)
        )

    def derivative_entries(self) -> int:
        return self._basis.size

    def conic(self) -> ConicForm:
        return ConicForm.of(np.zeros(self.size), (self.matrix, 0, self.sides))

    @cached_property
    def _bounds(self) -> tuple[Vector, Vector]:
        rows = np.flatnonzero(np.count_nonzero(self.matrix, axis=1) == 1)
        columns = np.abs(self.matrix[rows]).argmax(axis=1)
        low, high = np.sort(np.array(self.sides.bounds())[:, rows] * self.matrix[rows, columns], axis=0) + 0.0
        lower, upper = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        np.maximum.at(lower, columns, low)
        np.minimum.at(upper, columns, high)
        return lower, upper

    def bounds(self) -> tuple[Vector, Vector]:
        return self._bounds

    @cached_property
    def _recession_cone(self) -> "Polyhedron":
        return Polyhedron(
            self.matrix, *(np.where(np.isfinite(side), 0.0, side) for side in self.sides.bounds())
        )

    def support(self, y: Vector) -> tuple[Vector, float]:
        z, bound = self.sides.support(self._recession_cone._solved(y)[1])
        return z @ self.matrix, bound

    def recession(self, d: Vector) -> tuple[Vector, float]:
        return np.nan_to_num(self._recession_cone(d)), 0.0

    def lengths(self) -> Vector:
        sides = self.sides.lengths()
        return np.full(self.size, np.median(sides[sides > 0]) / np.sqrt(self.size) if sides.any() else 0.0)

    def work(self) -> float:
        return 200_000 + 100.0 * self._reduced.size + self.matrix.size
