"""Σ max(left (u − kink), right (u − kink)) on a box: l1, abs, pos and neg. The prox thresholds, then clips."""

from typing import Any

import numpy as np

from ..runtime.arrays import Mask, Vector
from ..runtime.jit import kernel
from .box import Box, clip, nonnegative
from .resolvent import ConicForm, Derivative, Separable, checked, unknowns


@kernel
def _threshold(
    v: Vector,
    step: Vector,
    left: Vector,
    right: Vector,
    kink: Vector,
    lower: Vector,
    upper: Vector,
    out: Vector,
) -> None:
    for i in range(v.size):
        moved = clip(kink[i], v[i] - step[i] * right[i], v[i] - step[i] * left[i])
        out[i] = clip(moved + 0 * v[i], lower[i], upper[i])


class PiecewiseLinear(Separable):
    def __init__(self, left: Any, right: Any, kink: Any, lower: Any, upper: Any) -> None:
        self.size = size = np.broadcast(left, right, kink, lower, upper).size
        self.left, self.right = checked(left, "slopes", size), checked(right, "slopes", size)
        checked(self.right - self.left, "rises in slope", least=0)
        self.kink, self._box = checked(kink, "kinks", size), Box(np.full(size, lower), upper)
        self.finite = bool(np.isinf(self._box.bounds()).all())
        self.name = "soft threshold" if self.finite else "soft threshold in a box"

    def prox(self, v: Vector, step: Vector, out: Vector) -> None:
        _threshold(v, step, self.left, self.right, self.kink, self._box.lower, self._box.upper, out)

    def part(self, kept: Mask) -> "PiecewiseLinear":
        data, indices = (self.left, self.right, self.kink, *self._box.bounds()), np.flatnonzero(kept)
        return PiecewiseLinear(*(values[indices] for values in data))

    def summands(self, u: Vector) -> Vector:
        return self._growth(u - self.kink)

    def _growth(self, d: Vector) -> Vector:
        return np.maximum(self.left * d, self.right * d)

    def derivative(self, v: Vector, step: Vector) -> Derivative:
        u = self(v, step)
        return Derivative(
            self._box.derivative(u, step).diagonal * ((u != self.kink) | (self.left == self.right))
        )

    def conic(self) -> ConicForm:
        bent = np.flatnonzero(self.left < self.right)
        u, excess = unknowns(self.size, bent.size)
        bounded = np.flatnonzero(np.isfinite(self._box.bounds()).any(axis=0))
        form = ConicForm.of(
            np.concatenate([self.left, (self.right - self.left)[bent]]),
            (excess, 0, nonnegative(bent.size)),
            (excess - u[bent], self.kink[bent], nonnegative(bent.size)),
            (u[bounded], 0, Box(self._box.lower[bounded], self._box.upper[bounded])),
        )
        return ConicForm(form.cost, form.matrix, form.offset, form.cones, -float(self.left @ self.kink))

    def bounds(self) -> tuple[Vector, Vector]:
        return self._box.bounds()

    def support(self, y: Vector) -> tuple[Vector, float]:
        return self._box.support(y)

    def recession(self, d: Vector) -> tuple[Vector, float]:
        d = self._box.recession(d)[0]
        return d, float(self._growth(d).sum())

    def lengths(self) -> Vector:
        return np.maximum(self._box.lengths(), np.abs(self.kink))

    def slopes(self) -> Vector:
        return np.maximum(-self.left, self.right)
