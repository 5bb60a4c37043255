"""Σ weights exp(u). The prox is v − ω(v + log t), with Wright's ω."""

from typing import Any

import numpy as np
from scipy.special import wrightomega

from ..runtime.arrays import Vector
from .exponential_cone import ExponentialCones
from .smooth import Smooth
from .triples import triples


class Exp(Smooth):
    name = "prox of the exponential"
    finite = True

    def _solve(self, v: Vector, t: Vector) -> Vector:
        omega = wrightomega(v + np.log(t))
        return np.where(omega < 1, v - omega, np.log(omega) - np.log(t))

    def _values(self, u: Vector) -> Vector:
        return np.exp(u)

    _slope = _curvature = _values

    def _epigraph(self, u: Any, t: Any) -> list:
        return [(*triples(u, 1.0, t), ExponentialCones(self.size))]

    def recession(self, d: Vector) -> tuple[Vector, float]:
        return np.minimum(d, 0), 0.0

    def slopes(self) -> Vector:
        return self.weights
