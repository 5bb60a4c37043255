"""Follows the smoothed solutions, s∘λ = μ, as μ falls to 0, by predictor-corrector Newton steps.

The step lengths are heuristics without proof; every point faces the stopping test.
"""

import math

import numpy as np

from ...problem.sizes import bulk, significant
from ...problem.workspace import Workspace
from ...runtime.arrays import Vector, peak
from ...runtime.errors import FactorisationError
from .equations import Equations, Step
from .iterate import InteriorIterate

_PROXIMAL = 1e-13  # keeps the system quasi-definite, at the level of its rounding
_ABSORBED = 0.5  # the most of a bound's price that the operator's curvature may use up
_MOST_CORRECTORS = 3  # further ones seldom lengthen a step
_MOST_BACKTRACKS = 40  # to make a nonlinear residual fall
_SHORT_STEP, _SHORT_STEPS_IN_A_ROW, _MOST_WIDENINGS = 0.25, 4, 2  # such a crawl means too narrow a start
_BLOCKED_STEP = 0.1  # a shorter step is tried again more cautiously
_LONG_STEP = 0.9  # a longer one needs no corrector
_NONLINEAR_CUT = 0.3  # a step cut below this share by the operator's curvature is damped next time


class Path(InteriorIterate):
    def __init__(self, work: Workspace, equations: Equations, deadline: float, correctors: int) -> None:
        super().__init__(work, equations, deadline)
        self._correctors = min(correctors, _MOST_CORRECTORS)
        self._linear_program = not work.nonlinear and not work.matrix.chains
        self.length, self._damping = 1.0, 0.0
        self._crawling, self._widenings = 0, _MOST_WIDENINGS

    def start(self, inside: Vector) -> None:
        """A least-squares point, pushed well inside the cones. F is finite at `inside`."""
        work, eq, n, unit = self.work, self.equations, self.work.n, self._unit
        base, at_origin, miss, length, strength = eq.origin, eq.at_origin, eq.miss, eq.length, eq.strength
        self._set_units(length, strength)

        centre = eq.centre
        s_unit = length * unit[eq.entry]
        lam_unit = strength / unit[eq.entry]
        eq.factor(
            self._jacobian(base),
            centre * s_unit,
            centre * lam_unit,
            self._least,
            1e-8 * self._proximal,
            self._deadline,
        )
        slack, equal, none = eq.sign * miss[eq.entry], miss[eq.equal], np.zeros(centre.size)
        if self._linear_program:
            primal, dual = (
                eq.solve(0 * at_origin, equal, slack, none),
                eq.solve(at_origin, 0 * equal, none, none),
            )
        else:
            primal = dual = eq.solve(at_origin, equal, slack, none)
        self.x, self.free = base + primal.x, dual.free
        w = np.concatenate([self.x, work.rows_at(self.x)])
        s, lam = eq.sign * (w[eq.entry] - eq.limit) / s_unit, dual.lam / lam_unit
        s_margin, lam_margin = self._push_inside(s), self._push_inside(lam)
        # A far limit starts with a small price, or it would set the smoothing for all the others.
        lam[: eq.sides] *= np.minimum(1.0, 1e2 * s_margin / s[: eq.sides])
        self.s, self.lam = s * s_unit, lam * lam_unit
        if work.nonlinear:
            self._enter_bounds(
                inside, s_margin * length * unit[:n], s_margin * lam_margin * length * strength
            )
        self._measure()
        self._residual_per_mu = (
            max(self._residual_norm / self.mu, 1 / (s_margin * length)) if self.mu else 0.0
        )

    def _push_inside(self, v: Vector) -> float:
        cones = [(barrier, place) for barrier, place in self.equations.cones if barrier.size]
        shortfalls = [b.shortfall(v[place]) if b.symmetric else np.abs(v[place]) for b, place in cones]
        if not cones:
            return 1.0
        every = np.concatenate(shortfalls)
        margin = max(0.5 * float(every.max()), bulk(significant(every)), 1e-2)
        for (barrier, place), shortfall in zip(cones, shortfalls):
            if barrier.symmetric:
                v[place] += (np.maximum(shortfall, 0) + margin) * barrier.centre()
            else:
                v[place] = margin * barrier.centre()
        return margin

    def _enter_bounds(self, inside: Vector, margin: Vector, mu: float) -> None:
        """A nonlinear operator may not exist outside the bounds, so x stays strictly inside them."""
        eq, n = self.equations, self.work.n
        lower, upper = eq.lower[:n], eq.upper[:n]
        base = self.work.operator(inside)
        expected, wanted = self._jacobian(inside), self.x
        for share in 0.3 ** np.arange(30):
            gap = np.minimum(share * margin, (upper - lower) / 4)
            self.x = np.clip(inside + share * (wanted - inside), lower + gap, upper - gap)
            value = self._unit[:n] * self.work.operator(self.x)
            linear = self._unit[:n] * (np.abs(base) + np.abs(expected.apply(self.x - inside)))
            if np.linalg.norm(value) <= 10 * np.linalg.norm(linear) or (
                share < 1e-3 and np.isfinite(value).all()
            ):
                break
        bounded = np.flatnonzero(eq.entry < n)
        self.s[bounded] = eq.sign[bounded] * (self.x[eq.entry[bounded]] - eq.limit[bounded])

    def advance(self) -> bool:
        """Take one step, and say whether that was possible."""
        try:
            n, unit, shift = self.work.n, self._unit, _PROXIMAL * self._proximal
            shift[:n] += self._damping * self._proximal[:n]
            # Growing points and multipliers are held back less, or they would never arrive.
            shift[:n] /= max(1.0, bulk(np.abs(self.x / unit[:n])) / self.equations.length)
            shift[n:] /= max(1.0, bulk(np.abs(self._multipliers[n:] * unit[n:])) / self.equations.strength)
            self.equations.factor(
                self._jacobian(self.x), self.s, self.lam, self._least, shift, self._deadline
            )
            step, primal, dual = self._direction()
        except (FactorisationError, np.linalg.LinAlgError):
            return False
        if not (math.isfinite(peak(step.x) + peak(step.lam) + peak(step.free)) and min(primal, dual) > 0):
            return False
        if primal != dual and not self._linear_program:
            # Unequal steps leave a dual residual behind; they are worth it only while that stays in line with μ.
            left = (1 - dual) * self._dual_residual + (primal - dual) * self.work.matrix.apply(step.x)
            allowed = max((1 - min(primal, dual) / 2) * self._residual_norm, self._residual_per_mu * self.mu)
            if np.linalg.norm(self._unit[: self.work.n] * left) > allowed:
                primal = dual = min(primal, dual)
        before = Step(self.x, self.free, self.s, self.lam)
        residual, residual_norm, mu, full = self._dual_residual, self._residual_norm, self.mu, primal
        for _ in range(_MOST_BACKTRACKS):
            self.x, self.s = before.x + primal * step.x, before.s + primal * step.s
            self.free, self.lam = before.free + dual * step.free, before.lam + dual * step.lam
            self._measure()
            if self.work.nonlinear:
                self._absorb((1 - primal) * residual)
            allowed = max((1 - 0.1 * primal) * residual_norm, 3 * self._residual_per_mu * min(mu, self.mu))
            if not self.work.nonlinear or self._residual_norm <= allowed:
                break
            primal = dual = 0.6 * primal
        self.length = min(primal, dual)
        # Where the linearisation of F holds only nearby, a smaller α keeps the next step there.
        self._damping = (
            max(10 * self._damping, 1e-6)
            if primal < _NONLINEAR_CUT * full
            else self._damping / (1 + 9 * (primal == full))
        )
        self._crawling = self._crawling + 1 if self.length < _SHORT_STEP else 0
        if self._crawling >= _SHORT_STEPS_IN_A_ROW and self._widenings and not self.work.nonlinear:
            self._widen()
        self.moved = step.x, self.equations.multipliers(step.lam, step.free)[self.work.n :]
        return math.isfinite(self._residual_norm + self.mu)

    def _absorb(self, expected: Vector) -> None:
        """The prices of x's bounds take up what F did beyond its linearisation, as far as they safely can."""
        eq = self.equations
        bounded = np.flatnonzero(eq.entry[: eq.sides] < self.work.n)
        entries, lam = eq.entry[bounded], self.lam[bounded]
        shares = lam / np.bincount(entries, lam)[entries]
        change = eq.sign[bounded] * shares * (self._dual_residual - expected)[entries]
        if bounded.size and np.isfinite(change).all():
            self.lam[bounded] += np.clip(change, -_ABSORBED * lam, lam)
            self._measure()

    def _widen(self) -> None:
        """Short steps mean that the solution is far larger than the start allowed for: recentre on a wider path."""
        eq = self.equations
        unit = self._unit[eq.entry]
        self.s = self.s + bulk(np.abs(self.s / unit)) * unit * eq.centre
        self.lam = self.lam + 100 * peak(self.lam * unit) / unit * eq.centre
        self._crawling, self._widenings = 0, self._widenings - 1
        self._measure()

    def _solve(
        self, target: Vector, accuracy: float = 1e-10, central: bool = True
    ) -> tuple[Step, float, float]:
        step = self.equations.solve(self._dual_residual, self._equal, self._slack, target, accuracy)
        primal, dual = self._longest(step)
        if self.work.nonlinear or not self.equations.symmetric_cones:
            primal = dual = min(primal, dual)
        if central and not self.equations.symmetric_cones:
            primal = dual = self._central_length(step, primal)
        return step, primal, dual

    def _direction(self) -> tuple[Step, float, float]:
        predictor, primal, dual = self._solve(self.s, 1e-6 if self.equations.degree else 1e-10, False)
        if not self.equations.degree:
            return predictor, primal, dual
        reached = (self.s + primal * predictor.s) @ (self.lam + dual * predictor.lam) / self.equations.degree
        mu = self.mu * min(1.0, max(reached / self.mu, 0.0) ** 3 + 1e-3)
        target = self._target(mu, predictor, 1.0)
        best = self._solve(target)
        # The correction assumes a full predictor step; after a short one it can do harm. Then only centre.
        for level, share in ((max(mu, 0.3 * self.mu), primal * dual), (self.mu, 0.0)):
            if min(best[1:]) < _BLOCKED_STEP:
                cautious = self._target(level, predictor, share)
                other = self._solve(cautious)
                if min(other[1:]) > min(best[1:]):
                    best, target = other, cautious
        return self._recentred(best, target, mu)

    def _recentred(
        self, best: tuple[Step, float, float], target: Vector, mu: float
    ) -> tuple[Step, float, float]:
        """Gondzio's correctors: lift the products that would block a longer step."""
        sides = slice(0, self.equations.sides)
        for _ in range(self._correctors):
            step, primal, dual = best
            if min(primal, dual) > _LONG_STEP:
                break
            s = self.s[sides] + min(1.0, 1.3 * primal + 0.2) * step.s[sides]
            products = s * (self.lam[sides] + min(1.0, 1.3 * dual + 0.2) * step.lam[sides])
            target = target.copy()
            target[sides] -= (
                np.maximum(np.clip(products, 0.1 * mu, 10 * mu) - products, -10 * mu) / self.lam[sides]
            )
            other = self._solve(target)
            if min(other[1:]) < min(primal, dual) * 1.01:
                break
            best = other
        return best
