"""Method 1 with steps that factorise nothing, in the split that suits the problem."""

from collections.abc import Iterator

from ...algorithm.schemes import inertial, shrinking
from ...algorithm.schemes.first_order import FirstOrder, Rescaled
from ...algorithm.schemes.scheme import Scheme
from .iterating import Iterating
from .method import least_newton_seconds

_MANY_ROWS = 10  # with so many constraints, cheap steps seldom finish within
_SLOW_START = 0.1  # so many seconds
_STALLED_TURNS = 4  # steps that are forecast to need more have stalled
_FAR = 0.1  # a residual above this says that the start is no help


class CheapSteps(Iterating):
    title = "Method 1 with cheap steps"
    is_dependable = True

    def steps(self) -> Iterator[None]:
        """Starts afresh at the beginning of a turn, if the operator is nonlinear and the steps have stalled."""
        attempt, steps, last_round = self.attempt, super().steps(), self.attempt.round
        while next(steps, False) is None:
            yield
            if attempt.round != last_round:
                last_round = attempt.round
                if self.work.nonlinear and self.forecast() > _STALLED_TURNS * attempt.turn:
                    steps, self.spent = super().steps(), 0.0

    def set_up(self) -> Scheme:
        """The two special schemes have no proof, so they get one try, and only with our own step sizes."""
        work, log, best, weight = self.work, self.log, self.monitor.best, self.monitor.sizes.weight
        if self.attempt.round:
            return (Rescaled if work.nonlinear else FirstOrder)(work, log, best, weight)
        if not (log.options.alpha or log.options.delta_bar):
            if inertial.applies(work) and not log.options.relaxation:
                return inertial.Inertial(work, log, best)
            if shrinking.applies(work):
                return shrinking.Shrinking(work, log, best, weight)
        # Newton's method has gone first on a model that is not monotone, and its best point is a trap.
        return FirstOrder(work, log, self.attempt.first if work.problem.monotone is False else best, weight)

    def forecast(self) -> float:
        """Before any step it is zero, which asks for a trial, unless the model is small and full of constraints."""
        if self.taken:
            return super().forecast()
        work = self.work
        # With no smooth term, the kinks of a separable penalty are constraints in all but name.
        flat = not (work.problem.terms or work.matrix.chains)
        constraints = sum(
            r.size for r in work.problem.composed if r.indicator or (flat and r.groups() is None)
        )
        small = constraints >= _MANY_ROWS and least_newton_seconds(self.attempt) < _SLOW_START
        slow = small and work.problem.monotone and not work.curved and self.monitor.residual > _FAR
        return _SLOW_START if slow else 0.0
