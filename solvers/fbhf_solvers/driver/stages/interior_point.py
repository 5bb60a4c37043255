"""Runs the interior-point starter, and offers each of its points to the stopping test."""

import math
from contextlib import suppress

import numpy as np

from ...algorithm.conceptual import Constants, Iteration, inner_product_rule
from ...algorithm.forward import method1
from ...algorithm.splits.diagonal import DiagonalSplit
from ...problem.form import Candidate
from ...runtime.errors import FactorisationError, NumericalError
from ...starters.interior.path import Path
from ...starters.interior.smoothing import Smoothing
from ..monitor import Monitor

METHOD = "interior point"
_LABEL = "smoothed newton"  # in `extra_stats["stages"]` and `["steps"]`

_MOST_STEPS = 300  # a path that converges takes a few dozen
_PATIENCE = 12  # steps without progress in the residuals or in the smoothing
_PROGRESS = 0.8  # a fall by less than this factor is none
_SPENT_SMOOTHING = 1e-12  # once μ has fallen this much with no gain in the residuals, its fall means nothing
_USEFUL_STEP, _SHORT_STEP = 0.01, 0.3  # step lengths; short ones suggest that there is no solution
_STEPS_AFTER_PASSING, _SECONDS_AFTER_PASSING = 3, 0.03  # spent on a safety margin
_STEPS_AT_FLOOR, _NEAR = 6, 1e-3  # μ is stuck, at a residual from which semismooth steps may finish
_SHARP = 10.0  # times the tolerance: what rounding a point to an exact pair may leave
_MOST_STEPS_AFTER_PASSING = 7  # to get there


class InteriorPointStage:
    """The path is dropped when it stops making progress; the best point so far is kept either way."""

    def __init__(self, monitor: Monitor, smoothed: Smoothing) -> None:
        self.monitor, self.log, self._smoothed = monitor, monitor.log, smoothed
        work, cost, weight = monitor.work, smoothed.cost, monitor.test.sizes.weight
        correctors = int(cost.factor_seconds / (3 * cost.solve_seconds + 2e-4))
        self._path = Path(smoothed.lifting.lifted, smoothed.equations, self.log.deadline, correctors)
        self._tau, self._sigma = work.scaling.primal**2 / weight, work.scaling.dual**2 * weight
        z = np.concatenate([monitor.best.x, monitor.best.y])
        # With A1 merged into A2 the backward step needs no constant.
        split = DiagonalSplit(work, np.concatenate([self._tau, self._sigma]), z, merge=True)
        self._rounding = Iteration(split, z, Constants(0.1, theta=0.1), inner_product_rule, method1)
        self.first_order_seconds = split.seconds
        self._least_mu = self._least_residual = self._mu_at_progress = self._mu = math.inf
        self._spare_steps = min(_STEPS_AFTER_PASSING, int(_SECONDS_AFTER_PASSING / smoothed.step_seconds))
        self._steps, self._idle, self._since_passing, self._at_floor = 0, 0.0, 0, 0
        self.exhausted = False
        self.paused = False
        """Set once, when the smoothing stops falling near a solution."""
        try:
            self._path.start(smoothed.inside)
        except (FactorisationError, np.linalg.LinAlgError):
            self.exhausted = True

    def run(self) -> None:
        """Until the path ends or pauses."""
        self.log.enter(_LABEL, METHOD)
        while not self.exhausted:
            self.log.enforce_limits()
            self._step()
            near = not self.monitor.passed and self.monitor.residual < _NEAR
            if near and self._at_floor >= _STEPS_AT_FLOOR and not self.paused:
                self.paused = True
                return

    def _step(self) -> None:
        path, monitor, lifting = self._path, self.monitor, self._smoothed.lifting
        self.log.count(_LABEL, self._smoothed.step_seconds)
        self.log.counts["factorisations"] += 1
        self._steps += 1
        if self._steps > _MOST_STEPS or not path.advance():
            self.exhausted = True
            return
        point = lifting.restore(path.point(), self._tau, self._sigma)
        residual = monitor.check(point)
        self.log.call_back(residual, point.x)
        if path.length < _SHORT_STEP and lifting.lifted is monitor.work and not monitor.passed:
            monitor.seek_certificate(*path.moved)
        self._since_passing += monitor.passed
        self._note_progress(residual)
        # Where both sides of a complementary pair are small, x is only as good as the smoothing's square root.
        sharp = residual < _SHARP * monitor.test.tol and self._rounded(point) <= _SHARP * monitor.test.tol
        done = sharp and (self._since_passing > self._spare_steps or residual <= monitor.aim)
        self.exhausted = done or self._since_passing > _MOST_STEPS_AFTER_PASSING or self._idle >= _PATIENCE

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
        mu = self._path.mu
        if mu > 10 * self._mu:  # the path was widened, and starts afresh
            self._least_mu = self._least_residual = math.inf
        self._mu = mu
        self._idle += 1
        if residual < _PROGRESS * self._least_residual:
            self._idle, self._least_residual, self._mu_at_progress = 0, residual, mu
        elif mu > _SPENT_SMOOTHING * self._mu_at_progress:
            if mu < _PROGRESS * self._least_mu:
                self._idle = 0
            elif self._path.length > _USEFUL_STEP:
                self._idle -= 0.75
        self._at_floor = 0 if mu < 0.5 * self._least_mu else self._at_floor + 1
        self._least_mu = min(self._least_mu, mu)
