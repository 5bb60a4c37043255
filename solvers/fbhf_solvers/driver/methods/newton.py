"""Method 1 with the Newton resolvent: long proximal steps, each checked by the line search."""

import math
from abc import abstractmethod
from collections.abc import Iterator

import numpy as np

from ...algorithm.conceptual import Constants, Iteration, norm_rule
from ...algorithm.forward import method1
from ...algorithm.splits.augmented import AugmentedSplit
from ...algorithm.splits.newton_resolvent import NewtonSplit
from ...linear.systems import Cost
from ...problem.form import Candidate
from ...problem.options import AUTOMATIC
from ...problem.result import Stage
from ...runtime.arrays import Vector
from ..attempt import Attempt
from .interior_point import InteriorPoint
from .method import Factorising, least_newton_seconds

_LARGEST_ALPHA = 1e12  # beyond this, the proximal term is lost in rounding
_LEAST_ALPHA = 1e-4  # a first-order step goes further
_THETA = 1e-2  # a failure costs many Newton steps, so α falls far
_GROWTH, _GROWTH_AFTER_FAILURE = 10.0, 2.0  # of α, at each step
_OVERHEAD = 3e-4  # seconds of Python in a step
# A step refines its solution and searches a line: so many solves, and seconds for each unit of work.
_SOLVES, _SECONDS_PER_WORK, _WORK_PER_UNKNOWN = 3, 5e-9, 20
_SPARE_STEPS = 1.5  # spent on a safety margin, once a point has passed
_STEPS_PER_TURN = 10  # fewer would not find one resolvent
# Seconds that a polishing step may take. A point of the path gains more, as its active set is not exact.
_POLISH_SECONDS, _PATH_POLISH_SECONDS = 5e-3, 3e-2
_SMALL_MODEL = 0.07  # least seconds of Newton steps; for a larger model, polishing is not worth a plan


class NewtonResolvent(Factorising):
    """What both ways to find the resolvent share. Each Newton step counts as a step."""

    most_steps = math.inf
    split: NewtonSplit | AugmentedSplit
    iteration: Iteration
    start: Candidate

    @staticmethod
    def applies(attempt: Attempt) -> bool:
        return attempt.work.g.differentiable and attempt.work.h.differentiable

    def plain_steps(self, weight: float) -> Vector:
        """The metric of a first-order step, where `weight` is the operator's size over the unknowns'."""
        scaling = self.work.scaling
        return np.concatenate([scaling.primal**2 / weight, scaling.dual**2 * weight])

    def plan(self, budget: float) -> Cost | None:
        work = self.work
        cost = work.recalled("newton cost") or self.split.cost(self.start, budget)
        if cost is None or cost.factor_seconds == math.inf:
            return None
        work.keep("newton cost", cost)
        evaluations = work.operator_work + work.g.work + work.h.work + _WORK_PER_UNKNOWN * (work.n + work.m)
        seconds = cost.factor_seconds + _SOLVES * cost.solve_seconds + _SECONDS_PER_WORK * evaluations
        return Cost(_OVERHEAD + seconds, 0.0, cost.bytes)

    def spare_seconds(self) -> float:
        return _SPARE_STEPS * self.step_seconds

    def steps(self) -> Iterator[None]:
        if self.step_seconds < math.inf:
            for _ in self._steps():
                self.log.counts["factorisations"] += self.split.equations.factorisations
                self.split.equations.factorisations = 0
                yield
                if self.spent >= self.most_steps * self.step_seconds:
                    return

    def _steps(self) -> Iterator[None]:
        log, iteration, stage = self.log, self.iteration, Stage(self.split.name, is_newton=True)
        log.enter(stage)
        while True:
            before = iteration.backtracks
            for candidate in iteration.inexact_step():
                log.count(stage, self.step_seconds)
                if candidate is not None:
                    self.monitor.offer(candidate)
                yield
            log.spent += _OVERHEAD
            log.counts["backtracks"] += iteration.backtracks - before
            goes_on = self.after_cut(iteration.backtracks > before)
            yield
            if not goes_on or iteration.trial.normal == 0:
                return

    @abstractmethod
    def after_cut(self, backtracked: bool) -> bool:
        """Tests the resolvent's point and sets the next step's length. Says whether to go on."""


class Newton(NewtonResolvent):
    """Starts from the best point. Every iterate is in the domain of g, and α may be huge from the first step."""

    alpha: float
    """The nearer a solution it starts, the longer its proximal step may be."""

    def __init__(self, attempt: Attempt) -> None:
        super().__init__(attempt)
        steps = self.plain_steps(self.work.kept("newton weight", lambda: self.monitor.sizes.weight))
        self.start, self.split = self.monitor.best, NewtonSplit(self.work, steps, self.log.deadline)
        constants = Constants(self.alpha, _THETA, largest_alpha=_LARGEST_ALPHA)
        self.iteration = Iteration(self.split, self.split.enter(self.start), constants, norm_rule, method1)

    def after_cut(self, backtracked: bool) -> bool:
        self.monitor.check(self.split.candidate())
        alpha = self.iteration.alpha
        self.iteration.alpha = min(
            alpha * (_GROWTH_AFTER_FAILURE if backtracked else _GROWTH), _LARGEST_ALPHA
        )
        return alpha >= _LEAST_ALPHA


class WarmNewton(Newton):
    title = "Newton resolvent from the last solution"
    alpha, most_steps = 1e8, 25


class NewtonAfterPath(Newton):
    title = "Newton resolvent from the end of the interior path"
    alpha, most_steps = 1e6, 30

    @staticmethod
    def applies(attempt: Attempt) -> bool:
        path = attempt.methods.get(InteriorPoint)
        return bool(path and path.ended and path.forecast() < math.inf) and Newton.applies(attempt)


class ColdNewton(Newton):
    title = "Newton resolvent with short steps"
    alpha = 1e2

    def __init__(self, attempt: Attempt) -> None:
        super().__init__(attempt)
        self.longest_step = attempt.turn / _STEPS_PER_TURN


class NewtonPolish(Newton):
    """Makes the active set exact and adds digits, where that is cheap."""

    title = "Newton resolvent as a polish"
    alpha, most_steps = 1e8, 4

    def __init__(self, attempt: Attempt) -> None:
        super().__init__(attempt)
        self.longest_step = _POLISH_SECONDS if self.start.slack is None else _PATH_POLISH_SECONDS

    @staticmethod
    def applies(attempt: Attempt) -> bool:
        monitor = attempt.monitor
        if monitor.sharp or attempt.algorithm not in AUTOMATIC or not Newton.applies(attempt):
            return False
        planned = monitor.best.slack is not None or attempt.work.recalled("newton cost")
        return bool(planned) or least_newton_seconds(attempt) < _SMALL_MODEL
