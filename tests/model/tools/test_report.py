"""`fm.report` shows a point condition by condition."""

import cvxpy as cp
import numpy as np
import pytest

import fbhf_model as fm
import published_equilibria as published
from published_equilibria import put


def rows_of(problem):
    return {row.name: row for row in fm.report(problem).rows}


def test_before_a_solve_it_shows_the_start_worst_first_and_changes_nothing():
    problem, [answer] = published.taxed_market()
    first, second = fm.report(problem).rows
    assert tuple(vars(first).values()) == ("market", "p", 0, 0, np.inf, -7, 7)
    assert (second.name, second.value, second.residual) == ("profit", 1, 0)
    assert problem.status is None and all(variable.value is None for variable in answer)


@pytest.mark.parametrize("model", published.EVERY)
def test_it_checks_a_calibration_with_no_multiplier_known(model):
    problem, answers = model()
    put(answers[-1])
    assert fm.report(problem).rows[0].residual < 1e-5
    variable, value = list(answers[-1].items())[-1]
    put({variable: 1.1 * np.array(value)})
    assert fm.report(problem).rows[0].residual > 1e-3


def test_the_fitted_multiplier_is_the_marginal_utility_of_money():
    game, [answer] = published.mathiesen()
    put(answer)
    rows = rows_of(game)
    assert (rows["budget"].variable, rows["budget"].level) == ("multiplier", pytest.approx(1 / 20))
    assert rows["player consumer: c[0]"].value == pytest.approx(0, abs=1e-7)


@pytest.mark.parametrize("leak", [0.0, 0.5])
def test_the_condition_of_a_fixed_entry_shows_whether_walras_law_holds(leak):
    p = cp.Variable(2, nonneg=True, name="p")
    excess = 1 - np.array([0.3, 0.7]) * (cp.sum(p) - leak) / p
    economy = fm.ComplementarityProblem({"market": fm.perp(excess >= 0, p)}, fixed=p[0] == 1)
    economy.solve()
    row = rows_of(economy)["market[0]"]
    assert (row.level, row.lower, row.upper, row.value, row.residual) == pytest.approx(
        (1, 1, 1, leak, 0), abs=1e-5
    )


def test_after_infeasible_it_shows_where_the_solve_ended():
    x = cp.Variable(2)
    problem = fm.ComplementarityProblem({"bad": fm.perp(-x[0] >= 1, x[0] >= 0), "good": x[1] == 2})
    with pytest.warns(UserWarning):
        problem.solve()
    assert x.value is None and fm.report(problem).rows[0].name == "bad"


def test_names_come_from_keys_positions_and_text():
    X, y, z = cp.Variable((2, 2), name="X"), cp.Variable(2, name="y"), cp.Variable(name="z")
    conditions = {"flow": {("a", "b"): fm.perp(X >= 1, X >= 0)}, "stock": [y[0] == 1, y[1] == 2]}
    rows = rows_of(fm.ComplementarityProblem([conditions, fm.perp(z >= 3, z >= 0)]))
    assert len(rows) == 7 and rows["flow[a, b, 1, 0]"].variable == "X[1, 0]"
    assert (rows["stock[1]"].variable, rows["stock[1]"].value, rows["z >= 3"].variable) == (None, -2, "z")


def test_a_table_of_conditions_and_a_table_of_rows():
    pandas = pytest.importorskip("pandas")
    need = pandas.Series({"wheat": 1.0, "rice": 2.0})
    x = need.map(lambda _: cp.Variable())
    conditions = pandas.Series({good: fm.perp(x[good] >= need[good], x[good] >= 0) for good in need.index})
    frame = fm.report(fm.ComplementarityProblem({"need": conditions})).to_pandas()
    assert list(frame.columns) == ["name", "variable", "level", "lower", "upper", "value", "residual"]
    assert frame.set_index("name").residual.to_dict() == {"need[rice]": 2, "need[wheat]": 1}


def test_a_long_table_is_cut_and_keeps_its_indices():
    x = cp.Variable(40, name="an_unusually_long_name")
    report = fm.report(fm.ComplementarityProblem({"<b>" + "long " * 9: fm.perp(x >= np.arange(40), x >= 0)}))
    lines = str(report).splitlines()
    assert len(report.rows) == 40 and lines[1].count("[39]") == 2 and "15 more" in lines[-1]
    assert max(map(len, lines)) <= 100 and str(report).isascii() and "<b>" not in report._repr_html_()


def test_an_unused_strategy_shows_what_it_would_lose():
    game, x, y = published.bimatrix_game(np.diag([3.0, 2.0]), np.diag([2.0, 3.0]))
    put({x: [1, 0], y: [1, 0]})
    game.solve()
    rows = rows_of(game)
    assert [rows[f"player row: {x.name()}[{k}]"].value for k in (0, 1)] == pytest.approx([0, 3], abs=1e-5)


def of_each_class():
    x, y, X = cp.Variable(2, nonneg=True), cp.Variable(2, nonneg=True), cp.Variable((2, 2), PSD=True)
    M = np.array([[1, 2], [3, 1]])
    return {
        "program": cp.Problem(cp.Minimize(cp.norm1(x - 3)), [cp.sum(x) <= 2, cp.norm(x) <= 5]),
        "inequality": fm.VariationalInequality(x - [4, 2], x, {"cap": cp.sum(x) <= 3}, cp.norm(x)),
        "saddle": fm.SaddlePointProblem(x @ M @ y, x, y, [cp.sum(x) == 1, cp.sum(y) == 1]),
        "inclusion": fm.Inclusion(x - 3, x, fm.resolvent(lambda v, step: np.minimum(v, 1), x)),
        "semidefinite": fm.ComplementarityProblem(fm.perp(X - np.diag([1, -1]), X)),
        "moving ball": fm.VariationalInequality(x - 5, x, cp.norm(x) <= 1 + fm.given(x[0]) / 2),
    }


@pytest.mark.parametrize("kind", of_each_class())
def test_every_class_has_a_residual_until_it_is_solved(kind):
    problem = of_each_class()[kind]
    assert fm.report(problem).rows[0].residual > 0.1
    problem.solve(**({"method": "fbhf"} if kind == "program" else {}))
    rows, names = fm.report(problem).rows, [variable.name() for variable in problem.variables()]
    assert rows[0].residual < 1e-4
    assert {row.variable.split("[")[0] for row in rows if row.variable} <= {*names, "multiplier"}
