"""Solves a problem whose constraints contradict each other only by the rounding of their data.

Each row is moved by a share of its own terms, so that all can hold. The result counts only if it meets the
constraints as they were written, to the tolerance.
"""

from dataclasses import replace

import numpy as np

from ..checks.certificates import CertificateSearch
from ..checks.floors import Floors
from ..problem.form import Candidate
from ..problem.result import OPTIMAL, UNBOUNDED, USER_LIMIT
from ..problem.workspace import Workspace
from ..runtime.arrays import Vector, peak
from .attempt import Attempt, Task, Verdict
from .feasibility import confirm_feasible, least_violation, violation
from .monitor import Monitor

_ATTEMPTS = 2  # the second knows which rows have large terms at the solution
_GROWTH = 1e3  # terms at a solution may be so much larger than where the contradiction showed
_OF_CONE = 1e-6  # of its cone's size: the least size of a row in it
_HOPELESS = 10.0  # times the tolerance: no choice of moves makes up for a larger contradiction
_UNDECIDED = "The constraints contradict each other, but perhaps by less than the tolerance."


def reconciled(infeasible: Verdict, whole: Attempt) -> Verdict:
    """The verdict on constraints that were proved infeasible, which stands unless they nearly hold."""
    monitor = infeasible.monitor
    work, test, proof = monitor.work, monitor.test, monitor.certificate
    assert proof is not None
    problem = whole.work.problem
    sizes = _row_sizes(monitor, monitor.best)
    most = _GROWTH * np.maximum(sizes, _row_sizes(monitor, monitor.latest))
    most = np.minimum(most, np.maximum(sizes, test.conditions(monitor.best).ceiling[work.n :]))
    if proof.margin > _HOPELESS * test.tol * (np.abs(proof.y) @ most):
        return infeasible
    for _ in range(_ATTEMPTS):
        # A row's move is its multiplier over its weight, and multipliers go as one over the coefficients.
        weights = np.nan_to_num(1 / (sizes * problem.K.magnitudes(np.ones(work.n), True)), posinf=0.0)
        weights = np.where(weights > 0, weights, weights.max() or 1.0)
        nearest = least_violation(infeasible.attempt, work, weights)
        if limit := monitor.log.limit():
            return Verdict(USER_LIMIT, infeasible.attempt, limit)
        moves = work.rows_at(nearest.x[: work.n]) - nearest.u
        if peak(moves / np.maximum(most, sizes)) > _HOPELESS * test.tol:
            break
        moved = Workspace(replace(problem, b=problem.b - moves), whole.work)
        found = confirm_feasible(whole.beside(moved, whole.start, Task()).solve())
        if found.status not in (OPTIMAL, UNBOUNDED):
            if found.status == USER_LIMIT and not found.stalled:
                return found
            break
        sizes = _row_sizes(monitor, found.monitor.best)
        missed = peak(violation(work, found.monitor.best.x) / (work.h.pooled(sizes) + test.absolute))
        if max(missed, peak(moves / (sizes + test.absolute))) <= test.tol:
            found.monitor.residuals = found.monitor.residuals._replace(primal=missed)
            return found
    # The first proof may show only the rounding, where the least violation shows a larger contradiction.
    for each in proof, CertificateSearch(work, monitor.sizes).infeasibility(nearest.y):
        if each is not None and each.margin > test.tol * (np.abs(each.y) @ sizes):
            monitor.certificate = each
            return infeasible
    return Verdict(USER_LIMIT, infeasible.attempt, _UNDECIDED)


def _row_sizes(monitor: Monitor, point: Candidate) -> Vector:
    """The magnitudes of each row's terms, even where they cancel. A row in a cone keeps its own."""
    work, conditions = monitor.work, monitor.test.conditions(point)
    terms = np.minimum(conditions.spread, conditions.ceiling)[work.n :]
    floors = Floors(conditions, monitor.test.tol).size[work.n :]
    in_cone = work.h.gather(lambda resolvent: float(resolvent.groups() is not None)) > 0
    least = np.where(in_cone, _OF_CONE * floors, floors)
    return np.maximum(np.maximum(terms, conditions.net[work.n :]), least)
