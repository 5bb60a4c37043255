"""Solves a CVXPY problem with `method="fbhf"` and with Clarabel, and compares."""

import warnings
from contextlib import suppress

import cvxpy as cp
import numpy as np


def multipliers(constraint):
    value = constraint.dual_value
    return value if isinstance(value, list) else [value]


def assert_matches_clarabel(problem, duals=True, tol=1e-4):
    """Clarabel goes second, so that it cannot give us a start."""
    ours = problem.solve(method="fbhf")
    assert problem.status == "optimal"
    our_duals = [multipliers(constraint) for constraint in problem.constraints]
    for variable in problem.variables():
        variable.value = None  # some of CVXPY's canonicalisers trip over values
    for accuracy in (1e-11, 1e-9, 1e-8):
        with warnings.catch_warnings(action="ignore"), suppress(cp.SolverError):
            problem.solve(solver=cp.CLARABEL, tol_gap_abs=accuracy, tol_gap_rel=accuracy, tol_feas=accuracy)
            if problem.status == "optimal":
                break
    assert problem.solver_stats.solver_name == cp.CLARABEL
    expected = problem.value if np.isfinite(problem.value) else problem.solution.opt_val
    np.testing.assert_allclose(ours, expected, rtol=tol, atol=tol)
    for constraint, found in zip(problem.constraints, our_duals):
        for ours, theirs in zip(found, multipliers(constraint), strict=True):
            # CVXPY gives some scalar constraints a multiplier of shape (1,).
            assert np.shape(ours) == np.shape(theirs) or (np.shape(ours), np.size(theirs)) == ((), 1)
            if duals and theirs is not None:
                np.testing.assert_allclose(ours, theirs, atol=10 * tol * (1 + np.abs(theirs).max()))
