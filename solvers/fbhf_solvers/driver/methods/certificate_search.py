"""Looks for a proof that there is no solution, by solving a problem whose multipliers are one if there is any.

The drift of the iterates can be too rough for a certificate, and without monotonicity it may point elsewhere.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ...linear import LinearMap
from ...problem.workspace import Workspace
from ...resolvents import Box
from ..attempt import Attempt
from ..feasibility import least_violation
from .method import Method


class LeastViolation(Method):
    title = "least violation of the constraints"

    @staticmethod
    def applies(attempt: Attempt) -> bool:
        return not all(resolvent.finite for resolvent in attempt.work.problem.composed)

    def steps(self) -> Iterator[None]:
        self.monitor.seek_certificate(np.zeros(self.work.n), least_violation(self.attempt, self.work).y)
        yield


class WrongSigns(Method):
    """Asks whether Fᵢ >= 0 can hold where xᵢ has no upper bound, and Fᵢ <= 0 where it has no lower one."""

    title = "least violation of the operator's signs"

    @staticmethod
    def applies(attempt: Attempt) -> bool:
        work = attempt.work
        return work.problem.monotone is False and not (work.nonlinear or work.m) and work.matrix.explicit

    def steps(self) -> Iterator[None]:
        work, (lower, upper) = self.work, self.work.g.bounds
        signs = Box(np.where(upper < np.inf, -np.inf, 0.0), np.where(lower > -np.inf, np.inf, 0.0))
        zero = LinearMap((work.n, work.n))
        no_operator = replace(work.problem, psd=zero, linear=zero, terms=())
        rows = Workspace(replace(no_operator, K=work.matrix, b=work.offset, composed=(signs,)))
        rows.keep("scaling", rows.scaling_at(np.zeros(work.n)))
        self.monitor.seek_certificate(-least_violation(self.attempt, rows).y, np.zeros(0))
        yield
