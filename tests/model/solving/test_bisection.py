"""A quasiconvex problem is `optimal` only between a point and a certificate."""

from contextlib import suppress
from time import perf_counter

import cvxpy as cp
import numpy as np
import pytest

import fbhf_model as fm
from fbhf_model.solving.conic.cone_session import Session
from fbhf_model.solving.conic.level_query import LevelQueries
from fbhf_solvers.problem.options import Options


def solved(objective, constraints, **options):
    problem = cp.Problem(objective, constraints)
    value = problem.solve(qcp=True, **options or {"method": "fbhf"})
    assert problem.status == "optimal"
    return value


@pytest.mark.parametrize("scale", [1e-7, 1e7])
def test_the_accuracy_is_relative(scale):
    x, y = cp.Variable(nonneg=True), cp.Variable(pos=True)
    area = solved(cp.Maximize(x * y), [x + 2 * y <= 4 * scale], method="fbhf", tol=1e-4)
    assert area == pytest.approx(2 * scale**2, rel=2e-4, abs=0)
    assert solved(cp.Minimize(x / y), [x >= 3 * scale, y <= 2, y >= 1]) == pytest.approx(1.5 * scale, 1e-5, 0)


def test_an_optimum_of_zero():
    x, y = cp.Variable(), cp.Variable(pos=True)
    for top, constraints in [
        (x, [x >= 0]),
        (cp.square(x - 3), []),
        (x, [cp.norm(cp.hstack([x - 1, y - 3])) <= 1]),
    ]:
        assert abs(solved(cp.Minimize(top / y), [*constraints, y >= 1, y <= 5])) < 1e-7
    assert solved(cp.Minimize(0), [cp.ceil(x) <= 2]) == 0


def test_a_small_optimum_is_not_taken_for_zero():
    x, y = cp.Variable(), cp.Variable(pos=True)
    assert solved(cp.Minimize(x / y), [x >= -1, y >= 1e10, y <= 2e10]) == pytest.approx(-1e-10, 1e-5, 0)


def test_levels_whose_sets_have_no_interior():
    x, y = cp.Variable(), cp.Variable(2)
    assert solved(cp.Minimize(cp.floor(x)), [x >= 3]) == 3
    assert solved(cp.Maximize(cp.ceil(x)), [x <= 7.5, cp.sum(y) <= 2, cp.sum(y) >= 2]) == 8
    assert solved(cp.Minimize(cp.max(cp.ceil(y))), [y >= [1, 17.4]]) == 18
    assert solved(cp.Minimize(cp.floor(cp.ceil(x))), [x >= 4.5]) == 5


@pytest.mark.parametrize("level", [1e12, 1e26])
def test_a_far_level_is_not_called_infeasible(level):
    x, y = cp.Variable(), cp.Variable()
    data = cp.Problem(cp.Minimize(0), [x >= level * cp.inv_pos(y), x >= 2 * y]).get_problem_data("FBHF")[0]
    solution = LevelQueries(seeks_inside=False).decide(data, Options(max_iters=600), perf_counter())
    assert solution.status in ("optimal", "user_limit")


@pytest.mark.filterwarnings("ignore")
def test_an_unbounded_problem_is_never_optimal():
    x, y = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
    problem = cp.Problem(cp.Maximize(x * y), [y <= 0.5])
    with suppress(cp.SolverError):
        problem.solve(method="fbhf", qcp=True)
    assert problem.status in (None, "user_limit")


@pytest.fixture
def no_certificates(monkeypatch):
    run = Session.run

    def without_certificates(*arguments):
        outcome, solution = run(*arguments)
        return outcome, solution._replace(status=solution.status.replace("infeasible", "user_limit"))

    monkeypatch.setattr(Session, "run", without_certificates)


def ratio():
    x, y = cp.Variable(), cp.Variable(pos=True)
    return cp.Problem(cp.Minimize(x / y), [x >= 3, y <= 2])


def test_without_certificates_the_interval_stays_open(no_certificates):
    problem = ratio()
    with pytest.warns(UserWarning, match="neither reached nor proved"):
        problem.solve(method="fbhf", qcp=True)
    low, high = problem.solver_stats.extra_stats["interval"]
    assert problem.status == "user_limit" and low == -np.inf and high == problem.value >= 1.5 - 1e-6


@pytest.mark.filterwarnings("ignore")
def test_cvxpy_does_not_take_a_stopped_step_for_feasible():
    with pytest.raises(cp.SolverError):
        ratio().solve(solver=fm.FBHF(max_iters=1), qcp=True)


@pytest.mark.parametrize("in_objective", [True, False])
def test_a_distance_ratio_meets_levels_above_one(in_objective):
    x, y = cp.Variable(2), cp.Variable(pos=True)
    distances, cost = cp.dist_ratio(x, np.ones(2), np.zeros(2)), x[0] / y
    objective, limits = (cp.maximum(distances, cost), []) if in_objective else (cost, [distances <= 2])
    problem = cp.Problem(cp.Minimize(objective), [x[0] >= 3, y <= 2, *limits])
    assert problem.solve(method="fbhf", qcp=True, tol=1e-4) == pytest.approx(1.5, rel=1e-3)
    assert problem.status == "optimal"


@pytest.mark.parametrize(
    "outer",
    [
        lambda ratio: cp.exp(ratio) - 1,
        lambda ratio: cp.logistic(ratio) - 9,
        lambda ratio: cp.square(cp.sqrt(ratio) + 1) - 9,
        lambda ratio: 5 - cp.power(ratio, -1),
        lambda ratio: 5 - cp.exp(-ratio),
    ],
)
def test_a_level_of_unknown_sign_is_not_taken_for_infeasible(outer):
    x, y = cp.Variable(nonneg=True), cp.Variable(pos=True)
    problem = cp.Problem(cp.Minimize(outer(x / y)), [x >= 3, y <= 2])
    problem.solve(method="fbhf", qcp=True)
    assert problem.status == "optimal" and problem.value == pytest.approx(outer(1.5).value, rel=1e-5)


def test_a_length_may_be_scaled_and_shifted():
    x = cp.Variable(4)
    assert cp.Problem(cp.Minimize(2 * cp.length(x) - 7), [x[1] == 1]).solve(method="fbhf", qcp=True) == -3


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("apex", "slope"), [(0.0, 1), (1.0, 1), (0.3, 3)])
def test_zero_by_zero_is_no_cost(apex, slope):
    x, y = cp.Variable(value=0.7), cp.Variable(pos=True, value=0.4)
    problem = cp.Problem(cp.Minimize(cp.abs(x - apex) / y), [x >= apex + slope * y, x + y <= 2])
    problem.solve(method="fbhf", qcp=True)
    low, high = problem.solver_stats.extra_stats["interval"]
    assert low <= slope <= high * (1 + 1e-5)
    assert problem.status == "user_limit" or problem.value == pytest.approx(slope, rel=1e-4)


def test_a_ratio_reaches_zero_beside_zero_by_zero():
    x, y = cp.Variable(nonneg=True), cp.Variable(pos=True)
    problem = cp.Problem(cp.Minimize(x / y), [x <= 5, y <= 2])
    assert (
        problem.solve(method="fbhf", qcp=True) == pytest.approx(0, abs=1e-8) and problem.status == "optimal"
    )
