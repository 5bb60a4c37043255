"""What `fm.sensitivity` takes, gives and refuses."""

import copy

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator, spsolve

import fbhf_model as fm
from parametric_problems import solve

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def budget():
    """x = target − (Σ target − total) / 3, and the multiplier is 2 (Σ target − total) / 3."""
    x, target, total = (
        cp.Variable(3),
        cp.Parameter(3, value=[1.0, 2, 3], name="target"),
        cp.Parameter(value=3.0),
    )
    return cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [cp.sum(x) <= total]), x, target, total


@pytest.mark.parametrize(
    "route", [{"method": "fbhf"}, *({"solver": s} for s in ("FBHF", "CLARABEL", "SCS", "OSQP"))]
)
def test_any_solver_may_have_solved_a_cvxpy_problem(budget, route):
    problem, x, target, total = budget
    problem.solve(method="fbhf")
    total.value = 0.0
    problem.solve(**route)
    value, d = x.value.copy(), fm.sensitivity(problem)
    assert d.jacobian(x, target) == pytest.approx(np.eye(3) - 1 / 3)
    assert d.jacobian(problem.constraints[0], total) == pytest.approx(-2 / 3)
    assert d.jacobian(problem.objective.expr, total) == pytest.approx(-4.0)
    assert np.array_equal(x.value, value)
    for parameter, changed in (total, 0.1), (total, -0.1), (target, [1, 2, 3.01]):
        parameter.value, before = changed, parameter.value
        with pytest.raises(fm.ModelError, match="parameters have changed"):
            fm.sensitivity(problem)
        parameter.value = before


def test_jacobians_have_the_shape_of_the_output_and_then_of_the_parameter():
    X, T = cp.Variable((2, 3)), cp.Parameter((3, 2), value=np.arange(6.0).reshape(3, 2))
    price = cp.Parameter(value=2.0)
    problem = fm.VariationalInequality(X - T.T, X)
    problem.solve()
    d = fm.sensitivity(problem)
    assert d.jacobian(X, T) == pytest.approx(np.einsum("il,jk->ijkl", np.eye(2), np.eye(3)))
    assert d.jacobian(price * cp.sum_squares(X) + T[0, 1], T) == pytest.approx(
        4 * T.value + [[0, 1], [0, 0], [0, 0]]
    )
    assert d.jacobian(price * X, price) == pytest.approx(T.value.T)
    assert d.backward({X: 1.0, cp.sum(X): 2.0})[T] == pytest.approx(3.0)


def test_a_sensitivity_keeps_describing_its_own_solution():
    x, radius, weight = cp.Variable(2), cp.Parameter(value=2.0), cp.Parameter(nonneg=True, value=2.0)
    ball = weight * cp.norm(x) <= radius
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - [3, 4]) / 2), [ball])
    solve(problem)
    d = fm.sensitivity(problem)
    for radius.value, weight.value in (9.0, 3.0), (0.0, 1.0):
        solve(problem)
        assert d.jacobian(radius * x, weight) == pytest.approx([-0.6, -0.8])
        assert d.jacobian(ball, weight) == pytest.approx(-5 / 4 + 2 * 2 / 8)
    assert x.value == pytest.approx(0.0, abs=1e-6)


def test_a_copy_of_a_solved_problem_has_the_same_sensitivity():
    x, t = cp.Variable(2, nonneg=True), cp.Parameter(2, value=[1.0, -1.0])
    problem = fm.VariationalInequality(2 * x - t, x)
    problem.solve()
    twin = copy.deepcopy(problem)
    assert fm.sensitivity(twin).jacobian(*twin.variables(), *twin.parameters()) == pytest.approx(
        np.diag([0.5, 0])
    )


def test_a_problem_without_a_current_solution_is_refused(budget):
    problem, x, _, total = budget
    with pytest.raises(fm.ModelError, match="has not been solved"):
        fm.sensitivity(problem)
    with pytest.raises(fm.ModelError, match="Expected a problem"):
        fm.sensitivity(x)
    solve(problem)
    total.value = 3.0 + 1e-9
    fm.explain(problem)  # which compiles the new value
    with pytest.raises(fm.ModelError, match="parameters have changed"):
        fm.sensitivity(problem)
    impossible = fm.VariationalInequality(x, x, [x >= total, x <= 0])
    impossible.solve()
    with pytest.raises(fm.ModelError, match="infeasible"):
        fm.sensitivity(impossible)


def test_a_term_without_a_derivative_is_named():
    def my_projection(v, step):
        return np.maximum(v, 0)

    def my_function(v):
        return np.tanh(v)

    x, t = cp.Variable(400), cp.Parameter(value=1.0)
    for problem, name in (
        (fm.Inclusion(x - t, x, fm.resolvent(my_projection, x)), "my_projection"),
        (fm.Inclusion(x - t + fm.operator(my_function, x), x), "my_function"),
    ):
        problem.solve()
        with pytest.raises(fm.ModelError, match=name):
            fm.sensitivity(problem)


def test_bad_arguments_are_named(budget):
    problem, x, target, _ = budget
    solve(problem)
    d = fm.sensitivity(problem)
    for call, message in (
        (lambda: d.jacobian(x, x), "is not one"),
        (lambda: d.jacobian(x, cp.Parameter(name="other")), "other is not one of the problem's parameters"),
        (
            lambda: d.jacobian(cp.Variable(name="other"), target),
            "other is not one of the problem's variables",
        ),
        (lambda: d.jacobian(x >= 0, target), "has no multiplier"),
        (lambda: d.jacobian("x", target), "Expected a variable"),
        (lambda: d.jacobian(cp.log(x - 9), target), "undefined"),
        (lambda: d.forward([target]), "takes a dict"),
        (lambda: d.forward({target: [1, 2]}), r"target must be a scalar or have shape \(3,\)"),
        (lambda: d.forward({target: np.nan}), "finite"),
        (lambda: d.backward({x: "one"}), "real numbers"),
    ):
        with pytest.raises(fm.ModelError, match=message):
            call()


def banded(n, skew):
    return sp.diags_array([-1 - skew, 2.5, -1 + skew], offsets=[-1, 0, 1], shape=(n, n), format="csr")


@pytest.mark.parametrize("skew", [0.0, 0.2, 4.0])
@pytest.mark.parametrize("matrix_free", [False, True])
def test_a_large_model_against_its_free_block(skew, matrix_free):
    n, rng, products = 3000, np.random.default_rng(0), []
    M, x, q = banded(n, skew), cp.Variable(n, nonneg=True), cp.Parameter(n, value=rng.standard_normal(n))
    counted = LinearOperator(
        (n, n), lambda v: products.append(1) or M @ v, lambda v: products.append(1) or M.T @ v
    )
    problem = fm.VariationalInequality((fm.operator(counted, x) if matrix_free else M @ x) + q, x)
    problem.solve()
    products.clear()
    d, (move, weights), free = fm.sensitivity(problem), rng.standard_normal((2, n)), x.value > 1e-7
    change = d.forward({q: move})[x]
    assert change[free] == pytest.approx(-spsolve(M[free][:, free], move[free]), abs=1e-7)
    assert not change[~free].any()
    assert d.backward({x: weights})[q] @ move == pytest.approx(weights @ change, rel=1e-8)
    assert len(products) < free.sum()


def test_an_operator_without_a_transpose_goes_forwards_only():
    n = 600
    M, x, q = banded(n, 0.5), cp.Variable(n), cp.Parameter(value=1.0)
    problem = fm.VariationalInequality(fm.operator(LinearOperator((n, n), M.dot), x) - q, x)
    problem.solve()
    d = fm.sensitivity(problem)
    assert M @ d.forward({q: 1.0})[x] == pytest.approx(1.0)
    with pytest.raises(fm.ModelError, match="rmatvec"):
        d.backward({x: 1.0})


def test_a_matrix_free_model_with_a_line_of_solutions():
    n = 600
    difference = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n))
    x, t = cp.Variable(n), cp.Parameter(n - 1, value=np.ones(n - 1))
    laplacian = aslinearoperator(difference.T @ difference + (sp.eye_array(n) - np.ones((n, n)) / n))
    problem = fm.VariationalInequality(fm.operator(laplacian, x) - difference.T @ t, x)
    problem.solve()
    d, (move, weights) = fm.sensitivity(problem), np.random.default_rng(0).standard_normal((2, n))
    with pytest.warns(UserWarning, match="not unique"):
        change = d.forward({t: move[1:]})[x]
    with pytest.warns(UserWarning, match="not unique"):
        assert d.backward({x: weights})[t] @ move[1:] == pytest.approx(weights @ change, rel=1e-8)
    assert laplacian @ change == pytest.approx(difference.T @ move[1:], abs=1e-8)


def test_a_large_sparse_parameter_has_a_sparse_gradient():
    n = 20_000
    values = banded(n, 0.3).tocoo()
    M, x = cp.Parameter((n, n), sparsity=values.coords), cp.Variable(n)
    M.value_sparse = sp.coo_array((values.tocsr()[M.sparse_idx], M.sparse_idx), shape=(n, n))
    problem = fm.VariationalInequality(M @ x - 1, x)
    problem.solve()
    d = fm.sensitivity(problem)
    assert d.forward({M: values})[x] == pytest.approx(-x.value, rel=1e-5)
    assert d.backward({x: 1.0})[M].multiply(values).sum() == pytest.approx(-x.value.sum(), rel=1e-5)


def test_a_dense_row_and_a_rank_one_term_do_not_fill_the_system():
    n = 20_000
    x, t, radius = cp.Variable(n), cp.Parameter(n, value=np.arange(1.0, n + 1) / n), cp.Parameter(value=1.0)
    problem = fm.VariationalInequality(x + cp.sum(x) / n - t, x, [cp.norm(x) <= radius, cp.sum(x) == 0])
    problem.solve()
    assert fm.sensitivity(problem).jacobian(x, radius) == pytest.approx(x.value, abs=1e-6)


def test_a_system_that_only_seems_easy_for_a_krylov_method():
    n = 40_000
    diagonal = np.append(np.geomspace(1e-7, 1e-2, 3), np.ones(n - 3))
    turn = sp.kron(sp.eye_array(n // 2), [[0.6, 0.8], [-0.8, 0.6]])
    M, x, t = (
        turn.T @ sp.diags_array(diagonal) @ turn,
        cp.Variable(n, value=np.ones(n)),
        cp.Parameter(value=1.0),
    )
    problem = fm.VariationalInequality(M @ x - t * (M @ np.ones(n)), x)
    problem.solve()
    assert fm.sensitivity(problem).backward({x: 1.0})[t] == pytest.approx(n)


def test_a_parameter_of_a_dropped_condition_has_no_effect():
    x, t, unused = cp.Variable(2), cp.Parameter(value=2.0), cp.Parameter(value=1.0)
    conditions = [fm.perp(x[0] ** 3 == unused, x[0]), fm.perp(x[1] == 3 * x[0], x[1])]
    problem = fm.ComplementarityProblem(conditions, fixed=[x[0] == t])
    problem.solve()
    assert fm.sensitivity(problem).backward({x: 1.0}) == {t: pytest.approx(4.0), unused: 0.0}


def test_a_solve_that_was_interrupted_leaves_no_solution_for_its_parameters():
    def interrupt(info):
        raise KeyboardInterrupt

    x, t = cp.Variable(3), cp.Parameter(value=1.0)
    problem = fm.VariationalInequality(x**3 + x - t, x)
    problem.solve()
    t.value = 50.0
    with pytest.raises(KeyboardInterrupt):
        problem.solve(callback=interrupt)
    with pytest.raises(fm.ModelError, match="parameters have changed"):
        fm.sensitivity(problem)


def test_forms_without_a_derivative_in_their_parameters_are_refused():
    x, P = cp.Variable(2, pos=True), cp.Parameter(value=1.0, name="P")
    scale = cp.Variable(nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.perspective(cp.sum_squares(x - P), scale) + scale), [scale >= 1])
    solve(problem)
    with pytest.raises(fm.ModelError, match="no derivative in P"):
        fm.sensitivity(problem).jacobian(x, P)
    geometric = cp.Problem(cp.Maximize(x[0] * x[1]), [cp.sum(x) <= 1])
    geometric.solve(gp=True)
    with pytest.raises(fm.ModelError, match="geometric"):
        fm.sensitivity(geometric)
