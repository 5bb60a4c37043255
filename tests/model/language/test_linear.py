"""fm.linear gives what the same model gives with its matrix written out."""

import copy
import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import fbhf_model as fm

rng = np.random.default_rng(0)
A, b = rng.normal(size=(30, 12)), rng.normal(size=30)
C, d = A + 1j * rng.normal(size=A.shape), b + 1j * rng.normal(size=30)

MODELS = {
    "lasso": lambda Ax, x: (cp.sum_squares(Ax - b) + 3 * cp.norm1(x), []),
    "logistic": lambda Ax, x: (cp.sum(cp.logistic(cp.multiply(np.sign(b), Ax))), [x >= -0.1]),
    "deviations": lambda Ax, x: (cp.norm1(Ax - b), [cp.sum(x) == 1]),
    "constraints": lambda Ax, x: (cp.sum(x), [Ax <= 1, cp.norm(Ax - b) <= 8]),
}


def optimum(objective, constraints=(), **options):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    value = problem.solve(**options)
    assert problem.status == "optimal"
    return value


@pytest.mark.parametrize("route", [{"method": "fbhf"}, {"solver": "FBHF"}, {"solver": "CLARABEL"}], ids=str)
@pytest.mark.parametrize("model", MODELS)
def test_an_operator_stands_where_its_matrix_does(model, route):
    x = cp.Variable(12)
    found = optimum(*MODELS[model](fm.linear(aslinearoperator(A), x), x), **route)
    assert found == pytest.approx(optimum(*MODELS[model](A @ x, x), solver="CLARABEL"), rel=1e-5)


def test_the_argument_is_flattened_in_c_order_and_maps_compose():
    X, operator = cp.Variable((3, 4)), aslinearoperator(A)
    twice = fm.linear(operator.T, 2 * fm.linear(operator, X + 1))
    assert twice.shape == (12,) and twice.is_affine() and twice.value is None
    X.value = rng.normal(size=(3, 4))
    np.testing.assert_allclose(twice.value, 2 * A.T @ A @ (X.value.ravel() + 1))
    np.testing.assert_allclose(copy.deepcopy(twice).value, twice.value)
    optimum(cp.sum_squares(twice - 2 * A.T @ b), method="fbhf")
    np.testing.assert_allclose(X.value.ravel() + 1, np.linalg.lstsq(A, b)[0], atol=1e-5)


@pytest.mark.parametrize("route", [{"method": "fbhf"}, {"solver": "CLARABEL"}], ids=str)
@pytest.mark.parametrize(("matrix", "is_complex"), [(C, True), (C, False), (A, True)])
def test_complex_operators_and_variables(matrix, is_complex, route):
    x = cp.Variable(12, complex=is_complex)
    image = fm.linear(aslinearoperator(matrix), x)
    found = optimum(cp.sum_squares(image - d) + cp.norm1(x), **route)
    np.testing.assert_allclose(image.value, matrix @ x.value)
    expected = optimum(cp.sum_squares(matrix @ x - d) + cp.norm1(x), solver="CLARABEL")
    assert found == pytest.approx(expected, rel=1e-6)


def test_gradients_and_games_use_the_adjoint():
    x, y, operator = cp.Variable(12), cp.Variable(30), aslinearoperator(A)
    fm.Inclusion(fm.grad(cp.sum_squares(fm.linear(operator, x) - b), x), x).solve()
    np.testing.assert_allclose(x.value, np.linalg.lstsq(A, b)[0], atol=1e-5)
    payoff = y @ fm.linear(operator, x)
    players = [
        fm.Player(cp.Minimize(payoff + cp.sum_squares(x) / 2), x),
        fm.Player(cp.Maximize(payoff - b @ y - cp.sum_squares(y) / 2), y),
    ]
    fm.NashGame(players).solve()
    np.testing.assert_allclose(x.value, np.linalg.solve(A.T @ A + np.eye(12), A.T @ b), atol=1e-5)


@pytest.mark.parametrize(
    ("matvec", "rmatvec", "message"),
    [
        (A.dot, None, "adjoint .* is missing"),
        (A.dot, lambda w: 1.0001 * A.T @ w, "adjoint .* is wrong"),
        (C.dot, C.T.dot, "adjoint .* is wrong"),
        (lambda v: A @ v * np.nan, A.T.dot, "NaN or infinite"),
        (lambda v: (A @ v)[1:], A.T.dot, r"shape \(30,\)"),
        (A.dot, lambda w: w, r"adjoint .* shape \(12,\)"),
    ],
)
def test_a_faulty_operator_is_named(matvec, rmatvec, message):
    with pytest.raises(fm.ModelError, match=message):
        fm.linear(LinearOperator(A.shape, matvec, rmatvec, dtype=float), cp.Variable(12))


def test_bad_arguments_are_named():
    x = cp.Variable(12)
    for operator, argument, message in [
        (aslinearoperator(A), x[1:], "11 entries"),
        (aslinearoperator(A), cp.square(x), "must be affine"),
        (np.sin, x, "needs a SciPy LinearOperator"),
    ]:
        with pytest.raises(fm.ModelError, match=message):
            fm.linear(operator, argument)


def test_an_approximate_adjoint_is_accepted_on_request():
    x, operator = cp.Variable(12), LinearOperator(A.shape, A.dot, lambda w: 1.0001 * A.T @ w)
    optimum(cp.sum_squares(fm.linear(operator, x, check_adjoint=False) - b), method="fbhf")
    np.testing.assert_allclose(x.value, np.linalg.lstsq(A, b)[0], atol=1e-4)


@pytest.mark.parametrize("solver", ["FBHF", "CLARABEL"])
def test_a_large_matrix_is_refused_to_a_cone_solver_without_a_product(solver):
    calls, x = [], cp.Variable(50_000)
    operator = LinearOperator((50_000, 50_000), lambda v: calls.append(1) or v, lambda v: v, dtype=float)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(fm.linear(operator, x) - 1)))
    with pytest.raises(fm.ModelError, match='method="fbhf"'):
        problem.solve(solver=solver)
    assert len(calls) == 1


def test_importing_the_package_loads_neither_pylops_nor_dask():
    code = "import sys, fbhf_model; print(*{'pylops', 'dask', 'distributed', 'numba'} & set(sys.modules))"
    assert not subprocess.check_output([sys.executable, "-c", code], text=True).strip()


def test_a_cone_solver_gets_the_operator_itself_and_not_its_approximate_adjoint():
    x, wide = cp.Variable(30), LinearOperator(A.T.shape, A.T.dot, lambda w: 1.1 * A @ w)
    optimum(cp.sum_squares(x), [fm.linear(wide, x, check_adjoint=False) == 1], solver="CLARABEL")
    np.testing.assert_allclose(A.T @ x.value, 1, rtol=1e-6)


def test_the_gradient_of_a_convolution_is_a_correlation():
    x, kernel = cp.Variable(26, value=rng.normal(size=26)), cp.Parameter(5, value=rng.normal(size=5))
    np.testing.assert_allclose(fm.grad(b @ cp.convolve(kernel, x), x).value, np.correlate(b, kernel.value))


def test_pylops_real_transform_and_an_operator_that_insists_on_single_precision():
    pylops = pytest.importorskip("pylops")
    F, x = pylops.signalprocessing.FFT(30, real=True), cp.Variable(30)
    optimum(cp.sum_squares(fm.linear(F, x) - F @ b), method="fbhf")
    np.testing.assert_allclose(x.value, b, atol=1e-6)

    def strict(matrix):
        return lambda v: matrix.astype(np.float32) @ v.astype(np.float32, casting="safe")

    single, w = LinearOperator(A.shape, strict(A), strict(A.T), dtype=np.float32), cp.Variable(12)
    optimum(cp.sum_squares(fm.linear(single, w) - b), method="fbhf", tol=1e-4)
    np.testing.assert_allclose(w.value, np.linalg.lstsq(A, b)[0], atol=1e-4)


def test_an_argument_must_have_the_axes_that_pylops_expects():
    A = pytest.importorskip("pylops").Flip((2, 3, 5), axis=1)
    values = np.arange(30.0).reshape(2, 3, 5)
    for shape in (2, 3, 5), (30,), (30, 1), (6, 5):
        found = fm.linear(A, cp.Variable(shape, value=values.reshape(shape))).value
        np.testing.assert_array_equal(found, values[:, ::-1].ravel())
    for shape in (3, 2, 5), (5, 6):
        with pytest.raises(fm.ModelError, match=r"shape \(2, 3, 5\)"):
            fm.linear(A, cp.Variable(shape))
