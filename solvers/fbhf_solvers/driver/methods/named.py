"""The paper's two methods and the classical ones, with no scaling and no acceleration."""

import math

import numpy as np

from ...algorithm.conceptual import ForwardStep, Iteration, Trial, inner_product_rule, norm_rule
from ...algorithm.forward import Method2, half_forward, method1
from ...algorithm.named_constants import constants_for
from ...algorithm.splits.diagonal import DiagonalSplit
from ...problem.options import Options
from ..attempt import Attempt, Task
from ..solve_log import SolveLog, Stage
from .iterating import Iterating

_FIRST_REGROWTH, _REGROWTH_SPACING = 16, 1.5  # steps; restarts must thin out for the method to converge
_REGROWTH = 4.0  # the most that α grows at one
_PATIENCE, _FAR = (
    5000,
    1e-2,
)  # steps and a residual: a method that is still this far off may have nothing to find


class Named(Iterating):
    title = "the named algorithm"
    is_dependable = True

    def __init__(self, attempt: Attempt) -> None:
        super().__init__(attempt)
        name, first, z = attempt.algorithm, attempt.first, np.concatenate([attempt.start.x, attempt.y])
        split = DiagonalSplit(
            self.work, np.ones(z.size), np.concatenate([first.x, first.y]), merge=name == "fbf"
        )
        forward: ForwardStep = (
            Method2(z) if name == "method2" else method1 if name == "method1" else half_forward
        )
        rule = norm_rule if forward is half_forward else inner_product_rule
        self.iteration = Iteration(split, z, constants_for(self.work, self.log.options), rule, forward)
        self._regrow_at = _FIRST_REGROWTH if self.log.options.alpha is None else math.inf

    @property
    def stage(self) -> Stage:
        return Stage(self.attempt.algorithm, self.attempt.algorithm)

    def observe(self, trial: Trial) -> None:
        """A callback sees x^{k+1} after every step."""
        if self.log.options.callback is not None or self.is_due(trial):
            self.monitor.call_back(self.check(trial), self.iteration.z[: self.work.n])
        if self.count == _PATIENCE and self.monitor.residual > _FAR and not self.work.nonlinear:
            self._ask_auto_for_certificate()

    def _ask_auto_for_certificate(self) -> None:
        """Without a solution, a plain method's drift settles too slowly to serve as a proof."""
        log = SolveLog(Options(max_iters=_PATIENCE, time_limit=self.log.seconds_left))
        found = Attempt(self.attempt.scheduler, self.work, log, self.attempt.start, Task()).solve().monitor
        if found.certificate is not None:
            self.monitor.certificate, self.monitor.status = found.certificate, found.status

    def unsettled(self, trial: Trial) -> float:
        """How far Method 2's z, which tends to the nearest solution, still is from z̄, which may be any."""
        forward, z = self.iteration.forward, self.iteration.previous
        if not isinstance(forward, Method2) or not trial.distance:
            return 0.0
        points = (z, forward.anchor, self.iteration.split.z_bar)
        return math.sqrt(trial.distance / max(float(point @ point) for point in points))

    def propose(self, trial: Trial) -> None:
        if self.count >= self._regrow_at:
            self._regrow_at *= _REGROWTH_SPACING
            self.iteration.adapt(_REGROWTH)
