"""Runs the principal-pivoting starter on a small affine model with bounds, whose data have just moved."""

import numpy as np

from ...problem.form import Candidate
from ...problem.workspace import Workspace
from ...resolvents import Box
from ...runtime.arrays import Vector
from ...starters.pivoting.principal import PrincipalPivots, next_free
from ..monitor import Monitor
from .pivoting import METHOD

_MOST_UNKNOWNS = 200  # above this, a Newton step's overhead is small beside its algebra
_MOST_PIVOTS = 6  # block pivots may cycle, and Newton's method, which comes next, does not
_CLEAR_MOVE = 1e2  # times the tolerance: after a smaller one the start may still pass, and is tested first
_PIVOT_SECONDS = 5e-5


def follow_active_set(monitor: Monitor) -> None:
    """From the last solution, which is the monitor's first point. Success raises `Finished`."""
    work, log, last = monitor.work, monitor.log, monitor.best
    if not _applies(work) or log.iterations + _MOST_PIVOTS > log.options.max_iters or not log.seconds_left:
        return
    pivots = work.kept("principal pivots", lambda: PrincipalPivots(work.matrix.toarray()))
    x, (lower, upper) = last.x, work.g.bounds
    value = pivots.matrix @ x + work.offset
    if log.options.eps_abs or not _has_moved(monitor, value + last.normal):
        return
    log.enter(METHOD, METHOD)
    free, factorisations = (lower < x) & (x < upper), pivots.factorisations
    try:
        for _ in range(_MOST_PIVOTS):
            log.count(METHOD, _PIVOT_SECONDS)
            if (moved := pivots.solve_free(x, value, free)) is None:
                return
            x = np.minimum(np.maximum(moved, lower), upper)
            value = pivots.matrix @ x + work.offset
            earlier, free = free, next_free(moved, value, free, lower, upper)
            if earlier.tobytes() == free.tobytes():
                rows = np.zeros(0)
                log.call_back(monitor.check(Candidate(x, np.where(free, 0.0, -value), rows, rows)), x)
                return
    finally:
        log.counts["factorisations"] += pivots.factorisations - factorisations
        log.method = "start"


def _applies(work: Workspace) -> bool:
    small = work.n <= _MOST_UNKNOWNS and not work.m and not work.nonlinear and work.matrix.explicit
    return small and all(type(resolvent) is Box for resolvent, _ in work.g.blocks)


def _has_moved(monitor: Monitor, residual: Vector) -> bool:
    test, scaled = monitor.test, monitor.work.scaling.primal * residual
    allowed = _CLEAR_MOVE * test.tol * monitor.sizes.largest_operator
    return bool(scaled @ scaled > scaled.size * allowed**2)
