"""How long the steps of the method of multipliers are, and how x and the rows share them."""

import numpy as np

from ...problem.sizes import Sizes, bulk
from ...problem.workspace import Workspace
from ...runtime.arrays import Vector, peak
from ..conceptual import Iteration
from .augmented import AugmentedSplit

_EQUALITY_PENALTY = 100.0  # times the others at first: an equality has no kink to slow Newton's method
_UNCONSTRAINED_STEP = 1e8  # times the plain one: with no multipliers, short steps have nothing to prepare
_GROWTH = ((3, 10.0), (10, 4.0), (50, 2.0), (np.inf, 1.5))  # (at most so many Newton steps, α's growth then)
_MOST_REBALANCING = 10.0  # in one step, since one move says little about the next
_SLOW_ROW, _ROW_GROWTH = 0.25, 5.0  # a row whose violation falls by less gets up to this much more penalty
_LONGEST_STEP, _LARGEST_PENALTY = 1e10, 1e13  # times the plain ones; beyond, the equations lose their digits


def bulk_weight(work: Workspace, sizes: Sizes) -> float:
    """Operator size over length, from the bulk of the data, which long steps must cross."""
    scaling = work.scaling
    length = bulk(np.concatenate([scaling.dual * sizes.own_length, work.g.lengths / scaling.primal]))
    operator = bulk(scaling.primal * sizes.own_operator)
    return max((operator or sizes.operator.low) / (length or sizes.length.low), scaling.curvature)


class Penalties:
    def __init__(self, split: AugmentedSplit) -> None:
        self.split, self.work = split, split.work
        work, n = split.work, split.work.n
        self._longest = split.plain_steps * np.repeat([_LONGEST_STEP, _LARGEST_PENALTY], [n, n + work.m])
        split.steps = split.plain_steps.copy()
        split.steps[2 * n :][np.equal(*work.h.bounds)] *= _EQUALITY_PENALTY
        if not (work.m or work.g.blocks):
            split.steps[:n] *= _UNCONSTRAINED_STEP
        self._violation: Vector = np.full(n + work.m, np.inf)

    def lengthen(self, iteration: Iteration) -> None:
        """Moves α into the steps, each of which has a limit of its own, and lets them grow."""
        split, n = self.split, self.work.n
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
