"""The paper's own split, in a diagonal metric, on z = (x, y):

A1 z = (cocoercive terms of F, 0)    A2 z = (other terms of F + Kᵀy, −Kx)    B z = (∂g(x), ∂h*(y))
"""

import math

import numpy as np

from ...problem.form import Candidate
from ...problem.workspace import Workspace
from ...runtime.arrays import Vector
from ...runtime.jit import summing_kernel
from ..conceptual import Split, Trial
from .operator_parts import cocoercive_parts, monotone_parts

_NO_STEP = 1e-14  # so short that a resolvent only projects on its domain


@summing_kernel
def _shift(z: Vector, steps: Vector, a1: Vector, a2: Vector, out: Vector) -> None:
    for i in range(z.size):
        out[i] = z[i] - steps[i] * (a1[i] + a2[i])


@summing_kernel
def _measure(
    z: Vector, z_bar: Vector, a2: Vector, a2_bar: Vector, steps: Vector, alpha: float, direction: Vector
) -> tuple[float, float, float, float]:
    distance = curvature = change = normal = 0.0
    rate = 1 / alpha
    for i in range(z.size):
        d, moved = z[i] - z_bar[i], a2[i] - a2_bar[i]
        pulled = d / steps[i]
        w = rate * pulled - moved
        direction[i] = steps[i] * w
        distance += d * pulled
        curvature += moved * d
        change += steps[i] * moved * moved
        normal += steps[i] * w * w
    return distance, curvature, change, normal


class DiagonalSplit(Split):
    """With `merge`, A1 moves into A2, as FBF needs."""

    name = "diagonal"

    def __init__(self, work: Workspace, steps: Vector, inside: Vector, merge: bool = False) -> None:
        """`inside` is a point where the operator is finite."""
        problem, n, size = work.problem, work.n, work.n + work.m
        self.work = work
        self._first, self._second = cocoercive_parts(problem), monotone_parts(problem)
        if merge:
            self._first, self._second = [], self._first + self._second
        self.has_a2 = bool(self._second or work.m)
        self._constant = np.concatenate([problem.offset, -problem.b])
        self._a1 = self._constant.copy()
        self._a2, self._a2_bar, self._point, self.direction = (np.zeros(size) for _ in range(4))
        self.z_bar, self._u = inside.copy(), np.zeros(work.m)
        self._x_bar, self._y_bar = self.z_bar[:n], self.z_bar[n:]
        self._x_point, self._y_point = self._point[:n], self._point[n:]
        self._scaled_steps = np.empty(size)
        self._tau, self._sigma = self._scaled_steps[:n], self._scaled_steps[n:]
        self.set_steps(steps)
        products = (2 if self._second else 1) * work.operator_work + 4 * problem.K.work
        self.seconds = 1e-9 * (15_000 + products + work.g.work + work.h.work + 6 * size)

    def set_steps(self, steps: Vector) -> None:
        self.steps, self._alpha = steps, math.nan

    def evaluate(self, z: Vector) -> bool:
        if self._first:
            x, out = z[: self.work.n], self._a1[: self.work.n]
            out[:] = self.work.problem.offset
            for part in self._first:
                part.add_to(x, out)
        self.work.evaluations += 1
        if self.has_a2:
            self._apply_a2(z, self._a2)
        if not self.work.nonlinear or self._is_finite():
            return True
        # Off the domain of B, A2 may be given any value: take the one at the nearest point of that domain.
        projected, n = z.copy(), self.work.n
        self.work.g.prox(z[:n], _NO_STEP * self.steps[:n], projected[:n])
        self._apply_a2(projected, self._a2)
        return self._is_finite()

    def _is_finite(self) -> bool:
        return math.isfinite(self._a2 @ self._a2) and (not self._first or math.isfinite(self._a1 @ self._a1))

    def _apply_a2(self, z: Vector, out: Vector) -> None:
        work = self.work
        out.fill(0.0)
        if work.m:
            y, rows = z[work.n :], out[work.n :]
            z, out = z[: work.n], out[: work.n]
            work.problem.K.T.add_to(y, out)
            work.problem.K.add_to(z, rows)
            np.negative(rows, out=rows)
        for part in self._second:
            part.add_to(z, out)

    def backward(self, z: Vector, alpha: float) -> Trial:
        if alpha != self._alpha:
            self._alpha = alpha
            np.multiply(self.steps, alpha, out=self._scaled_steps)
        work = self.work
        _shift(z, self._scaled_steps, self._a1, self._a2, self._point)
        work.g.prox(self._x_point, self._tau, self._x_bar)
        if work.m:
            work.h.dual_prox(self._y_point, self._sigma, self._y_bar, self._u)
        if self.has_a2:
            self._apply_a2(self.z_bar, self._a2_bar)
            work.evaluations += bool(self._second)
        return Trial._make(_measure(z, self.z_bar, self._a2, self._a2_bar, self.steps, alpha, self.direction))

    def candidate(self) -> Candidate:
        return self.work.candidate(self._x_point, self._x_bar, self._u, self._y_bar, self._tau, self._sigma)
