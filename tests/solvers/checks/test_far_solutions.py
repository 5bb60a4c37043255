"""No scale makes a solvable problem `infeasible` or `unbounded`, or a poor objective `optimal`."""

import cvxpy as cp
import numpy as np
import pytest

import fbhf_model  # noqa: F401  (registers both routes)

pytestmark = [
    pytest.mark.filterwarnings("ignore:Solution may be inaccurate"),
    pytest.mark.parametrize("route", [{"method": "fbhf"}, {"solver": "FBHF"}], ids=["method", "solver"]),
]


def corner(x):
    return cp.bmat([[x[0], x[1]], [x[1], x[2]]])


FAR = {
    "parabola": lambda x: (x[1], [cp.square(x[0]) <= x[1], x[0] >= 1e9], 1e18),
    "reciprocal": lambda x: (x[0], [cp.inv_pos(x[0]) <= 1e-12], 1e12),
    "exponential": lambda x: (x[1], [cp.exp(x[0]) <= x[1], x[0] >= 70], np.exp(70)),
    "semidefinite": lambda x: (x[2], [corner(x) >> 0, x[0] == 1, x[1] >= 1e9], 1e18),
    "power cone": lambda x: (x[0], [cp.PowCone3D(x[0], x[1], x[2], 0.1), x[1] <= 1, x[2] >= 1e3], 1e30),
    "rising chain": lambda x: (x[-1], [x[0] >= 1, x[1:] >= 10 * x[:-1]], 1e19),
    "capped chain": lambda x: (-x[-1], [x[0] <= 1, x[1:] <= 10 * x[:-1]], -1e19),
    "narrow wedge": lambda x: (x[0], [x[1] >= (1 - 2.0**-40) * x[0] + 1, x[1] <= x[0]], 2.0**40),
    "root": lambda x: (1e-12 * x[0] - cp.sqrt(x[0]), [], -0.25e12),
}


@pytest.mark.parametrize("name", FAR)
def test_a_far_solution_gets_no_certificate(name, route):
    objective, constraints, value = FAR[name](cp.Variable(20))
    problem = cp.Problem(cp.Minimize(objective), constraints)
    problem.solve(max_iters=200, **route)
    assert problem.status == "user_limit" or problem.value == pytest.approx(value, rel=1e-3)


EMPTY = {
    "parabola": lambda x: [cp.square(x[0]) <= x[1], x[1] <= 1e4, x[0] >= 200],
    "exponential": lambda x: [cp.exp(x[0]) <= x[1], x[1] <= -1],
    "semidefinite": lambda x: [corner(x) >> 0, cp.sum(corner(x)) <= -1],
    "power cone": lambda x: [cp.PowCone3D(x[0], x[1], x[2], 0.3), x[0] + x[1] <= 1, x[2] >= 1],
    "beside a cone": lambda x: [cp.square(x[0]) <= x[1], x[2] + x[3] >= 1, x[2] <= x[4], x[3] + x[4] <= 0],
}


@pytest.mark.parametrize("name", EMPTY)
def test_an_empty_set_still_gets_one(name, route):
    problem = cp.Problem(cp.Minimize(0), EMPTY[name](cp.Variable(5)))
    problem.solve(max_iters=2000, **route)
    assert problem.status == "infeasible"


PENALTIES = {"square": cp.square, "abs": cp.abs, "norm": lambda miss: cp.norm(cp.hstack([miss, 2 * miss]))}


@pytest.mark.parametrize("size", [10, 800])
@pytest.mark.parametrize("weight", [1e8, 1e13])
@pytest.mark.parametrize("name", PENALTIES)
def test_a_heavy_penalty_hides_no_cost_at_any_size(name, weight, size, route):
    x = cp.Variable(size, nonneg=True)
    problem = cp.Problem(cp.Minimize(np.linspace(1, 2, size) @ x + weight * PENALTIES[name](cp.sum(x) - 1)))
    problem.solve(max_iters=200, **route)
    if weight == 1e8 or problem.status != "user_limit":
        assert problem.status == "optimal" and problem.value == pytest.approx(1, rel=1e-3)
