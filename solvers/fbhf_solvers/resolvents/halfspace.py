"""<normal, u> <= level. The projection moves along the normal."""

from typing import Any

import numpy as np

from ..runtime.arrays import Vector
from ..runtime.errors import ModelError
from .box import nonnegative
from .grouped import Grouped
from .resolvent import ConicForm, Derivative, checked


class Halfspace(Grouped):
    name = "projection on a halfspace"
    indicator = True

    def __init__(self, normal: Any, level: float) -> None:
        normal = checked(normal, "normal")
        if not 0 < (length := float(np.linalg.norm(normal))) < np.inf:
            raise ModelError("A halfspace needs a finite normal that is not zero.")
        super().__init__([normal.size])
        self.normal, self.level = normal / length, float(checked(level, "level", 1)[0]) / length

    def prox(self, v: Vector, step: Vector, out: Vector) -> None:
        np.subtract(v, np.maximum(self.normal @ v - self.level, 0) * self.normal, out=out)

    def derivative(self, v: Vector, step: Vector) -> Derivative:
        return self.bent(np.ones(self.size), self.normal * (self.normal @ v > self.level), 0.0, 1.0)

    def conic(self) -> ConicForm:
        return ConicForm.of(np.zeros(self.size), (-self.normal[None], self.level, nonnegative(1)))

    def support(self, y: Vector) -> tuple[Vector, float]:
        along = max(float(self.normal @ y), 0.0)
        return along * self.normal, along * self.level

    def recession(self, d: Vector) -> tuple[Vector, float]:
        return d - max(float(self.normal @ d), 0.0) * self.normal, 0.0

    def lengths(self) -> Vector:
        return np.abs(self.level * self.normal)
