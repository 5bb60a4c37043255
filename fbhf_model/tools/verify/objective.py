"""Whether a standard solver finds a better objective. A huge penalty can hide that from the residual."""

import cvxpy as cp
import numpy as np

from .feasible_set import Region
from .point import Point, joined
from .subproblem import Program

_MOST_ENTRIES = 500  # a second solve of anything larger would double the cost of the check
_NOT_ZERO = 1e-3  # of the present objective, or of 1: near 0, a relative gain means nothing


def missed_gain(point: Point, region: Region, tol: float) -> float:
    """How much lower the objective can be, or 0 if that is within the tolerance or not known."""
    model, now = point.model, float(joined(point.model.penalties).sum())
    if not 0 < point.x.size <= _MOST_ENTRIES or not np.isfinite(now):
        return 0.0
    row_sizes = [np.ones(row.size) for row, _, _ in region.rows]
    program = Program(point, region, list(model.variables), np.ones(point.x.size), row_sizes)
    problem = cp.Problem(cp.Minimize(sum(map(program.copy, model.penalties))), program.constraints)
    try:
        problem.solve(solver=cp.CLARABEL)
    except cp.SolverError:
        return 0.0
    if problem.status != cp.OPTIMAL or not abs(problem.value) > _NOT_ZERO * max(abs(now), 1.0):
        return 0.0
    gain = now - float(problem.value)
    return gain if gain > 10 * tol * max(abs(now), abs(problem.value)) else 0.0
