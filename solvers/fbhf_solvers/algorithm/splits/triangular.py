"""The skew coupling moves into B, and the metric P = [[1/τ, −Kᵀ], [−K, 1/σ]] makes its resolvent explicit.

    x̄ = prox_τg(x − τ (A1 x + Kᵀy)),    ȳ = prox_σh*(y + σ (K(2x̄ − x) + b))

That is one product each with K and Kᵀ, where the diagonal split needs two. A skew linear term between the
two sides of a saddle problem is treated in the same way: the maximising side moves second.
There is no A2 and α is 1, so P⁻¹w = d, and Method 1's step is the same whatever norm measures d.
"""

import numpy as np

from ...linear import LinearMap
from ...problem.form import Candidate, Problem
from ...problem.workspace import Workspace
from ...runtime.arrays import Vector
from ...runtime.cores import entrywise
from ...runtime.jit import summing_kernel
from ..conceptual import Split, Trial
from .operator_parts import cocoercive_parts, monotone_parts


@entrywise
@summing_kernel
def _reflect(z: Vector, z_bar: Vector, out: Vector) -> None:
    for i in range(z.size):
        out[i] = 2 * z_bar[i] - z[i]


@entrywise
@summing_kernel
def _distance(z: Vector, z_bar: Vector, steps: Vector) -> float:
    distance = 0.0
    for i in range(z.size):
        distance += (z[i] - z_bar[i]) ** 2 / steps[i]
    return distance


@entrywise
@summing_kernel
def _move_towards(z: Vector, z_bar: Vector, length: float, out: Vector) -> None:
    for i in range(z.size):
        out[i] = z[i] - length * (z[i] - z_bar[i])


def applies(work: Workspace) -> bool:
    problem = work.problem
    others = [part for part in monotone_parts(problem) if part is not problem.linear]
    if others or not problem.linear.chains:
        return not others and work.m > 0
    if problem.maximised is None:
        return False
    side = maximising_side(problem)
    return bool((work.g.pooled(1.0 * side) == side).all())


def maximising_side(problem: Problem) -> np.ndarray:
    side = np.zeros(problem.size, dtype=bool)
    if problem.maximised is not None and problem.linear.chains:
        side[problem.maximised] = True
    return side


def _only_rows(linear: LinearMap, rows: np.ndarray) -> LinearMap:
    pick = LinearMap.selection(np.flatnonzero(rows), rows.size)
    return pick.T @ (pick @ linear)


class TriangularSplit(Split):
    name = "triangular"

    def __init__(self, work: Workspace, steps: Vector) -> None:
        problem, n, size = work.problem, work.n, work.n + work.m
        self.work = work
        self._parts = cocoercive_parts(problem)
        self._second: LinearMap | None = None
        if problem.linear.chains:
            side = maximising_side(problem)
            first, self._second = work.kept(
                "sides", lambda: (_only_rows(problem.linear, ~side), _only_rows(problem.linear, side))
            )
            self._parts.append(first)
        self.z_bar = self._z = np.zeros(size)
        self._point, self._ahead = np.zeros(n), np.zeros(n)
        self._rows, self._u = np.zeros(work.m), np.zeros(work.m)
        self.set_steps(steps)
        products = work.operator_work + 2 * problem.K.work
        self.seconds = 1e-9 * (20_000 + products + work.g.work + work.h.work + 4 * size)

    def set_steps(self, steps: Vector) -> None:
        self.steps = steps

    def backward(self, z: Vector, alpha: float) -> Trial:
        work, problem, n = self.work, self.work.problem, self.work.n
        x, y, x_bar, tau, point = z[:n], z[n:], self.z_bar[:n], self.steps[:n], self._point
        work.evaluations += 1
        point[:] = problem.offset
        for part in self._parts:
            part.add_to(x, point)
        problem.K.T.step(y, point, x, tau, -1.0, point)
        work.g.prox(point, tau, x_bar)
        _reflect(x, x_bar, self._ahead)
        if self._second is not None:
            point -= tau * self._second.apply(self._ahead)
            work.g.prox(point, tau, x_bar)
            _reflect(x, x_bar, self._ahead)
        if work.m:
            problem.K.step(self._ahead, problem.b, y, self.steps[n:], 1.0, self._rows)
            work.h.dual_step(self._rows, self.steps[n:], self.z_bar[n:], self._u)
        self._z, distance = z, _distance(z, self.z_bar, self.steps)
        return Trial(distance, 0.0, 0.0, distance)

    @property
    def direction(self) -> Vector:  # type: ignore[override]
        return self._z - self.z_bar

    def move(self, z: Vector, length: float, out: Vector) -> None:
        """d is not stored, as long vectors are bound by memory traffic."""
        _move_towards(z, self.z_bar, length, out)

    def candidate(self) -> Candidate:
        n, y = self.work.n, np.empty(self.work.m)
        self.work.h.dual_prox(self._rows, self.steps[n:], y, self._u)
        return self.work.candidate(self._point, self.z_bar[:n], self._u, y, self.steps[:n], self.steps[n:])
