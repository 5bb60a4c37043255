"""Runs the semismooth Newton starter, and offers its points to the stopping test."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ...problem.form import Candidate
from ...problem.result import Stage
from ...runtime.arrays import Vector, peak
from ...starters.semismooth.descent import Descent
from ...starters.semismooth.homogeneity import scaling_degrees
from ...starters.semismooth.residual_map import Point, ResidualMap, has_derivatives
from ..attempt import Attempt
from .method import Method

STAGE = Stage("semismooth newton", "semismooth newton", is_newton=True)
_EXACT = 1e-14  # a scaled residual that no step improves

_PATIENCE, _NEAR_PATIENCE, _FINISH_PATIENCE = 8, 4, 2  # steps without progress, from ever nearer a solution
_WORTH_TESTING = 1e-3  # a scaled residual; the stopping test costs as much as a step
_CHEAP_STEP = 0.05  # estimated seconds, below which steps go on after the test is passed
_FAST = 0.7  # and they do so while each reduces the residual by this factor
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

    def newton(self, z: Vector, patience: int = _PATIENCE) -> Iterator[None]:
        """Takes Newton steps from z until they stop making progress."""
        if descent := self.descent(z):
            yield from self._descend(descent, patience)

    def finish(self, z: Vector) -> Iterator[None]:
        """Tests a point that another method found, and adds the digits that it may lack."""
        if descent := self.descent(z):
            self.report(descent, 0.0)
            if self.monitor.residual > self.monitor.test.tol * _WORTH_TESTING:
                yield from self._descend(descent, _FINISH_PATIENCE)

    def descent(self, z: Vector) -> Descent | None:
        """Newton's method set up at z, or None if the operator is not finite there."""
        point = self.system.at(np.clip(z, self.system.lower, self.system.upper))
        if not point.finite:
            return None
        degrees = self.work.kept("scaling degrees", lambda: scaling_degrees(self.system, self.origin))
        if degrees is not None and z is not self.origin:  # a term that had faded at the start may count here
            degrees = scaling_degrees(self.system, z)
        return Descent(self.system, point, degrees, self.log.deadline)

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
        return self.monitor.check(self.system.candidate(point, descent.units))

    def _descend(self, descent: Descent, patience: int) -> Iterator[None]:
        """Once a point has passed, it adds digits without a pause, for as long as they come cheaply."""
        while descent.idle < patience and descent.merit > _EXACT and not self.log.limit():
            before = descent.merit
            moved, seconds = self.step(descent, STAGE)
            if not moved:
                break
            self.report(descent, descent.merit)
            if self.monitor.passed:
                if descent.merit > _FAST * before or seconds > _CHEAP_STEP:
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
            yield from self.newton(unknowns(self.monitor.best), _NEAR_PATIENCE)
        yield from self.newton(self.origin)


class WarmSemismooth(Semismooth):
    title = "semismooth Newton starter from the last solution"

    def steps(self) -> Iterator[None]:
        yield from self.newton(self.origin, _NEAR_PATIENCE)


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
            yield from self.newton(unknowns(best), _FINISH_PATIENCE)
