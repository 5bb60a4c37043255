"""A limit ends in a status wherever it falls, and keeps the progress that was made."""

import itertools
import time

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import fbhf_model as fm
from backend_problems import box, planted, problem_of, solve
from fbhf_solvers.problem.result import Nearest

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")

ROW = {"K": [[1.0, -1.0]], "b": [1.0], "composed": (box(1, -np.inf, 0.0),)}
CASES = {
    "optimal": (planted(0, skew=0, curved=0)[0], {}),
    "nearest": (
        problem_of([0, 0], direct=box(2), **ROW),
        {"nearest": Nearest(np.arange(2), np.ones(2), np.ones(2))},
    ),
    "unbounded": (problem_of([-1, 0], direct=box(2), optimisation=True, **ROW), {}),
    "infeasible": (problem_of([1, 1], direct=box(2, 0.0, 0.5), **ROW), {}),
}


@pytest.mark.parametrize("name", CASES)
def test_the_time_may_run_out_at_any_reading_of_the_clock(name, monkeypatch):
    (problem, options), ticks = CASES[name], itertools.count()
    monkeypatch.setattr(time, "perf_counter", lambda: float(next(ticks)))
    status = solve(problem, **options).status
    assert status == ("optimal" if name == "nearest" else name)
    found = {solve(problem, time_limit=limit, **options).status for limit in range(next(ticks) + 1)}
    assert found - {"optimal_inaccurate"} == {"user_limit", status}


def path_flows(seed, pairs=300, links=150):
    rng = np.random.default_rng(seed)
    B = sp.random(links, 4 * pairs, 0.04, random_state=rng, data_rvs=np.ones).tocsr()
    demands, free = 10 ** rng.uniform(-1, 2, pairs), rng.uniform(0.5, 2, links)
    capacities = (B @ np.repeat(demands / 4, 4) + 1) * rng.uniform(0.2, 1, links)
    x = cp.Variable(4 * pairs, nonneg=True)
    costs = B.T @ cp.multiply(free, 1 + 0.15 * (B @ x / capacities) ** 4)
    totals = sp.kron(sp.eye(pairs), np.ones((1, 4))) @ x == demands

    def gap():
        return 1 - costs.value.reshape(-1, 4).min(axis=1) @ demands / (costs.value @ x.value)

    return fm.VariationalInequality(costs, x, [totals]), gap


@pytest.mark.parametrize("seed", range(2))
def test_a_loop_of_short_solves_advances(seed):
    problem, gap = path_flows(seed)
    gaps = []
    for _ in range(12):
        problem.solve(max_iters=30)
        gaps.append(gap())
    assert len(set(gaps)) == len(gaps) and gaps[-1] < 0.1 * gaps[1]
