"""Limits and Ctrl-C reach every stage, and lose nothing."""

import signal

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import fbhf_model as fm
from fbhf_solvers.driver import monitor


def hard_complementarity(n=2000):
    x, M = cp.Variable(n), sp.diags_array([-1.3, 2, -0.7], offsets=[-1, 0, 1], shape=(n, n))
    return x, fm.ComplementarityProblem(fm.perp(M @ x + np.sin(np.arange(n) / 100) >= 0, x >= 0))


def moments():
    """An iteration in the middle of each stage of the solve."""
    _, problem = hard_complementarity()
    problem.solve()
    steps = problem.solver_stats.extra_stats["steps"]
    assert "smoothed newton" in steps
    counts = np.array(list(steps.values()))
    return (counts.cumsum() - counts // 2 - 1)[counts > 2].tolist()


def test_the_time_limit_stops_the_very_next_step(monkeypatch):
    count = monitor.SolveLog.count
    for moment in moments():

        def expire(log, *step, moment=moment):
            count(log, *step)
            if log.iterations == moment:
                log.deadline = 0.0

        monkeypatch.setattr(monitor.SolveLog, "count", expire)
        x, problem = hard_complementarity()
        with pytest.warns(UserWarning, match="time limit"):
            problem.solve(time_limit=1e6)
        assert (problem.status, problem.solver_stats.num_iters) == ("user_limit", moment)
        assert x.value.min() >= 0


def test_the_time_limit_ends_a_long_compilation_and_the_problem_solves_afterwards(monkeypatch):
    x, problem = hard_complementarity(50)
    with monkeypatch.context() as patch, pytest.warns(UserWarning, match="while compiling"):
        patch.setattr("fbhf_model.expressions.deadline._GRACE", 0.0)
        problem.solve(time_limit=0)
    assert (problem.status, problem.solver_stats.num_iters, x.value.max()) == ("user_limit", 0, 0)
    problem.solve()
    assert problem.status == "optimal"


def test_ctrl_c_keeps_the_values_and_the_problem_solves_afterwards():
    for moment in moments():
        x, problem = hard_complementarity()

        def interrupt(info, moment=moment):
            if info.iteration >= moment:
                signal.raise_signal(signal.SIGINT)

        with pytest.raises(KeyboardInterrupt):
            problem.solve(callback=interrupt)
        assert x.value is None
        problem.solve()
        assert problem.status == "optimal"


def test_a_solve_leaves_blas_threads_as_it_found_them():
    from threadpoolctl import threadpool_info, threadpool_limits

    with threadpool_limits(2, "blas"):
        before = [pool["num_threads"] for pool in threadpool_info()]
        hard_complementarity()[1].solve()
        assert [pool["num_threads"] for pool in threadpool_info()][: len(before)] == before


def test_the_callback_can_stop_any_step_of_a_closer_look():
    def heavy_penalty():
        x = cp.Variable(10, nonneg=True)
        return cp.Problem(cp.Minimize(np.linspace(1, 2, 10) @ x + 1e10 * cp.square(cp.sum(x) - 1)))

    seen = []
    heavy_penalty().solve(method="fbhf", callback=lambda info: seen.append(info.iteration))
    for moment in seen:
        problem = heavy_penalty()
        with pytest.warns(UserWarning, match="callback"):
            problem.solve(method="fbhf", callback=lambda info, moment=moment: info.iteration >= moment)
        assert problem.status == "user_limit"
