"""Newton's equations from products alone, where an operator is too dear to write out and factorise.

The multipliers are eliminated, which leaves (J + Wx + Kᵀ Wy⁻¹ K) dx = rx + Kᵀ Wy⁻¹ ry. Its solution is rough, so
it serves a caller that judges each step, and not the interior-point method or the factorised metric.
"""

import time
from math import inf

import numpy as np

from ...runtime.arrays import Vector, probe_generator
from ...runtime.errors import FactorisationError, OutOfTime
from .. import LinearMap
from .iterative import KEPT_VECTORS, conjugate_gradients, minimal_residual
from .saddle import SaddleSystem
from .weights import Cost, Weights

_ACCURACY = 1e-3  # a few Newton steps multiply this up to full precision
_MOST_PRODUCTS = 100  # the active set changes from step to step, so a longer solve is mostly wasted
_HANDICAP = 10  # rough steps that do the work of an exact one
_FACTORISATIONS = 4  # whose time may go into planning, which they share
_FEW_ROWS = 50  # each is one stray eigenvalue, which costs the method about one product


class NewtonSystem(SaddleSystem):
    """Factorised, or solved by a Krylov method where that is forecast to be much quicker."""

    _iterative = False
    _units: Vector | None = None
    """The preconditioner, if the last matrix was not factorised."""

    def estimate(
        self, J: LinearMap, symmetric: bool, Wx: Weights, Wy: Weights, budget_seconds: float = inf
    ) -> Cost:
        """The cost of the quicker way, which `factor` and `solve` then take."""
        size = self._scale.size
        work = J.work + 2 * self._K.work + (10 if symmetric else 60) * size
        seconds = _MOST_PRODUCTS * (5e-5 + 1e-9 * work)
        rival = _HANDICAP * seconds if self._suits(J, Wy) else inf
        cost = super().estimate(J, symmetric, Wx, Wy, min(budget_seconds, _FACTORISATIONS * rival))
        self._iterative = rival < cost.factor_seconds
        if not self._iterative:
            return cost
        return Cost(seconds, 0.0, 8.0 * size * (10 if symmetric else 6 * KEPT_VECTORS))

    def _suits(self, J: LinearMap, Wy: Weights) -> bool:
        """Whether Krylov steps are an option: for a transform with few rows. Elsewhere first-order steps do better."""
        return J.is_transform and Wy.vectors is None and Wy.diagonal.size <= _FEW_ROWS

    def factor(self, J: LinearMap, symmetric: bool, Wx: Weights, Wy: Weights, deadline: float = inf) -> None:
        if not self._iterative:
            self._units = None
            return super().factor(J, symmetric, Wx, Wy, deadline)
        self._operator, self._symmetric, self._deadline = (J, Wx, Wy), symmetric, deadline
        scale = self._scale[: self._n]
        signs = probe_generator().choice([-1.0, 1.0], scale.size)
        typical = np.linalg.norm(scale * J.apply(scale * signs)) / np.sqrt(scale.size)
        self._units = 1 / np.sqrt(Wx.diagonal + typical / scale**2)
        if Wy.vectors is not None or not np.isfinite(self._units).all():
            raise FactorisationError("the linear system has entries that are not finite")

    def solve(
        self, rx: Vector, ry: Vector, refine: bool = True, accuracy: float = 1e-10
    ) -> tuple[Vector, Vector]:
        if self._units is None:
            return super().solve(rx, ry, refine, accuracy)
        (J, Wx, Wy), K, units = self._operator, self._K, self._units

        def product(v: Vector) -> Vector:
            if time.perf_counter() > self._deadline:
                raise OutOfTime
            x = units * v
            out = Wx.apply(x)
            J.add_to(x, out)
            K.T.add_to(K.apply(x) / Wy.diagonal, out)
            return units * out

        # The start meets the rows, so that their heavy weights do not hide the rest of the residual.
        start = self._meeting_rows(units, ry)
        right = units * (rx + K.T.apply(ry / Wy.diagonal)) - (product(start) if start.any() else 0.0)
        method = conjugate_gradients if self._symmetric else minimal_residual
        dx = units * (start + method(product, right, _ACCURACY, _MOST_PRODUCTS))
        return dx, (K.apply(dx) - ry) / Wy.diagonal

    def _meeting_rows(self, units: Vector, ry: Vector) -> Vector:
        """The scaled step that solves the system with the identity in the place of J + Wx."""
        if not ry.any():
            return np.zeros(self._n)
        rows = np.array([units * self._K.T.apply(unit) for unit in np.eye(ry.size)])
        return np.linalg.lstsq(rows @ rows.T + np.diag(self._operator[2].diagonal), ry)[0] @ rows
