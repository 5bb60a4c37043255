"""The proximal method of multipliers: its cuts, its line search, and the models that it carries alone."""

import math

import cvxpy as cp
import numpy as np
import pytest

import fbhf_model  # noqa: F401
from backend_problems import attempt_at, planted, solve
from fbhf_solvers.algorithm.line_search import exact_length
from fbhf_solvers.algorithm.splits import augmented
from fbhf_solvers.driver.methods.multipliers import Multipliers


@pytest.mark.parametrize("most_steps", [1, 100], ids=["cut short", "accurate"])
@pytest.mark.parametrize("skew", [0, 3])
@pytest.mark.parametrize("seed", range(3))
def test_each_cut_holds_the_solution_and_no_step_moves_away_from_it(seed, skew, most_steps, monkeypatch):
    monkeypatch.setattr(augmented, "_MOST_STEPS", most_steps)
    problem, x, y = planted(seed, skew=skew)
    solution = np.concatenate([x, -problem.operator(x) - problem.K.T @ y, y])
    iteration = Multipliers(attempt_at(problem)).iteration
    split = iteration.split
    split.steps = 30 * split.steps
    for _ in range(4):
        iteration.step()
        assert (split.direction / split.steps) @ (solution - split.z_bar) <= 1e-10
        before, after = (((z - solution) ** 2 / split.steps).sum() for z in (iteration.previous, iteration.z))
        assert after < before


@pytest.mark.parametrize("kink", [1e-7, 0.01, 0.9])
def test_the_line_search_stops_just_past_a_steep_kink(kink):
    length = exact_length(lambda t: t - 1 + 1e8 * max(t - kink, 0), -1.0)
    assert length > kink and length == pytest.approx((1 + 1e8 * kink) / (1 + 1e8), abs=2e-11)


def test_the_line_search_goes_past_the_full_step_but_not_out_of_the_domain():
    assert exact_length(lambda t: t / 50 - 1, -1.0) == pytest.approx(50, rel=1e-3)
    assert exact_length(lambda t: 0.1 / (0.2 - t) - 1 if t < 0.2 else math.nan, -0.5) == pytest.approx(
        0.1, 1e-3
    )


@pytest.mark.parametrize("seed", range(4))
def test_splitting_solves_a_badly_scaled_degenerate_linear_program(seed):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(40, 90)) * (rng.random((40, 90)) < 0.2) * 10 ** rng.uniform(-2, 2, (40, 90))
    best = 10 ** rng.uniform(-1, 3, 90) * (np.arange(90) < 30)
    cost = A.T @ rng.normal(size=40) + rng.random(90) * (np.arange(90) >= 35)
    x = cp.Variable(90, nonneg=True)
    problem = cp.Problem(cp.Minimize(cost @ x), [A @ x == A @ best])
    problem.solve(method="fbhf", algorithm="splitting", max_iters=600)
    assert (problem.status, problem.solver_stats.extra_stats["finished_by"]) == ("optimal", "method1")
    assert problem.value == pytest.approx(cost @ best, rel=1e-5)


def test_splitting_solves_a_skew_problem_with_no_curvature():
    problem, x, _ = planted(2, n=60, m=32, curved=0)
    found = solve(problem, algorithm="splitting", max_iters=300)
    assert (found.status, found.stats["stages"][0]) == ("optimal", "augmented newton")
    assert found.x == pytest.approx(x, abs=1e-5)


def test_splitting_solves_a_program_with_cones_among_its_rows_and_on_its_variables():
    rng = np.random.default_rng(0)
    A, B, x = rng.normal(size=(12, 30)), rng.normal(size=(8, 30)), cp.Variable(30)
    constraints = [A @ x <= 1, cp.norm(B @ x - 1) <= 2 + x[0], cp.norm(x) <= 3]
    problem = cp.Problem(cp.Minimize(rng.normal(size=30) @ x), constraints)
    value = problem.solve(method="fbhf", algorithm="splitting", max_iters=300)
    assert problem.status == "optimal" and "augmented newton" in problem.solver_stats.extra_stats["stages"]
    assert value == pytest.approx(problem.solve(solver="CLARABEL"), rel=1e-6)


LOSSES = {
    "huber": lambda fit, margin, x: cp.sum(cp.huber(fit)),
    "huber with l1": lambda fit, margin, x: cp.sum(cp.huber(fit)) + 0.1 * cp.norm1(x),
    "logistic": lambda fit, margin, x: cp.sum(cp.logistic(-margin)) + 1e-3 * cp.sum_squares(x),
    "log_sum_exp": lambda fit, margin, x: cp.log_sum_exp(cp.hstack([fit, -fit])),
    "squared hinge": lambda fit, margin, x: cp.sum_squares(cp.pos(1 - margin)) + 1e-3 * cp.sum_squares(x),
}


@pytest.mark.parametrize("spread", [1, 10])
@pytest.mark.parametrize("loss", LOSSES)
def test_a_smooth_loss_with_outliers_takes_a_few_dozen_factorisations(loss, spread):
    rng, x = np.random.default_rng(1), cp.Variable(40)
    A = rng.normal(size=(60, 40)) * np.geomspace(1, spread, 40)
    b = np.where(rng.random(60) < 0.15, -1, 1) * (A @ (5 * rng.normal(size=40))) + rng.normal(size=60)
    problem = cp.Problem(cp.Minimize(LOSSES[loss](A @ x - b, cp.multiply(np.sign(b), A @ x), x)))
    value = problem.solve(method="fbhf")
    assert problem.status == "optimal" and problem.solver_stats.extra_stats["factorisations"] < 70
    assert value == pytest.approx(problem.solve(solver="CLARABEL"), rel=1e-5, abs=1e-7)
