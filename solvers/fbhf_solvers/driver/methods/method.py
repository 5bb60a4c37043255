"""The interface that the scheduler runs every method through."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property

from ...linear.systems import Cost, planning_seconds
from ...runtime.memory import available_memory
from ..attempt import Attempt

STALLED = "The residuals stopped improving."

_LEAST_PER_UNKNOWN, _LEAST_PER_WORK = 2e-5, 1e-6  # seconds; no run of Newton steps is quicker than this
_LONGEST_FACTORISATION = 600.0  # seconds; it cannot be interrupted
_MEMORY_SHARE = 0.5  # the data need room too


class Method(ABC):
    """Says whether it applies and what it costs, and takes steps. Making one does no real work.

    A method counts its steps in the log and offers its points to the monitor. It never ends the solve itself.
    """

    title: str
    """Its name in `fm.explain` and in the manual."""
    fair_trial = 0.05
    """In a race, the share of a rival's cost before which its own forecast is too rough to give up on."""
    is_dependable = False
    """Whether its breakdown on a monotone problem means that something is wrong with the problem."""

    def __init__(self, attempt: Attempt) -> None:
        self.attempt, self.monitor, self.log, self.work = attempt, attempt.monitor, attempt.log, attempt.work
        self.taken, self.spent, self.ended, self.broke_down = 0, 0.0, False, False
        """The scheduler keeps these: the steps and estimated seconds so far, and whether and how it ended."""

    @staticmethod
    def applies(attempt: Attempt) -> bool:
        """Whether the problem has the structure that the method needs."""
        return True

    @abstractmethod
    def steps(self) -> Iterator[None]:
        """Yields after each step, and returns when it has nothing left to try."""

    def forecast(self) -> float:
        """The estimated seconds that it needs from here; infinite if it cannot tell, or cannot run."""
        return math.inf

    def planning_seconds(self) -> float:
        """What `forecast` itself takes."""
        return 0.0

    def least_seconds(self) -> float:
        """A lower bound on the forecast that is known without planning."""
        return 0.0

    def spare_seconds(self) -> float:
        """How long it may go on for a safety margin, once a point has passed."""
        return 0.0


class Factorising(Method):
    """A method whose steps each factorise a matrix. It runs only if they fit the time and memory that are left."""

    usual_steps = 20
    longest_step = math.inf

    @abstractmethod
    def plan(self, budget: float) -> Cost | None:
        """The cost of a whole step, or None if a term has no derivative or the step would exceed the budget."""

    @cached_property
    def step_seconds(self) -> float:
        return self.planned()

    def planned(self) -> float:
        """Plans a step, and gives its seconds. They are infinite if the method cannot run."""
        budget = min(self.longest_step, _LONGEST_FACTORISATION, self.log.seconds_left)
        cost = self.plan(budget)
        fits = cost and cost.factor_seconds <= budget and cost.bytes <= _MEMORY_SHARE * available_memory()
        return cost.factor_seconds if cost and fits else math.inf

    def forecast(self) -> float:
        return self.usual_steps * self.step_seconds

    def planning_seconds(self) -> float:
        work = self.work
        curved = (part for term in work.nonlinear for part in (term.inner, term.left))
        return planning_seconds(work.matrix, work.problem.K, *curved)

    def least_seconds(self) -> float:
        return least_newton_seconds(self.attempt)


def least_newton_seconds(attempt: Attempt) -> float:
    work = attempt.work
    return _LEAST_PER_UNKNOWN * (work.n + work.m) + _LEAST_PER_WORK * (
        work.operator_work + work.problem.K.work
    )
