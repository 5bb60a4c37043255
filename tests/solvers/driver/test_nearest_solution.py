import cvxpy as cp
import numpy as np
import pytest

import fbhf_model as fm
from solution_sets import FAMILIES


@pytest.mark.parametrize(("seed", "size"), [(0, 12), (1, 24), (2, 40), (3, 80)])
@pytest.mark.parametrize("name", FAMILIES)
def test_the_result_is_the_exact_projection(name, seed, size):
    family = FAMILIES[name](np.random.default_rng(seed), size)
    x = family.solve()
    assert family.problem.status == "optimal"
    assert family.error(x) <= 1e-5
    assert family.problem.solver_stats.extra_stats["distance"] == pytest.approx(
        np.linalg.norm(x - family.point)
    )


def segment():
    """The solutions are x + y = 1, x, y >= 0."""
    x, y = cp.Variable(), cp.Variable()
    return x, y, cp.Problem(cp.Minimize(x + y), [x >= 0, y >= 0, x + y >= 1, 2 * x + y >= 1])


@pytest.mark.parametrize("algorithm", ["auto", "method2"])
@pytest.mark.parametrize(
    ("point", "nearest"), [((0.9, 0.5), (0.7, 0.3)), ((2, 0.5), (1, 0)), ((0.2, 0.8), (0.2, 0.8))]
)
def test_the_nearest_point_of_a_segment(point, nearest, algorithm):
    x, y, problem = segment()
    tol = 1e-6 if algorithm == "auto" else 1e-3
    problem.solve(method="fbhf", nearest_to=dict(zip((x, y), point)), algorithm=algorithm, tol=tol)
    assert problem.status == "optimal"
    assert (x.value, y.value) == pytest.approx(nearest, abs=10 * tol)


@pytest.mark.parametrize("algorithm", ["auto", "method2"])
def test_unlisted_variables_do_not_move_the_answer(algorithm):
    x, y, problem = segment()
    y.value = 7.0
    problem.solve(method="fbhf", nearest_to={x: 0.9}, algorithm=algorithm, tol=1e-3)
    assert (x.value, y.value) == pytest.approx((0.9, 0.1), abs=5e-3)


@pytest.mark.parametrize("factor", [1e-6, 1.0, 1e6])
def test_scaling_and_epigraph_variables_do_not_move_the_answer(factor):
    x = cp.Variable(3)
    distance = cp.maximum(cp.norm1(cp.multiply([1, 10, 100], x)), 1) + cp.abs(x[2])
    problem = cp.Problem(cp.Minimize(factor * distance), [factor * cp.sum(x) >= -5 * factor])
    problem.solve(method="fbhf", nearest_to={x: 1})
    assert problem.status == "optimal"
    assert x.value == pytest.approx([91 / 101, 1 / 101, 0], abs=1e-5)


def test_a_curved_solution_set():
    x = cp.Variable(3)
    problem = fm.VariationalInequality(cp.multiply([0, 0, 1], x - 0.6), x, [cp.norm(x) <= 1])
    problem.solve(nearest_to={x: [3, 4, -1]})
    assert problem.status == "optimal"
    assert x.value == pytest.approx([0.48, 0.64, 0.6], abs=1e-5)


def test_a_nonlinear_game_with_many_equilibria():
    x, y = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
    cost = cp.exp(x + 2 * y) - 5 * (x + 2 * y)
    game = fm.NashGame([fm.Player(cp.Minimize(cost), x), fm.Player(cp.Minimize(cost), y)])
    game.solve(nearest_to={x: 0, y: 0})
    assert game.status == "optimal"
    assert (x.value, y.value) == pytest.approx(np.log(5) * np.array([0.2, 0.4]), abs=1e-5)


def test_a_solution_that_has_not_settled_is_inaccurate_and_says_so():
    x, y, problem = segment()
    problem.solve(method="fbhf")
    with pytest.warns(UserWarning, match="nearest"):
        problem.solve(method="fbhf", nearest_to={x: 2, y: 0.5}, max_iters=1)
    assert problem.status == "optimal_inaccurate"
    assert x.value + y.value == pytest.approx(1, abs=1e-5)


def test_a_problem_without_a_solution_keeps_its_status():
    x = cp.Variable()
    for constraints, status in (([x >= 1, 2 * x <= 1], "infeasible"), ([x <= 1], "unbounded")):
        problem = cp.Problem(cp.Minimize(x), constraints)
        problem.solve(method="fbhf", nearest_to={x: 0})
        assert problem.status == status


def test_a_bad_point_is_refused():
    x, _, problem = segment()
    for point in ({cp.Variable(): 0}, {x: [1, 2]}, {x: np.nan}):
        with pytest.raises(fm.ModelError, match="nearest_to"):
            problem.solve(method="fbhf", nearest_to=point)
