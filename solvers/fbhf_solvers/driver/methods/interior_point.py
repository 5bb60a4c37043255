"""Runs the two interior methods, and offers their points to the stopping test."""

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from ...algorithm.conceptual import Constants, Iteration, inner_product_rule
from ...algorithm.forward import method1
from ...algorithm.splits.diagonal import DiagonalSplit
from ...linear.systems import Cost
from ...problem.form import Candidate
from ...problem.result import Stage
from ...problem.workspace import Workspace
from ...resolvents import UserResolvent
from ...runtime.errors import FactorisationError, NumericalError
from ...starters.interior.guarded_path import GuardedPath
from ...starters.interior.iterate import InteriorIterate
from ...starters.interior.path import Path
from ...starters.interior.smoothing import Smoothing, smoothing
from ..attempt import Attempt
from ..monitor import Monitor
from .method import Factorising

STAGE = Stage("smoothed newton", "interior point", is_newton=True)
_GUARDED = Stage("interior newton", "interior newton", is_newton=True)

_MOST_STEPS = 300  # a path that converges takes a few dozen
_PATIENCE = 12  # steps without progress in the residuals or in the smoothing
_PROGRESS = 0.8  # a fall by less than this factor is none
_SPENT_SMOOTHING = 1e-12  # once μ has fallen this much with no gain in the residuals, its fall means nothing
_USEFUL_STEP = 0.01  # a shorter step has gone nowhere
_STEPS_AFTER_PASSING, _SECONDS_AFTER_PASSING = 3, 0.03  # spent on a safety margin
_SHARP = 10.0  # times the tolerance: what rounding a point to an exact pair may leave
_MOST_STEPS_AFTER_PASSING = 7  # to get there
_IDLE_SHARE = 0.25  # of an idle step, what one of useful length counts as
_OUT_OF_REACH = 1.5  # times the goal: a point that is forecast to be further off is not tested
# Steps in a row, or more while they take only these seconds, so that a limit finds a late point.
_MOST_UNTESTED, _UNTESTED_SECONDS = 3, 0.02
_CORRECTOR_SOLVES, _CORRECTOR_OVERHEAD = 3, 2e-4  # its cost; correctors may take as long as the factorisation
# How far inside the bounds each start lies. A wide path is the smoother, but it forgets the user's start.
_MARGINS = 3.0, 1e2, 1.0, 1e4, 1e-2
_ROUNDING_ALPHA = 0.1  # short, so that rounding moves the point little


class InteriorPoint(Factorising):
    title = "interior-point starter"

    @staticmethod
    def applies(attempt: Attempt) -> bool:
        work = attempt.work
        own_sets = any(isinstance(block, UserResolvent) for block, _ in work.g.blocks + work.h.blocks)
        return not own_sets and all(term.field.differentiable for term in work.problem.terms)

    def plan(self, budget: float) -> Cost | None:
        self._smoothed = found = smoothing(self.work, self.attempt.first.x, budget)
        return Cost(found.step_seconds, 0.0, found.cost.bytes) if found else None

    def spare_seconds(self) -> float:
        return math.inf  # it counts its spare steps itself

    def steps(self) -> Iterator[None]:
        if self.step_seconds < math.inf and (smoothed := self._smoothed):
            cost = smoothed.cost
            correctors = int(
                cost.factor_seconds / (_CORRECTOR_SOLVES * cost.solve_seconds + _CORRECTOR_OVERHEAD)
            )
            path = Path(smoothed.lifting.lifted, smoothed.equations, self.log.deadline, correctors)
            yield from _Walk(self.monitor, smoothed, path, STAGE).steps()


class InteriorNewton(InteriorPoint):
    """Follows the guarded path from one start after another, each scaled where it begins."""

    title = "interior Newton starter"
    _margin = _MARGINS[0]

    def plan(self, budget: float) -> Cost | None:
        work, (lower, upper) = Workspace(self.work.problem), self.work.g.bounds
        gap = np.minimum(self._margin, (upper - lower) / 4)
        inside = np.clip(self.attempt.first.x, lower + gap, upper - gap)
        work.keep("scaling", work.scaling_at(inside))
        self._smoothed = found = smoothing(work, inside, budget, indefinite=True)
        return Cost(found.step_seconds, 0.0, found.cost.bytes) if found else None

    def forecast(self) -> float:
        return math.inf  # it is no rival to race against

    def steps(self) -> Iterator[None]:
        for self._margin in _MARGINS:
            if self.planned() == math.inf or (smoothed := self._smoothed) is None:
                return
            path = GuardedPath(smoothed.lifting.lifted, smoothed.equations, self.log.deadline, self._margin)
            yield from _Walk(self.monitor, smoothed, path, _GUARDED).steps()
            if self.monitor.passed or not smoothed.equations.degree:
                return


class _Walk:
    """Follows a path until a point is sharp, or it stops making progress."""

    def __init__(self, monitor: Monitor, smoothed: Smoothing, path: InteriorIterate, stage: Stage) -> None:
        self.monitor, self.log, self._smoothed, self._path, self._stage = (
            monitor,
            monitor.log,
            smoothed,
            path,
            stage,
        )
        work, weight = monitor.work, monitor.sizes.weight
        self._tau, self._sigma = work.scaling.primal**2 / weight, work.scaling.dual**2 * weight
        z = np.concatenate([monitor.best.x, monitor.best.y])
        # With A1 merged into A2 the backward step needs no constant.
        split = DiagonalSplit(work, np.concatenate([self._tau, self._sigma]), z, merge=True)
        self._rounding = Iteration(
            split, z, Constants(_ROUNDING_ALPHA, theta=_ROUNDING_ALPHA), inner_product_rule, method1
        )
        self._least_mu = self._least_residual = self._mu_at_progress = self._last_rounded = math.inf
        self._spare_steps = min(_STEPS_AFTER_PASSING, int(_SECONDS_AFTER_PASSING / smoothed.step_seconds))
        self._steps, self._idle, self._since_passing = 0, 0.0, 0
        self._tested_at = 0
        self._most_untested = max(_MOST_UNTESTED, _UNTESTED_SECONDS / smoothed.step_seconds)
        self.exhausted = False
        try:
            self._path.start(smoothed.inside)
        except (FactorisationError, np.linalg.LinAlgError):
            self.exhausted = True
            return
        self._residual_per_mu = 1 / path.mu if path.mu else 0.0

    def steps(self) -> Iterator[None]:
        while not self.exhausted:
            self._step()
            yield

    def _step(self) -> None:
        path, monitor, lifting = self._path, self.monitor, self._smoothed.lifting
        moved = path.advance()
        self.log.count(self._stage, path.factorisations * self._smoothed.step_seconds)
        self.log.counts["factorisations"] += path.factorisations
        self._steps += 1
        if self._steps >= _MOST_STEPS or not moved:
            self.exhausted = True
            return
        self._since_passing += monitor.passed
        if self._is_far_and_well():
            self._note_progress(math.inf)
            return
        point = lifting.restore(path.point(), self._tau, self._sigma)
        residual = monitor.offer(point)
        self._tested_at, self._residual_per_mu = self._steps, min(residual, 1.0) / path.mu if path.mu else 0.0
        if path.drifts and lifting.lifted is lifting.original:
            monitor.seek_certificate(*path.moved)
        self._since_passing = self._since_passing or int(monitor.passed)
        self._note_progress(residual)
        # Where both sides of a complementary pair are small, x is only as good as the smoothing's square root.
        bar, spent = _SHARP * monitor.test.tol, self._since_passing > self._spare_steps
        done = residual < bar and (spent or residual <= monitor.aim) and self._is_sharp_or_stuck(point, bar)
        self.exhausted = done or self._since_passing > _MOST_STEPS_AFTER_PASSING or self._idle >= _PATIENCE

    def _is_sharp_or_stuck(self, point: Candidate, bar: float) -> bool:
        """Whether the point rounds to an exact pair within `bar`, or to none better than the last one did."""
        before, self._last_rounded = self._last_rounded, self._rounded(point)
        return self._last_rounded <= bar or (self.monitor.passed and _PROGRESS * before < self._last_rounded)

    def _is_far_and_well(self) -> bool:
        """Whether the test, which can cost half a step, would tell nothing: residuals fall about as μ does."""
        path, watched = self._path, self.monitor.is_watched or not self.log.steps_left
        well = not path.drifts and path.smoothing < _PROGRESS * self._least_mu
        goal = self.monitor.aim if self.monitor.passed else self.monitor.test.tol
        spare = self._since_passing <= self._spare_steps
        far = spare and self._residual_per_mu * path.mu > _OUT_OF_REACH * goal
        return well and far and not watched and self._steps - self._tested_at <= self._most_untested

    def _rounded(self, point: Candidate) -> float:
        """The residual of the exact pair that one backward step makes of `point`."""
        rounding = self._rounding
        rounding.z[:] = rounding.split.enter(point)
        with suppress(NumericalError):  # within rounding of a boundary where F is infinite, there is no step
            rounding.backward_step()
            return self.monitor.check(rounding.split.candidate())
        rounding.alpha = rounding.constants.alpha
        return math.inf

    def _note_progress(self, residual: float) -> None:
        """Counts the steps in which neither the residual nor the smoothing has fallen."""
        mu = self._path.smoothing
        self._idle += 1
        if residual < _PROGRESS * self._least_residual:
            self._idle, self._least_residual, self._mu_at_progress = 0, residual, mu
        elif mu > _SPENT_SMOOTHING * self._mu_at_progress:
            if mu < _PROGRESS * self._least_mu:
                self._idle = 0
            elif self._path.length > _USEFUL_STEP:
                self._idle -= 1 - _IDLE_SHARE
        self._least_mu = min(self._least_mu, mu)
