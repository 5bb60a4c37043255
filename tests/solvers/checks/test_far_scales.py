"""Closed forms whose terms have very different sizes at the start and at the solution, or among themselves."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.special import softmax, wrightomega

import fbhf_model as fm

ROUTES = [{"method": "fbhf"}, {"solver": "FBHF"}]
either_route = pytest.mark.parametrize("route", ROUTES, ids=["method", "solver"])
quietly = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")

ROOTS = {
    "demand in thousands": (lambda x: x / 1e3 - cp.power(x / 1e3, -3), 1e3),
    "demand in millions": (lambda x: x / 1e6 - cp.power(x / 1e6, -2), 1e6),
    "exponential": (lambda x: x - cp.exp(25 - x), wrightomega(25.0)),
    "opaque cubic": (lambda x: fm.operator(lambda v: (v - 1e4) ** 3 + v - 1e4, x), 1e4),
}


@pytest.mark.parametrize("name", ROOTS)
def test_a_force_that_is_huge_at_the_start_does_not_loosen_the_test(name):
    (operator, root), x = ROOTS[name], cp.Variable(nonneg=True)
    problem = fm.VariationalInequality(operator(x), x)
    problem.solve()
    assert problem.status == "optimal" and x.value == pytest.approx(root, rel=1e-5)


@pytest.mark.parametrize("budget", [1e-2, 1e3, 1e5])
@pytest.mark.parametrize("aversion", [1, 2])
def test_a_consumer_with_tiny_marginal_utility(aversion, budget):
    x, prices = cp.Variable(2, nonneg=True), np.array([1.0, 2.0])
    game = fm.NashGame(fm.Player(cp.Maximize(-cp.sum(cp.power(x, -aversion))), x, prices @ x <= budget))
    game.solve()
    shares = prices ** (-1 / (aversion + 1))
    assert game.status == "optimal"
    assert x.value == pytest.approx(shares * budget / (shares @ prices), rel=1e-5)


@pytest.mark.parametrize("prize", [1e-6, 1e9])
def test_a_contest_for_any_prize(prize):
    bids = [cp.Variable(nonneg=True) for _ in range(3)]
    fm.NashGame([fm.Player(cp.Maximize(prize * bid / sum(bids) - bid), bid) for bid in bids]).solve()
    assert bids[0].value == pytest.approx(2 * prize / 9, rel=1e-5)


FADING = {
    "log": lambda x: fm.NashGame(fm.Player(cp.Maximize(cp.log(x)), x)),
    "sqrt": lambda x: fm.NashGame(fm.Player(cp.Maximize(cp.sqrt(x)), x)),
    "reciprocal": lambda x: fm.ComplementarityProblem(fm.perp(-1 / (1 + x) >= 0, x >= 0)),
}


@quietly
@pytest.mark.parametrize("name", FADING)
def test_a_force_that_only_fades_is_not_solved(name):
    problem = FADING[name](cp.Variable())
    problem.solve(max_iters=400)
    assert problem.status == "user_limit"


@pytest.mark.parametrize("sharpness", [0.5, 2, 10])
def test_logit_shares_down_to_rounding(sharpness):
    x, costs = cp.Variable(4, nonneg=True), np.array([1, 1.5, 2, 5])
    problem = fm.VariationalInequality(costs + cp.log(x) / sharpness, x, cp.sum(x) == 1)
    problem.solve()
    assert problem.status == "optimal" and x.value == pytest.approx(softmax(-sharpness * costs), abs=1e-6)


@pytest.mark.parametrize("sharpness", [1, 5])
def test_a_stochastic_user_equilibrium(sharpness):
    x = cp.Variable(4, nonneg=True)
    delays = cp.multiply([10, 12, 15, 30], 1 + 0.15 * (x / 500) ** 4)
    fm.VariationalInequality(delays + cp.log(x) / sharpness, x, cp.sum(x) == 1000).solve()
    assert x.value == pytest.approx(1000 * softmax(-sharpness * delays.value), abs=0.05)


def test_queues_start_inside_their_capacities():
    x, capacities = cp.Variable(3, nonneg=True), np.array([1.0, 2, 3])
    fm.VariationalInequality(fm.grad(-cp.sum(cp.log(capacities - x)), x), x, cp.sum(x) == 5).solve()
    assert x.value == pytest.approx(capacities - 1 / 3, rel=1e-5)


def test_a_solution_past_a_pole_is_pointed_out():
    x = cp.Variable()
    with pytest.warns(UserWarning, match="act on all reals"):
        fm.VariationalInequality(x + 3 - cp.inv_pos(x), x, x <= -1).solve()
    assert x.value == pytest.approx(-(3 + 13**0.5) / 2)


@either_route
@pytest.mark.parametrize("weight", [1e3, 1e7])
def test_a_heavy_square_does_not_hide_the_costs(weight, route):
    x = cp.Variable(4)
    cost = np.array([20, 25, 30, 40]) @ x + weight * cp.square(cp.sum(x) - 1e4)
    problem = cp.Problem(cp.Minimize(cost), [x >= 0, x <= 6000])
    assert problem.solve(**route) == pytest.approx(220_000, rel=1e-5)
    assert fm.verify(problem).ok


def test_verify_sees_costs_beside_a_heavy_square():
    x = cp.Variable(4, nonneg=True, value=np.full(4, 0.25))
    found = fm.verify(cp.Problem(cp.Minimize(np.arange(1, 5) @ x + 1e6 * cp.square(cp.sum(x) - 1))))
    assert not found.ok and "1.5" in found.notes[0]


@either_route
@pytest.mark.parametrize("weight", [1e6, 1e9])
def test_a_heavy_exact_penalty_does_not_hide_the_costs(weight, route):
    x = cp.Variable(10, nonneg=True)
    problem = cp.Problem(cp.Minimize(np.linspace(1, 2, 10) @ x + weight * cp.abs(cp.sum(x) - 1)))
    assert problem.solve(**route) == pytest.approx(1, rel=1e-5)


def test_a_huge_entry_under_a_penalty_does_not_hide_its_neighbour():
    x, target = cp.Variable(2, nonneg=True), cp.Parameter(value=1)
    penalty = 0.1 * cp.norm1(np.array([[1, 1], [1, 2]]) @ x)
    problem = fm.VariationalInequality(x - cp.hstack([1e6, target]), x, penalty=penalty)
    for target.value in 1, 2:
        problem.solve()
        assert x.value[1] == pytest.approx(target.value - 0.3, rel=1e-3)


@pytest.mark.parametrize("far", [1e4, 1e6])
def test_a_distant_entry_does_not_hide_the_nearest_point(far):
    x, z = cp.Variable(2, nonneg=True), cp.Variable()
    problem = fm.VariationalInequality([np.ones(2), z - far], [x, z], cp.sum(x) >= 1)
    for anchor in {x: [0.9, 0.5], z: 0}, {x: [far + 0.4, far]}:
        problem.solve(nearest_to=anchor, warm_start=False)
        assert problem.status == "optimal" and x.value == pytest.approx([0.7, 0.3], abs=1e-5)


@quietly
def test_a_stiff_beam_is_not_called_infeasible():
    n = 1000
    bend, x = sp.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(n, n)) * (n + 1) ** 2, cp.Variable(n)
    problem = fm.ComplementarityProblem(fm.perp(bend @ bend @ x >= 1, x >= 0))
    problem.solve(max_iters=600)
    assert x.value.max() == pytest.approx(5 / 384, rel=1e-4)


@quietly
@either_route
def test_a_far_parabola_is_not_called_infeasible(route):
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(x[1]), [cp.square(x[0]) <= x[1], x[0] >= 3e4])
    problem.solve(max_iters=600, **route)
    assert problem.status != "infeasible"


def test_a_fit_whose_columns_span_seven_decades():
    t, x = np.linspace(0, 10, 50), cp.Variable(8)
    scaled = cp.Problem(cp.Minimize(cp.norm_inf(np.vander(t / 5 - 1, 8) @ x - np.sin(t))))
    raw = cp.Problem(cp.Minimize(cp.norm_inf(np.vander(t, 8) @ x - np.sin(t))))
    assert raw.solve(method="fbhf") == pytest.approx(scaled.solve(solver="CLARABEL"), rel=1e-4)


def test_a_term_that_is_flat_at_the_start():
    x = cp.Variable(3, bounds=[-60, 60])
    cost = cp.log_sum_exp(cp.hstack([x[0] + 90, -x[0], x[1] - 2 * x[2]])) + cp.sum(cp.logistic(x[1:] - 1))
    problem = cp.Problem(cp.Minimize(cost))
    assert problem.solve(method="fbhf", max_iters=2000) == pytest.approx(45 + np.log(2), rel=1e-6)
    assert problem.status == "optimal"


@either_route
def test_a_penalty_on_zero_rows(route):
    x = cp.Variable(3)
    problem = cp.Problem(cp.Minimize(cp.norm(0 * x) + cp.norm(x)))
    assert (
        problem.solve(max_iters=2000, **route) == pytest.approx(0, abs=1e-8) and problem.status == "optimal"
    )


@either_route
def test_the_value_is_finite_on_the_edge_of_a_domain(route):
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.sum(cp.power(x - [1, 2], 1.5)) + cp.sum(x)))
    assert problem.solve(**route) == pytest.approx(3, rel=1e-5)
