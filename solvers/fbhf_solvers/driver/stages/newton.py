"""Method 1 with the Newton resolvent: long proximal steps, each checked by the line search."""

import math

import numpy as np

from ...algorithm.conceptual import Constants, Iteration, Trial, norm_rule
from ...algorithm.forward import method1
from ...algorithm.splits.augmented import AugmentedSplit
from ...algorithm.splits.newton_resolvent import NewtonSplit
from ...linear.systems import Cost
from ...problem.form import Candidate
from ...runtime.arrays import Vector
from ..monitor import Monitor
from .stage import Stage

_LARGEST_ALPHA = 1e12  # beyond this, the proximal term is lost in rounding
_LEAST_ALPHA = 1e-4  # a first-order step goes further
_THETA = 1e-2  # a failure costs many Newton steps, so α falls far
_GROWTH, _GROWTH_AFTER_FAILURE = 10.0, 2.0  # of α, at each step
_OVERHEAD = 3e-4  # seconds of Python in a step
_SOLVES, _SECONDS_PER_WORK, _WORK_PER_UNKNOWN = (
    3,
    5e-9,
    20,
)  # a step refines its solution, and searches a line
_SPARE_STEPS = 1.5  # spent on a safety margin, once a point has passed


class _OutOfSteps(Exception):
    pass


class ResolventStage(Stage):
    """What both ways to find the resolvent share. Limits and budgets count Newton steps."""

    _split: NewtonSplit | AugmentedSplit

    def __init__(self, monitor: Monitor, start: Candidate) -> None:
        super().__init__(monitor)
        self._start = start

    def _steps(self, weight: float) -> Vector:
        scaling = self.work.scaling
        return np.concatenate([scaling.primal**2 / weight, scaling.dual**2 * weight])

    def cost(self, budget: float) -> Cost | None:
        """The cost of one Newton step, or None if a term has no derivative."""
        work = self.work
        if not (work.g.differentiable and work.h.differentiable):
            return None
        cost = work.recalled("newton cost") or self._split.cost(self._start, budget)
        if cost is None or cost.factor_seconds == math.inf:
            return None
        work.keep("newton cost", cost)
        evaluations = work.operator_work + work.g.work + work.h.work + _WORK_PER_UNKNOWN * (work.n + work.m)
        self._split.seconds = (
            _OVERHEAD + cost.factor_seconds + _SOLVES * cost.solve_seconds + _SECONDS_PER_WORK * evaluations
        )
        return Cost(self._split.seconds, 0.0, cost.bytes)

    def run(self, seconds: float) -> None:
        try:
            super().run(seconds)
        except _OutOfSteps:
            pass
        finally:
            self.log.counts["factorisations"] += self._split.equations.factorisations
            self._split.equations.factorisations = 0

    def _offer(self, candidate: Candidate) -> float:
        passed, residual = self.monitor.passed, self.monitor.check(candidate)
        if self.monitor.passed and not passed:
            self._until = min(self._until, self.log.spent + _SPARE_STEPS * self._split.seconds)
        return residual

    def _enforce_budget(self) -> None:
        self.log.enforce_limits()
        if self.log.spent >= self._until:
            raise _OutOfSteps

    def observe(self, trial: Trial) -> None:
        self.log.spent += _OVERHEAD
        self._offer(self._split.candidate())
        self.exhausted = trial.normal == 0 or self.iteration.alpha < _LEAST_ALPHA


class NewtonStage(ResolventStage):
    """Every iterate is in the domain of g, and α may be huge from the first step."""

    def __init__(self, monitor: Monitor, start: Candidate, alpha: float) -> None:
        super().__init__(monitor, start)
        steps = self._steps(self.work.kept("newton weight", lambda: monitor.sizes.weight))
        self._split = NewtonSplit(self.work, steps, self.log.deadline, self._visit)
        constants = Constants(alpha, _THETA, largest_alpha=_LARGEST_ALPHA)
        self.iteration = Iteration(self._split, self._split.enter(start), constants, norm_rule, method1)
        self._backtracks = 0

    def _visit(self, candidate: Candidate, improved: bool) -> None:
        self.log.count(self._split.name, self._split.seconds)
        if improved:
            self.log.call_back(self._offer(candidate), candidate.x)
        self._enforce_budget()

    def propose(self, trial: Trial) -> None:
        iteration = self.iteration
        growth = _GROWTH if iteration.backtracks == self._backtracks else _GROWTH_AFTER_FAILURE
        iteration.alpha = min(growth * iteration.alpha, _LARGEST_ALPHA)
        self._backtracks = iteration.backtracks
