"""x^p y^(1−p) >= |z| with x, y >= 0, for each triple.

If the projection keeps r of |z| and removes m, its x is (x + √(x² + 4 p r m))/2, and its y likewise with 1 − p.
The search is over log(r/m), which resolves both a tiny r and a tiny m.
"""

from typing import Any

import numpy as np

from ..runtime.arrays import Mask, Vector
from ..runtime.errors import ModelError
from ..runtime.jit import kernel
from .resolvent import checked
from .triples import TripleCones


@kernel
def _lifted(x: float, product: float) -> tuple[float, float]:
    """(x + √(x² + 4 product))/2 without cancellation, and its elasticity in the product."""
    root = np.sqrt(x * x + 4 * product)
    value = 0.5 * (x + root) if x > 0 else 2 * product / (root - x)
    return value, product / (root * value)


@kernel
def _on_boundary(x: float, y: float, z: float, p: float) -> tuple[float, float, float]:
    low, high, odds = -300.0, 300.0, 0.0
    a = b = kept = 0.0
    for attempt in range(200):
        share, rest = 1 / (1 + np.exp(-odds)), 1 / (1 + np.exp(odds))
        kept = z * share
        (a, a_rate), (b, b_rate) = _lifted(x, p * kept * z * rest), _lifted(y, (1 - p) * kept * z * rest)
        value = p * np.log(a / kept) + (1 - p) * np.log(b / kept)
        low, high = (odds, high) if value > 0 else (low, odds)
        if abs(value) < 4e-16 or high - low < 1e-14 * (1 + abs(odds)):
            break
        trial = odds - value / ((p * a_rate + (1 - p) * b_rate) * (rest - share) - rest)
        odds = trial if low < trial < high and attempt % 8 != 7 else 0.5 * (low + high)
    return a, b, kept


@kernel
def _project(v: Vector, exponents: Vector, out: Vector) -> None:
    for k in range(exponents.size):
        x, y, z, p = v[3 * k], v[3 * k + 1], abs(v[3 * k + 2]), exponents[k]
        size = abs(x) + abs(y) + z
        if not size < np.inf:
            x = y = z = np.nan
        elif x <= 0 and y <= 0 and (-x / p) ** p * (-y / (1 - p)) ** (1 - p) >= z:
            x = y = z = 0.0
        elif x >= 0 and y >= 0 and x**p * y ** (1 - p) >= z:
            pass
        elif z < 1e-30 * size:
            x, y, z = max(x, 0.0), max(y, 0.0), 0.0
        else:
            x, y, z = _on_boundary(x / size, y / size, z / size, p)
            x, y, z = x * size, y * size, z * size
        out[3 * k], out[3 * k + 1], out[3 * k + 2] = x, y, np.copysign(z, v[3 * k + 2])


class PowerCones(TripleCones):
    name = "projection on power cones"

    def __init__(self, exponents: Any) -> None:
        self.exponents = checked(exponents, "exponents")
        if not ((self.exponents > 0) & (self.exponents < 1)).all():
            raise ModelError("A power cone's exponent must be strictly between 0 and 1.")
        self.size = 3 * self.exponents.size

    def part(self, kept: Mask) -> "PowerCones":
        return PowerCones(self.exponents[kept[::3]])

    def prox(self, v: Vector, step: Vector, out: Vector) -> None:
        _project(v, self.exponents, out)

    def _bending(self, point: Vector, normal: Vector, across: Vector) -> Vector:
        (x, y, z), p = point.T, self.exponents
        return np.abs(normal[:, 2] * z) * p * (1 - p) * (across[:, 0] / x - across[:, 1] / y) ** 2
