"""Runs the principal-pivoting starter on a small affine model with bounds, whose data have just moved."""

from collections.abc import Iterator

import numpy as np

from ...problem.form import Candidate
from ...resolvents import Box
from ...runtime.arrays import Vector
from ...starters.pivoting.principal import PrincipalPivots, next_free
from ..attempt import Attempt
from .lemke import STAGE
from .method import Method

_MOST_UNKNOWNS = 200  # above this, a Newton step's overhead is small beside its algebra
_MOST_PIVOTS = 6  # block pivots may cycle, and Newton's method, which comes next, does not
_CLEAR_MOVE = 1e2  # times the tolerance: after a smaller one the start may still pass, and is tested first
_PIVOT_SECONDS = 5e-5


class PrincipalPivoting(Method):
    title = "principal pivoting from the last active set"

    @staticmethod
    def applies(attempt: Attempt) -> bool:
        work = attempt.work
        small = work.n <= _MOST_UNKNOWNS and not work.m and not work.nonlinear and work.matrix.explicit
        return small and all(type(resolvent) is Box for resolvent, _ in work.g.blocks)

    def steps(self) -> Iterator[None]:
        work, log, last = self.work, self.log, self.attempt.first
        pivots = work.kept("principal pivots", lambda: PrincipalPivots(work.matrix.toarray()))
        x, (lower, upper) = last.x, work.g.bounds
        value = pivots.matrix @ x + work.offset
        if log.options.eps_abs or not self._has_moved(value + last.normal):
            return
        free = (lower < x) & (x < upper)
        for _ in range(_MOST_PIVOTS):
            log.count(STAGE, _PIVOT_SECONDS)
            before, moved = pivots.factorisations, pivots.solve_free(x, value, free)
            log.counts["factorisations"] += pivots.factorisations - before
            if moved is None:
                return
            x = np.minimum(np.maximum(moved, lower), upper)
            value = pivots.matrix @ x + work.offset
            earlier, free = free, next_free(moved, value, free, lower, upper)
            if earlier.tobytes() == free.tobytes():
                self.monitor.offer(Candidate(x, np.where(free, 0.0, -value), np.zeros(0), np.zeros(0)))
                return
            yield

    def _has_moved(self, residual: Vector) -> bool:
        """Whether the data have changed so much that the start clearly fails."""
        scaled = self.work.scaling.primal * residual
        allowed = _CLEAR_MOVE * self.monitor.test.tol * self.monitor.sizes.largest_operator
        return bool(scaled @ scaled > scaled.size * allowed**2)
