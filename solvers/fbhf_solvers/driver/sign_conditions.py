"""An auxiliary problem that asks only whether F can have the signs that a solution needs."""

from dataclasses import replace

import numpy as np

from ..linear import LinearMap
from ..problem.form import Problem
from ..problem.workspace import Workspace
from ..resolvents import Box
from .feasibility import least_violation


def least_wrong_signs(work: Workspace) -> Problem | None:
    """Fᵢ >= 0 where xᵢ has no upper bound, and Fᵢ <= 0 where it has no lower one. None unless those are linear rows.

    If they cannot hold, the negative of the multipliers is a ray that proves that there is no solution. Without
    monotonicity, the iterates need not drift along that ray.
    """
    if work.nonlinear or work.m or not work.matrix.explicit:
        return None
    lower, upper = work.g.bounds
    signs = Box(np.where(upper < np.inf, -np.inf, 0.0), np.where(lower > -np.inf, np.inf, 0.0))
    zero = LinearMap((work.n, work.n))
    rows = Workspace(
        replace(
            work.problem, psd=zero, linear=zero, terms=(), K=work.matrix, b=work.offset, composed=(signs,)
        )
    )
    rows.keep("scaling", rows.scaling_at(np.zeros(work.n)))
    return least_violation(rows)
