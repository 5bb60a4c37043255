"""Redundant constraints that disagree by less than the tolerance are solved, and by far more are infeasible."""

import cvxpy as cp
import numpy as np
import pytest

import fbhf_model as fm

RNG = np.random.default_rng(3)
COSTS, SUPPLY, DEMAND = RNG.random((6, 7)), RNG.dirichlet(np.ones(6)), RNG.dirichlet(np.ones(7))
CHAIN, TALL = RNG.dirichlet(np.ones(5), 5), RNG.normal(size=(9, 4))


def transport(error):
    X = cp.Variable(COSTS.shape, nonneg=True)
    return cp.vdot(COSTS, X), [cp.sum(X, 1) == SUPPLY, cp.sum(X, 0) == DEMAND * (1 + error)]


def shortage(error):
    X = cp.Variable(COSTS.shape, nonneg=True)
    return cp.vdot(COSTS, X), [cp.sum(X, 1) <= SUPPLY, cp.sum(X, 0) >= DEMAND * (1 + error)]


def idle_node(error):
    flow = cp.Variable(3, nonneg=True)
    return cp.sum(flow), [flow[0] + flow[1] == 5, flow[1] == flow[2], flow[0] + flow[2] == 5 * (1 + error)]


def stationary(error):
    p = cp.Variable(5, nonneg=True)
    return cp.sum_squares(p), [(1 + error) * CHAIN.T @ p == p, cp.sum(p) == 1]


def overdetermined(error):
    x = cp.Variable(6)
    return cp.norm1(x), [TALL @ x[:4] == TALL.sum(1) * (1 + error * (-1) ** np.arange(9)), cp.sum(x) == 9]


def crossed_bounds(error):
    x = cp.Variable(2)
    return cp.sum_squares(x), [x[0] >= 1 + error, x[0] <= 1]


def fixed_twice(error):
    x = cp.Variable(2)
    return cp.sum_squares(x), [cp.sum(x) == 9, x[1] == 1, 2 * x[1] == 2 * (1 + error)]


def on_a_sphere(error):
    x = cp.Variable(2)
    return x[0], [cp.norm(x) <= 5 * (1 - error), x == [3, 4]]


def no_constant(error):
    x = cp.Variable(2)
    return cp.sum_squares(x - [90, 110]), [x[0] == x[1], x[0] - x[1] == 100 * error]


MODELS = [
    transport,
    shortage,
    idle_node,
    stationary,
    overdetermined,
    crossed_bounds,
    fixed_twice,
    on_a_sphere,
    no_constant,
]


@pytest.mark.parametrize("route", [{"method": "fbhf"}, {"solver": "FBHF"}], ids=["method", "solver"])
@pytest.mark.parametrize("model", MODELS)
def test_the_status_follows_the_disagreement(model, route):
    def problem_with(error):
        cost, constraints = model(error)
        return cp.Problem(cp.Minimize(cost), constraints)

    exact = problem_with(0.0).solve(solver="CLARABEL")
    for error in 1e-11, 1e-9, 7e-7:
        problem = problem_with(error)
        problem.solve(max_iters=400, **route)
        assert problem.status == "optimal" and problem.value == pytest.approx(exact, rel=1e-4)
    assert fm.verify(problem).ok
    problem = problem_with(5e-4)
    problem.solve(max_iters=1000, **route)
    assert problem.status == "infeasible"


def test_a_row_in_a_cone_is_not_moved_by_a_share_of_the_others():
    P = cp.Variable((2, 2), symmetric=True)
    problem = cp.Problem(cp.Minimize(0), [P >> 0, P[0, 0] == 1e5, P[1, 1] == -1e-2])
    assert problem.solve(solver="FBHF") == np.inf


def test_a_tighter_tolerance_refuses_the_same_data():
    cost, constraints = transport(1e-7)
    assert cp.Problem(cp.Minimize(cost), constraints).solve(method="fbhf", tol=1e-10) == np.inf


@pytest.mark.filterwarnings("ignore:The problem is infeasible")
def test_a_far_start_does_not_make_a_contradiction_small():
    x = cp.Variable(2, value=[1e9 + 1, 1e9])
    problem = fm.VariationalInequality(0 * x, x, [x[0] - x[1] == 1, x[0] - x[1] == 0])
    problem.solve()
    assert problem.status == "infeasible"


def test_an_equilibrium_and_its_nearest_solution():
    X = cp.Variable(COSTS.shape, nonneg=True)
    marginals = [cp.sum(X, 1) == np.float32(SUPPLY), cp.sum(X, 0) == np.float32(DEMAND)]
    problem = fm.VariationalInequality(np.ones(X.shape), X, marginals)
    problem.solve(nearest_to={X: np.outer(SUPPLY, DEMAND)})
    assert problem.status == "optimal" and X.value == pytest.approx(np.outer(SUPPLY, DEMAND), abs=1e-5)
