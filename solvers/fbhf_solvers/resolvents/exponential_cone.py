"""y exp(x/y) <= z for each triple, with its closure.

A point outside the cone and its polar is a (ρ, 1, e^ρ) + b (1, 1 − ρ, −e^−ρ) for one ρ with a, b > 0.
The two parts are orthogonal, and the first is the projection.
"""

import numpy as np

from ..runtime.arrays import Mask, Vector
from ..runtime.jit import kernel
from .triples import TripleCones

_FAR = 1e100


@kernel
def _ratio(x: float, y: float, z: float) -> float:
    """ρ: Newton's method on the third coordinate, divided by e^|ρ|, inside the bracket where a, b > 0."""
    low = max(min(1 - y / x, _FAR), -_FAR) if x > 0 else -_FAR
    high = max(min(x / y, _FAR), -_FAR) if y > 0 else _FAR
    if x < 0 < y or y < 0 < x:
        high, low = (min(high, 1 - y / x), low) if x < 0 else (high, max(low, x / y))
    rho = min(max(0.0, low), high)
    for attempt in range(300):
        a, b, q, small = (rho - 1) * x + y, x - rho * y, rho * (rho - 1) + 1, np.exp(-abs(rho))
        up, down = (1.0, small * small) if rho > 0 else (small * small, 1.0)
        value = a * up - b * down - q * z * small
        slope = (a + x) * up + (b + y) * down - (2 * rho - 1) * z * small - np.sign(rho) * value
        low, high = (low, rho) if value > 0 else (rho, high)
        trial = rho - value / slope
        if abs(trial - rho) <= 4e-16 * (1 + abs(rho)) or high - low <= 4e-16 * (1 + abs(rho)):
            break
        if not low < trial < high or attempt % 8 == 7:
            wide = high - low > 1 + min(abs(low), abs(high))
            trial = np.sinh(0.5 * (np.arcsinh(low) + np.arcsinh(high))) if wide else 0.5 * (low + high)
        rho = trial
    return rho


@kernel
def _project(v: Vector, out: Vector) -> None:
    for i in range(0, v.size, 3):
        x, y, z = v[i], v[i + 1], v[i + 2]
        size = abs(x) + abs(y) + abs(z)
        if not size < np.inf:
            x = y = z = np.nan
        elif x <= 0 and y <= 0:
            y, z = 0.0, max(z, 0.0)
        elif x > 0 and z < 0 and np.log(x) + y / x - 1 <= np.log(-z):
            x = y = z = 0.0
        elif not (y > 0 and z > 0 and np.log(y) + x / y <= np.log(z)):
            rho = _ratio(x / size, y / size, z / size)
            middle, last = (np.exp(-rho), 1.0) if rho > 0 else (1.0, np.exp(rho))
            first = rho * middle
            length = max(x * first + y * middle + z * last, 0.0) / (first**2 + middle**2 + last**2)
            x, y, z = length * first, length * middle, length * last
        out[i], out[i + 1], out[i + 2] = x, y, z


class ExponentialCones(TripleCones):
    name = "projection on exponential cones"

    def __init__(self, count: int) -> None:
        self.size = 3 * count

    def part(self, kept: Mask) -> "ExponentialCones":
        return ExponentialCones(int(kept.sum()) // 3)

    def prox(self, v: Vector, step: Vector, out: Vector) -> None:
        _project(v, out)

    def _bending(self, point: Vector, normal: Vector, across: Vector) -> Vector:
        x, y, _ = point.T
        return np.where(y > 0, np.abs(normal[:, 0]) * (across[:, 0] - x / y * across[:, 1]) ** 2 / y, np.nan)
