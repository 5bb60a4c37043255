"""The proximal method of multipliers: where it pays, how long its steps are, and how x and the rows share them."""

import math

import numpy as np

from ...algorithm.conceptual import Constants, Iteration, norm_rule
from ...algorithm.forward import method1
from ...algorithm.splits import augmented
from ...problem.sizes import bulk
from ...runtime.arrays import Vector, peak
from ..attempt import Attempt
from ..monitor import Monitor
from .method import least_newton_seconds
from .newton import NewtonResolvent

_THETA = 0.2  # Newton's method failed, so the penalties ease well
_EQUALITY_PENALTY = 100.0  # times the others at first: an equality has no kink to slow Newton's method
_UNCONSTRAINED_STEP = 1e8  # times the plain one: with no multipliers, short steps have nothing to prepare
_GROWTH = ((3, 10.0), (10, 4.0), (50, 2.0), (np.inf, 1.5))  # (at most so many Newton steps, α's growth then)
_MOST_REBALANCING = 10.0  # in one step, since one move says little about the next
_SLOW_ROW, _ROW_GROWTH = 0.25, 5.0  # a row whose violation falls by less gets up to this much more penalty
_LONGEST_STEP, _LARGEST_PENALTY = 1e10, 1e13  # times the plain ones; beyond, the equations lose their digits
_MOST_CUTS, _MOST_FAILURES = 200, 30  # a solve that converges takes a few dozen, and fails a few times
_CURVED_SHARE = 0.9  # of the variables: with less curvature, the interior-point method is the quicker
_SMALL_TRIAL = 0.25  # seconds that may be lost if a quadratic problem turns out to need the path
_STEPS_ON_LOSSES, _STEPS_ON_QUADRATICS = 300, 40  # the most, before the interior-point method takes over


def _weight(monitor: Monitor) -> float:
    """Operator size over length, from the bulk of the data, which long steps must cross."""
    work, sizes, scaling = monitor.work, monitor.sizes, monitor.work.scaling
    length = bulk(np.concatenate([scaling.dual * sizes.own_length, work.g.lengths / scaling.primal]))
    operator = bulk(scaling.primal * sizes.own_operator)
    return max((operator or sizes.operator.low) / (length or sizes.length.low), scaling.curvature)


class MultipliersAlone(NewtonResolvent):
    """Runs from the start, since the rough multipliers of unfinished first-order steps only mislead it."""

    title = "method of multipliers, for any model"
    usual_steps, most_steps = 100, 5000  # linear programs need many
    split: augmented.AugmentedSplit

    def __init__(self, attempt: Attempt) -> None:
        super().__init__(attempt)
        work, n, self.start, self._cuts = self.work, self.work.n, attempt.first, 0
        steps = self.plain_steps(_weight(self.monitor))
        split = self.split = augmented.AugmentedSplit(work, steps, self.log.deadline)
        self._longest = split.plain_steps * np.repeat([_LONGEST_STEP, _LARGEST_PENALTY], [n, n + work.m])
        split.steps = split.plain_steps.copy()
        split.steps[2 * n :][np.equal(*work.h.bounds)] *= _EQUALITY_PENALTY
        if not (work.m or work.g.blocks):
            split.steps[:n] *= _UNCONSTRAINED_STEP
        self._violation: Vector = np.full(n + work.m, np.inf)
        constants = Constants(1.0, _THETA, augmented.DELTA)
        self.iteration = Iteration(split, split.enter(self.start), constants, norm_rule, method1)

    @staticmethod
    def applies(attempt: Attempt) -> bool:
        return augmented.applies(attempt.work) and NewtonResolvent.applies(attempt)

    def after_cut(self, backtracked: bool) -> bool:
        self.monitor.offer(self.split.candidate())
        self._lengthen_steps()
        self._cuts += 1
        return self._cuts < _MOST_CUTS and self.iteration.backtracks < _MOST_FAILURES

    def _lengthen_steps(self) -> None:
        """Moves α into the steps, each of which has a limit of its own, and lets them grow."""
        iteration, split, n = self.iteration, self.split, self.work.n
        moved = (iteration.previous - split.z_bar) ** 2 / split.steps
        # Halfway, in logarithms, to steps under which x and the multipliers would have moved equally far.
        balance = (moved[n:].sum() / moved[:n].sum()) ** 0.25 if moved[:n].any() else np.inf
        balance = min(max(balance, 1 / _MOST_REBALANCING), _MOST_REBALANCING)
        growth = next(factor for most, factor in _GROWTH if split.newton_steps <= most)
        steps, iteration.alpha = iteration.alpha * split.steps, 1.0
        steps[:n] *= max(growth / balance, 1.0)  # a shorter step would hide the curvature that x has
        steps[n:] *= growth * balance * self._row_growth(balance > 1)
        split.steps = np.minimum(steps, self._longest)

    def _row_growth(self, rows_lag: bool) -> Vector | float:
        """The further factor on each row's penalty, which is above 1 where its violation hardly fell."""
        work, split, n = self.work, self.split, self.work.n
        scaled = np.abs(split.direction / split.steps * np.sqrt(split.plain_steps))
        before = self._violation
        self._violation = now = np.concatenate(
            [work.g.pooled(scaled[n : 2 * n]), work.h.pooled(scaled[2 * n :])]
        )
        if not (rows_lag and now.any()):
            return 1.0
        return np.where(now > _SLOW_ROW * before, np.maximum(_ROW_GROWTH / peak(now) * now, 1.0), 1.0)


class Multipliers(MultipliersAlone):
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
        if work.g.groups is not None or work.h.groups is not None or not MultipliersAlone.applies(attempt):
            return False
        if work.nonlinear:
            return True
        small = work.symmetric and least_newton_seconds(attempt) <= _SMALL_TRIAL
        return bool(small and np.mean(work.matrix.magnitudes(np.ones(work.n)) > 0) >= _CURVED_SHARE)
