import cvxpy as cp
import numpy as np
import pytest
from scipy.sparse.linalg import aslinearoperator

import fbhf_model as fm

RANDOM = np.random.default_rng(0)
A, b = RANDOM.normal(size=(8, 3)), RANDOM.normal(size=8)


def optimum(objective, constraints=()):
    return cp.Problem(cp.Minimize(objective), list(constraints)).solve(solver=cp.CLARABEL)


@pytest.mark.parametrize("loss", [cp.square, cp.abs, cp.huber])
def test_the_worst_weighting_of_losses(loss):
    x, w = cp.Variable(3), cp.Variable(8)
    expected = optimum(cp.max(loss(A @ x - b)) + 0.1 * cp.norm1(x))
    x.value = None
    function = w @ loss(A @ x - b) + 0.1 * cp.norm1(x)
    problem = fm.SaddlePointProblem(function, x, w, [w >= 0, cp.sum(w) == 1])
    assert problem.solve() == pytest.approx(expected, rel=1e-4)


def test_an_entropy_on_the_maximising_side():
    x, y = cp.Variable(3), cp.Variable(8)
    expected = optimum(cp.log_sum_exp(A @ x - b) + cp.sum_squares(x))
    problem = fm.SaddlePointProblem(
        y @ (A @ x - b) + cp.sum(cp.entr(y)) + cp.sum_squares(x), x, y, cp.sum(y) == 1
    )
    assert problem.solve(warm_start=False) == pytest.approx(expected, rel=1e-5)


def test_a_kink_common_to_the_players_is_one_penalty():
    x, y = cp.Variable(), cp.Variable()
    first = fm.Player(cp.Minimize((x - 3) ** 2 + cp.abs(x - y)), x)
    second = fm.Player(cp.Maximize(-((y + 1) ** 2) - cp.abs(x - y) + cp.abs(x)), y)
    fm.NashGame([first, second]).solve()
    assert (x.value, y.value) == pytest.approx((2.5, -0.5), rel=1e-5)


def test_a_domain_in_a_cost_is_a_constraint():
    x, y = cp.Variable(), cp.Variable(bounds=[1, 1])
    fm.NashGame([fm.Player(cp.Minimize(y * x**3 + x), x), fm.Player(cp.Minimize(0), y)]).solve()
    assert x.value == pytest.approx(0, abs=1e-6)


def test_every_spelling_of_a_condition():
    x, y, z, cap = cp.Variable(3), cp.Variable(), cp.Variable(nonpos=True), cp.Parameter(value=2.0)
    upper, condition = x[1:] <= cap, x[1:] <= [5, 1]
    pairs = [
        fm.perp(x[0] >= -4, x[0] >= 1),
        fm.perp(condition, upper),
        fm.perp(x[0] == 2 * y, y),
        fm.perp(z + 3, z),
    ]
    problem = fm.ComplementarityProblem(pairs)
    problem.solve()
    assert [*x.value, y.value, z.value] == pytest.approx([1, 2, 1, 0.5, -3], rel=1e-5)
    assert upper.dual_value == pytest.approx([3, 0], abs=1e-5)
    assert condition.dual_value == pytest.approx([0, 1], abs=1e-5)
    assert problem.parameters() == [cap] and len(problem.constraints) == 5


def test_an_equations_sign_follows_its_parameter():
    y, slope = cp.Variable(), cp.Parameter()
    problem = fm.ComplementarityProblem(fm.perp(slope * y == 6, y))
    for slope.value in (2.0, -3.0, 1.0):
        problem.solve()
        assert y.value == pytest.approx(6 / slope.value, rel=1e-5)


def test_an_operator_that_is_monotone_only_within_the_equalities():
    x, level = cp.Variable(4), cp.Parameter(2)
    E = np.array([[1.0, 1, 1, 1], [1, 2, 0, -1]])
    M, q = np.eye(4) + np.triu(np.ones((4, 4)), 1) - 5 * E.T @ E + np.outer(b[:4], E[0]), b[4:]
    rows = E @ x == level
    problem = fm.VariationalInequality(M @ x + q, x, rows)
    for level.value in ([1.0, 2.0], [0.0, -3.0]):
        problem.solve()
        expected = np.linalg.solve(np.block([[M, E.T], [E, np.zeros((2, 2))]]), [*-q, *level.value])
        assert [*x.value, *rows.dual_value] == pytest.approx(expected, rel=1e-4, abs=1e-5)


def test_an_inclusion_with_every_kind_of_term():
    x, t = cp.Variable(3), cp.Variable()
    terms = [
        fm.subdifferential(cp.norm1(x) + cp.square(t - 5)),
        fm.normal_cone(t <= 1),
        fm.resolvent(lambda v, step: v / (1 + step), x),
    ]
    problem = fm.Inclusion(x - [5, -3, 0.5], x, terms)
    problem.solve()
    assert [*x.value, t.value] == pytest.approx([2, -1, 0, 1], abs=1e-5)
    assert problem.constraints[0].dual_value == pytest.approx(8, rel=1e-5)


def test_a_symmetric_variable_sees_the_symmetric_part_of_its_operator():
    X = cp.Variable((3, 3), PSD=True)
    fm.VariationalInequality(X.T - A[:3], X).solve()
    values, vectors = np.linalg.eigh((A[:3] + A[:3].T) / 2)
    assert X.value == pytest.approx(vectors * np.maximum(values, 0) @ vectors.T, abs=1e-5)


def test_a_function_may_change_its_argument_and_reuse_its_result():
    X, out = cp.Variable((2, 2)), np.empty((2, 2))

    def cube(V):
        out[:] = V**3
        V[:] = np.nan
        return out

    fm.VariationalInequality(fm.operator(cube, X) + X - np.array([[2, 10], [0, -2]]), X).solve()
    assert X.value == pytest.approx(np.array([[1, 2], [0, -1]]), abs=1e-5)


def test_a_linear_operator_as_the_function():
    x, M = cp.Variable(3), A.T @ A + A[:3] - A[:3].T
    fm.VariationalInequality(fm.operator(aslinearoperator(M), x) - b[:3], x).solve()
    assert x.value == pytest.approx(np.linalg.solve(M, b[:3]), abs=1e-5)


def test_a_refuted_operator_raises_if_asked_to():
    x = cp.Variable(2, bounds=[0, 1])
    F = np.array([[1, 4], [0, 1]]) @ x - [3, 0.5]
    problem = fm.VariationalInequality(F, x)
    with pytest.raises(fm.NotMonotoneError) as caught:
        problem.solve(check_monotone=True)
    assert x.value is None
    images = []
    for point in caught.value.witness:
        x.value = point[x]
        images.append(F.value)
    assert (images[0] - images[1]) @ (caught.value.witness[0][x] - caught.value.witness[1][x]) < 0
    problem.solve(check_monotone=False)
    assert x.value == pytest.approx([1, 0.5], abs=1e-5)


def test_operators_find_their_variables_by_key():
    x = {good: cp.Variable() for good in "ab"}
    fm.VariationalInequality({"b": x["b"] - 3, "a": x["a"] - 2}, x).solve()
    assert (x["a"].value, x["b"].value) == pytest.approx((2, 3), rel=1e-5)
