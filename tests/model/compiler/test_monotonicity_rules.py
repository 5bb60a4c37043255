import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import fbhf_model as fm
from fbhf_model.compiler.compiled import Compiled
from lowering_tools import evaluate, lower, value_at

RANDOM = np.random.default_rng(0)
B, G = RANDOM.uniform(0, 1, (7, 4)), RANDOM.normal(size=(4, 4))
PSD, SKEW, INDEFINITE = G @ G.T, G - G.T, np.diag([1.0, 1, 1, -0.5])
WEIGHTS = RANDOM.uniform(1, 2, 7)


def own(x, **constants):
    return fm.operator(np.tanh, x, **constants)


# The operator, whether x >= 0, the verdict, and how many terms are cocoercive and merely monotone.
CASES = {
    "semidefinite": (lambda x: PSD @ x + 1, False, "proved", 1, 0),
    "non-symmetric": (lambda x: (PSD + SKEW) @ x, False, "proved", 0, 1),
    "written as a sum": (lambda x: PSD @ x + SKEW @ x, False, "proved", 1, 1),
    "monotone only as a sum": (lambda x: x + (SKEW + INDEFINITE) @ x, False, "proved", 0, 1),
    "rounding noise": (lambda x: (SKEW - 1e-8 * np.eye(4)) @ x, False, "proved", 0, 1),
    "indefinite": (lambda x: (INDEFINITE + SKEW) @ x, True, "refuted", 0, 1),
    "tiny and indefinite": (lambda x: 1e-12 * INDEFINITE @ x, False, "refuted", 0, 1),
    "indefinite and nonlinear": (lambda x: INDEFINITE @ x + x**3, False, "unverified", 0, 2),
    "cube": (lambda x: x**3, False, "proved", 0, 1),
    "square": (lambda x: x**2, False, "unverified", 0, 1),
    "square of nonnegatives": (lambda x: x**2, True, "proved", 0, 1),
    "pole": (lambda x: -1 / x, False, "unverified", 0, 1),
    "beside the pole": (lambda x: -1 / x, True, "proved", 0, 1),
    "signed square": (lambda x: cp.multiply(x, cp.abs(x)), False, "proved", 0, 1),
    "falling": (lambda x: cp.exp(-x), False, "unverified", 0, 1),
    "bounded slope": (lambda x: cp.pos(x) + cp.nlp.tanh(x), False, "proved", 2, 0),
    "borrowed slope": (lambda x: 1.1 * x + cp.nlp.sin(x), False, "proved", 0, 2),
    "link costs": (lambda x: B.T @ cp.multiply(WEIGHTS, 1 + (B @ x / 3) ** 4), True, "proved", 0, 1),
    "another transpose": (lambda x: cp.exp(B @ x) @ (WEIGHTS[:, None] * B), False, "proved", 0, 1),
    "not a transpose": (lambda x: B[::-1].T @ cp.exp(B @ x), False, "unverified", 0, 1),
    "logistic": (lambda x: fm.grad(cp.sum(cp.logistic(B @ x)), x), False, "proved", 1, 0),
    "log_sum_exp": (lambda x: fm.grad(cp.log_sum_exp(3 * B @ x), x), False, "proved", 1, 0),
    "convex": (lambda x: 2 * fm.grad(cp.exp(cp.sum_squares(x)), x), False, "proved", 0, 1),
    "concave": (lambda x: -fm.grad(cp.geo_mean(x), x), True, "proved", 0, 1),
    "convex only on its domain": (lambda x: fm.grad(cp.sum(x**3), x), False, "unverified", 0, 1),
    "declared": (lambda x: B.T @ own(B @ x) + SKEW @ x, False, "declared", 0, 2),
    "declared cocoercive": (lambda x: 2 * own(x, cocoercivity=1), False, "declared", 1, 0),
    "negated": (lambda x: -own(x), False, "unverified", 0, 1),
    "unevenly weighted": (lambda x: cp.multiply(WEIGHTS[:4], own(x)), False, "unverified", 0, 1),
    "the rest is unverified": (
        lambda x: own(x, cocoercivity=1) + x + x / cp.sum(x),
        True,
        "unverified",
        0,
        3,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_verdict_and_split(name):
    make, nonneg, verdict, cocoercive, monotone = CASES[name]
    x = cp.Variable(4, nonneg=nonneg)
    F = make(x)
    lowered = lower(fm.VariationalInequality(F, x))
    parts = [entry.part for entry in lowered.entries]
    assert (lowered.verdict, parts.count("cocoercive"), parts.count("monotone")) == (
        verdict,
        cocoercive,
        monotone,
    )
    beta = 1 / sum(1 / entry.constant for entry in lowered.entries) if not monotone else 0
    for u, v in np.random.default_rng(1).uniform(0.1 if nonneg else -1, 1, (20, 2, 4)):
        assert evaluate(lowered, u) == pytest.approx(value_at(F, x, u))
        change = evaluate(lowered, u) - evaluate(lowered, v)
        assert verdict not in ("proved", "declared") or change @ (u - v) >= beta * change @ change - 1e-7
    if verdict == "refuted":
        u, v = lowered.witness
        assert (value_at(F, x, u) - value_at(F, x, v)) @ (u - v) < 0
        assert not nonneg or min(u.min(), v.min()) >= 0


def test_a_partial_gradient_is_not_enough():
    x, y = cp.Variable(2), cp.Variable(2)
    f = cp.exp(cp.sum_squares(x + y))
    assert lower(fm.VariationalInequality([fm.grad(f, x), fm.grad(f, y)], [x, y])).verdict == "proved"
    assert lower(fm.VariationalInequality([fm.grad(f, x), 0], [x, y])).verdict == "unverified"
    assert lower(fm.VariationalInequality([fm.grad(f, x), 9 * fm.grad(f, y)], [x, y])).verdict == "unverified"


def test_a_convex_concave_function_needs_its_weights_sign():
    x, w = cp.Variable(4), cp.Variable(7)
    for constraints, verdict in (([w >= 0], "proved"), ([], "unverified")):
        assert lower(fm.SaddlePointProblem(w @ cp.square(B @ x - 1), x, w, constraints)).verdict == verdict


def test_a_saddle_splits_into_semidefinite_blocks_and_a_skew_coupling():
    x, y = cp.Variable(4), cp.Variable(7)
    lowered = lower(fm.SaddlePointProblem(x @ (PSD @ x) + y @ B @ x - cp.sum_squares(y), x, y))
    assert lowered.psd.toarray() == pytest.approx(sp.block_diag([2 * PSD, 2 * np.eye(7)]).toarray())
    assert lowered.linear.toarray()[:4, 4:] == pytest.approx(B.T)
    assert lowered.maximised.tolist() == list(range(4, 11))


def test_penalties_count():
    x = cp.Variable(4)
    cases = [(cp.sum_squares(x), "proved"), (cp.sum(cp.exp(x)), "unverified"), (cp.norm1(x), "refuted")]
    for penalty, verdict in cases:
        assert lower(fm.VariationalInequality(INDEFINITE @ x, x, penalty=penalty)).verdict == verdict


def test_a_witness_respects_the_equalities():
    x = cp.Variable(4)
    assert lower(fm.VariationalInequality(INDEFINITE @ x, x, [x[3] == x[0]])).verdict == "proved"
    u, v = lower(fm.VariationalInequality(INDEFINITE @ x, x, [x[3] == 3 * x[0]])).witness
    assert (u - v)[3] == pytest.approx(3 * (u - v)[0]) and (u - v) @ INDEFINITE @ (u - v) < 0


@pytest.mark.parametrize("shift, verdict", [(0.0, "proved"), (-1e-2, "refuted")])
def test_a_large_sparse_matrix_that_is_not_diagonally_dominant(shift, verdict):
    size = 20_000
    second = sp.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(size - 2, size))
    M = second.T @ second + sp.eye_array(size, k=1) - sp.eye_array(size, k=-1) + shift * sp.eye_array(size)
    x = cp.Variable(size)
    lowered = lower(fm.VariationalInequality(M @ x, x))
    assert lowered.verdict == verdict and lowered.linear.is_sparse
    if shift:
        move = np.subtract(*lowered.witness)
        assert move @ (M @ move) < 0


def test_factored_products_are_judged_and_kept_factored():
    wide, x = np.random.default_rng(2).normal(size=(30, 5000)), cp.Variable(5000)
    lowered = lower(fm.VariationalInequality(wide.T @ (wide @ x - 1), x))
    assert lowered.verdict == "proved" and lowered.psd.work < 5 * wide.size
    M, X = wide[:, :30] - wide[:, :30].T + np.eye(30), cp.Variable((30, 500))
    assert lower(fm.VariationalInequality(M @ X, X)).verdict == "proved"
    assert lower(fm.VariationalInequality(-M @ X, X)).verdict == "refuted"


@pytest.mark.parametrize("count", [3, 40])
def test_equations_get_signs_that_make_them_monotone(count):
    random = np.random.default_rng(count)
    x, y = cp.Variable(count), cp.Variable(count)
    C, signs = random.normal(size=(count, count)), random.choice([-1, 1], (2, count))
    rows = [x**3 + C.T @ y, -C @ x + 1]
    pairs = [fm.perp(s[k] * F[k] == 0, v[k]) for F, v, s in zip(rows, (x, y), signs) for k in range(count)]
    assert lower(fm.ComplementarityProblem(pairs)).verdict == "proved"


def test_a_weak_coupling_beside_a_cycle_of_strong_ones():
    """The search for row scales meets a matrix that is singular in floating point."""
    M = np.array([[1, 1e-12, 0, 0], [1e-12, 1, 4, 4], [0, -1, 1, 4], [0, -1, -1, 1]])
    x = cp.Variable(4, nonneg=True)
    problem = fm.ComplementarityProblem(fm.perp(M @ x - M.sum(axis=1), x))
    problem.solve()
    assert problem.status == "optimal"
    np.testing.assert_allclose(x.value, 1, rtol=1e-4)


def test_fixed_entries_do_not_make_the_operator_a_projection():
    """Each seller pays a fee, and the first fee is fixed, so that its market has no condition."""
    sales, fees = cp.Variable(3, nonneg=True), cp.Variable(3)
    seller = fm.Player(cp.Minimize(cp.sum_squares(sales) + fees @ sales), sales, [cp.sum(sales) == 6])
    game = fm.NashGame(seller, conditions=fm.perp(sales[1:] == [1, 2], fees[1:]), fixed=[fees[0] == 0])
    assert fm.explain(game).monotonicity == "proved"
    assert Compiled(game._model()).problem.linear.is_sparse
    game.solve(tol=1e-9)
    np.testing.assert_allclose(np.r_[sales.value, fees.value], [3, 1, 2, 0, 4, 2], atol=1e-6)
    assert seller.constraints[0].dual_value == pytest.approx(-6)


def test_an_equality_that_defines_an_entry_keeps_the_operator_sparse():
    """The price is written in what is made and the revenue in what is sold, which only the equalities tie."""
    hours, rng, found = 40, np.random.default_rng(0), []
    demand, inflows = rng.uniform(60, 100, hours), rng.uniform(0, 20, (2, hours))
    for in_sales in (True, False):
        sold, burnt, water = ([cp.Variable(hours, nonneg=True) for _ in inflows] for _ in range(3))
        price, players = demand - 0.5 * (sum(burnt) + sum(water)), []
        for s, g, h, inflow in zip(sold, burnt, water, inflows):
            level = cp.Variable(hours, bounds=[0, 30])
            rules = [s == g + h, level == level[np.roll(np.arange(hours), 1)] + inflow - h]
            profit = price @ (s if in_sales else g + h) - 20 * cp.sum(g) - 0.1 * cp.sum_squares(g)
            players.append(fm.Player(cp.Maximize(profit), [s, g, h, level], rules))
        game = fm.NashGame(players)
        assert fm.explain(game).monotonicity == "proved"
        assert Compiled(game._model()).problem.linear.is_sparse
        game.solve(tol=1e-9)
        # Moving the revenue from sales to output moves the balance's multiplier by the price.
        found.append([price.value, rules[0].dual_value - in_sales * price.value])
    np.testing.assert_allclose(*found, atol=1e-4)
