"""`algorithm="auto"`: which stage runs next, and for how long.

Cheap steps go first, for as long as they are forecast to finish sooner than a factorisation would. All times
are estimates from operation counts, so the same problem always takes the same route.
"""

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from ..algorithm.splits import augmented
from ..algorithm.splits.douglas_rachford import factorised_cost
from ..linear.systems import Cost
from ..problem.result import OPTIMAL, USER_LIMIT
from ..runtime.errors import FactorisationError, NumericalError
from ..runtime.memory import available_memory
from ..starters.interior.smoothing import Smoothing, smoothing
from .monitor import Monitor
from .solve_log import Finished
from .stages.augmented_newton import AugmentedStage
from .stages.factorised import FactorisedStage
from .stages.first_order import FirstOrderStage
from .stages.interior_point import InteriorPointStage
from .stages.newton import NewtonStage, ResolventStage
from .stages.shrinking import first_stage
from .stages.stage import Stage

STALLED = "The residuals stopped improving."

_PROBE_STEPS = 40  # first-order steps that give a rate to forecast from
_LAP_SHARE, _LAP_STEPS = 0.3, 20  # a race is judged again after this share more, and at least these steps
_FAIR_TRIAL = 0.05  # of a rival's cost: an earlier forecast is too rough to give up on
_LEAST_PER_UNKNOWN, _LEAST_PER_WORK = 2e-5, 1e-6  # seconds; no run of Newton steps is quicker than this
_PLAN_SHARE, _CHEAP_PLAN = 0.1, 0.01  # of that, what planning one takes; and seconds that nobody would miss
_FEW_STEPS_LEFT = 100  # with more, Newton steps could still begin and finish
_BRIEF = 0.1  # seconds of Newton steps, against which a probe is a noticeable delay
_MANY_ROWS = 10  # with so many constraints, first-order steps seldom finish within the probe
_FAR = 0.1  # a residual above this says that the start is no help
_HEAVY = 2.0  # seconds of Newton steps above which the factorised metric gets its turn first
_METRIC_SHARE = 0.25  # of their cost; it is the less dependable of the two, so it must promise much
_METRIC_FACTORISATIONS, _METRIC_STEPS = 3, 300  # what the factorised metric usually takes
_METRIC_PROBE_STEPS = 50  # it has balanced its steps by then
_LONGEST_FACTORISATION = 600.0  # seconds; it cannot be interrupted
_MEMORY_SHARE = 0.5  # the data need room too

_PATH_STEPS = 20  # what the interior-point method usually takes
# The method of multipliers gets (usual, most) Newton steps. With curvature it needs few, and LPs need many.
_ON_LOSSES, _ON_CURVED, _ALONE = (20, 300), (20, 40), (100, 5000)
_CURVED_SHARE = 0.9  # of the variables
_SMALL_TRIAL = 0.25  # seconds that may be lost if a quadratic problem turns out to need the path
# Newton's method gets (α, steps). The nearer a solution it starts, the longer its proximal step may be.
_WARM, _POLISH, _AFTER_PATH = (1e8, 25), (1e8, 4), (1e6, 30)
_COLD_ALPHA = 1e2
# Seconds that a polishing step may take. A point of the path gains more, as its active set is not exact.
_POLISH_SECONDS, _PATH_POLISH_SECONDS = 5e-3, 3e-2
_SMALL_STEP = 1e-4  # seconds; a model with dearer first-order steps is not polished

_FIRST_TURN = 5e-3  # seconds, at least
_NEWTON_STEPS_PER_TURN = 10  # fewer would not find one resolvent
_STALLED_TURNS = 4  # a stage that is forecast to need more is made afresh
_PROGRESS = 0.7  # a round that lowers the residuals by less is idle
_IDLE_ROUNDS, _LEAST_PATIENCE = 5, 2.0  # giving up takes so many idle rounds, and a turn of so many seconds


def _memory() -> float:
    return _MEMORY_SHARE * available_memory()


class Strategy:
    def __init__(self, monitor: Monitor) -> None:
        self.monitor, self.log, self.work = monitor, monitor.log, monitor.work
        work = self.work
        self._start = monitor.best
        self._least_newton_seconds = _LEAST_PER_UNKNOWN * (work.n + work.m) + _LEAST_PER_WORK * (
            work.operator_work + work.problem.K.work
        )
        self._first: Stage | None = None
        self._breakdown: NumericalError | None = None
        self.path_tried = False

    def first_round(self, warm: bool) -> Stage:
        """Each stage that is worth its cost, once. Returns the first-order stage, unless `Finished` is raised.

        `warm` says that Newton's method solved a problem much like this one.
        """
        if warm:
            self._newton(*_WARM)
            self._finish_if_passed()
        if not self._probe_is_futile():
            self._race(self._first_order(), self._least_newton_seconds)
            if self._limit_comes_first():
                self._run(self._first_order(), math.inf)
        if self.log.options.algorithm == "splitting":
            self._try_multipliers(*_ALONE)
        else:
            self._try_multipliers_where_quick()
            self._try_path()
        self._finish_if_passed()
        first = self._first_order()
        self._raise_breakdown()
        return first

    def _first_order(self) -> Stage:
        if self._first is None:
            self._first = first_stage(self.monitor)
            self._run(self._first, _PROBE_STEPS * self._first.iteration.split.seconds)
        return self._first

    def _probe_is_futile(self) -> bool:
        work = self.work
        constraints = sum(resolvent.size for resolvent in work.problem.composed if resolvent.indicator)
        small = self._least_newton_seconds < _BRIEF and constraints >= _MANY_ROWS
        return small and bool(work.problem.monotone) and not work.curved and self.monitor.residual > _FAR

    def _limit_comes_first(self) -> bool:
        """Whether all the steps that `max_iters` still allows cost less than planning a factorisation."""
        left, plan = (
            self.log.options.max_iters - self.log.iterations,
            _PLAN_SHARE * self._least_newton_seconds,
        )
        step = self._first_order().iteration.split.seconds
        return left <= _FEW_STEPS_LEFT and plan > max(_CHEAP_PLAN, left * step)

    def _try_multipliers_where_quick(self) -> None:
        """The interior-point method is the quicker on cones, and on entries with no curvature."""
        work = self.work
        if work.g.groups is not None or work.h.groups is not None:
            return
        if work.nonlinear:
            self._try_multipliers(*_ON_LOSSES)
        elif work.symmetric and self._least_newton_seconds <= _SMALL_TRIAL:
            curved = np.count_nonzero(work.matrix.magnitudes(np.ones(work.n)))
            if curved >= _CURVED_SHARE * work.n:
                self._try_multipliers(*_ON_CURVED, longest=_SMALL_TRIAL / _ON_CURVED[1])

    def _try_multipliers(self, usual: int, most: int, longest: float = math.inf) -> None:
        """From the round's start: the rough multipliers of unfinished first-order steps only mislead it."""
        if not augmented.applies(self.work):
            return
        if stage := self._affordable(AugmentedStage(self.monitor, self._start), longest):
            seconds = stage.iteration.split.seconds
            self._race_cheaper_stages(usual * seconds)
            self._run(stage, most * seconds)

    def _try_path(self) -> None:
        smoothed = smoothing(self.work, self._start.x, self._budget())
        self._race_cheaper_stages(_PATH_STEPS * smoothed.step_seconds if smoothed else math.inf)
        if smoothed and self._fits(smoothed.cost):
            self._follow_path(smoothed)

    def _follow_path(self, smoothed: Smoothing) -> None:
        self.path_tried = True
        path = InteriorPointStage(self.monitor, smoothed)
        with suppress(NumericalError):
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
        self._polish(0.0 if isinstance(stage, AugmentedStage) else stage.iteration.split.seconds)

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
            self._run(stage, max(_LAP_SHARE * stage.spent, _LAP_STEPS * stage.iteration.split.seconds))

    def _budget(self) -> float:
        """The longest that one factorisation may take."""
        return min(_LONGEST_FACTORISATION, self.log.seconds_left)

    def _fits(self, cost: Cost) -> bool:
        return cost.factor_seconds <= self._budget() and cost.bytes <= _memory()

    def _race_cheaper_stages(self, rival_seconds: float) -> None:
        """First-order steps, and then the factorised metric, for as long as they may beat Newton steps."""
        if self._first is None and rival_seconds <= _BRIEF:
            return
        first = self._first_order()
        cost, metric_seconds = self._metric_cost() if rival_seconds > _HEAVY else None, math.inf
        if cost:
            step = cost.solve_seconds + first.iteration.split.seconds
            metric_seconds = _METRIC_FACTORISATIONS * cost.factor_seconds + _METRIC_STEPS * step
        if metric_seconds > _METRIC_SHARE * rival_seconds:
            cost, metric_seconds = None, math.inf
        if (soonest := min(rival_seconds, metric_seconds)) < math.inf:
            self._race(first, soonest)
        if cost and rival_seconds < math.inf and (stage := self._factorised(cost)):
            self._run(stage, cost.factor_seconds + _METRIC_PROBE_STEPS * stage.iteration.split.seconds)
            self._race(stage, rival_seconds)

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

    def _affordable(self, stage: ResolventStage, longest: float) -> Stage | None:
        """The stage, if one Newton step takes at most `longest`."""
        cost = stage.cost(min(longest, self._budget()))
        return stage if cost and self._fits(cost) and cost.factor_seconds <= longest else None

    def _newton_stage(self, alpha: float, longest: float) -> Stage | None:
        return self._affordable(NewtonStage(self.monitor, self.monitor.best, alpha), longest)

    def _newton(self, alpha: float, steps: int, longest: float = math.inf) -> None:
        if stage := self._newton_stage(alpha, longest):
            with suppress(NumericalError):
                stage.run(steps * stage.iteration.split.seconds)

    def take_turns(self, first: Stage) -> None:
        """The stages share doubling budgets, until several rounds bring nothing."""
        monitor, cost = self.monitor, self._metric_cost()
        makers: list[Callable[[int], Stage | None]] = [
            lambda turn: FirstOrderStage(monitor, monitor.best, again=True) if turn else first,
            lambda _: self._newton_stage(_COLD_ALPHA, seconds / _NEWTON_STEPS_PER_TURN),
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
        return (
            first_order and bool(self.work.nonlinear) and stage.seconds_to_finish() > _STALLED_TURNS * seconds
        )
