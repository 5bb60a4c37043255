"""Σ weights f(u) for a strictly convex f of one variable, with no global Lipschitz gradient."""

import copy
from abc import abstractmethod
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..runtime.arrays import Mask, Vector
from .resolvent import ConicForm, Derivative, Resolvent, Separable, checked, unknowns


class Smooth(Separable):
    """The domain is u >= 0 unless `finite`."""

    curved = True

    def __init__(self, weights: Any) -> None:
        self.weights = checked(weights, "weights", least=0)
        self.size = self.weights.size

    @abstractmethod
    def _solve(self, v: Vector, t: Vector) -> Vector:
        """The u with u + t f'(u) = v."""

    @abstractmethod
    def _values(self, u: Vector) -> Vector: ...

    @abstractmethod
    def _slope(self, u: Vector) -> Vector: ...

    @abstractmethod
    def _curvature(self, u: Vector) -> Vector: ...

    @abstractmethod
    def _epigraph(self, u: sp.csr_array, t: sp.csr_array) -> list[tuple[Any, Any, Resolvent]]:
        """f(u) <= t"""

    def prox(self, v: Vector, step: Vector, out: Vector) -> None:
        with np.errstate(all="ignore"):
            out[:] = self._solve(v, np.maximum(step * self.weights, 1e-290))

    def part(self, kept: Mask) -> "Smooth":
        part = copy.copy(self)
        Smooth.__init__(part, self.weights[kept])
        return part

    def summands(self, u: Vector) -> Vector:
        with np.errstate(all="ignore"):
            return self.weights * np.where(self.weights > 0, self._values(u), 0.0)

    def derivative(self, v: Vector, step: Vector) -> Derivative:
        with np.errstate(all="ignore"):
            return Derivative(np.nan_to_num(1 / (1 + step * self.weights * self._curvature(self(v, step)))))

    def gradient(self, u: Vector) -> Vector:
        with np.errstate(divide="ignore", invalid="ignore"):  # the stopping test listens for underflow
            return np.where(self.weights > 0, self.weights * self._slope(u), 0.0)

    def stiffness(self, u: Vector) -> Vector:
        with np.errstate(all="ignore"):
            return np.where(self.weights > 0, self.weights * self._curvature(u), 0.0)

    def conic(self) -> ConicForm:
        cost = np.concatenate([np.zeros(self.size), self.weights])
        return ConicForm.of(cost, *self._epigraph(*unknowns(self.size, self.size)))

    def bounds(self) -> tuple[Vector, Vector]:
        return np.full(self.size, -np.inf if self.finite else 0.0), np.full(self.size, np.inf)

    def support(self, y: Vector) -> tuple[Vector, float]:
        return np.minimum(y, 0) * (not self.finite), 0.0

    def work(self) -> float:
        return 100.0 * self.size + 10_000
