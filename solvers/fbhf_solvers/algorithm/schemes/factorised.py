"""Method 1 in the factorised metric, with Anderson's extrapolation."""

import numpy as np

from ...linear.systems import Cost
from ...problem.form import Candidate
from ...problem.workspace import Workspace
from ...runtime.arrays import Vector
from ..accelerators.anderson import Anderson
from ..conceptual import Constants, Iteration, Trial, inner_product_rule
from ..forward import method1
from ..splits.douglas_rachford import FactorisedSplit
from .first_order import extrapolation_seconds, rebalanced
from .scheme import Scheme, Tally

_FREE, _EQUAL = 1e6, 1e3  # entries that no resolvent bends can take much longer steps
_WORTH_REFACTORISING = 2.0  # a smaller change of weight gains less than it costs
_RELAXATION = 1.5  # between Douglas-Rachford's 1 and Peaceman-Rachford's 2, which need not converge
_REVIEW_EVERY, _REVIEW_SHARE = 25, 3  # steps, and one part in so many of those taken: moves must show a trend


class Factorised(Scheme):
    def __init__(self, work: Workspace, log: Tally, start: Candidate, weight: float, cost: Cost) -> None:
        super().__init__(work, log)
        self._cost, self._first_weight = cost, weight
        self._weight = work.kept("factorised weight", lambda: self._first_weight)
        self._units = np.concatenate([work.scaling.primal, 1 / work.scaling.dual])
        equal = np.equal(*work.h.bounds)
        self._bent = np.concatenate([work.g.free == 0, ~equal])
        self._stretch = np.where(self._bent, 1.0, np.repeat([_FREE, _EQUAL], [work.n, work.m]))
        self._split = FactorisedSplit(work, self._steps(), self._cost, self.log.deadline)
        self._split.seconds += extrapolation_seconds(self._units.size)
        constants = Constants(1.0, relaxation=_RELAXATION)
        self.iteration = Iteration(
            self._split, self._split.enter(start), constants, inner_product_rule, method1
        )
        self._begin_round(start)

    def _steps(self) -> Vector:
        scaling, weight = self.work.scaling, self._weight
        return self._stretch * np.concatenate([scaling.primal**2 / weight, scaling.dual**2 * weight])

    def _begin_round(self, start: Candidate) -> None:
        split = self._split
        self.log.counts["factorisations"] += split.factorisations
        self.log.spent += split.factorisations * self._cost.factor_seconds
        split.factorisations = 0
        self._anderson = Anderson(1 / split.steps)
        self._mark(start)

    def _mark(self, candidate: Candidate) -> None:
        self._marked = candidate
        self._review_at = self.count + max(
            _REVIEW_EVERY, self.count // _REVIEW_SHARE, int(self._cost.factor_seconds / self._split.seconds)
        )

    def propose(self, trial: Trial) -> None:
        if self.count < self._review_at or not self._reweigh():
            accepted = self._anderson.accepted
            self._anderson.propose(self.iteration.previous, self.iteration.z)
            self.log.counts["anderson"] += self._anderson.accepted - accepted

    def _reweigh(self) -> bool:
        """Factorises again if the weight between primal and dual steps has moved far. Says whether it did."""
        now, then = self._split.candidate(), self._marked
        primal = np.concatenate([now.x - then.x, now.u - then.u]) / self._units
        dual = np.concatenate([now.normal - then.normal, now.y - then.y]) * self._units
        moves = (float(np.linalg.norm(move[self._bent])) for move in (primal, dual))
        weight = rebalanced(self._weight, self._first_weight, *moves)
        if 1 / _WORTH_REFACTORISING < weight / self._weight < _WORTH_REFACTORISING:
            self._mark(now)
            return False
        self._weight = weight
        self.work.keep("factorised weight", weight)
        self._split.set_steps(self._steps())
        self.iteration.z[:] = self._split.enter(now)
        self._begin_round(now)
        return True
