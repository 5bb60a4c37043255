"""lower <= u <= upper. The projection clips."""

from typing import Any

import numpy as np

from ..runtime.arrays import Mask, Vector
from ..runtime.cores import LONG_VECTOR, entrywise
from ..runtime.errors import ModelError
from ..runtime.jit import kernel
from .resolvent import Derivative, Separable, checked


@kernel
def clip(value: float, lower: float, upper: float) -> float:
    """NaN stays NaN."""
    value = lower if value < lower else value
    return upper if value > upper else value


@kernel
def _project(v: Vector, lower: Vector, upper: Vector, out: Vector) -> None:
    for i in range(v.size):
        out[i] = clip(v[i], lower[i], upper[i])


_project_long = entrywise(_project)


@entrywise
@kernel
def _dual_project(v: Vector, step: Vector, lower: Vector, upper: Vector, out: Vector, u: Vector) -> None:
    for i in range(v.size):
        scaled = v[i] / step[i]
        u[i] = clip(scaled, lower[i], upper[i])
        out[i] = step[i] * (scaled - u[i])


class Box(Separable):
    name = "projection on a box"
    indicator = True

    def __init__(self, lower: Any, upper: Any) -> None:
        self.size = np.broadcast(lower, upper).size
        self.lower, self.upper = (
            checked(lower, "lower bounds", self.size),
            checked(upper, "upper bounds", self.size),
        )
        if (self.lower > self.upper).any():
            raise ModelError("A lower bound is above its upper bound.")

    def prox(self, v: Vector, step: Vector, out: Vector) -> None:
        (_project if self.size < LONG_VECTOR else _project_long)(v, self.lower, self.upper, out)

    def dual_prox(self, v: Vector, step: Vector, out: Vector, u: Vector) -> None:
        _dual_project(v, step, self.lower, self.upper, out, u)

    def part(self, kept: Mask) -> "Box":
        return Box(self.lower[kept], self.upper[kept])

    def derivative(self, v: Vector, step: Vector) -> Derivative:
        return Derivative(((self.lower < v) & (v < self.upper)).astype(float))

    def bounds(self) -> tuple[Vector, Vector]:
        return self.lower, self.upper

    def support(self, y: Vector) -> tuple[Vector, float]:
        ends = np.where(y > 0, self.upper, self.lower)
        bounded = np.isfinite(ends)
        return y * bounded, float(y[bounded] @ ends[bounded])

    def recession(self, d: Vector) -> tuple[Vector, float]:
        return d * np.isinf(np.where(d > 0, self.upper, self.lower)), 0.0

    def lengths(self) -> Vector:
        low, high = (np.where(np.isfinite(end), np.abs(end), 0.0) for end in self.bounds())
        return np.maximum(low, high)

    def work(self) -> float:
        return float(self.size)


def nonnegative(size: int) -> Box:
    return Box(np.zeros(size), np.inf)
