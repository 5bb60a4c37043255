"""The benchmarks' conic families against Clarabel: the same values, in about as many interior steps."""

import cvxpy as cp
import numpy as np
import pytest

import conic_models
import small_models

ROUTES = [{"method": "fbhf"}, {"solver": "FBHF"}]


def newton_steps(problem):
    steps = problem.solver_stats.extra_stats["steps"]
    return steps.get("smoothed newton", 0) + steps.get("newton", 0)


def check(make, route, status="optimal"):
    """Our test is stricter than Clarabel's and our points are polished, so some more steps are allowed."""
    ours, theirs = make(), make()
    ours.solve(**route)
    theirs.solve(solver="CLARABEL")
    assert ours.status == theirs.status.removesuffix("_inaccurate") == status
    assert ours.value == pytest.approx(theirs.value, rel=1e-4, abs=1e-8)
    assert newton_steps(ours) <= 2 * theirs.solver_stats.num_iters + 12
    return ours


@pytest.mark.parametrize("route", ROUTES, ids=["method", "solver"])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("family", conic_models.FAMILIES, ids=lambda family: family.__name__)
def test_a_small_member_of_each_family(family, seed, route):
    check(lambda: family(conic_models.FAMILIES[family][1], seed), route)


@pytest.mark.parametrize("route", ROUTES, ids=["method", "solver"])
@pytest.mark.parametrize(
    "family, size, most",
    [
        (conic_models.worst_case_of_halpern, 20, 22),
        (conic_models.redundant_cone, 5, 16),
        (conic_models.entropic_risk, 250, 26),
    ],
)
def test_rounding_does_not_stall_the_end_of_the_path(family, size, most, route):
    assert newton_steps(check(lambda: family(size), route)) <= most


@pytest.mark.parametrize("size", [1, 40, 200])
def test_squares_that_nearly_vanish_in_their_cones(size):
    centres, weight, x = np.random.default_rng(size).uniform(0.5, 2, size), 1e-5, cp.Variable(size)
    problem = cp.Problem(cp.Minimize(cp.sum(cp.pos((x - centres) ** 2)) + weight * cp.sum_squares(x)))
    problem.solve(solver="FBHF")
    assert problem.value == pytest.approx(weight / (1 + weight) * centres @ centres, rel=1e-5)
    assert newton_steps(problem) <= 25


@pytest.mark.parametrize("route", ROUTES, ids=["method", "solver"])
@pytest.mark.parametrize("seed", range(2))
def test_models_with_no_solution(seed, route):
    A, x = np.random.default_rng(seed).normal(size=(12, 8)), cp.Variable(8)
    crowded = [cp.log_sum_exp(cp.hstack([A @ x, -A @ x])) <= 2, x >= -5]
    check(lambda: cp.Problem(cp.Minimize(cp.sum(x)), crowded), route, "infeasible")
    check(lambda: cp.Problem(cp.Minimize(cp.sum(x)), [cp.log_sum_exp(abs(A) @ x) <= 1]), route, "unbounded")


@pytest.mark.parametrize("route", ROUTES, ids=["method", "solver"])
@pytest.mark.parametrize("loss, penalty", list(zip(small_models.LOSSES, small_models.PENALTIES)))
def test_small_fits(loss, penalty, route):
    check(lambda: small_models.fit(small_models.SHAPES[0], loss, penalty, 1), route)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("loss", ["huber", "hinge", "sum_largest"])
def test_entries_that_vanish_stay_in_the_domain_of_entropy(loss, seed):
    problem = small_models.fit(small_models.SHAPES[1], loss, "entropy", seed)
    assert np.isfinite(problem.solve(solver="FBHF"))
