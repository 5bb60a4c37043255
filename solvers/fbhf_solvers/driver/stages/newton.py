"""Method 1 with the Newton resolvent: long proximal steps, each checked by the line search."""

import math

import numpy as np

from ...algorithm.conceptual import Constants, Iteration, Trial, norm_rule
from ...algorithm.forward import method1
from ...algorithm.splits.newton_resolvent import NewtonSplit
from ...linear.systems import Cost
from ...problem.form import Candidate
from ..monitor import Monitor
from .stage import Stage

_LARGEST_ALPHA = 1e12
_OVERHEAD = 3e-4


class _OutOfSteps(Exception):
    pass


class NewtonStage(Stage):
    def __init__(self, monitor: Monitor, start: Candidate, alpha: float) -> None:
        super().__init__(monitor)
        scaling = self.work.scaling
        weight = self.work.kept("newton weight", lambda: monitor.test.sizes.weight)
        steps = np.concatenate([scaling.primal**2 / weight, scaling.dual**2 * weight])
        self._start, self._split = start, NewtonSplit(self.work, steps, self.log.deadline, self._visit)
        constants = Constants(alpha, theta=1e-2, largest_alpha=_LARGEST_ALPHA)
        self.iteration = Iteration(self._split, self._split.enter(start), constants, norm_rule, method1)
        self._backtracks = 0

    def cost(self, budget: float) -> Cost | None:
        """The cost of one Newton step, or None if a term has no derivative."""
        work = self.work
        if not (work.g.differentiable and work.h.differentiable):
            return None
        cost = work.recalled("newton cost") or self._split.cost(self._start, budget)
        if cost is None or cost.factor_seconds == math.inf:
            return None
        work.keep("newton cost", cost)
        evaluations = work.operator_work + work.g.work + work.h.work + 20 * (work.n + work.m)
        self._split.seconds = _OVERHEAD + cost.factor_seconds + 3 * cost.solve_seconds + 5e-9 * evaluations
        return Cost(self._split.seconds, 0.0, cost.bytes)

    def run(self, seconds: float) -> None:
        try:
            super().run(seconds)
        except _OutOfSteps:
            pass
        finally:
            self.log.counts["factorisations"] += self._split.factorisations
            self._split.factorisations = 0

    def _visit(self, candidate: Candidate, improved: bool) -> None:
        self.log.count(self._split.name, self._split.seconds)
        if improved:
            passed = self.monitor.passed
            self.log.call_back(self.monitor.check(candidate), candidate.x)
            if self.monitor.passed and not passed:
                self._until = min(self._until, self.log.spent + 1.5 * self._split.seconds)
        self.log.enforce_limits()
        if self.log.spent >= self._until:
            raise _OutOfSteps

    def observe(self, trial: Trial) -> None:
        self.log.spent += _OVERHEAD
        self.monitor.check(self._split.candidate())
        self.exhausted = trial.normal == 0 or self.iteration.alpha < 1e-4

    def propose(self, trial: Trial) -> None:
        iteration = self.iteration
        growth = 10.0 if iteration.backtracks == self._backtracks else 2.0
        iteration.alpha, self._backtracks = (
            min(growth * iteration.alpha, _LARGEST_ALPHA),
            iteration.backtracks,
        )
