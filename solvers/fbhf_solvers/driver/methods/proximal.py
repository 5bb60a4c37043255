"""Proximal steps that the conceptual algorithm solves. They need no derivatives.

F + w(x − xₖ) is monotone near xₖ if w is large enough.
"""

from collections.abc import Generator, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import islice

from ...linear import LinearMap
from ...problem.form import Candidate
from ...problem.result import Start
from ...problem.workspace import Workspace
from ...runtime.errors import NumericalError
from ...starters.semismooth.residual_map import has_derivatives
from ..attempt import Attempt, Role
from .cheap_steps import CheapSteps
from .method import Method

_MOST_STEPS = 160  # of the conceptual algorithm, for one proximal step
_FALL = 0.1  # in its residual, which counts as success
_WEIGHTS = 1e-9, 1e9  # outside this range, a proximal term does nothing, or allows nothing
_SETUP_SECONDS = 2e-3


class ProximalSteps(Method):
    title = "proximal steps by Method 1"

    @staticmethod
    def applies(attempt: Attempt) -> bool:
        """They stand in where proximal Newton steps cannot run."""
        return attempt.algorithm == "splitting" or not has_derivatives(attempt.work)

    def steps(self) -> Iterator[None]:
        point, weight = self.attempt.first, 1.0
        while _WEIGHTS[0] < weight < _WEIGHTS[1]:
            found = yield from self._resolvent(point, weight)
            if found is None:
                weight *= 4
            else:
                point, weight = found, weight / 2
                self.monitor.check(point)
            yield

    def _resolvent(self, point: Candidate, weight: float) -> Generator[None, None, Candidate | None]:
        """Takes one proximal step from the point. Gives None if it fails."""
        outer, problem = self.work, self.work.problem
        pull = weight / outer.scaling.primal**2
        psd, offset = problem.psd + LinearMap.diagonal(pull), problem.offset - pull * point.x
        work = Workspace(replace(problem, psd=psd, offset=offset, optimisation=False, equations=None), outer)
        work.borrow(outer, "scaling")
        task = replace(self.attempt.task, role=Role.HELPER)
        attempt = self.attempt.beside(work, Start(point.x, point.y), task, point)
        inner = attempt.monitor
        self.log.spent += _SETUP_SECONDS
        inner.check(point)
        goal = _FALL * inner.least_magnitude
        with suppress(NumericalError):
            for _ in islice(CheapSteps(attempt).steps(), _MOST_STEPS):
                yield
                if inner.least_magnitude <= goal:
                    break
        outer.evaluations += work.evaluations
        return inner.latest if inner.least_magnitude <= goal and inner.latest is not point else None
