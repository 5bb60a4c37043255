"""−Σ weights log u. The prox is (v + √(v² + 4t))/2."""

from typing import Any

import numpy as np

from ..runtime.arrays import Vector
from .exponential_cone import ExponentialCones
from .smooth import Smooth
from .triples import triples


class NegLog(Smooth):
    name = "prox of the logarithm"

    def _solve(self, v: Vector, t: Vector) -> Vector:
        larger = (np.abs(v) + np.hypot(v, 2 * np.sqrt(t))) / 2
        return np.where(v > 0, larger, t / larger)

    def _values(self, u: Vector) -> Vector:
        return -np.log(u)

    def _slope(self, u: Vector) -> Vector:
        return -1 / u

    def _curvature(self, u: Vector) -> Vector:
        return 1 / u**2

    def _epigraph(self, u: Any, t: Any) -> list:
        return [(*triples(-t, 1.0, u), ExponentialCones(self.size))]

    def recession(self, d: Vector) -> tuple[Vector, float]:
        return np.maximum(d, 0), 0.0
