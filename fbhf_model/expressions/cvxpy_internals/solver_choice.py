"""Asks CVXPY which problems an installed solver can take."""

import cvxpy as cp
from cvxpy.problems.problem_form import make_problem_form
from cvxpy.reductions.solvers.solving_chain import _resolve_solver


def takes(solver: str, problem: cp.Problem, gp: bool = False) -> bool:
    """Whether the solver has the cones that the problem needs."""
    try:
        _resolve_solver(solver, make_problem_form(problem, gp, ignore_dpp=True), gp)
    except cp.SolverError:
        return False
    return True
