import cvxpy as cp
import numpy as np
import pytest

import fbhf_model as fm
from fbhf_model.compiler.convex import smooth_atoms as fields
from fbhf_model.solving.solve import session_of

rng = np.random.default_rng(0)
A, b = rng.standard_normal((20, 10)), rng.standard_normal(20)


def test_a_lasso_keeps_its_gradient_and_prox():
    x = cp.Variable(10, name="x")
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) / 2 + 0.1 * cp.norm1(x)), [x <= 1])
    found = fm.explain(problem)
    (smooth,) = found.cocoercive
    assert smooth.label == "sum_squares(<20x10 matrix> @ x - <20 vector>) / 2"
    assert smooth.constant == pytest.approx(np.linalg.norm(A, 2) ** -2)
    assert [term.label for term in found.set_valued] == ["0.1 * norm1(x)", "x <= 1"]
    assert (found.monotone, found.monotonicity, x.value) == ([], "proved", None)
    assert (
        smooth.label in str(found) and "x <= 1" in str(found) and found.plan in " ".join(str(found).split())
    )
    lowered = session_of(problem).compiled().problem
    assert (len(lowered.direct), lowered.rows, lowered.size) == (1, 0, 10)


@pytest.mark.parametrize(
    "constraints",
    [
        lambda X: [X >= 0, cp.sum(X, axis=0) == 1],
        lambda X: [cp.norm(X, axis=1) <= 1],
        lambda X: [cp.sum_squares(X - 1) <= 4],
        lambda X: [cp.abs(X) <= 1, cp.max(X) <= 0.5],
        lambda X: [cp.normNuc(X) <= 1],
        lambda X: [cp.sum_largest(X, 3) <= 1],
    ],
)
def test_simple_sets_need_no_rows_or_auxiliary_variables(constraints):
    X = cp.Variable((3, 4))
    lowered = session_of(cp.Problem(cp.Minimize(0), constraints(X))).compiled().problem
    assert (len(lowered.direct), lowered.rows, lowered.size) == (1, 0, 12)


def test_total_variation_is_one_group_norm():
    X = cp.Variable((6, 5), name="X")
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - 1) + cp.tv(X)))
    assert [term.label for term in fm.explain(problem).set_valued] == ["tv(X)"]
    lowered = session_of(problem).compiled().problem
    assert (len(lowered.composed), lowered.rows, lowered.size) == (1, 40, 30)


def test_a_refuted_model_is_explained_but_not_solved():
    x = cp.Variable(2, nonneg=True)
    M = np.array([[1.0, 0], [0, -1]])
    problem = fm.VariationalInequality(M @ x + 1, x)
    assert fm.explain(problem).monotonicity == "refuted"
    with pytest.raises(fm.NotMonotoneError) as caught:
        problem.solve(check_monotone=True)
    step = caught.value.witness[0][x] - caught.value.witness[1][x]
    assert step @ M @ step < 0
    problem.solve(check_monotone=False)
    assert problem.status == "optimal"


def test_the_table_fits_a_hundred_columns_and_uses_the_users_names():
    firms = {name: cp.Variable(nonneg=True, name=f"output_of_{name}") for name in ("north", "south", "east")}
    total = sum(firms.values())
    players = {name: fm.Player(cp.Maximize(q * (100 - total) - 3 * q), q) for name, q in firms.items()}
    text = str(fm.explain(fm.NashGame(players, shared={"pipeline": total <= 50})))
    assert max(map(len, text.splitlines())) <= 100 and text.isascii()
    assert "player north" in text and "pipeline" in text and "var" not in text.replace("variables", "")


def test_it_says_how_the_rows_were_scaled():
    x, y = cp.Variable(), cp.Variable()
    found = fm.explain(fm.ComplementarityProblem([fm.perp(2 * y <= 1, x >= 0), fm.perp(x - 1 >= 0, y >= 0)]))
    assert found.monotonicity == "proved" and "scaled rows by factors" in str(found)


def test_verbose_prints_the_split(capsys):
    x = cp.Variable(2, name="x")
    cp.Problem(cp.Minimize(cp.norm1(x - 1))).solve(method="fbhf", verbose=True)
    assert "norm1(x - 1)" in capsys.readouterr().out


@pytest.mark.parametrize(
    "field",
    [
        fields.Squares(np.arange(5.0)),
        fields.Huber(np.arange(5.0), np.full(5, 0.6)),
        fields.Logistic(np.arange(5.0)),
        fields.LogSumExp(np.array([2, 3]), np.array([0.5, 2.0])),
    ],
    ids=lambda field: type(field).__name__,
)
def test_fields_against_finite_differences(field):
    u, steps = np.array([0.3, -1.2, 0.5, 2.0, -0.1]), 1e-6 * np.eye(5)
    gradient = [(field.potential(u + h) - field.potential(u - h)) / 2e-6 for h in steps]
    jacobian = np.array([(field.value(u + h) - field.value(u - h)) / 2e-6 for h in steps])
    np.testing.assert_allclose(field.value(u), gradient, atol=1e-7)
    np.testing.assert_allclose(field.jacobian(u).toarray(), jacobian, atol=1e-7)
    assert np.linalg.eigvalsh(np.diag(field.curvature) - jacobian).min() > -1e-7
