"""Re-solves of small affine models on a box follow the last active set."""

import cvxpy as cp
import numpy as np
import pytest

import fbhf_model as fm


def box_problem(seed, size=30, rank=None):
    rng = np.random.default_rng(seed)
    root, skew = rng.standard_normal((size, rank or size)), rng.standard_normal((size, size))
    M = root @ root.T / size + (0 if rank else 0.1 * np.eye(size) + (skew - skew.T) / size)
    lower = rng.choice([-np.inf, -1.0, 0.0], size)
    upper = np.maximum(rng.choice([np.inf, 1.0, 0.0], size), lower)
    x, q = cp.Variable(size, bounds=[lower, upper]), cp.Parameter(size, value=M @ rng.standard_normal(size))
    problem = fm.VariationalInequality(M @ x + q, x)

    def natural_residual():
        return np.abs(x.value - np.clip(x.value - M @ x.value - q.value, lower, upper)).max()

    problem.solve()
    return problem, x, q, natural_residual, rng


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("move", [0.02, 3.0])
def test_every_move_of_the_data_is_followed(seed, move):
    problem, _, q, natural_residual, rng = box_problem(seed)
    finishers = set()
    for _ in range(15):
        q.value = q.value + move * rng.standard_normal(q.size)
        problem.solve()
        assert problem.status == "optimal" and natural_residual() < 1e-5 * max(move, 1)
        finishers.add(problem.solver_stats.extra_stats["finished_by"])
    assert move > 1 or finishers == {"pivoting"}


def test_a_singular_block_is_left_to_newtons_method():
    problem, x, q, natural_residual, _ = box_problem(0, rank=3)
    before = x.value
    q.value = 1.02 * q.value
    problem.solve()
    assert problem.status == "optimal" and natural_residual() < 1e-5
    assert np.abs(x.value - before).max() < 1


def test_a_start_that_still_passes_is_returned_as_it_is():
    problem, x, q, _, _ = box_problem(1)
    before = x.value
    q.value = q.value * (1 + 1e-10)
    problem.solve()
    assert problem.solver_stats.extra_stats["finished_by"] == "start" and (x.value == before).all()


@pytest.mark.parametrize("options", [{"algorithm": "splitting"}, {"algorithm": "method1"}])
def test_only_auto_pivots(options):
    problem, _, q, _, _ = box_problem(2)
    q.value = 1.02 * q.value
    problem.solve(**options)
    assert problem.solver_stats.extra_stats["finished_by"] == "method1"


def test_a_limit_of_no_steps_is_obeyed():
    problem, _, q, _, _ = box_problem(3)
    q.value = 1.02 * q.value
    with pytest.warns(UserWarning):
        problem.solve(max_iters=0)
    assert problem.status == "user_limit" and problem.solver_stats.num_iters == 0
