"""A status is given only when it is true."""

from dataclasses import replace

import numpy as np
import pytest

from backend_problems import box, planted, problem_of, solve, stopping_test
from fbhf_solvers.linear import LinearMap
from fbhf_solvers.problem.form import Candidate
from fbhf_solvers.resolvents import ExponentialCones, SecondOrderCones


def at_most_zero(rows):
    return (box(rows, -np.inf, 0.0),)


@pytest.mark.parametrize("operator", [1e-8, 1.0, 1e8])
@pytest.mark.parametrize("seed", range(4))
def test_scaling_the_operator_or_the_rows_keeps_the_accuracy(seed, operator):
    problem, x, y = planted(seed)
    rows = 10.0 ** np.random.default_rng(seed).uniform(-6, 6, problem.rows)
    parts = {name: getattr(problem, name) * operator for name in ("offset", "psd", "linear")}
    found = solve(replace(problem, **parts, K=LinearMap.diagonal(rows) @ problem.K, b=rows * problem.b))
    assert found.status == "optimal"
    assert found.x == pytest.approx(x, abs=1e-5)
    assert found.y * rows / operator == pytest.approx(y, abs=1e-5)


def test_a_small_row_is_not_hidden_by_a_large_one():
    problem = problem_of(
        [-2e6, 2], psd=2 * np.eye(2), K=[[1, 0], [0, -1]], b=[-1e6, 0], composed=at_most_zero(2)
    )
    violating = Candidate(np.array([1e6, -1e-3]), np.zeros(2), np.zeros(2), np.array([0, 2 - 2e-3]))
    assert stopping_test(problem)(violating).primal > 1e-4
    assert solve(problem).x == pytest.approx([1e6, 0], rel=1e-8, abs=1e-6)


def test_huge_bounds_do_not_loosen_the_test():
    problem, x, _ = planted(2)
    found = solve(replace(problem, direct=problem_of(x, direct=box(12, 0, 1e15)).direct))
    assert found.x == pytest.approx(x, abs=1e-5)


@pytest.mark.parametrize("algorithm", ["auto", "method1"])
@pytest.mark.parametrize("seed", range(5))
def test_infeasibility_comes_with_a_farkas_certificate(seed, algorithm):
    rng = np.random.default_rng(seed)
    K, b, weights = rng.normal(size=(6, 8)), rng.normal(size=6), rng.uniform(0.5, 1, 5)
    K[5], b[5] = -weights @ K[:5], 0.1 - weights @ b[:5]
    found = solve(problem_of(rng.normal(size=8), K=K, b=b, composed=at_most_zero(6)), algorithm=algorithm)
    assert found.status == "infeasible"
    assert found.y.min() >= 0 and found.y @ b > 0
    assert np.abs(K.T @ found.y).max() <= 1e-8 * found.y.max()


@pytest.mark.parametrize("seed", range(5))
def test_unboundedness_comes_with_a_ray_and_a_feasible_point(seed):
    rng = np.random.default_rng(seed)
    ray, K, A = rng.uniform(0.1, 1, 8), rng.normal(size=(5, 8)), rng.normal(size=(4, 8))
    K *= -np.sign(K @ ray)[:, None]
    A -= np.outer(A @ ray, ray) / (ray @ ray)
    found = solve(problem_of(-ray, psd=A.T @ A, direct=box(8), K=K, b=np.ones(5), composed=at_most_zero(5)))
    assert found.status == "unbounded"
    direction = found.stats["ray"] / found.stats["ray"].max()
    assert direction.min() >= 0 and (K @ direction).max() <= 1e-8 and np.abs(A @ direction).max() <= 1e-7
    assert (K @ found.x + 1).max() <= 1e-5


def test_a_complementarity_problem_without_a_solution_is_detected():
    assert solve(problem_of([-1, -1], linear=[[0, 1], [-1, 0]], direct=box(2))).status == "unbounded"


def test_a_solution_far_larger_than_the_data_is_not_called_infeasible():
    chain = 10 * np.eye(9, k=-1) - np.eye(9)
    found = solve(
        problem_of(np.eye(9)[-1], K=chain, b=np.eye(9)[0], composed=at_most_zero(9), optimisation=True)
    )
    assert found.status == "optimal"
    assert found.x[-1] == pytest.approx(1e8, rel=1e-5)


def test_a_steep_exponential_is_not_called_infeasible():
    problem = problem_of(
        [1.0], K=[[0], [0], [1]], b=[18, 1, 0], composed=(ExponentialCones(1),), optimisation=True
    )
    found = solve(problem)
    assert found.status == "optimal"
    assert found.x == pytest.approx([np.exp(18)], rel=1e-5)


def test_a_nearly_flat_quadratic_is_not_called_unbounded():
    found = solve(problem_of([-1, 1], psd=[[1, 1], [1, 1 + 1e-7]], optimisation=True))
    assert found.status == "optimal"
    assert found.x == pytest.approx([2e7, -2e7], rel=1e-5)


def test_an_infeasible_cone_is_detected():
    K, b = [[0, 0], [1, 0], [0, 1]], [1, 0, 0]
    problem = problem_of([0, 0], direct=box(2, 1.0), K=K, b=b, composed=(SecondOrderCones([3]),))
    assert solve(problem).status == "infeasible"
