"""The proximal method of multipliers, where it pays."""

import math

import numpy as np

from ...algorithm.conceptual import Constants, Iteration, norm_rule
from ...algorithm.forward import method1
from ...algorithm.splits import augmented
from ...algorithm.splits.penalties import Penalties, bulk_weight
from ..attempt import Attempt
from .method import least_newton_seconds
from .newton import NewtonResolvent

_THETA = 0.2  # Newton's method failed, so the penalties ease well
_MOST_CUTS, _MOST_FAILURES = 200, 30  # a solve that converges takes a few dozen, and fails a few times
_CURVED_SHARE = 0.9  # of the variables: with less curvature, the interior-point method is the quicker
_SMALL_TRIAL = 0.25  # seconds that may be lost if a quadratic problem turns out to need the path
_STEPS_ON_LOSSES, _STEPS_ON_QUADRATICS = 300, 40  # the most, before the interior-point method takes over


class Multipliers(NewtonResolvent):
    """Runs from the start, since the rough multipliers of unfinished first-order steps only mislead it."""

    title = "method of multipliers, for any model"
    usual_steps, most_steps = 100, 5000  # linear programs need many
    split: augmented.AugmentedSplit

    def __init__(self, attempt: Attempt) -> None:
        super().__init__(attempt)
        self.start, self._cuts = attempt.first, 0
        steps = self.plain_steps(bulk_weight(self.work, self.monitor.sizes))
        split = self.split = augmented.AugmentedSplit(self.work, steps, self.log.deadline)
        self._penalties = Penalties(split)
        constants = Constants(1.0, _THETA, augmented.DELTA)
        self.iteration = Iteration(split, split.enter(self.start), constants, norm_rule, method1)

    @staticmethod
    def applies(attempt: Attempt) -> bool:
        return augmented.applies(attempt.work) and NewtonResolvent.applies(attempt)

    def after_cut(self, backtracked: bool) -> bool:
        self.monitor.offer(self.split.candidate())
        self._penalties.lengthen(self.iteration)
        self._cuts += 1
        return self._cuts < _MOST_CUTS and self.iteration.backtracks < _MOST_FAILURES


class QuickMultipliers(Multipliers):
    """Goes before the interior-point method where it is the quicker: with curvature, and without cones."""

    title = "method of multipliers, for a smooth loss or a small quadratic program"
    usual_steps = 20

    def __init__(self, attempt: Attempt) -> None:
        super().__init__(attempt)
        self.most_steps = _STEPS_ON_LOSSES if self.work.nonlinear else _STEPS_ON_QUADRATICS
        self.longest_step = math.inf if self.work.nonlinear else _SMALL_TRIAL / self.most_steps

    @staticmethod
    def applies(attempt: Attempt) -> bool:
        work = attempt.work
        if work.g.groups is not None or work.h.groups is not None or not Multipliers.applies(attempt):
            return False
        if work.nonlinear:
            return True
        small = work.symmetric and least_newton_seconds(attempt) <= _SMALL_TRIAL
        return bool(small and np.mean(work.matrix.magnitudes(np.ones(work.n)) > 0) >= _CURVED_SHARE)
