"""The proximal method of multipliers, as Method 1 with the whole operator in B.

g gets multipliers as h has, so that z = (x, λ), with λ = (normal, y) and C x = (x, Kx + b):

    T z = (F(x) + normal + Kᵀy,  ∂(g, h)*(λ) − C x)

In T's resolvent λ is an explicit function of x, and α times its steps are a penalty for each row. What is
left is one strongly monotone equation in x: the gradient of an augmented Lagrangian, if F is a gradient.
Semismooth Newton steps solve it, with an exact line search. Every iterate is an exact pair w ∈ T z̄, so its
cut holds every solution, and the error e = w − Pd/α takes the place of A2 z − A2 z̄ in the step rule.
"""

import math
from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from ...linear import LinearMap
from ...linear.systems import Cost
from ...problem.form import Candidate
from ...problem.workspace import Workspace
from ...runtime.arrays import Vector
from ..conceptual import InexactSplit, Trial, norm_rule
from ..line_search import exact_length
from .newton_equations import Linearised, NewtonEquations, complement, odds
from .secant_curvature import SecantCurvature

DELTA = 0.9  # of the step rule; a loose one saves Newton steps
_MOST_STEPS = 100  # for one resolvent; then a shorter α is the quicker way
_MOST_REPEATS = 2  # of a step with an unchanged matrix, which can only mend rounding


def applies(work: Workspace) -> bool:
    """x leaves the domain of g on the way, so F must be monotone outside it too."""
    fields = [term.field for term in work.nonlinear]
    return bool(work.problem.monotone) and all(
        field.curvature is not None and (field.symmetric or not work.g.blocks) for field in fields
    )


class _Pair(NamedTuple):
    """λ ∈ ∂(g, h)(u), and w ∈ T z for z = (x, λ)."""

    z: Vector
    u: Vector
    w: Vector
    error: Vector
    trial: Trial


class AugmentedSplit(InexactSplit):
    name = "augmented newton"

    def __init__(self, work: Workspace, steps: Vector, deadline: float) -> None:
        """`steps` are for (x, y)."""
        self.work, self.equations = work, NewtonEquations(work, deadline)
        self._tau, self._sigma = steps[: work.n], steps[work.n :]
        self.plain_steps = np.concatenate([self._tau, 1 / self._tau, self._sigma])
        self.steps = self.plain_steps
        self._losses = [SecantCurvature(term) for term in work.nonlinear]
        self.newton_steps = 0
        """Of the last backward step."""
        self.seconds = 0.0

    def cost(self, candidate: Candidate, budget: float) -> Cost | None:
        """None if a term has no derivative."""
        x = candidate.x
        linearised = self._linearise(x, np.concatenate([x, candidate.u]), 1 / self.steps)
        return None if linearised is None else self.equations.cost(linearised, budget)

    def enter(self, candidate: Candidate) -> Vector:
        self.z_bar = np.concatenate([candidate.x, candidate.normal, candidate.y])
        return self.z_bar.copy()

    def candidate(self) -> Candidate:
        n, z = self.work.n, self.z_bar
        return self.work.pair_at(self._u[:n], z[n : 2 * n], self._u[n:], z[2 * n :], self._tau, self._sigma)

    def approach(self, z: Vector, alpha: float) -> Generator[None, None, Trial]:
        work, n = self.work, self.work.n
        weights = 1 / (alpha * self.steps)
        softness, gentle = weights[n:], 1 / self.plain_steps[n:]
        x, predicted, repeats = self.z_bar[:n], None, 0
        for self.newton_steps in range(_MOST_STEPS + 1):
            value, rows = work.operator(x), np.concatenate([x, work.rows_at(x)])
            shifted = rows + softness * z[n:]
            pair = self._pair(z, alpha, x, value, rows, shifted, softness)
            if norm_rule(pair.trial, alpha, DELTA):
                break
            if predicted is not None:
                # A large penalty magnifies the rounding of a row, but not that of Newton's own multipliers.
                sharper = self._pair(z, alpha, x, value, rows, pair.u + gentle * predicted, gentle)
                if norm_rule(sharper.trial, alpha, DELTA):
                    pair = sharper
                    break
            if self.newton_steps == _MOST_STEPS or repeats > _MOST_REPEATS:
                break
            moved = self._newton_step(pair, shifted, weights)
            yield None
            if moved is None:
                break
            x, predicted = moved
            repeats += self.equations.reused
        self.z_bar, self._u, self.direction = pair.z, pair.u, self.steps * pair.w
        return pair.trial

    def _prox(self, v: Vector, step: Vector) -> Vector:
        n, u = self.work.n, np.empty(v.size)
        self.work.g.prox(v[:n], step[:n], u[:n])
        self.work.h.prox(v[n:], step[n:], u[n:])
        return u

    def _pair(
        self, z: Vector, alpha: float, x: Vector, value: Vector, rows: Vector, v: Vector, step: Vector
    ) -> _Pair:
        """From F(x), C x, and the resolvent of (g, h) at v."""
        n, u = self.work.n, self._prox(v, step)
        multipliers = (v - u) / step
        z_bar, w = np.concatenate([x, multipliers]), np.concatenate([value + multipliers[:n], u - rows])
        self.work.problem.K.T.add_to(multipliers[n:], w[:n])
        d = z - z_bar
        pull = d / self.steps
        error = w - pull / alpha
        sizes = d @ pull, -error @ d, error @ (self.steps * error), w @ (self.steps * w)
        return _Pair(z_bar, u, w, error, Trial(*map(float, sizes)))

    def _linearise(self, x: Vector, shifted: Vector, weights: Vector) -> Linearised | None:
        work, n = self.work, self.work.n
        on_entries, on_rows = weights[n : 2 * n], weights[2 * n :]
        direct, composed = work.g.derivative(shifted[:n], on_entries), work.h.derivative(shifted[n:], on_rows)
        parts = [part for loss in self._losses if (part := loss.jacobian(x)) is not None]
        if direct is None or composed is None or len(parts) < len(self._losses):
            return None
        return (
            LinearMap.sum([work.matrix, *parts]),
            complement(direct, on_entries, weights[:n]),
            odds(composed, 1 / on_rows, on_rows, True),
        )

    def _newton_step(
        self, pair: _Pair, shifted: Vector, weights: Vector
    ) -> tuple[Vector, Vector | None] | None:
        """The next x and, after a full step, the multipliers that the linear equations give it."""
        work, n = self.work, self.work.n
        x, residual, softness = pair.z[:n], pair.error[:n], weights[n:]
        linearised = self._linearise(x, shifted, weights)
        if linearised is None or not pair.trial.change < math.inf:
            return None
        solved = self.equations.solve(linearised, -residual, np.zeros(work.m))
        if solved is None or not (at_start := float(residual @ solved[0])) < 0:
            return None
        dx, dy = solved
        move, proximal = np.concatenate([dx, work.problem.K.apply(dx)]), weights[:n] * dx
        curvature = float(dx @ (work.matrix.apply(dx) + proximal))
        penalised, excess = move / softness, shifted - pair.u
        for loss in self._losses:
            loss.aim(dx)

        def slope(length: float) -> float:
            v = shifted + length * move
            rise = float(penalised @ (v - self._prox(v, softness) - excess))
            return at_start + length * curvature + rise + sum(loss.rise(length) for loss in self._losses)

        length = exact_length(slope, at_start)
        if length != 1:
            return (x + length * dx, None) if length else None
        return x + dx, pair.z[n:] + np.concatenate([linearised[1].apply(dx) - proximal, dy])
