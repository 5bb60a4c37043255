"""Method 1, with Newton steps on the support as a further accelerator."""

import math

from ...problem.form import Candidate
from ...problem.workspace import Workspace
from ..accelerators import support_newton
from ..conceptual import Trial
from .first_order import FirstOrder
from .scheme import Tally

_FEWEST_STEPS = 5  # between two Newton steps, in which entries leave their kinks
_SHARE = 0.5  # of a Newton step's cost, which goes into plain steps before it
_MOST_JUMPS = 40  # after which the problem is left to the other methods


class OnSupport(FirstOrder):
    def __init__(self, work: Workspace, log: Tally, start: Candidate, weight: float) -> None:
        super().__init__(work, log, start, weight, extrapolate=True)
        self._newton = support_newton.SupportNewton(self.work)
        self._last, self._due, self._jumps = 0, _FEWEST_STEPS, 0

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
