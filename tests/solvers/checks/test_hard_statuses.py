"""Statuses and accuracy on curved sets, steep operators and degenerate solutions."""

import cvxpy as cp
import numpy as np
import pytest

import fbhf_model as fm

A = np.random.default_rng(0).normal(size=(2, 5))
X, S = cp.Variable(5), cp.Variable((3, 3), symmetric=True)
CASES = {
    "log against a ball": (
        "infeasible",
        cp.sum(cp.logistic(A @ X)),
        [cp.sum(cp.log(X)) >= 0, cp.norm1(X) <= 4],
    ),
    "log det against a trace": ("infeasible", S[0, 1], [cp.log_det(S) >= -1, cp.trace(S) <= 0.1]),
    "exp against a sum": ("infeasible", -cp.sum(cp.entr(X)), [cp.log_sum_exp(X) <= 1, cp.sum(X) == 1]),
    "log sum exp": ("unbounded", cp.log_sum_exp(A @ X), []),
    "log sum exp in a set": ("unbounded", cp.log_sum_exp(X), [cp.sum(cp.exp(X)) <= 3]),
}


@pytest.mark.parametrize("route", [{"method": "fbhf"}, {"solver": "FBHF"}], ids=["method", "solver"])
@pytest.mark.parametrize("name", CASES)
def test_the_status_is_certified(name, route):
    status, objective, constraints = CASES[name]
    problem = cp.Problem(cp.Minimize(objective), constraints)
    problem.solve(max_iters=5000, warm_start=False, **route)
    assert problem.status == status


@pytest.mark.parametrize("seed", range(3))
def test_a_start_where_the_operator_is_astronomically_large(seed):
    rng = np.random.default_rng(seed)
    x, S, solution = cp.Variable(20, nonneg=True), rng.normal(size=(20, 20)), rng.uniform(0.2, 2, 20)
    x.value = solution
    operator = (S - S.T) @ x + cp.exp(3 * x)
    problem = fm.VariationalInequality(operator - operator.value, x, [S[:4] @ x == S[:4] @ solution])
    x.value = rng.uniform(0, 20, 20)
    problem.solve(max_iters=20_000)
    assert problem.status == "optimal"
    assert x.value == pytest.approx(solution, abs=1e-5)


def test_a_degenerate_solution_is_as_accurate_as_any_other():
    rng, n = np.random.default_rng(0), 400
    S, solution = rng.normal(size=(n, n)), rng.uniform(0.2, 2, n) * (rng.random(n) < 0.7)
    M, x = (S - S.T) / 2 + 1e-3 * np.eye(n), cp.Variable(n, nonneg=True)
    fm.VariationalInequality(M @ (x - solution) + (solution == 0) * (rng.random(n) < 0.9), x).solve()
    assert x.value == pytest.approx(solution, abs=1e-5)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("route", [{"method": "fbhf"}, {"solver": "FBHF"}], ids=["method", "solver"])
@pytest.mark.parametrize(
    "objective", [cp.sum(cp.log(X)), cp.sum(cp.log(A @ X)), cp.log_det(S)], ids=["log", "rows", "det"]
)
def test_an_objective_that_grows_ever_more_slowly_is_never_optimal(objective, route):
    problem = cp.Problem(cp.Maximize(objective))
    problem.solve(max_iters=600, warm_start=False, **route)
    assert problem.status in ("unbounded", "user_limit")


def test_an_ill_conditioned_fit_with_a_tiny_residual():
    t, x = np.linspace(0, 1, 100), cp.Variable(9)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(np.vander(t, 9) @ x - np.sin(9 * t))))
    problem.solve(method="fbhf", max_iters=2000)
    assert problem.status == "optimal"
    assert problem.value == pytest.approx(np.linalg.lstsq(np.vander(t, 9), np.sin(9 * t))[1][0], rel=1e-6)
