"""The triangular metric with primal steps that shrink like 1/k, which suits a strongly convex fit with a penalty.

Such a penalty's multipliers converge slowly and need ever longer steps, while strong convexity keeps x
converging on ever shorter ones. The schedule is a heuristic, so it is given up after a fixed number of steps.
"""

import math

from ...problem.form import Candidate
from ...problem.workspace import Workspace
from ..conceptual import Trial
from ..splits import triangular
from .first_order import FirstOrder
from .scheme import Tally

_MEMORY = 4.0  # τ μ = _MEMORY / k
_MOST_STEPS = 5000  # by then the steps are too short to finish
_HEAD_START = 3  # added to k / _MEMORY, so that the first steps are not too long
_RELAXATION = 1.95  # short of a reflection, as there is no anchor to damp it
_UPDATE_EVERY, _UPDATE_SHARE = 5, 15  # steps, and one part in so many of those taken: an update costs a step
_ORDER = 2.5  # the residual falls about like k to minus this
_EVENNESS = 0.1  # of the largest curvature; a smaller modulus says little about most entries


def applies(work: Workspace) -> bool:
    """Whether all rows are penalties, and F's Jacobian is diagonal and about even in the scaled space."""
    if not (
        work.m and all(resolvent.finite for resolvent in work.problem.composed) and triangular.applies(work)
    ):
        return False
    if not (work.symmetric and work.matrix.is_sparse) or work.matrix.entries != work.n:
        return False
    diagonal = work.matrix.tosparse().diagonal() * work.scaling.primal**2
    return bool(diagonal.min() > _EVENNESS * diagonal.max())


class Shrinking(FirstOrder):
    def __init__(self, work: Workspace, log: Tally, start: Candidate, weight: float) -> None:
        super().__init__(work, log, start, weight, extrapolate=False)
        curvatures = self.work.matrix.tosparse().diagonal() * self._metric.steps[: self.work.n]
        self._unit = float(curvatures.min()) / (self._metric.coupling or 1.0)
        self._update_at = 0
        self._shrink()

    def _shrink(self) -> None:
        self._weight = self._unit * (self.count / _MEMORY + _HEAD_START)
        self._set_steps()
        self.iteration.constants.relaxation = self.log.options.relaxation or _RELAXATION
        self._update_at = self.count + _UPDATE_EVERY + self.count // _UPDATE_SHARE

    def propose(self, trial: Trial) -> None:
        if self.count >= self._update_at:
            self._shrink()
        self.exhausted = self.count >= _MOST_STEPS

    def forecast(self, excess: float) -> float:
        return math.expm1(math.log(max(excess, 1)) / _ORDER / 2)
