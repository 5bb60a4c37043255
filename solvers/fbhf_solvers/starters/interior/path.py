"""Follows the smoothed solutions, s∘λ = μ, as μ falls to 0, by predictor-corrector Newton steps.

An affine problem is embedded in a homogeneous one, as Andersen and Ye do for monotone complementarity: every constant
is multiplied by an unknown τ, whose price κ closes the gap. That problem always has a bounded path, whatever the
start's size, and even if the solutions are unbounded or the cones are met only on their boundaries. Each step ends by
dividing the point by τ, so the point is always one of the given problem.

The step lengths are heuristics without proof; every point faces the stopping test.
"""

import math
from typing import NamedTuple

import numpy as np

from ...problem.sizes import bulk, significant
from ...problem.workspace import Workspace
from ...runtime.arrays import Vector, peak
from ...runtime.errors import FactorisationError
from .barrier import reach
from .equations import Equations, Step
from .iterate import InteriorIterate

_PROXIMAL = 1e-13  # keeps the system quasi-definite, at the level of its rounding
_ABSORBED = 0.5  # the most of a bound's price that the operator's curvature may use up
_MOST_CORRECTORS = 3  # further ones seldom lengthen a step
_MOST_BACKTRACKS = 40  # to make a nonlinear residual fall
_BLOCKED_STEP = 0.1  # a shorter step is tried again more cautiously
_LONG_STEP = 0.9  # a longer one needs no further corrector, unless a boundary is curved
_AS_LONG = 0.9  # a further corrector is better centred, so it is kept if its step is nearly as long
_DRIFT = 2.0  # μ grows by this factor only as τ falls towards 0
# What a step aims to leave of μ. Aiming higher stalls beside curved boundaries.
_LEAST_FALL, _MOST_FALL = 0.3, 1e-3
# A solve's right side is as large as s, so its relative error must fall with μ: this share of μ's fall, within limits.
_ACCURACY, _FINEST, _ROUGHEST = 1e-4, 1e-12, 1e-7
_TO_ZERO = 0.99  # the most that a step takes off τ or κ
_NONLINEAR_CUT = 0.3  # a step cut below this share by the operator's curvature is damped next time


class _Move(NamedTuple):
    step: Step
    tau: float
    kappa: float
    primal: float
    dual: float
    """The lengths that its two parts may have."""

    @property
    def length(self) -> float:
        return min(self.primal, self.dual)


class Path(InteriorIterate):
    def __init__(self, work: Workspace, equations: Equations, deadline: float, correctors: int) -> None:
        super().__init__(work, equations, deadline)
        self._is_flat = len(equations.cones) == 1
        # Beside a curved boundary, one more corrector saves more steps than it costs.
        self._correctors = min(max(correctors, not self._is_flat), _MOST_CORRECTORS)
        self._linear_program = not work.nonlinear and not work.matrix.chains
        self._damping, self._grew = 0.0, False
        self._embedded = not work.nonlinear and equations.degree > 0
        self._tau, self._kappa = 1.0, 0.0
        """The product of all that the point was divided by, and κ after that division."""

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
        self._first_mu, self._kappa = self.mu, self.mu * self._embedded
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
            step, tau, kappa, primal, dual = self._direction()
        except (FactorisationError, np.linalg.LinAlgError):
            return False
        if not (
            math.isfinite(peak(step.x) + peak(step.lam) + peak(step.free) + tau) and min(primal, dual) > 0
        ):
            return False
        if primal != dual and not self._linear_program:
            # Unequal steps leave a dual residual behind; they are worth it only while that stays in line with μ.
            apart = primal / (1 + primal * tau) - dual / (1 + dual * tau)
            left = np.linalg.norm(unit[:n] * self.work.matrix.apply(step.x - tau * self.x)) * abs(apart)
            if left > max(min(primal, dual) / 2 * self._residual_norm, self._residual_per_mu * self.mu):
                primal = dual = min(primal, dual)
        before = Step(self.x, self.free, self.s, self.lam)
        residual, residual_norm, mu, full = self._dual_residual, self._residual_norm, self.mu, primal
        for _ in range(_MOST_BACKTRACKS):
            self.x, self.s = before.x + primal * step.x, before.s + primal * step.s
            self.free, self.lam = before.free + dual * step.free, before.lam + dual * step.lam
            if self._embedded:
                self._divide(1 + primal * tau, 1 + dual * tau, dual * kappa)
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
        self._grew = self._embedded and self.mu > _DRIFT * mu
        if self.drifts:
            prices = self.equations.multipliers(step.lam - tau * before.lam, step.free - tau * before.free)
            self.moved = step.x - tau * before.x, prices[n:]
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

    def _divide(self, primal: float, dual: float, rise: float) -> None:
        """Brings τ back to 1 from what it is in the primal part and in the dual part, after κ's `rise`."""
        self.x, self.s, self.free, self.lam = (
            self.x / primal,
            self.s / primal,
            self.free / dual,
            self.lam / dual,
        )
        self._tau, self._kappa = self._tau * math.sqrt(primal * dual), (self._kappa + rise) / dual

    @property
    def smoothing(self) -> float:
        return self.mu * self._tau**2

    @property
    def drifts(self) -> bool:
        return super().drifts or self._grew

    def _against_residuals(self, step: Step) -> float:
        return float(step.x @ self._dual_residual + step.lam @ self._slack - step.free @ self._equal)

    def _accuracy(self, final: bool) -> float:
        """Of a solve. A `final` one gives a step that may be taken."""
        if self._is_flat and not final:  # only beside a curved boundary does a guess need all its digits
            return _ROUGHEST
        wanted = _ACCURACY * self.smoothing / self._first_mu if self._first_mu else 0.0
        return min(max(wanted, _FINEST), _ROUGHEST)

    def _find_response(self) -> None:
        """How the point moves as τ grows by 1, and how firmly κ's equation resists that."""
        change = self.equations.solve(
            self._dual_residual, self._equal, self._slack, 2 * self.s, self._accuracy(False)
        )
        self._response = Step(
            change.x + self.x, change.free + self.free, change.s + self.s, change.lam + self.lam
        )
        self._gap = self.mu * self.equations.degree + self._kappa
        # It is at least κ if F is monotone.
        self._resistance = max(self._gap - self._against_residuals(change), self._kappa)

    def _solve(self, target: Vector, off_kappa: float, share: float, final: bool = True) -> _Move:
        """The step that takes `target` off the slacks, `off_kappa` off κ, and this share off the residuals."""
        eq, tau, kappa = self.equations, 0.0, 0.0
        step = eq.solve(self._dual_residual, self._equal, self._slack, target, self._accuracy(final), share)
        if self._embedded:
            left = share * self._gap - float(self.lam @ target) - off_kappa + self._against_residuals(step)
            tau = left / self._resistance
            kappa = -off_kappa - self._kappa * tau
            step = Step(*[own + tau * response for own, response in zip(step, self._response)])
        primal, dual = self._longest(step)
        if self._embedded:
            most = _TO_ZERO * reach(-tau)
            primal, dual = min(primal, most), min(dual, most, _TO_ZERO * reach(-kappa / self._kappa))
        if self.work.nonlinear or not eq.symmetric_cones:
            primal = dual = min(primal, dual)
        if final and not eq.symmetric_cones:
            primal = dual = self._central_length(step, primal)
        return _Move(step, tau, kappa, primal, dual)

    def _direction(self) -> _Move:
        degree = self.equations.degree
        if self._embedded:
            self._find_response()
        predictor = self._solve(self.s, self._kappa, 1.0, final=not degree)
        if not degree:
            return predictor
        step, tau, kappa, primal, dual = predictor
        pairs = degree + self._embedded
        now = (self.mu * degree + self._kappa) / pairs
        reached = float((self.s + primal * step.s) @ (self.lam + dual * step.lam))
        reached = (reached + (1 + primal * tau) * (self._kappa + dual * kappa)) / pairs
        fall = min(max(reached / now, 0.0) ** 3 + _MOST_FALL, _LEAST_FALL)

        def corrected(move: _Move, fall: float, weight: float = 1.0) -> _Move:
            """Aims at `fall` times μ, with the second-order terms of `move`."""
            off_kappa = self._kappa - fall * now + weight * move.tau * move.kappa
            # In the embedding the residuals fall as μ does, which is what keeps the path bounded.
            return self._solve(
                self._target(fall * now, move.step, weight), off_kappa, 1 - fall * self._embedded
            )

        # Each corrector's own second-order terms are a better guess than the last ones.
        best = corrected(predictor, fall)
        for _ in range(self._correctors):
            if best.length > _LONG_STEP and self._is_flat:
                break
            if (other := corrected(best, fall)).length < _AS_LONG * best.length:
                break
            best = other
        # The correction assumes a full predictor step; after a short one it can do harm. Then only centre.
        for level, weight in (_LEAST_FALL, primal * dual), (1.0, 0.0):
            if best.length < _BLOCKED_STEP:
                best = max(best, corrected(predictor, level, weight), key=lambda move: move.length)
        return best
