"""Runs the semismooth Newton starter, and offers its points to the stopping test."""

import math
from collections.abc import Generator, Iterator
from functools import cached_property

import numpy as np

from ...problem.form import Candidate
from ...runtime.arrays import Vector, peak
from ...starters.semismooth.descent import Descent, Style
from ...starters.semismooth.homogeneity import scaling_degrees
from ...starters.semismooth.residual_map import Point, ResidualMap, has_derivatives
from ..attempt import Attempt
from ..solve_log import Stage
from .method import Method

STAGE = Stage("semismooth newton", "semismooth newton", is_newton=True)
EXACT = 1e-14  # a scaled residual that no step improves

_PATIENCE, _NEAR_PATIENCE, _FINISH_PATIENCE = 12, 4, 2  # steps without progress, from ever nearer a solution
_WORTH_TESTING = 1e-3  # a scaled residual; the stopping test costs as much as a step
_CHEAP_STEP = 0.05  # estimated seconds, below which steps go on after the test is passed
_FAST = 0.7  # and they do so while each reduces the residual by this factor
_FAR = 1e3  # times the size of the start
_UNFADED = 1e-3  # a scaled residual, times that factor
_FADED = 1e-7  # a scaled residual from which a true solution is reached fast
_MOST_POLISHED = 1000  # unknowns


def unknowns(candidate: Candidate) -> Vector:
    return np.concatenate([candidate.x, candidate.y])


class Semismooth(Method):
    """The Newton steps that the methods for models that are not monotone are made of."""

    @staticmethod
    def applies(attempt: Attempt) -> bool:
        return has_derivatives(attempt.work)

    @cached_property
    def system(self) -> ResidualMap:
        return ResidualMap(self.work)

    @cached_property
    def origin(self) -> Vector:
        return unknowns(self.attempt.first)

    def newton(self, z: Vector, style: Style, patience: int = _PATIENCE) -> Generator[None, None, Vector]:
        """Takes Newton steps from z until they stop making progress, and gives their best point."""
        descent = self.descent(z, style)
        if descent is None:
            return z
        yield from self._descend(descent, patience)
        return descent.best.z

    def finish(self, z: Vector) -> Iterator[None]:
        """Tests a point that another method found, and adds the digits that it may lack."""
        if descent := self.descent(z, Style(memory=1)):
            self.report(descent, 0.0)
            if self.monitor.residual > self.monitor.test.tol * _WORTH_TESTING:
                yield from self._descend(descent, _FINISH_PATIENCE)

    def descent(self, z: Vector, style: Style) -> Descent | None:
        """Newton's method set up at z, or None if the operator is not finite there."""
        point = self.system.at(np.clip(z, self.system.lower, self.system.upper))
        if not point.finite:
            return None
        degrees = self.work.kept("scaling degrees", lambda: scaling_degrees(self.system, self.origin))
        return Descent(self.system, point, style, degrees, self.log.deadline)

    def step(self, descent: Descent, stage: Stage) -> tuple[bool, float]:
        """Takes one step. Gives whether it moved, and its estimated seconds."""
        moved, seconds = descent.step(), descent.seconds
        self.log.count(stage, seconds)
        self.log.counts["factorisations"] += descent.factorisations
        descent.seconds, descent.factorisations = 0.0, 0
        return moved, seconds

    def report(self, descent: Descent, merit: float) -> None:
        """Tests the current point if it may pass, or if someone may be watching."""
        watched = self.monitor.is_watched or not self.log.steps_left or self.log.deadline < math.inf
        if merit < _WORTH_TESTING or watched:
            self.monitor.call_back(self._test(descent, descent.point), descent.point.z[: self.work.n])

    def _test(self, descent: Descent, point: Point) -> float:
        fading = self._is_fading(point, descent.merit_at(point, None))
        return self.monitor.check(self.system.candidate(point, descent.units), float(fading))

    def _is_fading(self, point: Point, merit: float) -> bool:
        """Whether the residual is small only in proportion to how far out the point is.

        So it is when the other prices leave the numeraire behind, whose market then does not clear.
        """
        growth = peak(point.z[: self.work.n] / np.maximum(np.abs(self.attempt.first.x), 1.0))
        return bool(self.work.nonlinear) and growth > _FAR and merit * growth > _UNFADED

    def _descend(self, descent: Descent, patience: int) -> Iterator[None]:
        """Once a point has passed, it adds digits without a pause, for as long as they come cheaply."""
        while descent.idle < patience and descent.merit > EXACT and not self.log.limit():
            before = descent.merit
            moved, seconds = self.step(descent, STAGE)
            if not moved:
                break
            self.report(descent, descent.merit)
            if self.monitor.passed:
                if descent.merit > _FAST * before or seconds > _CHEAP_STEP:
                    break
            elif _FADED > descent.merit > before / 4 and self._is_fading(descent.point, descent.merit):
                break
            else:
                yield
        if not self.monitor.passed:
            self._test(descent, descent.best)
        yield


class SemismoothNewton(Semismooth):
    """Starts where the methods before it got to, as they head for a player's minimum; and then from the start."""

    title = "semismooth Newton starter"

    def steps(self) -> Iterator[None]:
        if self.monitor.best is not self.attempt.first:
            yield from self.newton(unknowns(self.monitor.best), Style(), _NEAR_PATIENCE)
        yield from self.newton(self.origin, Style())


class WarmSemismooth(Semismooth):
    title = "semismooth Newton starter from the last solution"

    def steps(self) -> Iterator[None]:
        yield from self.newton(self.origin, Style(), _NEAR_PATIENCE)


class SemismoothPolish(Semismooth):
    """Adds digits where the absolute residuals, by which people judge an equilibrium, are not small."""

    title = "semismooth Newton starter as a polish"

    def steps(self) -> Iterator[None]:
        best, work = self.monitor.best, self.work
        if work.n + work.m > _MOST_POLISHED:
            return
        stationarity = work.operator(best.x) + best.normal + work.problem.K.T.apply(best.y)
        slack = 0.0 if best.slack is None else math.sqrt(peak(best.slack))
        if max(peak(stationarity), peak(work.rows_at(best.x) - best.u), slack) > self.monitor.test.tol:
            yield from self.newton(unknowns(best), Style(memory=1), _FINISH_PATIENCE)
