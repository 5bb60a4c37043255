"""Variables, constraints and expressions with no entries, and the perspective of an affine function."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fbhf_model as fm

IDLE = {
    "rows": lambda x, e: x[:0] == 1,
    "no columns": lambda x, e: np.zeros((2, 0)) @ e <= x + 5,
    "a sum": lambda x, e: cp.sum(cp.log(e)) >= -1,
    "a ball": lambda x, e: cp.norm(e) <= 1,
    "a box": lambda x, e: cp.norm_inf(e) <= 1,
    "a stack": lambda x, e: cp.hstack([e, x]) <= 5,
    "a cone of one entry": lambda x, e: cp.SOC(x[0] + 5, e),
    "no cones": lambda x, e: cp.SOC(e, cp.Variable((2, 0))),
    "exponential": lambda x, e: cp.ExpCone(e, e, e),
    "semidefinite": lambda x, e: cp.Variable((0, 0)) >> 0,
}


def check_with_every_tool(problem, x, target, **route):
    fm.explain(problem)
    problem.solve(**route)
    assert problem.status == "optimal" and fm.verify(problem).ok and str(fm.report(problem))
    assert all(variable.value.shape == variable.shape for variable in problem.variables())
    assert_allclose(x.value, target.value, atol=1e-5)
    assert_allclose(fm.sensitivity(problem).jacobian(x, target), 1, atol=1e-5)


@pytest.mark.parametrize("name", IDLE)
def test_a_constraint_on_nothing(name):
    x, target = cp.Variable(2), cp.Parameter(value=2.0)
    constraints = [IDLE[name](x, cp.Variable(0))]
    program = cp.Problem(cp.Minimize(cp.sum_squares(x - target)), constraints)
    check_with_every_tool(program, x, target, method="fbhf")
    check_with_every_tool(fm.VariationalInequality(x - target, x, constraints), x, target)


def test_an_empty_variable_in_every_class():
    x, e, target = cp.Variable(2), cp.Variable(0, nonneg=True), cp.Parameter(value=2.0)
    cost, cap = cp.sum_squares(x - target), x[:0] <= 1
    for problem in (
        fm.ComplementarityProblem([x == target, fm.perp(e + 1, e)]),
        fm.SaddlePointProblem(cost - cp.sum_squares(e), minimize=[x], maximize=[e]),
        fm.NashGame([fm.Player(cp.Minimize(cost), x), fm.Player(cp.Minimize(cp.norm(e)), e)]),
        fm.NashGame(fm.Player(cp.Minimize(cost + cp.sum(fm.multiplier(cap))), x, [cap])),
        fm.Inclusion([x - target, e], [x, e], fm.resolvent(lambda v, step: v, e)),
    ):
        check_with_every_tool(problem, x, target)
        problem.solve(nearest_to={e: 0} if e.id in [v.id for v in problem.variables()] else None)


@pytest.mark.parametrize("route", [{"method": "fbhf"}, {"solver": "FBHF"}])
def test_a_problem_with_no_unknowns(route):
    assert cp.Problem(cp.Minimize(3), [np.ones((0, 2)) @ cp.Variable(2) == 1]).solve(**route) == 3


def test_the_largest_of_nothing_is_refused():
    with pytest.raises(fm.ModelError, match="no entries"):
        cp.Problem(cp.Minimize(cp.max(cp.Variable(0)))).solve(method="fbhf")


def test_the_perspective_of_an_affine_function():
    x, s, shift = cp.Variable(2), cp.Variable(nonneg=True), cp.Parameter()
    f, box = cp.perspective(x[0] - 2 * x[1] + shift, s), [x >= 1, x <= 3, s >= 2, s <= 4]
    least, most = cp.Problem(cp.Minimize(f), box), cp.Problem(cp.Maximize(f), box)
    for shift.value in (1.0, 5.0):
        assert_allclose(least.solve(method="fbhf"), 1 - 6 + 2 * shift.value, 1e-5)
        assert_allclose(most.solve(method="fbhf"), 3 - 2 + 4 * shift.value, 1e-5)


def test_a_perspective_scales_the_bounds_of_its_variable():
    x, s = cp.Variable(2, bounds=[np.array([1, -np.inf]), 9]), cp.Variable(nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.perspective(cp.sum(x) + 1, s)), [s >= 2, x[1] >= 0])
    assert_allclose(problem.solve(method="fbhf"), 4, 1e-5)
