"""Σ weights ‖group‖∞. The prox is what the projection on an l1 ball leaves."""

import numpy as np

from ..runtime.arrays import Vector
from .box import nonnegative
from .grouped import Gauge
from .l1_ball import L1Ball, project_on_l1_balls
from .resolvent import ConicForm, Derivative, unknowns


class NormInf(Gauge):
    name = "prox of the largest magnitude"

    def prox(self, v: Vector, step: Vector, out: Vector) -> None:
        project_on_l1_balls(v, self.starts, self.weights * step[self.heads], out)
        np.subtract(v, out, out=out)

    def summands(self, u: Vector) -> Vector:
        return self.at_heads(self.weights * self.largest(np.abs(u)))

    def derivative(self, v: Vector, step: Vector) -> Derivative:
        ball = L1Ball(self.sizes, self.weights * step[self.heads]).derivative(v, step)
        return Derivative(1 - ball.diagonal, ball.vectors, np.ones(self.count), np.zeros(self.count))

    def conic(self) -> ConicForm:
        u, top = unknowns(self.size, self.count)
        sides = [(top[self.group] + sign * u, 0, nonnegative(self.size)) for sign in (1, -1)]
        return ConicForm.of(np.concatenate([np.zeros(self.size), self.weights]), *sides)
