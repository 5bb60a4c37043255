"""Method 1, with Newton steps on the support as a further accelerator."""

import math

from ...algorithm.accelerators import support_newton
from ...algorithm.conceptual import Trial
from ..attempt import Attempt, Role
from .first_order import FirstOrder
from .sparsity_outlook import is_dense

_LARGEST_SPARSE = 1000  # entries; beyond that, a sparse factorisation may be far quicker than a dense one
_FEWEST_STEPS = 5  # between two Newton steps, in which entries leave their kinks
_SHARE = 0.5  # of a Newton step's cost, which goes into plain steps before it
_MOST_JUMPS = 40  # after which the problem is left to the other methods


class SupportSteps(FirstOrder):
    title = "Newton steps on the support"

    def __init__(self, attempt: Attempt) -> None:
        super().__init__(attempt, attempt.monitor.best, extrapolate=True)
        self._newton = support_newton.SupportNewton(self.work)
        self._last, self._due, self._jumps = 0, _FEWEST_STEPS, 0

    @staticmethod
    def applies(attempt: Attempt) -> bool:
        """Takes a working set of a gradient, unless it is large and a sparse factorisation would do better."""
        work = attempt.work
        if attempt.task.role is not Role.WORKING_SET or attempt.parent is None:
            return False
        maps = [term.inner for term in attempt.parent.work.problem.terms]
        fills = sum(min(m.shape) for m in maps) > 2 * _LARGEST_SPARSE or not all(m.is_sparse for m in maps)
        iterates = fills and not support_newton.has_budgets(work)
        return (work.n <= _LARGEST_SPARSE or iterates or is_dense(work)) and support_newton.applies(work)

    def propose(self, trial: Trial) -> None:
        split = self.iteration.split
        if self.count >= self._due:
            wait = math.ceil(_SHARE * self._newton.cost(split.z_bar) / split.seconds)
            self._due = min(self._last + wait, 2 * self.count)
            if self.count >= self._last + wait and self._jump():
                return
        super().propose(trial)

    def _jump(self) -> bool:
        point = self._newton.step(self.iteration.split.z_bar)
        self.log.spent += self._newton.seconds
        self.log.counts["factorisations"] += 1
        self._last, self._due = self.count, self.count + _FEWEST_STEPS
        self._jumps += 1
        self.exhausted = self._jumps >= _MOST_JUMPS
        if point is not None:
            self.iteration.z[:] = point
            self._set_accelerator()
        return point is not None
