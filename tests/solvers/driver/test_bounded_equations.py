"""Bounds on an unpaired entry only limit where the solution is sought."""

import cvxpy as cp
import pytest

import fbhf_model as fm


def test_a_bound_never_stands_in_for_an_equation():
    x = cp.Variable(bounds=[0, 1])
    problem = fm.ComplementarityProblem({"level": x == 2})
    with pytest.warns(UserWarning, match="level"):
        problem.solve()
    assert problem.status != "optimal" and problem.solver_stats.num_iters < 50_000


def test_bounds_choose_among_the_roots():
    x, y = cp.Variable(bounds=[-5, -0.5]), cp.Variable(nonneg=True)
    fm.ComplementarityProblem([y == 1 - x, x**2 == 4]).solve()
    assert (x.value, y.value) == pytest.approx((-2, 3), rel=1e-6)


def test_the_nearest_solution_of_a_model_that_is_not_monotone_comes_with_a_warning():
    x = cp.Variable()
    with pytest.warns(UserWarning, match="nearest solution found"):
        fm.ComplementarityProblem(x**2 == 4).solve(nearest_to={x: -3})
    assert x.value == pytest.approx(-2, rel=1e-6)
