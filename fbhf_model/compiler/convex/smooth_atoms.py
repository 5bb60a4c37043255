"""The gradients of the smooth atoms that have a global constant.

Those that act entry by entry give their second derivatives as `bends`.
"""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.special import expit

from fbhf_solvers.linear import LinearMap
from fbhf_solvers.problem.form import Field
from fbhf_solvers.runtime.arrays import Indices, Vector


class Squares(Field):
    """Σ w u²"""

    symmetric = linear = separable = True

    def __init__(self, weights: Vector) -> None:
        self.curvature = self._slopes = 2 * weights

    def value(self, u: Vector) -> Vector:
        return self._slopes * u

    def bends(self, u: Vector) -> Vector:
        return self._slopes

    @cached_property
    def _jacobian(self) -> LinearMap:
        return LinearMap.diagonal(self._slopes)

    def jacobian(self, u: Vector) -> LinearMap:
        return self._jacobian

    def potentials(self, u: Vector) -> Vector:
        return self.value(u) * u / 2


class Huber(Field):
    """Σ w (u² if |u| <= M, else 2 M |u| - M²)"""

    symmetric = separable = True

    def __init__(self, weights: Vector, thresholds: Vector) -> None:
        self.curvature = self._slopes = 2 * weights
        self._low, self._high = -thresholds, thresholds
        self.image = (self._slopes * self._low, self._slopes * self._high)

    def _clipped(self, u: Vector) -> Vector:
        return np.minimum(np.maximum(u, self._low), self._high)

    def value(self, u: Vector) -> Vector:
        return self._slopes * self._clipped(u)

    def bends(self, u: Vector) -> Vector:
        return self._slopes * (np.abs(u) <= self._high)

    def jacobian(self, u: Vector) -> LinearMap:
        return LinearMap.diagonal(self.bends(u))

    def potentials(self, u: Vector) -> Vector:
        clipped = self._clipped(u)
        return self._slopes * clipped * (u - clipped / 2)


class Logistic(Field):
    """Σ w log(1 + exp u)"""

    symmetric = separable = True

    def __init__(self, weights: Vector) -> None:
        self._weights, self.curvature, self.image = weights, weights / 4, (0.0, weights)

    def value(self, u: Vector) -> Vector:
        return self._weights * expit(u)

    def bends(self, u: Vector) -> Vector:
        return self._weights * expit(u) * expit(-u)

    def jacobian(self, u: Vector) -> LinearMap:
        return LinearMap.diagonal(self.bends(u))

    def potentials(self, u: Vector) -> Vector:
        return self._weights * (np.maximum(u, 0.0) + np.log1p(np.exp(-np.abs(u))))  # logaddexp is slower


class LogSumExp(Field):
    """Σ w log Σ exp u, over consecutive groups."""

    symmetric = True

    def __init__(self, sizes: Indices, weights: Vector) -> None:
        self._stops = np.concatenate([[0], sizes.cumsum()])
        self._starts, self._group = self._stops[:-1], np.repeat(np.arange(sizes.size), sizes)
        self._weights, self._spread = weights, weights[self._group]
        self.curvature, self.image = self._spread / 2, (0.0, self._spread)

    def _softmax(self, u: Vector) -> tuple[Vector, Vector]:
        """Also each group's log Σ exp u."""
        largest = np.maximum.reduceat(u, self._starts)
        powers = np.exp(u - largest[self._group])
        totals = np.add.reduceat(powers, self._starts)
        return powers / totals[self._group], largest + np.log(totals)

    def value(self, u: Vector) -> Vector:
        return self._spread * self._softmax(u)[0]

    def jacobian(self, u: Vector) -> LinearMap:
        shares = self._softmax(u)[0]
        arrays = (np.sqrt(self._spread) * shares, np.arange(u.size), self._stops)
        rank_one = LinearMap.of(sp.csr_array(arrays, shape=(self._weights.size, u.size)))
        return LinearMap.diagonal(self._spread * shares) - rank_one.T @ rank_one

    def support(self, e: Vector) -> tuple[Vector, float]:
        return e, float(self._weights @ np.maximum.reduceat(e, self._starts))

    def potentials(self, u: Vector) -> Vector:
        return np.bincount(self._starts, self._weights * self._softmax(u)[1], u.size).astype(float)

    def groups(self, arguments: int, values: int) -> tuple[Indices, Indices]:
        return self._group, self._group
