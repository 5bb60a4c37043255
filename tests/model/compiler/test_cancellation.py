"""What rounding leaves of a cancellation is zero, and a small number that the user wrote is not."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.linalg import solve_continuous_are, solve_continuous_lyapunov, solve_discrete_lyapunov

import fbhf_model as fm
from fbhf_model.compiler.affine.extraction import affine
from fbhf_model.compiler.affine.layout import Layout


def normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def stable(order, sparse=False):
    A = normal(order, order, seed=order) / np.sqrt(order)
    A = np.triu(np.tril(A, 1), -2) if sparse else A
    return A - (np.linalg.eigvals(A).real.max() + 0.7) * np.eye(order)


def solved(problem):
    value = problem.solve(**{"method": "fbhf"} if isinstance(problem, cp.Problem) else {}, max_iters=20_000)
    assert problem.status == "optimal"
    return value


NEGATIVE = {
    "lambda_max": lambda M: [cp.lambda_max(M) <= 0],
    "lambda_min": lambda M: [cp.lambda_min(-M) >= 0],
    "in cones": lambda M: [cp.pos(cp.lambda_max(M) + 1) <= 1],
    "own equation": lambda M: [M << 0, M == M.T],
}


@pytest.mark.parametrize("spelling", NEGATIVE)
@pytest.mark.parametrize(("order", "sparse"), [(3, False), (9, False), (18, False), (18, True)])
def test_lyapunov_inequalities(order, sparse, spelling):
    A, P = stable(order, sparse), cp.Variable((order, order), symmetric=True)
    data = sp.csr_array(A) if sparse else A
    problem = cp.Problem(cp.Minimize(cp.trace(P)), NEGATIVE[spelling](data.T @ P + P @ data + np.eye(order)))
    assert_allclose(solved(problem), solve_continuous_lyapunov(A.T, -np.eye(order)).trace(), 1e-4)


@pytest.mark.parametrize("spelling", ["lambda_max", "own equation"])
@pytest.mark.parametrize("order", [4, 10, 17])
def test_stein_inequalities_as_a_parameter_changes(order, spelling):
    A, P = cp.Parameter((order, order)), cp.Variable((order, order), symmetric=True)
    problem = cp.Problem(cp.Minimize(cp.trace(P)), NEGATIVE[spelling](A.T @ P @ A - P + np.eye(order)))
    for A.value in (np.eye(order) / 2, normal(order, order) / (3 * np.sqrt(order))):
        assert_allclose(solved(problem), solve_discrete_lyapunov(A.value.T, np.eye(order)).trace(), 1e-4)


@pytest.mark.parametrize("order", [3, 17])
def test_riccati_inequalities(order):
    A, B, C, P = (
        stable(order),
        normal(order, 2),
        normal(order, order),
        cp.Variable((order, order), symmetric=True),
    )
    Q = np.linalg.inv(C @ C.T + np.eye(order))
    block = cp.bmat([[A.T @ P + P @ A + Q, P @ B], [B.T @ P, np.eye(2)]])
    problem = cp.Problem(cp.Maximize(cp.trace(P)), [cp.lambda_min(block) >= 0])
    assert_allclose(solved(problem), solve_continuous_are(A, B, (Q + Q.T) / 2, np.eye(2)).trace(), 1e-4)


@pytest.mark.parametrize(
    "atom", [cp.lambda_max, lambda M: cp.lambda_sum_largest(M, 2), lambda M: cp.matrix_frac(np.ones(6), M)]
)
def test_data_that_are_symmetric_to_rounding(atom):
    x, bases = cp.Variable(3), [np.linalg.qr(normal(6, 6, seed=k))[0] for k in range(4)]
    rounded = [U @ np.diag(normal(6, seed=k + 5) + 5 * (k == 3)) @ U.T for k, U in enumerate(bases)]

    def problem(F):
        return cp.Problem(
            cp.Minimize(atom(F[3] + sum(x[k] * F[k] for k in range(3))) + cp.sum_squares(x - 1))
        )

    assert_allclose(
        solved(problem(rounded)), problem([(F + F.T) / 2 for F in rounded]).solve("CLARABEL"), 1e-5
    )


def test_true_asymmetry_is_still_refused():
    x, y = cp.Variable(), cp.Variable()
    matrix = cp.bmat([[1e12 * y, 1e-9 * x], [2e-9 * x, y]])
    solved(cp.Problem(cp.Minimize(cp.square(x - 1)), [cp.lambda_max(matrix) <= 1, y == 0]))
    assert abs(x.value) < 1e-5


def zeros(x):
    """Spellings of 0 * x."""
    n = x.size
    A, B, v = normal(n, n), normal(n, n, seed=1), normal(n)
    p, q, r = (cp.Parameter(value=value) for value in (0.7, 0.1, 0.8))
    W = cp.Parameter((n, n), value=A)
    return {
        "numbers": 0.7 * x + 0.1 * x - 0.8 * x,
        "many numbers": sum([0.1 * x] * 300) - 30 * x,
        "scalars": cp.hstack([0.7 * e + 0.1 * e - 0.8 * e + p + q - r + 0.1 + 0.2 - 0.3 for e in x]),
        "parameters": (p + q - r) * x + (p * x + q * x - r * x),
        "constants": (x + 0.7 * v + 0.1 * v) - (x + 0.8 * v),
        "in two steps": 3 * (x + 1000.1 * v - 1000 * v) - 3 * (x + 0.1 * v),
        "matrices": 0.7 * (A @ x) + (0.1 * A) @ x - 0.8 * A @ x,
        "a matrix parameter": (0.7 * W + 0.1 * W - 0.8 * W) @ x,
        "sparse and dense": sp.csr_array(A) @ x / 10 - (0.1 * A) @ x,
        "products": A @ (B @ (x + v)) - (A @ B) @ (x + v),
        "centring": (np.eye(n) - 1 / n) @ (np.ones(n) * cp.sum(0.3 * x + 0.3)),
        "a running sum": cp.cumsum(cp.multiply(v, x)) - (np.tri(n) * v) @ x,
    }


every_zero = pytest.mark.parametrize("name", zeros(cp.Variable(2)))


@every_zero
@pytest.mark.parametrize("size", [3, 70])
def test_a_cancelled_term_is_nothing(name, size):
    x, y, target = cp.Variable(size), cp.Variable(size), normal(size, seed=2)
    zero = zeros(x)[name]
    solved(cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [zero == 0]))
    assert_allclose(x.value, target, atol=1e-4)
    assert solved(cp.Problem(cp.Minimize(cp.sum(zero) + cp.norm1(y)))) == pytest.approx(0, abs=1e-5)
    assert fm.explain(fm.VariationalInequality(zero, x)).monotonicity == "proved"


@every_zero
@pytest.mark.parametrize("size", [3, 70])
def test_a_small_term_beside_a_cancelled_one_stays(name, size):
    x, y, small = cp.Variable(size), cp.Variable(size), 1e-25 * normal(size, size, seed=3)
    found = affine(zeros(x)[name] + small @ y, Layout([x, y]))
    assert_allclose(found.map.toarray(), np.hstack([0 * small, small]), 1e-12)
    assert not found.offset.any()


@pytest.mark.parametrize("route", [{"method": "fbhf"}, {"solver": "FBHF"}])
def test_a_row_with_no_variable_may_miss_by_rounding(route):
    x = cp.Variable()
    for constant, status in (0.1 + 0.7 - 0.8, "optimal"), (1e-9, "infeasible"):
        problem = cp.Problem(cp.Minimize(cp.square(x)), [0 * x == constant])
        problem.solve(**route)
        assert problem.status == status


def test_small_differences_stay():
    x = cp.Variable(2)
    for tiny in (1e-30 * x, (1 + 1e-13) * x - x):
        solved(cp.Problem(cp.Minimize(cp.sum_squares(x - 1)), [tiny == 0]))
        assert_allclose(x.value, 0, atol=1e-5)


@pytest.mark.parametrize(("size", "steps"), [(2, 120), (70, 40)])
def test_a_long_recursion_keeps_its_coefficients(size, steps):
    x, turn = cp.Variable(size), np.linalg.qr(normal(size, size))[0]
    state = x + 1
    for _ in range(steps):
        state = turn @ state
    found, power = affine(state, Layout([x])), np.linalg.matrix_power(turn, steps)
    assert_allclose(found.map.toarray(), power, atol=1e-12)
    assert_allclose(found.offset, power.sum(axis=1), atol=1e-12)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("terms", [3, 300])
def test_an_operator_that_cancels_has_no_far_root(terms):
    x = cp.Variable(nonneg=True)
    problem = fm.ComplementarityProblem(fm.perp(sum([0.1 * x] * terms) - terms / 10 * x - 1, x))
    problem.solve()
    assert problem.status == "infeasible"
