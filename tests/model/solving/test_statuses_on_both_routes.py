import cvxpy as cp
import numpy as np
import pytest

import fbhf_model  # noqa: F401
import public_sets

INF = np.inf


@pytest.fixture(params=[{"solver": "FBHF"}, {"method": "fbhf"}], ids=["solver", "method"])
def solve(request):
    def run(objective, constraints=(), **options):
        is_problem = isinstance(objective, cp.Problem)
        problem = objective if is_problem else cp.Problem(objective, list(constraints))
        problem.solve(**request.param, **options)
        return problem

    return run


def test_each_row_is_judged_on_its_own_scale(solve):
    x = cp.Variable(2)
    problem = solve(cp.Minimize(cp.square(x[0] - 1e6) + cp.square(x[1] + 1)), [x[0] <= 1e6, x[1] >= 0])
    assert problem.status == "optimal"
    assert x.value == pytest.approx([1e6, 0], rel=1e-6, abs=1e-6)


def test_projection_on_the_simplex_has_no_negative_entry(solve):
    x = cp.Variable(3)
    solve(cp.Minimize(cp.sum_squares(x - np.array([0.8, 0.6, -0.5]))), [x >= 0, cp.sum(x) == 1])
    assert x.value == pytest.approx([0.6, 0.4, 0], abs=1e-5)
    assert x.value.min() >= 0


def test_infeasible_wins_over_unbounded(solve):
    x = cp.Variable(2)
    above, below = x[0] >= 0, x[0] <= -1
    problem = solve(cp.Minimize(-cp.sum(x)), [above, below])
    assert (problem.status, problem.value, x.value) == ("infeasible", INF, None)
    assert above.dual_value > 0 and above.dual_value == pytest.approx(below.dual_value, rel=1e-5)


def test_infinite_bounds(solve):
    x = cp.Variable()
    upper = x <= INF
    assert solve(cp.Minimize(cp.square(x - 1)), [x >= -INF, upper]).status == "optimal"
    assert (x.value, upper.dual_value) == pytest.approx((1, 0), abs=1e-5)
    problem = solve(cp.Maximize(x), [upper])
    assert (problem.status, problem.value) == ("unbounded", INF)


def test_farkas_vector_of_rows_and_bounds(solve):
    rng = np.random.default_rng(1)
    A, x = rng.uniform(0.1, 1, (4, 6)), cp.Variable(6)
    rows, signs = A @ x == np.array([1, 2, -1, 1]), x >= 0
    assert solve(cp.Minimize(cp.sum(x)), [rows, signs]).status == "infeasible"
    scale = np.abs(rows.dual_value).max()
    assert A.T @ rows.dual_value == pytest.approx(signs.dual_value, abs=1e-5 * scale)
    assert signs.dual_value.min() >= 0 and rows.dual_value @ [1, 2, -1, 1] < 0


def test_a_limit_gives_user_limit_and_a_point(solve):
    rng = np.random.default_rng(0)
    x = cp.Variable(30)
    with pytest.warns(UserWarning):
        problem = solve(
            cp.Minimize(rng.normal(size=30) @ x), [rng.normal(size=(90, 30)) @ x <= 1], max_iters=1
        )
    assert problem.status == "user_limit" and np.isfinite(x.value).all()


def test_an_unchanged_problem_stops_at_the_first_check(solve):
    x = cp.Variable(2, nonneg=True)
    problem = solve(cp.Minimize(cp.sum(x)), [cp.sum(x) >= 1, 2 * x[0] + x[1] >= 1])
    first = x.value.copy()
    stats = solve(problem).solver_stats
    assert (problem.status, stats.num_iters, stats.extra_stats["factorisations"]) == ("optimal", 0, 0)
    assert (x.value == first).all()


def test_infeasible_netlib(solve, data):
    names = public_sets.references(data, "netlib_infeasible")
    statuses = [solve(public_sets.load(data, "netlib_infeasible", name).problem).status for name in names]
    assert statuses == ["infeasible"] * 6


@pytest.mark.parametrize(("name", "status"), [("infp1", "infeasible"), ("infd1", "unbounded")])
def test_sdplib_statuses(solve, data, name, status):
    assert solve(public_sets.load(data, "sdplib", name).problem).status == status
