"""Scales a curved model afresh and solves it again. At the start, a term may be nothing like it is at a solution."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...algorithm.first_point import finite_point
from ...problem.result import Start
from ...problem.workspace import Workspace
from ...runtime.arrays import Vector
from ...runtime.errors import ModelError
from ..attempt import Attempt, Role
from .method import Method


class FreshScaling(Method):
    title = "rounds in fresh scalings"

    @staticmethod
    def applies(attempt: Attempt) -> bool:
        return attempt.work.curved

    def steps(self) -> Iterator[None]:
        if self.work.nonlinear and self.attempt.start.x.any():
            self._round_from(np.zeros(self.work.n))
            yield
        self._round_from(self.monitor.best.x)
        yield

    def _round_from(self, x: Vector) -> None:
        """Runs one round of the schedule, scaled and started at x."""
        work = Workspace(self.work.problem)
        try:
            work.keep("scaling", work.scaling_at(finite_point(work, x), local=True))
        except ModelError:
            return
        task = replace(self.attempt.task, role=Role.HELPER, warm=False, rounds=1)
        best = self.attempt.beside(work, Start(x, np.zeros(work.m)), task).solve().monitor.best
        self.work.evaluations += work.evaluations
        self.monitor.check(best, final=True)
