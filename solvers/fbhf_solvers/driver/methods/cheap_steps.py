"""Method 1 with steps that factorise nothing, in the split that suits the problem."""

from collections.abc import Iterator

from ..attempt import Attempt
from . import inertial, shrinking
from .first_order import FirstOrder
from .iterating import Iterating
from .method import Method, least_newton_seconds

_MANY_ROWS = 10  # with so many constraints, cheap steps seldom finish within
_SLOW_START = 0.1  # so many seconds
_FAR = 0.1  # a residual above this says that the start is no help


class CheapSteps(Method):
    title = "Method 1 with cheap steps"
    is_dependable = True
    _chosen: Iterating | None = None

    def steps(self) -> Iterator[None]:
        self._chosen = _choose(self.attempt)
        return self._chosen.steps()

    def forecast(self) -> float:
        """Before any step it is zero, which asks for a trial, unless the model is small and full of constraints."""
        if self._chosen is not None:
            self._chosen.spent = self.spent
            return self._chosen.forecast()
        work = self.work
        # With no smooth term, the kinks of a separable penalty are constraints in all but name.
        flat = not (work.problem.terms or work.matrix.chains)
        constraints = sum(
            r.size for r in work.problem.composed if r.indicator or (flat and r.groups() is None)
        )
        small = constraints >= _MANY_ROWS and least_newton_seconds(self.attempt) < _SLOW_START
        slow = small and work.problem.monotone and not work.curved and self.monitor.residual > _FAR
        return _SLOW_START if slow else 0.0

    def spare_seconds(self) -> float:
        return self._chosen.spare_seconds() if self._chosen else 0.0


def _choose(attempt: Attempt) -> Iterating:
    """The two special schedules have no proof, so each gets one try, and only with our own step sizes."""
    work, options, best = attempt.work, attempt.log.options, attempt.monitor.best
    if attempt.round:
        return FirstOrder(attempt, best, again=True)
    if not (options.alpha or options.delta_bar):
        if inertial.applies(work) and not options.relaxation:
            return inertial.Inertial(attempt)
        if shrinking.applies(work):
            return shrinking.Shrinking(attempt)
    # Newton's method has gone first on a model that is not monotone, and its best point is a trap.
    return FirstOrder(attempt, attempt.first if work.problem.monotone is False else best)
