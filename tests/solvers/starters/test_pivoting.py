"""Lemke's method on games and indefinite LCPs, judged by best responses and by the conditions themselves."""

import numpy as np
import pytest
from scipy.linalg import block_diag

from backend_problems import attempt_at, box, problem_of, solve
from fbhf_solvers.resolvents import Box, Simplex
from fbhf_solvers.starters.pivoting.lemke import path
from fbhf_solvers.starters.pivoting.mixed_lcp import mixed_lcp


def end_of_path(problem, attempt=0):
    lcp = mixed_lcp(attempt_at(problem).work)
    pivots = path(lcp, attempt)
    with pytest.raises(StopIteration) as end:
        for _ in range(20_000):
            next(pivots)
    return lcp.restored(end.value.value)[: problem.size]


def polymatrix(seed, sizes, integers=False):
    """The matrix of costs. Small integers make ties everywhere."""
    rng, n = np.random.default_rng(seed), sum(sizes)
    costs = rng.integers(-1, 2, (n, n)).astype(float) if integers else rng.normal(size=(n, n))
    return costs * (1 - block_diag(*(np.ones((k, k)) for k in sizes)))


def assert_equilibrium(costs, x, sizes):
    cuts = np.cumsum(sizes)[:-1]
    for own, cost in zip(np.split(x, cuts), np.split(costs @ x, cuts)):
        assert own.min() >= -1e-9 and own.sum() == pytest.approx(1)
        assert own @ cost <= cost.min() + 1e-8


@pytest.mark.parametrize("integers", [False, True])
@pytest.mark.parametrize("sizes", [(1, 4), (2, 2), (7, 5), (20, 20), (3, 4, 5), (3,) * 6])
def test_the_first_path_ends_on_every_game(sizes, integers):
    for seed in range(8):
        costs = polymatrix(seed, sizes, integers)
        game = problem_of(np.zeros(len(costs)), linear=costs, direct=Simplex(sizes, 1.0), monotone=False)
        assert_equilibrium(costs, end_of_path(game), sizes)


@pytest.mark.parametrize("integers", [False, True])
@pytest.mark.parametrize("seed", range(6))
def test_a_bimatrix_game_as_a_raw_lcp(seed, integers):
    costs = polymatrix(seed, (8, 8), integers)
    positive = (costs + 5) * np.kron(1 - np.eye(2), np.ones((8, 8)))
    z = end_of_path(problem_of(-np.ones(16), linear=positive, direct=box(16), monotone=False), attempt=1)
    assert_equilibrium(costs, z / np.repeat([z[:8].sum(), z[8:].sum()], 8), (8, 8))


@pytest.mark.parametrize(("order", "sign"), [((0, 1), 1), ((1, 0), 1), ((1, 0), -1e3)])
def test_value_variables_with_equations_in_any_order(order, sign):
    costs, sums = polymatrix(3, (9, 9)), np.kron(np.eye(2), np.ones(9))
    M = np.block([[costs, -sums.T], [sign * sums[list(order)], np.zeros((2, 2))]])
    bounds = Box(np.r_[np.zeros(18), -np.inf, -np.inf], np.inf)
    game = problem_of(np.r_[np.zeros(18), -sign, -sign], linear=M, direct=bounds, monotone=False)
    assert_equilibrium(costs, end_of_path(game)[:18], (9, 9))


@pytest.mark.parametrize("seed", range(10))
def test_the_first_path_ends_on_any_matrix_over_a_box(seed):
    rng = np.random.default_rng(seed)
    M, q, lower, upper = rng.normal(size=(12, 12)), rng.normal(size=12), -rng.random(12), rng.random(12)
    x = end_of_path(problem_of(q, linear=M, direct=Box(lower, upper), monotone=False))
    assert np.clip(M @ x + q, x - upper, x - lower) == pytest.approx(0, abs=1e-9)


def test_a_large_game_is_finished_by_pivoting():
    costs = polymatrix(0, (60, 60))
    outcome = solve(problem_of(np.zeros(120), linear=costs, direct=Simplex([60, 60], 1.0), monotone=False))
    assert (outcome.status, outcome.stats["finished_by"]) == ("optimal", "pivoting")
    assert_equilibrium(costs, outcome.x, (60, 60))
