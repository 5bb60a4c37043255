"""‖u‖₁ <= radius in each group. The projection is a soft threshold at the level that meets the radius."""

import numpy as np

from ..runtime.arrays import Indices, Vector
from ..runtime.jit import kernel
from .box import clip, nonnegative
from .grouped import Ball, water_level
from .resolvent import ConicForm, Derivative, unknowns


@kernel
def project_on_l1_balls(v: Vector, starts: Indices, radii: Vector, out: Vector) -> None:
    for k in range(radii.size):
        level = clip(water_level(v, starts[k], starts[k + 1], radii[k], True), 0.0, np.inf)
        for i in range(starts[k], starts[k + 1]):
            out[i] = v[i] - clip(v[i], -level, level)


class L1Ball(Ball):
    name = "projection on an l1 ball"

    def prox(self, v: Vector, step: Vector, out: Vector) -> None:
        project_on_l1_balls(v, self.starts, self.radii, out)

    def derivative(self, v: Vector, step: Vector) -> Derivative:
        signs, outside = np.sign(self(v)), (self.sums(np.abs(v)) > self.radii)[self.group]
        return self.bent(np.where(outside, np.abs(signs), 1.0), signs * outside, 0.0, 1.0)

    def conic(self) -> ConicForm:
        u, size = unknowns(self.size, self.size)
        sides = [(size + sign * u, 0, nonnegative(self.size)) for sign in (1, -1)]
        return ConicForm.of(
            np.zeros(2 * self.size), *sides, (-self.summing @ size, self.radii, nonnegative(self.count))
        )

    def support(self, y: Vector) -> tuple[Vector, float]:
        return y, float(self.radii @ self.largest(np.abs(y)))
