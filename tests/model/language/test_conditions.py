"""Complementarity problems as their authors write them."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import fbhf_model as fm


def solved(problem, verdict=None):
    problem.solve()
    assert problem.status == "optimal" and verdict in (None, fm.explain(problem).monotonicity)
    return problem


def test_a_taxed_market_is_proved_monotone_and_keeps_its_units():
    s, p, tax = cp.Variable(name="s"), cp.Variable(name="p"), cp.Parameter(nonneg=True)
    idle = cp.Variable(name="idle")
    unused = idle >= 0
    market = fm.ComplementarityProblem(
        {
            "profit": {"cheap": fm.perp((1 - tax) * p <= 1, s >= 0), "dear": fm.perp(5 * p <= 30, unused)},
            "market": fm.perp(p >= 0, s + idle >= 7 - p),
        }
    )
    for tax.value in (0.2, 0.5, 0.0):
        solved(market, "proved")
        assert (p.value, s.value) == pytest.approx((1 / (1 - tax.value), 7 - 1 / (1 - tax.value)), rel=1e-5)
        assert unused.dual_value == pytest.approx(30 - 5 * p.value, rel=1e-5)
    assert {row.name for row in fm.report(market).rows} == {"profit[cheap]", "profit[dear]", "market"}


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("spelling", ["bare", "paired", "vector", "mixed"])
def test_the_order_signs_and_units_of_equations_do_not_matter(spelling, seed):
    random, n = np.random.default_rng(seed), 30
    M = sp.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(n, n)).toarray()
    factors = random.choice([-1, 1], n) * 10 ** random.uniform(-3, 3, n)
    order = random.permutation(n)
    x = cp.Variable(n, bounds=[-np.inf, np.inf] if spelling == "mixed" else None)
    G = (factors[:, None] * M)[order] @ x - factors[order]
    conditions = {
        "bare": lambda: (G[k] == 0 for k in range(n)),
        "paired": lambda: [fm.perp(x[k], G[k] == 0) for k in range(n)],
        "vector": lambda: G == 0,
        "mixed": lambda: fm.perp(G, x),
    }[spelling]()
    solved(fm.ComplementarityProblem(conditions), "proved")
    assert x.value == pytest.approx(np.linalg.solve(M, np.ones(n)), rel=1e-5)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", ["nearly skew", "symmetric", "triangular"])
def test_a_monotone_problem_in_other_units_is_proved_so(kind, seed):
    random, n = np.random.default_rng(seed), 12
    S, planted = random.normal(size=(n, n)), random.random(n) * (random.random(n) < 0.6)
    M = {
        "nearly skew": S - S.T + 0.01 * np.eye(n),
        "symmetric": S @ S.T,
        "triangular": np.triu(S, 1) + np.eye(n),
    }
    x, units = cp.Variable(n), 10 ** random.uniform(-2, 2, n)
    F, bound = cp.multiply(units, M[kind] @ (x - planted) + (planted == 0)), x >= 0
    solved(fm.ComplementarityProblem(fm.perp(F >= 0, bound)), "proved")
    assert x.value == pytest.approx(planted, abs=1e-4)
    assert bound.dual_value / units == pytest.approx(1.0 * (planted == 0), abs=1e-4)


@pytest.mark.parametrize("units", [[1e7, 1], [1, 1e-9], [1e6, 1e-6]])
@pytest.mark.parametrize("M", [[[1, 0], [0, -1]], [[-1, 1], [-1, 0]], [[1, 3], [3, 1]]])
def test_no_units_make_a_matrix_monotone_that_is_not(M, units):
    x = cp.Variable(2, bounds=[-1, 1])
    assert fm.explain(fm.VariationalInequality((np.outer(units, units) * M) @ x, x)).monotonicity == "refuted"


def test_balance_equations_find_their_own_prices():
    random = np.random.default_rng(0)
    cost, supply, demand = random.uniform(1, 2, (2, 3)), [4.0, 5.0], [2.0, 3.0, 4.0]
    X, w, p = cp.Variable((2, 3)), cp.Variable(2), cp.Variable(3)
    balances = [cp.sum(X[:, j]) == demand[j] for j in (2, 0, 1)] + [
        3 * cp.sum(X, axis=1) == 3 * np.array(supply)
    ]
    solved(fm.ComplementarityProblem([balances, fm.perp(w[:, None] + cost >= p[None, :], X >= 0)]), "proved")
    Y = cp.Variable((2, 3), nonneg=True)
    plan = cp.Problem(
        cp.Minimize(cp.sum(cp.multiply(cost, Y))), [Y.sum(axis=1) == supply, Y.sum(axis=0) == demand]
    )
    assert (cost * X.value).sum() == pytest.approx(plan.solve(solver="HIGHS"), rel=1e-5)
    assert all(balance.dual_value is None for balance in balances)


def test_any_two_inequalities_may_be_complementary():
    x = cp.Variable(2)
    first, second = 2 * x - [2, 8] >= 0, x + 1 >= 3
    problem = solved(fm.ComplementarityProblem(fm.perp(first, second)), "proved")
    assert x.value == pytest.approx([2, 4], rel=1e-5) and problem.variables() == [x]
    assert [*first.dual_value, *second.dual_value] == pytest.approx([0, 2, 2, 0], abs=1e-5)


def test_if_either_side_could_be_the_bound_the_second_is():
    x, y = cp.Variable(name="x"), cp.Variable(name="y")
    problem = solved(fm.ComplementarityProblem([fm.perp(x >= 1, y >= 0), fm.perp(y <= 2, x >= 0)]))
    assert {(row.name, row.variable) for row in fm.report(problem).rows} == {("x >= 1", "y"), ("y <= 2", "x")}


def test_a_fixed_entry_drops_its_condition_and_follows_its_parameter():
    x, level = cp.Variable(3, name="x"), cp.Parameter()
    problem = fm.ComplementarityProblem({"root": fm.perp(cp.log(x) >= 1, x >= 0)}, fixed=[x[1] == level])
    for level.value in (0.0, 5.0):
        solved(problem)
        assert x.value == pytest.approx([np.e, level.value, np.e], rel=1e-5)
    [row] = [row for row in fm.report(problem).rows if row.name == "root[1]"]
    assert (row.lower, row.upper, row.residual, row.value) == pytest.approx((5, 5, 0, np.log(5) - 1))


def test_entries_that_are_held_are_not_counted():
    x, y = cp.Variable(3, bounds=[np.array([2.0, -9, -9]), np.array([2.0, 9, 9])]), cp.Variable()
    solved(fm.ComplementarityProblem([cp.sum(x) == 10, y == x[1] + 1], fixed={"closure": x[2] == 3}))
    assert [*x.value, y.value] == pytest.approx([2, 5, 3, 6], rel=1e-5)


def test_a_multiplier_of_a_condition_is_its_variable():
    s, p, rent = cp.Variable(), cp.Variable(), cp.Variable()
    clearing = s >= 7 - p
    conditions = [fm.perp(1 + s >= p, s >= 0), fm.perp(clearing, p >= 0), rent == 2 * fm.multiplier(clearing)]
    solved(fm.ComplementarityProblem(conditions))
    assert rent.value == pytest.approx(8, rel=1e-5)


def test_a_problem_with_conditions_pickles():
    x = cp.Variable(2)
    problem = fm.ComplementarityProblem({"a": x[0] + x[1] == 3, "b": fm.perp(2 * x[1] >= 2, 3 * x[1] >= 0)})
    [copy] = solved(pickle.loads(pickle.dumps(problem))).variables()
    assert copy.value == pytest.approx([2, 1], rel=1e-5)
