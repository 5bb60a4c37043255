"""lower <= A u <= upper, for a small A. ProxSuite projects, starting from its last answer."""

import threading
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..runtime.arrays import Vector, peak
from .box import Box
from .resolvent import ConicForm, Derivative, Resolvent, checked

_ACCURACY = 1e-11


class Polyhedron(Resolvent):
    name = "projection on a polyhedron"
    indicator = True

    def __init__(self, A: Any, lower: Any, upper: Any) -> None:
        matrix = np.atleast_2d(A.toarray() if sp.issparse(A) else np.asarray(A, dtype=float))
        checked(matrix, "coefficients")
        # ProxSuite's tests are absolute, so rows are brought to unit length.
        norms = np.linalg.norm(matrix, axis=1)
        norms[norms == 0] = 1.0
        self.matrix, self.size = matrix / norms[:, None], matrix.shape[1]
        self.sides = Box(np.asarray(lower) / norms, np.asarray(upper) / norms)
        self._last = threading.local()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_last"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _last=threading.local())

    def _solved(self, v: Vector) -> tuple[Vector, Vector]:
        """The projection and the rows' multipliers; NaN if there is none."""
        from proxsuite import proxqp

        nothing = np.full(self.size, np.nan), np.zeros(self.sides.size)
        if not np.isfinite(v).all():  # ProxSuite would hang
            return nothing
        if (qp := getattr(self._last, "qp", None)) is None:
            qp = self._last.qp = proxqp.dense.QP(self.size, 0, self.sides.size)
            qp.settings.check_duality_gap, qp.settings.max_iter = True, 200
            qp.settings.eps_primal_inf = qp.settings.eps_dual_inf = 1e-14
            qp.init(np.eye(self.size), -v, None, None, self.matrix, *self.sides.bounds())
        else:
            qp.settings.initial_guess = proxqp.InitialGuess.WARM_START_WITH_PREVIOUS_RESULT
            qp.update(g=-v)
        size = max(peak(v), peak(self.sides(np.zeros(self.sides.size))), 1e-100)
        qp.settings.eps_abs, qp.settings.eps_duality_gap_abs = _ACCURACY * size, _ACCURACY * size**2
        qp.solve()
        if qp.results.info.status != proxqp.QPSolverOutput.PROXQP_SOLVED:
            self._last.qp = None
            return nothing
        return qp.results.x.copy(), qp.results.z.copy()

    def prox(self, v: Vector, step: Vector, out: Vector) -> None:
        out[:] = self._solved(v)[0]

    def derivative(self, v: Vector, step: Vector) -> Derivative:
        active = self.matrix[(np.abs(self._solved(v)[1]) > 1e-9 * peak(v)) | np.equal(*self.sides.bounds())]
        return Derivative.of_matrix(np.eye(self.size) - np.linalg.pinv(active) @ active)

    def derivative_entries(self) -> int:
        return self.size**2

    def conic(self) -> ConicForm:
        return ConicForm.of(np.zeros(self.size), (self.matrix, 0, self.sides))

    def lengths(self) -> Vector:
        return np.full(self.size, peak(self.sides(np.zeros(self.sides.size))))

    def work(self) -> float:
        return 70_000 + 30.0 * self.size**2
