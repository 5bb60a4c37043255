"""`algorithm="auto"`: which stage runs next, and for how long.

Cheap steps go first, for as long as they are forecast to finish sooner than a factorisation would. All times
are estimates from operation counts, so the same problem always takes the same route.
"""

import math
import os
from collections.abc import Callable
from contextlib import suppress

from ..algorithm.splits.douglas_rachford import factorised_cost
from ..linear.systems import Cost
from ..problem.result import OPTIMAL, USER_LIMIT
from ..runtime.errors import FactorisationError, NumericalError
from ..starters.interior.smoothing import Smoothing, smoothing
from .monitor import Monitor
from .solve_log import Finished
from .stages.factorised import FactorisedStage
from .stages.first_order import FirstOrderStage
from .stages.interior_point import InteriorPointStage
from .stages.newton import NewtonStage
from .stages.shrinking import first_stage
from .stages.stage import Stage

STALLED = "The residuals stopped improving."

_PROBE_STEPS = 40  # first-order steps that give a rate to forecast from
_PATH_STEPS = 20  # what the smoothed path usually takes
_HEAVY = 2.0  # seconds of path above which the factorised metric gets its turn first
_METRIC_SHARE = 0.25  # of the path's cost; it is the less dependable of the two, so it must promise much
_METRIC_FACTORISATIONS, _METRIC_STEPS = 3, 300  # what the factorised metric usually takes
_LONGEST_FACTORISATION = 600.0  # seconds; it cannot be interrupted
_FAIR_TRIAL = 0.05  # of a rival's cost: an earlier forecast is too rough to give up on
# Newton's method gets (α, steps). The nearer a solution it starts, the longer its proximal step may be.
_WARM, _POLISH, _AT_PAUSE, _AFTER_PATH = (1e8, 25), (1e8, 4), (1e6, 4), (1e6, 30)
_COLD_ALPHA = 1e2
# Seconds that a polishing step may take. A point of the path gains more, as its active set is not exact.
_POLISH_SECONDS, _PATH_POLISH_SECONDS = 5e-3, 3e-2
_SMALL_STEP = 1e-4  # seconds; a model with dearer first-order steps is not polished
_FIRST_TURN = 5e-3  # seconds, at least
_PROGRESS = 0.7  # a round that lowers the residuals by less is idle
_IDLE_ROUNDS, _LEAST_PATIENCE = (
    5,
    2.0,
)  # giving up takes this many idle rounds, and a turn of this many seconds


def _memory() -> float:
    try:
        return 0.5 * os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return 4e9


class Strategy:
    def __init__(self, monitor: Monitor) -> None:
        self.monitor, self.log, self.work = monitor, monitor.log, monitor.work
        self._inside = monitor.best.x
        self._breakdown: NumericalError | None = None
        self.path_tried = False

    def first_round(self, warm: bool) -> Stage:
        """Each stage that is worth its cost, once. Returns the first-order stage, unless `Finished` is raised.

        `warm` says that Newton's method solved a problem much like this one.
        """
        if warm:
            self._newton(*_WARM)
            self._finish_if_passed()
        first = first_stage(self.monitor)
        self._run(first, _PROBE_STEPS * first.iteration.split.seconds)
        smoothed = self._plan_path(first)
        path_seconds = _PATH_STEPS * smoothed.step_seconds if smoothed else math.inf
        if path_seconds > _HEAVY:
            self._before_the_path(first, path_seconds)
        elif smoothed:
            self._race(first, path_seconds)
        if smoothed and self._fits(smoothed.cost):
            self._follow_path(smoothed)
        self._finish_if_passed()
        self._raise_breakdown()
        return first

    def _follow_path(self, smoothed: Smoothing) -> None:
        self.path_tried = True
        path = InteriorPointStage(self.monitor, smoothed)
        with suppress(NumericalError):
            path.run()
            if path.paused:
                self._newton(*_AT_PAUSE, longest=2 * smoothed.step_seconds)
                self._finish_if_passed()
                path.run()
        self._polish(path.first_order_seconds)
        self._newton(*_AFTER_PATH)

    def _raise_breakdown(self) -> None:
        """It waits for the other stages: the path never meets a boundary at which the operator is infinite."""
        if self._breakdown is not None:
            raise self._breakdown

    def _finish_if_passed(self) -> None:
        if self.monitor.passed:
            raise Finished(OPTIMAL)

    def _run(self, stage: Stage, seconds: float) -> None:
        try:
            stage.run(seconds)
        except NumericalError as error:
            stage.exhausted = True
            if isinstance(stage, FirstOrderStage):  # the others are only faster ways, which may be given up
                self._breakdown = error
        self._polish(stage.iteration.split.seconds)

    def _polish(self, first_order_seconds: float) -> None:
        """Finishes if a point has passed."""
        smoothed = self.monitor.best.slack is not None
        if self.monitor.passed and (smoothed or first_order_seconds < _SMALL_STEP):
            cheap = _PATH_POLISH_SECONDS if smoothed else _POLISH_SECONDS
            # Newton's method makes the active set exact and adds digits, where it is cheap.
            self._newton(*_POLISH, longest=cheap)
        self._finish_if_passed()

    def _race(self, stage: Stage, rival_seconds: float) -> None:
        """Go on while the stage is forecast to beat its rival, and has not already cost as much."""
        while stage.spent < rival_seconds and not stage.exhausted:
            if stage.spent > _FAIR_TRIAL * rival_seconds and stage.seconds_to_finish() > rival_seconds:
                return
            self._run(stage, max(0.3 * stage.spent, 20 * stage.iteration.split.seconds))

    def _budget(self) -> float:
        """The longest that one factorisation may take."""
        return min(_LONGEST_FACTORISATION, self.log.seconds_left)

    def _fits(self, cost: Cost) -> bool:
        return cost.factor_seconds <= self._budget() and cost.bytes <= _memory()

    def _plan_path(self, first: Stage) -> Smoothing | None:
        work = self.work
        if self.log.options.algorithm == "splitting":
            return None
        # No path is faster than this, so there is no need to pay for its plan until then.
        self._race(first, 2e-5 * (work.n + work.m) + 1e-6 * (work.operator_work + work.problem.K.work))
        return smoothing(self.work, self._inside, self._budget())

    def _before_the_path(self, first: Stage, path_seconds: float) -> None:
        cost = self._metric_cost()
        metric_seconds = (
            _METRIC_FACTORISATIONS * cost.factor_seconds
            + _METRIC_STEPS * (cost.solve_seconds + first.iteration.split.seconds)
            if cost
            else math.inf
        )
        if metric_seconds > _METRIC_SHARE * path_seconds:
            cost, metric_seconds = None, math.inf
        rival = min(path_seconds, metric_seconds)
        if rival < math.inf:
            self._race(first, rival)
        if cost and path_seconds < math.inf and (stage := self._factorised(cost)):
            self._run(stage, cost.factor_seconds + 50 * stage.iteration.split.seconds)
            self._race(stage, path_seconds)

    def _metric_cost(self) -> Cost | None:
        if self.work.nonlinear:
            return None
        cost = factorised_cost(self.work, self._budget())
        return cost if self._fits(cost) else None

    def _factorised(self, cost: Cost) -> Stage | None:
        try:
            return FactorisedStage(self.monitor, self.monitor.best, cost)
        except FactorisationError:
            return None

    def _newton_stage(self, alpha: float, longest: float = math.inf) -> Stage | None:
        stage = NewtonStage(self.monitor, self.monitor.best, alpha)
        cost = stage.cost(min(longest, self._budget()))
        return stage if cost and self._fits(cost) and cost.factor_seconds <= longest else None

    def _newton(self, alpha: float, steps: int, longest: float = math.inf) -> None:
        if stage := self._newton_stage(alpha, longest):
            with suppress(NumericalError):
                stage.run(steps * stage.iteration.split.seconds)

    def take_turns(self, first: Stage) -> None:
        """The stages share doubling budgets, until several rounds bring nothing."""
        monitor, cost = self.monitor, self._metric_cost()
        makers: list[Callable[[int], Stage | None]] = [
            lambda turn: FirstOrderStage(monitor, monitor.best, again=True) if turn else first,
            lambda _: self._newton_stage(_COLD_ALPHA, seconds / 10),
            lambda _: (
                self._factorised(cost)
                if cost and _METRIC_FACTORISATIONS * cost.factor_seconds < seconds
                else None
            ),
        ]
        stages: list[Stage | None] = [None] * len(makers)
        seconds = max(self.log.spent / 2, _FIRST_TURN)
        idle = turn = 0
        while idle < _IDLE_ROUNDS or seconds < _LEAST_PATIENCE:
            residual, magnitude = monitor.residual, monitor.least_magnitude
            for index, make in enumerate(makers):
                stage = stages[index]
                if stage is None or stage.exhausted or self._has_stalled(stage, seconds):
                    stage = stages[index] = make(turn)
                if stage is not None:
                    self._run(stage, seconds)
            self._raise_breakdown()
            improved = (
                monitor.residual < _PROGRESS * residual or monitor.least_magnitude < _PROGRESS * magnitude
            )
            idle = 0 if improved else idle + 1
            turn, seconds = turn + 1, 2 * seconds
        raise Finished(USER_LIMIT, STALLED)

    def _has_stalled(self, stage: Stage, seconds: float) -> bool:
        """A nonlinear operator may then do better in a metric made where the iterate is now."""
        first_order = isinstance(stage, FirstOrderStage)
        return first_order and bool(self.work.nonlinear) and stage.seconds_to_finish() > 4 * seconds
