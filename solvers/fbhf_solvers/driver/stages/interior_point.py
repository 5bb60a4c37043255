"""Method 1 from the points that the smoothed Newton path proposes."""

import math

import numpy as np

from ...algorithm.conceptual import Constants, Iteration, Trial, inner_product_rule
from ...algorithm.forward import method1
from ...algorithm.splits.diagonal import DiagonalSplit
from ...linear.systems import Cost
from ...problem.workspace import Workspace
from ...runtime.arrays import Vector
from ...runtime.errors import FactorisationError, NumericalError
from ...starters.interior.equations import Equations
from ...starters.interior.lifting import Lifting, lift
from ...starters.interior.path import Path
from ..monitor import Monitor
from .stage import Stage

_MOST_STEPS = 300
_PATIENCE = 12  # steps without progress in the residuals or in the smoothing
_STEPS_AFTER_PASSING, _SECONDS_AFTER_PASSING = 3, 0.03
_STEPS_AT_FLOOR, _NEAR = 6, 1e-3
_SHARP, _MOST_STEPS_AFTER_PASSING = 10.0, 7


class Smoothing:
    """The lifted problem and the cost of a step along its path."""

    def __init__(self, lifting: Lifting, inside: Vector, budget: float) -> None:
        self.lifting, work = lifting, lifting.lifted
        self.inside = np.concatenate([inside, np.zeros(work.n - inside.size)])
        if work is not lifting.original:
            work.keep("scaling", work.scaling_at(self.inside))
        self.equations = Equations(work, self.inside)
        self.cost = Cost(math.inf, math.inf, 0.0)
        if (jacobian := work.jacobian(self.inside)) is not None:
            self.cost = self.equations.cost(jacobian, budget)
        cones = 3e-4 * len(self.equations.cones) + 2e-7 * (work.n + work.m)
        products = 1e-8 * (work.operator_work + work.problem.K.work)
        self.step_seconds = 3e-4 + cones + products + self.cost.factor_seconds + 5 * self.cost.solve_seconds


def smoothing(work: Workspace, inside: Vector, budget: float) -> Smoothing | None:
    """None if a term has no barrier or no Jacobian, or a step would take longer than `budget`."""
    if not all(term.field.differentiable for term in work.problem.terms) or (lifting := lift(work)) is None:
        return None
    found = Smoothing(lifting, inside, budget)
    return found if found.step_seconds < math.inf else None


class InteriorStage(Stage):
    """The path is dropped when it stops making progress; the best point so far is kept either way."""

    def __init__(self, monitor: Monitor, smoothed: Smoothing) -> None:
        super().__init__(monitor)
        work, cost = self.work, smoothed.cost
        self._smoothed = smoothed
        correctors = int(cost.factor_seconds / (3 * cost.solve_seconds + 2e-4))
        self._path = Path(smoothed.lifting.lifted, smoothed.equations, self.log.deadline, correctors)
        weight = monitor.test.sizes.weight
        self._tau, self._sigma = work.scaling.primal**2 / weight, work.scaling.dual**2 * weight
        z = np.concatenate([monitor.best.x, monitor.best.y])
        # With A1 merged into A2 the step needs no constant.
        split = DiagonalSplit(work, np.concatenate([self._tau, self._sigma]), z, merge=True)
        split.name = "smoothed newton"
        self.iteration = Iteration(split, z, Constants(0.1, theta=0.1), inner_product_rule, method1)
        self._least_mu = self._least_residual = self._residual = self._rounded = math.inf
        self._spare_steps = min(_STEPS_AFTER_PASSING, int(_SECONDS_AFTER_PASSING / smoothed.step_seconds))
        self._idle, self._since_passing, self._at_floor = 0.0, 0, 0
        self.paused = False
        """Set once, when the smoothing stops falling near a solution. Semismooth steps may finish from there."""
        self._mu_at_progress = self._mu = math.inf
        self.log.enter(split.name)
        try:
            self._path.start(smoothed.inside)
        except (FactorisationError, np.linalg.LinAlgError):
            self.exhausted = True

    def step(self) -> Trial:
        """A proposal within rounding of a boundary where F is infinite has no step. The path goes on from it."""
        try:
            return super().step()
        except NumericalError:
            self.iteration.alpha = self.iteration.constants.alpha
            return Trial(math.inf, 0.0, 0.0, math.inf)

    def observe(self, trial: Trial) -> None:
        # The step rounds the proposal to an exact pair, which is worth a test only near the end.
        if self._residual < 10 * self.monitor.test.tol and trial.normal < math.inf:
            self._rounded = self.monitor.check(self.iteration.split.candidate())

    def propose(self, trial: Trial) -> None:
        path, monitor, lifting = self._path, self.monitor, self._smoothed.lifting
        # Where both sides of a complementary pair are small, x is only as good as the smoothing's square root.
        sharp = self._rounded <= _SHARP * monitor.test.tol
        done = sharp and (self._since_passing > self._spare_steps or self._residual <= monitor.aim)
        if done or self._since_passing > _MOST_STEPS_AFTER_PASSING or self._idle >= _PATIENCE:
            self.exhausted = True
            return
        self.log.count(self.iteration.split.name, self._smoothed.step_seconds)
        self.log.counts["factorisations"] += 1
        if self.steps > _MOST_STEPS or not path.advance():
            self.exhausted = True
            return
        proposal = lifting.restore(path.point(), self._tau, self._sigma)
        self._residual = monitor.check(proposal)
        self.log.call_back(self._residual, proposal.x)
        if path.length < 0.3 and lifting.lifted is self.work and not monitor.passed:
            monitor.seek_certificate(*path.moved)
        self._since_passing += monitor.passed
        if path.mu > 10 * self._mu:  # the path was widened, and starts afresh
            self._least_mu = self._least_residual = math.inf
        self._mu = path.mu
        self._idle += 1
        if self._residual < 0.8 * self._least_residual:
            self._idle, self._least_residual, self._mu_at_progress = 0, self._residual, path.mu
        elif path.mu < 0.8 * self._least_mu and path.mu > 1e-12 * self._mu_at_progress:
            self._idle = 0
        elif path.length > 0.01 and path.mu > 1e-12 * self._mu_at_progress:
            self._idle -= 0.75
        self._at_floor = 0 if path.mu < 0.5 * self._least_mu else self._at_floor + 1
        self._least_mu = min(self._least_mu, path.mu)
        self.iteration.z[:] = self.iteration.split.enter(proposal)
        if (
            self._at_floor >= _STEPS_AT_FLOOR
            and not (self.paused or monitor.passed)
            and monitor.residual < _NEAR
        ):
            self.paused, self._until = True, 0.0
