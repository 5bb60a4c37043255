"""Σ weights u log u. The prox is t ω(v/t − 1 − log t), with Wright's ω."""

from typing import Any

import numpy as np
from scipy.special import wrightomega, xlogy

from ..runtime.arrays import Vector
from .exponential_cone import ExponentialCones
from .smooth import Smooth
from .triples import triples


class NegEntropy(Smooth):
    name = "prox of the entropy"

    def _solve(self, v: Vector, t: Vector) -> Vector:
        return np.where(v > 1e20 * t, v, t * wrightomega(v / t - 1 - np.log(t)))

    def _values(self, u: Vector) -> Vector:
        return xlogy(u, u)

    def _slope(self, u: Vector) -> Vector:
        return np.log(u) + 1

    def _curvature(self, u: Vector) -> Vector:
        return 1 / u

    def _epigraph(self, u: Any, t: Any) -> list:
        return [(*triples(-t, u, 1.0), ExponentialCones(self.size))]

    def slopes(self) -> Vector:
        return self.weights
