"""For a costly gradient beside cheap penalties: A1 is the gradient, and B holds g and h together.

    x̄ ≈ (P + ∂g + Kᵀ ∂h K)⁻¹ (Px − A1 x)

That resolvent is found by a few primal-dual steps, which need only K and start where the last ones ended, so the
costly operator is applied once for many of them. With no rows it is exact. With γ = 1/(1 − δ̄), Method 1's
step ends at x̄.
"""

import math

import numpy as np

from ...problem.form import Candidate
from ...problem.workspace import Workspace
from ...resolvents.grouped import Gauge
from ...runtime.arrays import Vector
from ...runtime.cores import entrywise
from ...runtime.jit import summing_kernel
from ..conceptual import Split, Trial
from .operator_parts import cocoercive_parts

_INNER_RELAXATION = 1.9
# An inner step's length, in outer steps, falls like 1/√k after the first few: the multipliers settle last.
_FIRST_LENGTH, _FIRST_STEPS, _LEAST_LENGTH = 1.7, 9, 0.01
_FEWEST_STEPS, _MOST_STEPS = 4, 60
_ERROR = 0.4  # of the squared progress: the gap at which the resolvent is accurate enough
_ROOM = 0.7  # of that: after a smaller gap the next is not measured, which costs two inner steps


@entrywise
@summing_kernel
def _blend(x: Vector, target: Vector, share: float, out: Vector) -> None:
    for i in range(x.size):
        out[i] = x[i] + share * (target[i] - x[i])


@entrywise
@summing_kernel
def _relax_and_reflect(
    x: Vector, x_bar: Vector, target: Vector, share: float, ahead: Vector, blended: Vector
) -> None:
    for i in range(x.size):
        ahead[i] = 2 * x_bar[i] - x[i]
        x[i] += _INNER_RELAXATION * (x_bar[i] - x[i])
        blended[i] = x[i] + share * (target[i] - x[i])


class SlidingSplit(Split):
    """The iterate is x alone. `steps` are P⁻¹, and diag(dual_steps)^½ K diag(steps)^½ has norm at most 1."""

    name = "sliding"

    def __init__(self, work: Workspace, steps: Vector, dual_steps: Vector, start: Candidate) -> None:
        n, m, problem = work.n, work.m, work.problem
        self.work, self.steps, self._dual_steps = work, steps, dual_steps
        self._parts = cocoercive_parts(problem)
        self.z_bar, self.direction = start.x.copy(), np.zeros(n)
        self.progress = np.zeros(n)
        """x̄ less the x̄ before it."""
        self._earlier, self._point = np.zeros(n), np.zeros(n)
        self._x, self._y = start.x.copy(), start.y.copy()
        self._ahead, self._blended, self._zero = np.zeros((3, n * bool(m)))
        self._rows, self._y_bar, self._u = np.zeros(m), np.zeros(m), np.zeros(m)
        self._tau, self._sigma = steps, dual_steps
        self._count = self._total = 0
        self._trusted = False
        self._outer_seconds = self.seconds = 1e-9 * (30_000 + work.operator_work + work.g.work + 6 * n)
        self._inner_seconds = 1e-9 * (20_000 + 2 * problem.K.work + work.g.work + work.h.work + 2 * (n + m))

    def backward(self, z: Vector, alpha: float) -> Trial:
        work, target = self.work, self.direction
        work.evaluations += 1
        target[:] = work.problem.offset
        for part in self._parts:
            part.add_to(z, target)
        target *= self.steps
        self._earlier[:] = self.z_bar
        if work.m:
            self._x += z - self.z_bar  # the inner iterate goes along with an accelerator's jump
            self._slide(np.subtract(z, target, out=target))
        else:
            work.g.prox(np.subtract(z, target, out=self._point), self.steps, self.z_bar)
        np.subtract(self.z_bar, self._earlier, out=self.progress)
        np.subtract(z, self.z_bar, out=self.direction)
        distance = self._squared(self.direction)
        return Trial(distance, 0.0, 0.0, distance)

    def _squared(self, move: Vector) -> float:
        return float(move @ (move / self.steps))

    def _slide(self, target: Vector) -> None:
        """Inertia adds up the resolvent's errors, so they must stay small beside the progress."""
        length = max(_FIRST_LENGTH / math.sqrt(1 + self._total / _FIRST_STEPS), _LEAST_LENGTH)
        share = length / (1 + length)
        self._tau, self._sigma = share * self.steps, self._dual_steps / length
        more, self._count = max(_FEWEST_STEPS, self._count * 3 // 4), 0
        trusted, self._trusted = self._trusted, False
        while more:
            self._inner_steps(target, share, more)
            self._count += more
            if trusted or self._count >= _MOST_STEPS:
                break
            gap, allowed = self._gap(), _ERROR * self._squared(self.z_bar - self._earlier)
            more = 0 if gap <= allowed else max(_FEWEST_STEPS, self._count // 3)
            self._trusted = gap <= _ROOM * allowed
        self._total += self._count
        self.seconds = self._outer_seconds + self._count * self._inner_seconds

    def _inner_steps(self, target: Vector, share: float, count: int) -> None:
        work, K, x, y, point = self.work, self.work.problem.K, self._x, self._y, self._point
        _blend(x, target, share, self._blended)
        for _ in range(count):
            K.T.step(y, self._zero, self._blended, self._tau, -1.0, point)
            work.g.prox(point, self._tau, self.z_bar)
            _relax_and_reflect(x, self.z_bar, target, share, self._ahead, self._blended)
            K.step(self._ahead, work.problem.b, y, self._sigma, 1.0, self._rows)
            work.h.dual_step(self._rows, self._sigma, self._y_bar, self._u)
            _blend(y, self._y_bar, _INNER_RELAXATION, y)

    def _gap(self) -> float:
        """By how much ȳ fails to be a subgradient of h at the rows of x̄."""
        work, y, u = self.work, self._y_bar, self._u
        rows = work.rows_at(self.z_bar)
        gap = 0.0
        for resolvent, at in work.h.blocks:
            if isinstance(resolvent, Gauge):  # its value at u is y · u
                gap += resolvent.value(rows[at]) - float(y[at] @ rows[at])
                continue
            resolvent.dual_prox(self._rows[at], self._sigma[at], y[at], u[at])
            miss = rows[at] - u[at]
            if resolvent.finite:
                gap += resolvent.value(rows[at]) - resolvent.value(u[at]) - float(y[at] @ miss)
            else:  # what the violation is worth, and its squared distance
                gap += float(np.abs(y[at]) @ np.abs(miss) + miss @ (self._dual_steps[at] * miss))
        return gap

    def candidate(self) -> Candidate:
        y = np.empty(self.work.m)
        self.work.h.dual_prox(self._rows, self._sigma, y, self._u)
        return self.work.candidate(self._point, self.z_bar, self._u, y, self._tau, self._sigma)
