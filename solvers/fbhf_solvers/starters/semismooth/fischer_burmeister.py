"""The penalised Fischer-Burmeister function, whose zeros are the complementary pairs of an interval."""

import math

import numpy as np

from ...runtime.arrays import Vector
from ...runtime.jit import kernel

_PENALTY = 0.1  # the weight of a₊b₊, without which the function is nearly flat where both are positive
_FARTHEST = 10.0  # a bound that is farther away adds no more penalty, so that a huge one acts like none


@kernel
def _one_sided(a: float, b: float) -> tuple[float, float, float]:
    """φ(a, b), which vanishes where a, b >= 0 and ab = 0, and its two slopes."""
    if a == np.inf:
        return b, 0.0, 1.0
    radius = math.sqrt(a * a + b * b)
    if radius == 0:
        return 0.0, 0.5, 0.5
    # The first form does not cancel.
    value = 2 * a * b / (a + b + radius) if a + b > 0 else a + b - radius
    by_a, by_b = 1 - a / radius, 1 - b / radius
    if a > 0 and b > 0:
        value += _PENALTY * min(a, _FARTHEST) * b
        by_a += _PENALTY * b * (a < _FARTHEST)
        by_b += _PENALTY * min(a, _FARTHEST)
    return value, by_a, by_b


@kernel
def fischer_burmeister(above: Vector, below: Vector, slope: Vector) -> Vector:
    """Three rows: the function, and its derivatives by the level and by `slope`.

    The level is `above` over its lower bound and `below` under its upper one. The function vanishes where
    `slope` is nonnegative at the lower bound, nonpositive at the upper, or zero between them.
    """
    out = np.empty((3, slope.size))
    for i in range(slope.size):
        inner, inner_by_level, inner_by_slope = _one_sided(below[i], -slope[i])
        value, by_level, by_inner = _one_sided(above[i], -inner)
        out[0, i], out[1, i], out[2, i] = (
            value,
            by_level + by_inner * inner_by_level,
            by_inner * inner_by_slope,
        )
    return out
