"""What is tried, and in which order, on a problem that is not known to be monotone.

No method is sure to converge, so after a first attempt by each they take turns, on budgets that double.
"""

from collections.abc import Iterator
from itertools import cycle

import numpy as np

from ..problem.result import USER_LIMIT
from ..runtime.arrays import Vector
from ..starters.pivoting.mixed_lcp import mixed_lcp
from ..starters.semismooth.descent import Style
from .monitor import Monitor
from .restart_points import restart_points
from .solve_log import Finished
from .stages.pivoting import pivoting
from .stages.semismooth import SemismoothStage
from .strategy import STALLED

_STYLES = (
    Style(),
    Style(memory=1, damped=True, equilibrate=False),
    Style(memory=10, relative=False, equilibrate=False),
    Style(memory=1, equilibrate=False),
    Style(memory=1, damped=True),
)
_PROXIMAL_STEPS = 60  # from a restart's point
_FIRST_TURN = 0.05  # estimated seconds, at least
_PATIENCE = 4.0  # estimated seconds before giving up, at least
_IDLE_ROUNDS, _PROGRESS = 3, 0.5


class Starters:
    """The starters' attempts, each of which yields after every step."""

    def __init__(self, monitor: Monitor) -> None:
        self.monitor, self.stage, first = monitor, SemismoothStage(monitor), monitor.best
        self._start = np.concatenate([first.x, first.y])

    def newton(self, z: Vector | None = None, patience: int = 12) -> Iterator[None]:
        yield from self.stage.newton(self._start if z is None else z, _STYLES[0], patience)

    def pivoting(self) -> Iterator[None]:
        if lcp := mixed_lcp(self.monitor.work):
            yield from pivoting(lcp, self.stage)

    def proximal(self) -> Iterator[None]:
        for style in _STYLES[0], _STYLES[2]:
            yield from self.stage.proximal(self._start, style)

    def restarts(self) -> Iterator[None]:
        work, stage = self.monitor.work, self.stage
        for style in _STYLES[1:]:
            yield from stage.newton(self._start, style)
        for turn, (x, style) in enumerate(zip(restart_points(work, self._start[: work.n]), cycle(_STYLES))):
            z = np.concatenate([x, np.zeros(work.m)])
            self.monitor.log.counts["restarts"] += 1
            self.monitor.log.spent += 1e-4 + 1e-9 * work.operator_work
            yield
            z = yield from stage.newton(z, style)
            if turn % 3 == 0:
                yield from stage.proximal(z, _STYLES[0], _PROXIMAL_STEPS)


def take_turns(monitor: Monitor, methods: list[tuple[Iterator[None], float]]) -> None:
    """Each method has a share of the time. Raises `Finished`, if only to give up."""
    log = monitor.log
    seconds, idle, begun = max(_FIRST_TURN, log.spent / 2), 0, log.spent
    while methods and (idle < _IDLE_ROUNDS or log.spent - begun < _PATIENCE):
        residual = monitor.residual
        for method, share in list(methods):
            until = log.spent + share * seconds
            for _ in method:
                if log.spent >= until:
                    break
            else:
                methods.remove((method, share))
        idle = 0 if monitor.residual < _PROGRESS * residual else idle + 1
        seconds *= 1.5
    raise Finished(USER_LIMIT, STALLED)
