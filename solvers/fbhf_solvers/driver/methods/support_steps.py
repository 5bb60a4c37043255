"""Solves a working set by cheap steps and Newton steps on its support."""

from ...algorithm.accelerators import support_newton
from ...algorithm.schemes.scheme import Scheme
from ...algorithm.schemes.support import OnSupport
from ...algorithm.working_sets.outlook import is_dense
from ..attempt import Attempt, Role
from .iterating import Iterating

_LARGEST_SPARSE = 1000  # entries; beyond that, a sparse factorisation may be far quicker than a dense one


class SupportSteps(Iterating):
    title = "Newton steps on the support"

    @staticmethod
    def applies(attempt: Attempt) -> bool:
        """Takes a working set of a gradient, unless it is large and a sparse factorisation would do better."""
        work = attempt.work
        if attempt.task.role is not Role.WORKING_SET or attempt.parent is None:
            return False
        maps = [term.inner for term in attempt.parent.work.problem.terms]
        fills = sum(min(m.shape) for m in maps) > 2 * _LARGEST_SPARSE or not all(m.is_sparse for m in maps)
        iterates = fills and not support_newton.has_budgets(work)
        return (work.n <= _LARGEST_SPARSE or iterates or is_dense(work)) and support_newton.applies(work)

    def set_up(self) -> Scheme:
        return OnSupport(self.work, self.log, self.monitor.best, self.monitor.sizes.weight)
