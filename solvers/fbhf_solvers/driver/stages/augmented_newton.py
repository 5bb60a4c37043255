"""The proximal method of multipliers: how long its steps are, and how they are shared between x and the rows."""

import numpy as np

from ...algorithm.conceptual import Constants, Iteration, Trial, norm_rule
from ...algorithm.forward import method1
from ...algorithm.splits.augmented import DELTA, AugmentedSplit
from ...problem.form import Candidate
from ...problem.sizes import bulk
from ...runtime.arrays import Vector, peak
from ..monitor import Monitor
from .newton import ResolventStage

_THETA = 0.2  # Newton's method failed, so the penalties ease well
_EQUALITY_PENALTY = 100.0  # times the others at first: an equality has no kink to slow Newton's method
_UNCONSTRAINED_STEP = 1e8  # times the plain one: with no multipliers, short steps have nothing to prepare
_GROWTH = ((3, 10.0), (10, 4.0), (50, 2.0), (np.inf, 1.5))  # (at most so many Newton steps, α's growth then)
_MOST_REBALANCING = 10.0  # in one step, since one move says little about the next
_SLOW_ROW, _ROW_GROWTH = 0.25, 5.0  # a row whose violation falls by less gets up to this much more penalty
_LONGEST_STEP, _LARGEST_PENALTY = 1e10, 1e13  # times the plain ones; beyond, the equations lose their digits
_MOST_STEPS, _MOST_FAILURES = 200, 30  # a solve that converges takes a few dozen, and fails a few times


def _weight(monitor: Monitor) -> float:
    """Operator size over length, from the bulk of the data, which long steps must cross."""
    work, sizes, scaling = monitor.work, monitor.sizes, monitor.work.scaling
    length = bulk(np.concatenate([scaling.dual * sizes.own_length, work.g.lengths / scaling.primal]))
    operator = bulk(scaling.primal * sizes.own_operator)
    return max((operator or sizes.operator.low) / (length or sizes.length.low), scaling.curvature)


class AugmentedStage(ResolventStage):
    _split: AugmentedSplit

    def __init__(self, monitor: Monitor, start: Candidate) -> None:
        super().__init__(monitor, start)
        work, n = self.work, self.work.n
        split = self._split = AugmentedSplit(
            work, self._steps(_weight(monitor)), self.log.deadline, self._count
        )
        self._longest = split.plain_steps * np.repeat([_LONGEST_STEP, _LARGEST_PENALTY], [n, n + work.m])
        split.steps = split.plain_steps.copy()
        split.steps[2 * n :][np.equal(*work.h.bounds)] *= _EQUALITY_PENALTY
        if not (work.m or work.g.blocks):
            split.steps[:n] *= _UNCONSTRAINED_STEP
        self._violation: Vector = np.full(n + work.m, np.inf)
        self.iteration = Iteration(
            split, split.enter(start), Constants(1.0, _THETA, DELTA), norm_rule, method1
        )

    def _count(self) -> None:
        self._enforce_budget()
        self.log.count(self._split.name, self._split.seconds)

    def observe(self, trial: Trial) -> None:
        super().observe(trial)
        self.log.call_back(self.monitor.residual, self.monitor.latest.x)
        failed = self.steps >= _MOST_STEPS or self.iteration.backtracks >= _MOST_FAILURES
        self.exhausted = failed or trial.normal == 0

    def propose(self, trial: Trial) -> None:
        """α is kept in the steps, each of which has a limit of its own."""
        iteration, split, n = self.iteration, self._split, self.work.n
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
        work, split, n = self.work, self._split, self.work.n
        scaled = np.abs(split.direction / split.steps * np.sqrt(split.plain_steps))
        before = self._violation
        self._violation = now = np.concatenate(
            [work.g.pooled(scaled[n : 2 * n]), work.h.pooled(scaled[2 * n :])]
        )
        if not (rows_lag and now.any()):
            return 1.0
        return np.where(now > _SLOW_ROW * before, np.maximum(_ROW_GROWTH / peak(now) * now, 1.0), 1.0)
