"""Every linear term moves into B, whose resolvent then takes one cached factorisation.

With L z = (Mx + q + Kᵀy, −Kx − b), N = (∂g, ∂h*) and a diagonal metric P, the map

    p = (P + L)⁻¹ P s,    z̄ = (P + N)⁻¹ P (2p − s),    s̄ = s + z̄ − p

is itself the resolvent of a maximal monotone operator (the Douglas-Rachford one), whose zeros s give the
solutions z̄. So A1 = A2 = 0, α is 1, and Method 1 is a relaxed step from s to s̄. M need not be symmetric.
"""

import numpy as np

from ...linear.systems import Cost, SaddleSystem, Weights
from ...problem.form import Candidate
from ...problem.workspace import Workspace
from ...runtime.arrays import Vector
from ..conceptual import Split, Trial


def _system(work: Workspace) -> SaddleSystem:
    return work.kept(
        "metric system", lambda: SaddleSystem(work.problem.K, work.scaling.primal, work.scaling.dual)
    )


def _weights(work: Workspace, steps: Vector) -> tuple[Weights, Weights]:
    return Weights(1 / steps[: work.n]), Weights(1 / steps[work.n :])


def factorised_cost(work: Workspace, budget: float) -> Cost:
    steps = np.concatenate([work.scaling.primal, work.scaling.dual]) ** 2
    return _system(work).estimate(work.matrix, work.symmetric, *_weights(work, steps), budget)


class FactorisedSplit(Split):
    name = "factorised"

    def __init__(self, work: Workspace, steps: Vector, cost: Cost, deadline: float) -> None:
        size = work.n + work.m
        self.work, self._deadline, self._system = work, deadline, _system(work)
        self.z_bar, self.direction = np.zeros(size), np.zeros(size)
        self._point, self._z, self._u = np.zeros(size), np.zeros(size), np.zeros(work.m)
        self.factorisations = 0
        self.set_steps(steps)
        self.seconds = cost.solve_seconds + 1e-9 * (30_000 + work.g.work + work.h.work + 10 * size)

    def set_steps(self, steps: Vector) -> None:
        work = self.work
        self.steps, self._weights = steps, 1 / steps
        if not np.array_equal(steps, work.recalled("factorised steps")):
            work.keep("factorised steps", None)
            self._system.factor(work.matrix, work.symmetric, *_weights(work, steps), self._deadline)
            work.keep("factorised steps", steps)
            self.factorisations += 1

    def enter(self, candidate: Candidate) -> Vector:
        return super().enter(candidate) - self.steps * np.concatenate([candidate.normal, candidate.u])

    def backward(self, z: Vector, alpha: float) -> Trial:
        work, n = self.work, self.work.n
        pulled = self._weights * z
        p = np.concatenate(self._system.solve(pulled[:n] - work.offset, -pulled[n:] - work.problem.b, False))
        np.subtract(2 * p, z, out=self._point)
        work.g.prox(self._point[:n], self.steps[:n], self._z[:n])
        work.h.dual_prox(self._point[n:], self.steps[n:], self._z[n:], self._u)
        np.subtract(p, self._z, out=self.direction)
        distance = float(self.direction @ (self._weights * self.direction))
        np.subtract(z, self.direction, out=self.z_bar)
        return Trial(distance, 0.0, 0.0, distance)

    def candidate(self) -> Candidate:
        n = self.work.n
        return self.work.candidate(
            self._point[:n], self._z[:n], self._u, self._z[n:], self.steps[:n], self.steps[n:]
        )
