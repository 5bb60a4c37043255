"""Method 1 with Nesterov's inertia, for a least-squares term whose matrix is only applied.

No factorisation can rescue an ill-conditioned problem of this kind, and the products are what it costs. The
inertia is dropped whenever it points uphill. With rows the schedule is a heuristic, so it is given up if it stalls.
"""

import math

import numpy as np

from ...linear.norms import norm
from ...problem.form import Candidate
from ...problem.result import Stage
from ...problem.workspace import Workspace
from ...runtime.arrays import Vector, peak
from ..accelerators import pursuit
from ..conceptual import Constants, Iteration, Trial, inner_product_rule
from ..forward import method1
from ..splits.operator_parts import inverse_cocoercivity, monotone_parts
from ..splits.sliding import SlidingSplit
from .scheme import Scheme, Tally

_PURSUIT = Stage("pursuit")
_LEAST_PATIENCE = 200  # steps
_FEW_CONSTRAINTS = 50  # rows; the inner steps meet so few almost exactly
_STENCIL_WIDTH = 5  # entries a row, up to which the sums of rows and columns bound the norm closely
_STEP = 1.25  # times β; on a quadratic, full inertia is stable up to 4/3
_DAMPING = 3  # Nesterov's: the inertia after k steps is k / (k + this)
_BEFORE_PURSUIT = 150  # steps, within which a well-conditioned problem is solved


def applies(work: Workspace) -> bool:
    problem = work.problem
    if not work.symmetric or work.nonlinear or monotone_parts(problem) or not work.matrix.is_transform:
        return False
    constraints = sum(r.size for r in problem.composed if not r.finite)
    return constraints <= _FEW_CONSTRAINTS and problem.K.explicit and 2 * problem.K.work < work.operator_work


class Inertial(Scheme):
    def __init__(self, work: Workspace, log: Tally, start: Candidate) -> None:
        super().__init__(work, log)
        self._split = SlidingSplit(self.work, *self.work.kept("sliding steps", self._steps), start)
        constants = Constants(1.0, delta=0.0, delta_bar=_STEP / 4, relaxation=1 / (1 - _STEP / 4))
        self.iteration = Iteration(self._split, start.x.copy(), constants, inner_product_rule, method1)
        self._streak = 0
        self._record = (0, math.inf)
        self._pursuit = (
            pursuit.Pursuit(self.work, start.x, self._split.steps) if pursuit.applies(self.work) else None
        )
        self._pursue_at, self._pursuit_leads = _BEFORE_PURSUIT, False

    def _steps(self) -> tuple[Vector, Vector]:
        problem, scaling = self.work.problem, self.work.scaling
        primal = scaling.primal / math.sqrt(inverse_cocoercivity(problem, scaling.primal) / _STEP or 1.0)
        K, dual = problem.K, scaling.dual
        if K.is_sparse and K.entries <= _STENCIL_WIDTH * K.shape[0]:
            size = math.sqrt(peak(dual * K.magnitudes(primal)) * peak(primal * K.T.magnitudes(dual)))
        else:
            size = norm(K, dual, primal)
        dual = dual / (size or 1.0)
        return primal**2, dual**2

    def propose(self, trial: Trial) -> None:
        split, z = self._split, self.iteration.z
        if (split.direction / split.steps) @ split.progress > 0:
            self._streak = 0
            self.log.counts["restarts"] += 1
        np.multiply(split.progress, self._streak / (self._streak + _DAMPING), out=z)
        z += split.z_bar
        self._streak += 1
        if trial.normal < self._record[1] / 2:
            self._record = (self.count, trial.normal)
        self.exhausted = self.count > 3 * self._record[0] + _LEAST_PATIENCE
        if self._pursuit is not None and self.count >= self._pursue_at and not self.passed:
            self._pursue(self._pursuit)

    def forecast(self, excess: float) -> float | None:
        """Zero while pursuit may work, as it is then quicker than planning a factorisation."""
        hopeful = self._pursuit is not None and self._pursuit.may_reach(self._split.z_bar)
        untested = self._pursuit_leads and self.count < self._pursue_at
        return 0.0 if hopeful or untested else None

    def _pursue(self, rival: pursuit.Pursuit) -> None:
        """Gives pursuit as many products as the steps have had, and then a round after each step while it leads."""
        log, split = self.log, self._split
        allowed, self._pursue_at = 1 if self._pursuit_leads else self.count, 2 * self.count
        if not rival.may_reach(split.z_bar):
            return
        while allowed > 0 and not rival.exhausted and log.seconds_left:
            if (left := log.steps_left) <= 2:
                break
            products = rival.advance(left - 1)
            for _ in range(products):
                log.count(_PURSUIT, split.seconds)
            log.spent += rival.seconds
            allowed -= products
        self._pursuit_leads = self._pursuit_leads or rival.objective(rival.x) < rival.objective(split.z_bar)
        if self._pursuit_leads:
            self.iteration.z[:], self._streak, self._pursue_at = rival.x, 0, self.count + 1
        if rival.exhausted:
            self._pursuit = None
