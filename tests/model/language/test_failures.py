"""What the author of an equilibrium is told when it is not solved."""

import warnings

import cvxpy as cp
import numpy as np
import pytest

import fbhf_model as fm
import published_equilibria as published


def warning_of(problem, status, **options):
    with pytest.warns(UserWarning) as caught:
        problem.solve(**options)
    [warning] = caught
    assert problem.status == status and warning.filename == __file__
    assert "fm.report" in str(warning.message) and str(warning.message).isascii()
    return str(warning.message)


def test_an_infeasible_problem_names_only_the_conditions_that_fail():
    x = cp.Variable(2)
    problem = fm.ComplementarityProblem({"bad": fm.perp(-x[0] >= 1, x[0] >= 0), "good": x[1] == 2})
    message = warning_of(problem, "infeasible")
    assert "bad (off by" in message and "good" not in message


def test_an_infeasible_game_names_its_constraints():
    x = cp.Variable(2)
    game = fm.NashGame(fm.Player(cp.Maximize(x[0]), x, {"floor": cp.sum(x) >= 2, "ceiling": cp.sum(x) <= 1}))
    message = warning_of(game, "infeasible")
    assert ("floor" in message or "ceiling" in message) and "player" not in message


def test_a_huge_multiplier_does_not_hide_its_constraint():
    a, b = cp.Variable(bounds=[0, 1]), cp.Variable(bounds=[0, 1])
    game = fm.NashGame(
        [fm.Player(cp.Minimize(a**2), a, {"quota": a + b >= 3}), fm.Player(cp.Minimize(b**2), b)]
    )
    with pytest.warns(UserWarning, match=r"no solution. The worst conditions are quota \(off by [12]\)\."):
        game.solve()
    assert game.status == "infeasible" and fm.report(game).rows[0].name == "quota"


def test_an_unbounded_game_names_the_player():
    x = cp.Variable(name="x")
    assert "player greedy: x" in warning_of(
        fm.NashGame({"greedy": fm.Player(cp.Maximize(x), x)}), "unbounded"
    )


@pytest.mark.parametrize("limit", [{"max_iters": 1}, {"callback": lambda info: True}])
def test_a_limit_names_the_worst_condition_first(limit):
    game = published.mathiesen()[0]
    message = warning_of(game, "user_limit", **limit)
    assert f"worst conditions are {fm.report(game).rows[0].name} " in message


def test_an_equation_is_not_excused_by_a_bound():
    x = cp.Variable(bounds=[0, 1])
    with pytest.warns(UserWarning, match="area"):
        (problem := fm.ComplementarityProblem({"area": x**2 == 4})).solve(max_iters=300)
    assert problem.status != "optimal"


def exchange(numeraire, start):
    p = cp.Variable(2, nonneg=True, name="p", value=start)
    markets = {"market": fm.perp(np.array([0.3, 0.7]) * cp.sum(p) / p <= 1, p)}
    return fm.ComplementarityProblem(markets, fixed=[p[0] == 1] * numeraire), p


@pytest.mark.parametrize("numeraire", [False, True])
@pytest.mark.parametrize("start", [[1, 0], [1, 50]])
def test_a_repaired_start_and_a_missing_numeraire_are_mentioned_only_on_failure(numeraire, start):
    message = warning_of(exchange(numeraire, start)[0], "user_limit", max_iters=1)
    assert ("numeraire" in message, "domain" in message) == (not numeraire, 0 in start)
    economy, p = exchange(numeraire, start)
    with warnings.catch_warnings(action="error"):
        economy.solve()
    assert p.value[1] / p.value[0] == pytest.approx(7 / 3, rel=1e-5)


@pytest.mark.parametrize("check", [None, False])
def test_a_model_that_is_not_monotone_is_tried(check):
    problem, answers = published.indefinite_lcp()
    with pytest.raises(fm.NotMonotoneError) as caught:
        problem.solve(check_monotone=True)
    assert caught.value.report is None and problem.status is None
    problem.solve(check_monotone=check)
    assert any(map(published.is_at, answers))


def test_only_the_default_raises_when_the_search_gives_up():
    x = cp.Variable(2)
    problem = fm.ComplementarityProblem({"balance": fm.perp(x[1] >= [1, -1], x >= 0)})
    with pytest.raises(fm.NotMonotoneError, match=r"balance\[") as caught:
        problem.solve()
    assert x.value is None and caught.value.report.rows[0].residual > 0.1
    assert "balance[" in warning_of(problem, "user_limit", check_monotone=False)
    assert "balance[" in warning_of(problem, "user_limit", max_iters=1)


@pytest.mark.parametrize(
    "write, advice",
    [
        (lambda x: fm.perp(x[0] - 3, [x[0] >= 0, x[0] <= 2]), r"bounds=\[l, u\]"),
        (lambda x: fm.perp([x[0] - 1, x[1]], [x[0], x[1]]), "a perp for each pair"),
        (lambda x: fm.ComplementarityProblem(fm.perp(x >= 1, x >= 0), {x[0]: 1}), r"p\[0\] == 1"),
        (lambda x: fm.Player(cp.Minimize(x[0]), x[0]), "cp.hstack"),
        (lambda x: fm.VariationalInequality({"a": x}, {"b": x}), "same keys"),
    ],
)
def test_a_natural_slip_is_told_the_right_spelling(write, advice):
    with pytest.raises(fm.ModelError, match=advice):
        write(cp.Variable(2))
