"""What every scheme offers to whoever runs it."""

from collections import Counter
from typing import Protocol

from ...problem.options import Options
from ...problem.result import Stage
from ...problem.workspace import Workspace
from ..conceptual import Iteration, Trial


class Tally(Protocol):
    """The options and limits of a solve, and where a scheme counts the work that it does between steps."""

    options: Options
    counts: Counter[str]
    spent: float
    deadline: float

    @property
    def steps_left(self) -> int: ...

    @property
    def seconds_left(self) -> float: ...

    def count(self, stage: Stage, seconds: float) -> None: ...


class Scheme:
    """Sets up an `Iteration`, and may improve on each of its steps."""

    iteration: Iteration

    def __init__(self, work: Workspace, log: Tally) -> None:
        self.work, self.log = work, log
        self.count, self.passed = 0, False
        """Whoever runs it keeps these: the steps taken, and whether a point has passed the stopping test."""
        self.exhausted = False
        """Set when more steps would be of no use."""

    @property
    def stage(self) -> Stage:
        return Stage(self.iteration.split.name)

    def propose(self, trial: Trial) -> None:
        """Overwrites `iteration.z`, the plain forward step, to accelerate."""

    def unsettled(self, trial: Trial) -> float:
        """What must vanish besides the problem's residuals."""
        return 0.0

    def forecast(self, excess: float) -> float | None:
        """How many times its steps so far it needs to cut the residual by this factor. None if the rate tells."""
        return None
