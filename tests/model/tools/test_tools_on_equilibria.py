"""`compare` and `sweep` on models with equations, coupled constraints and given values."""

import cvxpy as cp
import pytest

import fbhf_model as fm
import published_equilibria as published


def two_inequalities():
    x = cp.Variable(2)
    return fm.ComplementarityProblem(fm.perp(2 * x >= [2, 8], x + 1 >= 3)), None


def priced_cap():
    x = cp.Variable(2)
    cap = cp.sum(x) <= 4
    return fm.VariationalInequality(x - 5 + fm.multiplier(cap) / 2, x, cap), None


def bounded_equation():
    x = cp.Variable(2, nonneg=True)
    return fm.ComplementarityProblem(x == [1, 2]), None


@pytest.mark.parametrize("model", [*published.PROVED, published.price_takers, two_inequalities, priced_cap])
def test_a_peer_gets_an_exact_reformulation(model):
    rows = fm.compare(model()[0], ["auto", "CLARABEL"]).rows
    assert [row.status for row in rows] == ["optimal"] * 2 and max(row.residual for row in rows) < 1e-4


@pytest.mark.parametrize(
    "model, reason",
    [
        (published.battle_of_the_sexes, "monotone"),
        (published.mathiesen, "no convex reformulation"),
        (published.harker_qvi, "monotone"),
        (published.permit_dividend, "monotone"),
        (bounded_equation, "at a bound"),
    ],
)
def test_or_is_told_why_not(model, reason):
    problem = model()[0]
    ours, peer = fm.compare(problem, ["auto", "CLARABEL"]).rows
    assert ours.status == "optimal" and ours.residual < 1e-4
    assert peer.status == "not_applicable" and reason in peer.note
    assert all(variable.value is None for variable in problem.variables())


def test_a_point_that_is_no_solution_has_a_residual():
    [row] = fm.compare(fm.ComplementarityProblem(cp.Variable(nonneg=True) == -1), "auto").rows
    assert row.status != "optimal" and row.residual > 1e-2


def test_a_sweep_leaves_the_multipliers_and_the_warm_start_as_they_were():
    x, limit = cp.Variable(2), cp.Parameter(value=4.0)
    cap = cp.sum(x) <= limit
    problem = fm.VariationalInequality(x - 5 + fm.multiplier(cap) / 2, x, cap)
    problem.solve()
    results = fm.sweep(problem, [{limit: 1}, {limit: 20}])
    assert [result.dual_values[cap] for result in results] == pytest.approx([3, 0], abs=1e-5)
    assert list(results[0].values) == [x]
    assert (fm.multiplier(cap).value, cap.dual_value) == pytest.approx((2, 2), rel=1e-5)
    problem.solve()
    assert problem.solver_stats.extra_stats["finished_by"] == "start"


def test_a_parameter_of_a_dropped_condition_may_be_swept():
    q, p, demand = cp.Variable(), cp.Variable(), cp.Parameter(value=1.0)
    firm = fm.Player(cp.Maximize(p * q - q**2), q)
    game = fm.NashGame(firm, conditions=fm.perp(q >= demand, p >= 0), fixed=p == 4)
    [result] = fm.sweep(game, {demand: 3})
    assert result.values[q] == pytest.approx(2, rel=1e-5)
