"""A term that only tends to zero solves no equilibrium, but it does give the value of an infimum."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.special import expit, wrightomega

import fbhf_model as fm

quietly = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
either_route = pytest.mark.parametrize(
    "route", [{"method": "fbhf"}, {"solver": "FBHF"}], ids=["method", "solver"]
)

DEMANDS = {
    "logit": (lambda p: cp.exp(3 - p) / (1 + cp.exp(3 - p)), 2 + wrightomega(1.0)),
    "exponential": (lambda p: cp.exp(-p / 2), 3),
    "constant elasticity": (lambda p: p**-3, 1.5),
    "gaussian": (lambda p: cp.exp(-(p**2) / 2), (1 + 5**0.5) / 2),
}


@pytest.mark.parametrize("start", [50, 800, 1e7])
@pytest.mark.parametrize("name", DEMANDS)
def test_a_seller_finds_the_price_from_one_at_which_nobody_buys(name, start):
    (demand, price), p = DEMANDS[name], cp.Variable(bounds=[1, np.inf], value=start)
    game = fm.NashGame(fm.Player(cp.Maximize((p - 1) * demand(p)), p))
    game.solve(max_iters=2000)
    assert game.status == "optimal" and p.value == pytest.approx(price, rel=1e-4)


@pytest.mark.parametrize("fade", [lambda v: np.exp(-v), lambda v: expit(-v)], ids=["numpy", "scipy"])
def test_underflow_is_seen_in_one_entry_of_a_users_function(fade):
    p = cp.Variable(2, nonneg=True, value=[3, 900])
    problem = fm.VariationalInequality(fm.operator(lambda v: (v - [3, 2]) * fade(v), p), p)
    problem.solve(max_iters=2000)
    assert problem.status == "optimal" and p.value == pytest.approx([3, 2], rel=1e-4)


@pytest.mark.parametrize("budget", [cp.sum, cp.norm])
def test_a_faded_entry_does_not_pass_with_the_others_in_its_set(budget):
    p = cp.Variable(2, nonneg=True, value=[50, 50])
    problem = fm.VariationalInequality(cp.hstack([(p[0] - 2) * cp.exp(-p[0]), p[1] - 3]), p, budget(p) <= 1e4)
    problem.solve(max_iters=2000)
    assert problem.status == "optimal" and p.value == pytest.approx([2, 3], rel=1e-4)


UNSOLVABLE = {
    "beside a healthy entry": lambda x: fm.VariationalInequality(cp.hstack([-cp.exp(-x[0]), x[1] - 1]), x),
    "steep": lambda x: fm.VariationalInequality(-cp.exp(-1e3 * x), x),
    "exponential cost": lambda x: fm.NashGame(fm.Player(cp.Minimize(cp.sum(cp.exp(-x))), x)),
    "logistic cost": lambda x: fm.NashGame(fm.Player(cp.Minimize(cp.sum(cp.logistic(-x))), x)),
}


@quietly
@pytest.mark.parametrize("start", [0.05, 800])
@pytest.mark.parametrize("name", UNSOLVABLE)
def test_a_tail_is_no_solution(name, start):
    problem = UNSOLVABLE[name](cp.Variable(2, value=[start, start]))
    problem.solve(max_iters=150)
    assert problem.status == "user_limit"


@pytest.mark.parametrize("start", [-50, 50])
@pytest.mark.parametrize("flat", [lambda x: x * x * x, lambda x: cp.pos(x) ** 2, lambda x: 0 * cp.exp(x)])
def test_a_flat_zero_is_a_solution(flat, start):
    x = cp.Variable(value=start)
    problem = fm.VariationalInequality(flat(x), x)
    problem.solve(max_iters=2000)
    assert problem.status == "optimal" and abs(flat(x).value) < 1e-7


POINTS = np.random.default_rng(1).normal(size=(40, 2))
INFIMA = {
    "separable data": (lambda x: cp.sum(cp.logistic(-cp.multiply(np.sign(POINTS @ [2, -1]), POINTS @ x))), 0),
    "exp": (lambda x: cp.exp(x[0] + x[1]) + cp.square(x[1] - 1), 0),
    "reciprocal": (lambda x: cp.inv_pos(x[0]), 0),
    "log sum exp": (lambda x: cp.log_sum_exp(cp.hstack([x[0], x[1], -x[1]])), np.log(2)),
}


@either_route
@pytest.mark.parametrize("name", INFIMA)
def test_an_infimum_that_is_not_attained_comes_in_few_steps(name, route):
    objective, infimum = INFIMA[name]
    problem = cp.Problem(cp.Minimize(objective(cp.Variable(2))))
    problem.solve(max_iters=500, **route)
    assert problem.status == "optimal" and problem.value == pytest.approx(infimum, abs=1e-5)


@quietly
@either_route
def test_a_light_logarithm_beside_a_fading_term_is_never_optimal(route):
    x = cp.Variable(2)
    problem = cp.Problem(cp.Maximize(1e-7 * cp.log(x[0]) - cp.exp(x[1])))
    problem.solve(max_iters=400, **route)
    assert problem.status == "user_limit"


def test_a_condition_that_only_fades_is_given_up_without_a_limit():
    x = cp.Variable(2)
    problem = fm.ComplementarityProblem(fm.perp(-cp.exp(-x) >= 0, x >= 0))
    with pytest.warns(UserWarning, match="stopped improving"):
        problem.solve()
    assert problem.status == "user_limit" and problem.solver_stats.num_iters < 50_000


@pytest.mark.parametrize("far", [690, 720, 740])
def test_a_term_on_the_edge_of_underflow_does_not_pass(far):
    x = cp.Variable(2, value=[far, 1 - far])
    rows = cp.hstack([cp.exp(-x[0]) * (x[0] - 2), cp.exp(-x[0]) * (cp.sum(x) - 1)])
    problem = fm.VariationalInequality(rows, x)
    problem.solve(max_iters=0)
    assert problem.status == "user_limit"
