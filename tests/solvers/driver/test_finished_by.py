"""Results name the method that gave the point, and `algorithm="splitting"` runs no starter."""

import cvxpy as cp
import numpy as np
import pytest

import fbhf_model as fm
from fbhf_solvers.driver.methods.newton import Newton


def linear_program():
    rng = np.random.default_rng(1)
    A, x = rng.normal(size=(25, 60)) * np.geomspace(1, 100, 60), cp.Variable(60, nonneg=True)
    return cp.Problem(cp.Minimize(rng.random(60) @ x), [A @ x == A @ rng.random(60)])


@pytest.mark.parametrize("route", [{"method": "fbhf"}, {"solver": "FBHF"}], ids=["method", "solver"])
def test_splitting_reaches_the_same_value_without_the_starter(route):
    automatic, alone = linear_program(), linear_program()
    automatic.solve(**route)
    alone.solve(algorithm="splitting", **route)
    assert "smoothed newton" in automatic.solver_stats.extra_stats["stages"]
    assert "smoothed newton" not in alone.solver_stats.extra_stats["stages"]
    assert (alone.status, alone.solver_stats.extra_stats["finished_by"]) == ("optimal", "method1")
    assert alone.value == pytest.approx(linear_program().solve(solver="HIGHS"), rel=1e-5)


def test_a_point_of_the_starter_is_called_by_its_name(monkeypatch):
    monkeypatch.setattr(Newton, "applies", lambda _: False)
    problem = linear_program()
    problem.solve(method="fbhf")
    assert (problem.status, problem.solver_stats.extra_stats["finished_by"]) == ("optimal", "interior point")


@pytest.mark.parametrize("algorithm", ["method1", "fbhf", "fbf"])
def test_a_named_algorithm_finishes_and_then_the_start_does(algorithm):
    x = cp.Variable(2, nonneg=True)
    problem = fm.VariationalInequality(np.array([[2.0, 1], [-1, 1]]) @ x - 3, x)
    for expected in (algorithm, "start"):
        problem.solve(algorithm=algorithm)
        assert problem.solver_stats.extra_stats["finished_by"] == expected


def test_start_is_named_only_if_the_users_start_passed():
    x = cp.Variable(2, nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.square(cp.sum(x) - 1)))
    problem.solve(method="fbhf", nearest_to={x: [3, 2.5]})
    assert problem.solver_stats.extra_stats["finished_by"] == "method1"
    y = cp.Variable(3, value=[1e6, 1e6, 0])
    blocks = fm.VariationalInequality(cp.hstack([2 * y[0] - y[1] - 1e6, 2 * y[1] - y[0] - 1e6, y[2] - 1]), y)
    blocks.solve()
    assert blocks.solver_stats.extra_stats["finished_by"] == "method1"


def test_a_callback_hears_of_every_round_of_working_sets_but_the_last():
    rng, x, seen = np.random.default_rng(0), cp.Variable(500), []
    cost = cp.sum_squares(rng.normal(size=(60, 500)) @ x - rng.normal(size=60)) + 10 * cp.norm1(x)
    cp.Problem(cp.Minimize(cost)).solve(method="fbhf", callback=seen.append)
    assert seen


def test_a_users_stop_iteration_keeps_its_type():
    with pytest.raises(StopIteration):
        linear_program().solve(method="fbhf", callback=lambda info: next(iter(())))
