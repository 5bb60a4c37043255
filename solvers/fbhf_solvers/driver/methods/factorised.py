"""Method 1 in a metric that is factorised once, for models whose Newton steps are dear."""

import math
from collections.abc import Iterator

from ...algorithm.schemes.factorised import Factorised
from ...algorithm.schemes.scheme import Scheme
from ...algorithm.splits.douglas_rachford import factorised_cost
from ...linear.systems import Cost
from ..attempt import Attempt
from .iterating import Iterating
from .method import Factorising

_USUAL_FACTORISATIONS, _USUAL_STEPS = 3, 300
_HEAVY = 0.02  # seconds for a factorisation, below which Newton steps, the more dependable, are quick enough
_LEAST_SAVING = 14  # a step must be so many times cheaper than a factorisation, or they are not much slower


class FactorisedMetric(Iterating, Factorising):
    title = "Method 1 in the factorised metric"
    fair_trial = 0.15  # its residual rests for a while after each new factorisation

    @staticmethod
    def applies(attempt: Attempt) -> bool:
        return not attempt.work.nonlinear

    def plan(self, budget: float) -> Cost | None:
        cost = self._cost = factorised_cost(self.work, budget)
        return cost if cost.factor_seconds > max(_HEAVY, _LEAST_SAVING * cost.solve_seconds) else None

    def forecast(self) -> float:
        if self.taken:  # factorisations become rare once the weight has settled
            return super().forecast() * self.taken * self.scheme.iteration.split.seconds / self.spent
        return _USUAL_FACTORISATIONS * self.step_seconds + _USUAL_STEPS * self._cost.solve_seconds

    def steps(self) -> Iterator[None]:
        return super().steps() if self.step_seconds < math.inf else iter(())

    def set_up(self) -> Scheme:
        return Factorised(self.work, self.log, self.monitor.best, self.monitor.sizes.weight, self._cost)
