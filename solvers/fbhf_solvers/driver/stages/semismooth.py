"""Runs the semismooth Newton starter, plainly or in proximal steps, and offers its points to the stopping test."""

import math
from collections.abc import Generator, Iterator

import numpy as np

from ...problem.result import OPTIMAL
from ...runtime.arrays import Vector, peak
from ...starters.semismooth.descent import Descent, Style
from ...starters.semismooth.homogeneity import scaling_degrees
from ...starters.semismooth.residual_map import Point, Pull, ResidualMap
from ..monitor import Monitor
from ..solve_log import Finished

METHOD = "semismooth newton"
_PROXIMAL = "proximal newton"  # in `extra_stats["stages"]` and `["steps"]`

_PATIENCE = 12  # steps without progress
_WORTH_TESTING = 1e-3  # a scaled residual; the stopping test costs as much as a step
_EXACT = 1e-14  # a scaled residual that no step improves
_CHEAP_STEP = 0.05  # estimated seconds, below which steps go on after the test is passed
_FAST = 0.7  # and they do so while each reduces the residual by this factor
_INNER, _ROUNDED_INNER = (
    (6, 0.1),
    (8, 0.5),
)  # Newton steps in a proximal one, and the fall that they must bring
_SHARPER = 0.6  # the rounding falls by this factor whenever the residual is below it
_WITHIN_ROUNDING = 0.7  # of the rounding
_WEIGHTS = 1e-9, 1e7  # outside this range, a proximal term does nothing, or allows nothing
_RECORD = 0.03  # a fall in the residual after which plain steps get another try
_FAR, _RUNAWAY = 1e3, 1e12  # times the size of the start
_UNFADED = 1e-3  # a scaled residual, times that factor
_FADED = 1e-7  # a scaled residual from which a true solution is reached fast


class SemismoothStage:
    """Its methods yield after every step, so that they can take turns with others. Success raises `Finished`."""

    def __init__(self, monitor: Monitor) -> None:
        self.monitor, self.log, self.system = monitor, monitor.log, ResidualMap(monitor.work)
        self._start = np.concatenate([monitor.best.x, monitor.best.y])
        self._lengths = np.maximum(np.abs(monitor.best.x), 1.0)

    def _descent(self, z: Vector, style: Style) -> Descent | None:
        point = self.system.at(np.clip(z, self.system.lower, self.system.upper))
        if not point.finite:
            return None
        degrees = self.system.work.kept("scaling degrees", lambda: scaling_degrees(self.system, self._start))
        return Descent(self.system, point, style, degrees, self.log.deadline)

    def _step(self, descent: Descent, label: str) -> tuple[bool, float]:
        """Whether it moved, and the estimated seconds that it took."""
        log = self.log
        log.enforce_limits()
        log.enter(label, METHOD)
        moved, seconds = descent.step(), descent.seconds
        log.count(label, seconds)
        log.counts["factorisations"] += descent.factorisations
        descent.seconds, descent.factorisations = 0.0, 0
        return moved, seconds

    def _offer(self, descent: Descent, point: Point) -> float:
        unsettled = self._fading(point, descent.merit_at(point, None))
        return self.monitor.check(self.system.candidate(point, descent.units), unsettled)

    def _fading(self, point: Point, merit: float) -> float:
        """1 if the residual is small only in proportion to how far out the point is, and otherwise 0.

        So it is when the other prices leave the numeraire behind, whose market then does not clear.
        """
        growth = peak(point.z[: self._lengths.size] / self._lengths)
        return float(bool(self.system.work.nonlinear) and growth > _FAR and merit * growth > _UNFADED)

    def _report(self, descent: Descent, merit: float) -> None:
        """Offers the current point if it may pass, or if someone may be watching."""
        options = self.log.options
        watched = options.callback or options.verbose or self.log.iterations >= options.max_iters
        if merit < _WORTH_TESTING or watched or options.time_limit < math.inf:
            self.log.call_back(self._offer(descent, descent.point), descent.point.z[: self.system.work.n])

    def _finish_if_passed(self) -> None:
        if self.monitor.passed:
            raise Finished(OPTIMAL)

    def offer(self, z: Vector, stage: str) -> Iterator[None]:
        """A point that another starter found. Newton steps add the digits that it may lack."""
        if descent := self._descent(z, Style(memory=1)):
            self.log.enter(stage, stage)
            self._report(descent, 0.0)
            if self.monitor.residual > self.monitor.test.tol * _WORTH_TESTING:
                yield from self._descend(descent, 2)
            self._finish_if_passed()

    def newton(self, z: Vector, style: Style, patience: int = _PATIENCE) -> Generator[None, None, Vector]:
        """Gives the best point, if it is no solution."""
        descent = self._descent(z, style)
        if descent is None:
            return z
        yield from self._descend(descent, patience)
        return descent.best.z

    def _descend(self, descent: Descent, patience: int) -> Iterator[None]:
        while descent.idle < patience and descent.merit > _EXACT:
            before = descent.merit
            moved, seconds = self._step(descent, METHOD)
            if not moved:
                break
            self._report(descent, descent.merit)
            slow = descent.merit > _FAST * before
            if self.monitor.passed:
                if slow or seconds > _CHEAP_STEP:
                    break
            elif _FADED > descent.merit > before / 4 and self._fading(descent.point, descent.merit):
                break
            else:
                yield
        if not self.monitor.passed:
            self._offer(descent, descent.best)
        self._finish_if_passed()

    def _proximal_step(
        self, descent: Descent, pull: Pull, steps: int, fall: float
    ) -> Generator[None, None, Point | None]:
        """The point reached, if so many Newton steps reduce the proximal problem's residual by this factor."""
        descent.restart(self.system.at(pull.anchor), pull)
        goal = fall * descent.merit
        for _ in range(steps):
            moved = self._step(descent, _PROXIMAL)[0]
            self._report(descent, descent.merit_at(descent.point, None))
            if self.monitor.passed:
                yield from self.newton(descent.point.z, descent.style, 2)
            yield
            if not moved or descent.merit <= goal:
                break
        # What is left below the rounding is no failure: the rounded problem is no nearer the true one.
        return descent.best if descent.least <= max(goal, _WITHIN_ROUNDING * pull.rounding) else None

    def proximal(self, z: Vector, style: Style, most_steps: float = math.inf) -> Iterator[None]:
        """Solves F + w(x − xₖ) again and again. That climbs out of the false minima of the residual."""
        descent = self._descent(z, style)
        if descent is None:
            return
        z, weight, record, steps = descent.point.z, 1.0, descent.merit, 0
        farthest, signs = _RUNAWAY * max(1.0, peak(z)), self.system.orientation(descent.point)
        while _WEIGHTS[0] < weight < _WEIGHTS[1] and steps < most_steps and peak(z) < farthest:
            point, steps = (
                (yield from self._proximal_step(descent, Pull(z, weight * signs), *_INNER)),
                steps + 1,
            )
            if point is None:
                weight *= 4
                continue
            z, weight = point.z, weight / 2
            if (merit := descent.merit_at(point, None)) < _RECORD * record:
                record = merit
                yield from self.newton(z, style, 3)
            descent.rescale()
        yield from self.newton(z, style)

    def rounded(self, z: Vector) -> Iterator[None]:
        """Proximal steps on rounded cones, which sharpen only as fast as the steps keep up.

        With many contacts on the edge between sticking and sliding, plain steps must stay very short.
        """
        descent = self._descent(z, Style()) if self.system.has_cones else None
        if descent is None:
            return
        z, weight, rounding, signs = descent.point.z, 0.1, 1.0, self.system.orientation(descent.point)
        while weight < _WEIGHTS[1] and rounding > _EXACT and peak(z) < _RUNAWAY:
            point = yield from self._proximal_step(
                descent, Pull(z, weight * signs, rounding), *_ROUNDED_INNER
            )
            if point is None:
                weight *= 4
                continue
            z, weight = point.z, max(weight / 2, _WEIGHTS[0])
            if descent.merit_at(point, Pull(z, signs, rounding)) < rounding:
                rounding *= _SHARPER
