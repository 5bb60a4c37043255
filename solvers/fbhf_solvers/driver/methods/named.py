"""Runs the algorithm that the user named, as it is."""

import numpy as np

from ...algorithm.conceptual import Trial
from ...algorithm.schemes.named import Plain
from ...algorithm.schemes.scheme import Scheme
from ...problem.options import Options
from ..attempt import Attempt, Task
from ..solve_log import SolveLog
from .iterating import Iterating

# After so many steps, a method whose residual is still this large may have nothing to find.
_PATIENCE, _FAR = 5000, 1e-2


class Named(Iterating):
    title = "the named algorithm"
    is_dependable = True

    def set_up(self) -> Scheme:
        return Plain(
            self.work, self.log, np.concatenate([self.attempt.start.x, self.attempt.y]), self.attempt.first
        )

    def observe(self, trial: Trial) -> None:
        """A callback sees x^{k+1} after every step."""
        if self.log.options.callback is not None or self.is_due(trial):
            self.monitor.call_back(self.check(trial), self.scheme.iteration.z[: self.work.n])
        if self.scheme.count == _PATIENCE and self.monitor.residual > _FAR and not self.work.nonlinear:
            self._ask_auto_for_certificate()

    def _ask_auto_for_certificate(self) -> None:
        """Without a solution, a plain method's drift settles too slowly to serve as a proof."""
        log = SolveLog(Options(max_iters=_PATIENCE, time_limit=self.log.seconds_left))
        found = Attempt(self.attempt.scheduler, self.work, log, self.attempt.start, Task()).solve().monitor
        if found.certificate is not None:
            self.monitor.certificate, self.monitor.status = found.certificate, found.status
