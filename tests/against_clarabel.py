"""Solves a CVXPY problem with `method="fbhf"` and with Clarabel, and compares."""

import warnings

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
    with warnings.catch_warnings(action="ignore"):
        problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
        if problem.status != "optimal":
            problem.solve(solver=cp.CLARABEL)
    assert problem.status in ("optimal", "optimal_inaccurate")
    np.testing.assert_allclose(ours, problem.solution.opt_val, rtol=tol, atol=tol)
    for constraint, found in zip(problem.constraints, our_duals):
        for ours, theirs in zip(found, multipliers(constraint), strict=True):
            assert np.shape(ours) == np.shape(theirs)
            if duals and theirs is not None:
                np.testing.assert_allclose(ours, theirs, atol=10 * tol * (1 + np.abs(theirs).max()))
