"""u >= 0 and Σ u = total (or <= total) in each group. The projection lowers all entries by one level."""

from typing import Any

import numpy as np

from ..runtime.arrays import Indices, Mask, Vector
from ..runtime.jit import kernel
from .box import Box, clip, nonnegative
from .grouped import Grouped, water_level
from .resolvent import ConicForm, Derivative, checked, unknowns


@kernel
def _project(v: Vector, starts: Indices, totals: Vector, at_most: bool, out: Vector) -> None:
    for k in range(totals.size):
        level = water_level(v, starts[k], starts[k + 1], totals[k], False)
        if at_most and level < 0:
            level = 0.0
        for i in range(starts[k], starts[k + 1]):
            out[i] = clip(v[i] - level, 0.0, totals[k])


class Simplex(Grouped):
    name = "projection on a simplex"
    indicator = True

    def __init__(self, sizes: Any, totals: Any, at_most: bool = False) -> None:
        super().__init__(sizes)
        self.totals, self.at_most = checked(totals, "totals", self.count, least=0), bool(at_most)

    def prox(self, v: Vector, step: Vector, out: Vector) -> None:
        _project(v, self.starts, self.totals, self.at_most, out)

    def part(self, kept: Mask) -> "Simplex":
        return Simplex(self.sizes[kept[self.heads]], self.totals[kept[self.heads]], self.at_most)

    def derivative(self, v: Vector, step: Vector) -> Derivative:
        support = (self(v) > 0).astype(float)
        binding = (self.sums(np.maximum(v, 0)) > self.totals) | (not self.at_most)
        return self.bent(support, support * binding[self.group], 0.0, 1.0)

    def conic(self) -> ConicForm:
        sums = Box(-np.inf if self.at_most else 0.0, np.zeros(self.count))
        signs = (unknowns(self.size)[0], 0, nonnegative(self.size))
        return ConicForm.of(np.zeros(self.size), signs, (self.summing, -self.totals, sums))

    def bounds(self) -> tuple[Vector, Vector]:
        return np.zeros(self.size), self.totals[self.group]

    def support(self, y: Vector) -> tuple[Vector, float]:
        return y, float(self.totals @ np.maximum(self.largest(y), 0 if self.at_most else -np.inf))

    def lengths(self) -> Vector:
        return (self.totals / self.sizes)[self.group]

    def work(self) -> float:
        return 12.0 * self.size
