"""One problem on its way from a start to a verdict."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from typing import TYPE_CHECKING, Any

import numpy as np

from ..algorithm.first_point import finite_point, fitted_multipliers, standing_pair
from ..checks.stopping import StoppingTest
from ..problem.form import Candidate
from ..problem.options import AUTOMATIC
from ..problem.result import Start
from ..problem.sizes import Sizes
from ..problem.workspace import Workspace
from ..runtime.arrays import Vector
from .monitor import Monitor
from .solve_log import SolveLog

if TYPE_CHECKING:
    from .methods.method import Method

_MARGIN = 1e-2  # `auto` aims this far below the tolerance while that is cheap


class Role(Enum):
    MODEL = auto()
    """The user's model, or some of its blocks."""
    VARIANT = auto()
    """A changed copy that answers a further question, such as which solution is the nearest."""
    HELPER = auto()
    """A problem that a method sets up as one of its steps."""
    WORKING_SET = auto()
    """The model in a few of its entries."""


@dataclass(frozen=True)
class Task:
    """What is asked of an attempt."""

    role: Role = Role.MODEL
    tol: float | None = None
    """In place of the user's tolerances. `auto` then stands in for a named algorithm."""
    warm: bool = False
    """Whether the start solved a problem much like this one, which was small or needed Newton steps."""
    rounds: float = math.inf
    seconds: float = math.inf
    """The most rounds of the schedule, and the most estimated seconds."""
    split: bool = False
    """Whether the problem's blocks have already failed together."""
    shown: Callable[[Vector], Vector] | None = np.copy
    """Gives the user's variables for a point. If None, neither the history nor a callback sees the points."""


@dataclass
class Verdict:
    status: str
    attempt: "Attempt"
    warning: str | None = None
    stalled: bool = False
    """Whether the methods gave up, with no limit reached."""
    stats: dict[str, Any] = field(default_factory=dict)

    @property
    def monitor(self) -> Monitor:
        return self.attempt.monitor


class Attempt:
    """A problem, its start, and all that the methods have found out about it so far."""

    def __init__(
        self,
        scheduler: Callable[["Attempt"], Verdict],
        work: Workspace,
        log: SolveLog,
        start: Start,
        task: Task,
        first: Candidate | None = None,
    ) -> None:
        """`first` is the start with its subgradients, if an earlier solve left them."""
        self.scheduler, self.work, self.log, self.start, self.task = scheduler, work, log, start, task
        options = log.options
        if task.tol is not None:
            algorithm = options.algorithm if options.algorithm in AUTOMATIC else "auto"
            options = replace(options, tol=task.tol, eps_abs=0.0, algorithm=algorithm)
        self.algorithm = options.algorithm
        self.inside = inside = first.x if first and not work.nonlinear else finite_point(work, start.x)
        """The start, moved to where the problem is defined."""
        work.kept("scaling", lambda: work.scaling_at(inside))
        test, sizes = StoppingTest(work, options), Sizes(work, inside)
        self.y = y = start.y if start.y is not None and start.y.size == work.m else np.zeros(work.m)
        if first is None:
            if start.y is None and work.m and start.x.any():
                y = fitted_multipliers(work, inside, sizes.weight)
            first = standing_pair(work, inside, y, sizes.weight)
        self.first = first
        aim = test.tol * (_MARGIN if self.algorithm in AUTOMATIC else 1.0)
        self.monitor = Monitor(test, sizes, log, first, aim, task.shown)
        self.parent: Attempt | None = None
        self.methods: dict[type[Method], Method] = {}
        """Those that the scheduler has set up."""
        self.round, self.turn = 0, math.inf
        """The scheduler's round, and the estimated seconds of a turn in it."""
        self.failure: str | None = None
        """Set by a method that has found further rounds to be of no use: what to tell the user."""

    @property
    def is_sure(self) -> bool:
        """Whether the conceptual algorithm is sure to converge. A bound may stop it where an equation fails."""
        problem = self.work.problem
        blocked = problem.equations is not None and np.isfinite(self.work.g.bounds)[:, problem.bare].any()
        return bool(problem.monotone) and not blocked

    def solve(self) -> Verdict:
        return self.scheduler(self)

    def beside(self, work: Workspace, start: Start, task: Task, first: Candidate | None = None) -> "Attempt":
        """An attempt on another problem, under the same limits."""
        other = Attempt(self.scheduler, work, self.log, start, task, first)
        other.parent = self
        return other
