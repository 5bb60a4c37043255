"""The whole operator T moves into B, α is huge, and semismooth Newton steps find the resolvent.

The unknown is a point v whose resolvents give z̄ and a subgradient at z̄, so every Newton iterate is an exact
pair w ∈ T z̄ and its cut holds every solution. The resolvent's error e = Pd/α − w takes the place of
A2 z − A2 z̄: the usual line search accepts a small one, and shortens α if Newton's method fails.
"""

import math
from collections.abc import Generator
from dataclasses import dataclass

import numpy as np

from ...linear.systems import Cost
from ...problem.form import Candidate
from ...problem.workspace import Workspace
from ...runtime.arrays import Vector
from ..conceptual import InexactSplit, Trial
from .newton_equations import Linearised, NewtonEquations, odds

_ERROR = 0.3  # of ‖d‖/α, at which the resolvent is accurate enough
_MOST_STEPS = 30  # for one resolvent; then a shorter α is the quicker way
_FULL_STEPS = 10  # taken on trust: an active set often gets worse before it gets right
_SHORTENINGS, _SHORTER = 12, 0.4  # down to 1e-5 of a step, where the direction is of no use
_SUFFICIENT_FALL = 1e-3  # of the error, for a full step (Armijo's rule)


@dataclass
class _Point:
    v: Vector
    candidate: Candidate
    z: Vector
    w: Vector
    error: Vector
    merit: float


class NewtonSplit(InexactSplit):
    name = "newton"

    def __init__(self, work: Workspace, steps: Vector, deadline: float) -> None:
        self.work, self.steps = work, steps
        self.equations, self._weights = NewtonEquations(work, deadline), 1 / steps
        self._least_normal = math.inf
        self.seconds = 0.0

    def cost(self, candidate: Candidate, budget: float) -> Cost | None:
        """None if a term has no derivative."""
        linearised = self._linearise(self._unknown(candidate), candidate.x, 1.0)
        return None if linearised is None else self.equations.cost(linearised, budget)

    def _unknown(self, candidate: Candidate) -> Vector:
        return super().enter(candidate) + self.steps * np.concatenate([candidate.normal, candidate.u])

    def enter(self, candidate: Candidate) -> Vector:
        self._v = self._unknown(candidate)
        self.z_bar = super().enter(candidate)
        return self.z_bar.copy()

    def candidate(self) -> Candidate:
        return self._candidate

    def approach(self, z: Vector, alpha: float) -> Generator[Candidate | None, None, Trial]:
        best = current = self._point(self._v, z, alpha)
        trusted = _FULL_STEPS
        for _ in range(_MOST_STEPS):
            d = z - best.z
            if alpha * best.merit <= _ERROR * math.sqrt(d @ (self._weights * d)):
                break
            move = self._newton_direction(current, alpha)
            if move is None:
                break
            following = self._search(current, move, z, alpha, math.inf if trusted else best.merit)
            if following is None:
                break
            current = following
            normal = float(current.w @ (self.steps * current.w))
            yield current.candidate if normal < self._least_normal else None
            self._least_normal = min(normal, self._least_normal)
            if current.merit < best.merit:
                best, trusted = current, trusted and _FULL_STEPS
            else:
                trusted -= 1
                current = current if trusted else best
        self._v, self._candidate, self.z_bar, self.direction = (
            best.v,
            best.candidate,
            best.z,
            self.steps * best.w,
        )
        d = z - best.z
        return Trial(
            float(d @ (self._weights * d)),
            -float(best.error @ d),
            best.merit**2,
            float(best.w @ self.direction),
        )

    def _search(self, start: _Point, move: Vector, z: Vector, alpha: float, below: float) -> _Point | None:
        length = 1.0
        for _ in range(_SHORTENINGS):
            point = self._point(start.v + length * move, z, alpha)
            if point.merit < below * (1 - _SUFFICIENT_FALL * length):
                return point
            length *= _SHORTER
        return None

    def _point(self, v: Vector, z: Vector, alpha: float) -> _Point:
        work, n = self.work, self.work.n
        z_bar, u = np.empty(v.size), np.empty(work.m)
        x, y = z_bar[:n], z_bar[n:]
        work.g.prox(v[:n], self.steps[:n], x)
        work.h.dual_prox(v[n:], self.steps[n:], y, u)
        candidate = work.candidate(v[:n], x, u, y, self.steps[:n], self.steps[n:])
        stationarity = work.operator(x) + candidate.normal
        work.problem.K.T.add_to(y, stationarity)
        w = np.concatenate([stationarity, u - work.rows_at(x)])
        error = w + self._weights * (z_bar - z) / alpha
        merit = math.sqrt(error @ (self.steps * error))
        return _Point(v, candidate, z_bar, w, error, merit if merit < math.inf else math.inf)

    def _linearise(self, v: Vector, x: Vector, alpha: float) -> Linearised | None:
        work, n = self.work, self.work.n
        tau, sigma, shift = self.steps[:n], self.steps[n:], self._weights / alpha
        direct = work.g.derivative(v[:n], tau)
        composed = work.h.derivative(v[n:] * self._weights[n:], self._weights[n:])
        jacobian = work.jacobian(x)
        if direct is None or composed is None or jacobian is None:
            return None
        return jacobian, odds(direct, tau, shift[:n], False), odds(composed, sigma, shift[n:], True)

    def _newton_direction(self, point: _Point, alpha: float) -> Vector | None:
        n, K = self.work.n, self.work.problem.K
        linearised = self._linearise(point.v, point.candidate.x, alpha)
        if linearised is None or point.merit == math.inf:
            return None
        solved = self.equations.solve(linearised, -point.error[:n], point.error[n:])
        if solved is None:
            return None
        dx, dy = solved
        move = np.concatenate([dx, dy])
        # The subgradients move by whatever the linearised equations leave over.
        change = linearised[0].apply(dx)
        K.T.add_to(dy, change)
        leftover = point.error + np.concatenate([change, -K.apply(dx)])
        return move * (1 - 1 / alpha) - self.steps * leftover
