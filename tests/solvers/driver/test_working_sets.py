"""Working sets, against planted solutions, optimality conditions in NumPy, and Clarabel."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import fbhf_model as fm
from backend_problems import box, problem_of, solve
from fbhf_solvers.algorithm.restriction import restricted
from fbhf_solvers.linear import Convolution, Dense, Kronecker, LinearMap
from fbhf_solvers.linear.submaps import columns, principal
from fbhf_solvers.resolvents import Box, GroupNorm, L1Ball, PiecewiseLinear, Simplex
from fbhf_solvers.resolvents.kinks import kinks_of

ROWS, WIDTH = 25, 400
rng = np.random.default_rng(0)
A = rng.normal(size=(ROWS, WIDTH)) + rng.normal(size=(ROWS, 1))
b, weights = A[:, :6] @ rng.normal(size=6) + 0.3 * rng.normal(size=ROWS), rng.uniform(0.5, 2, WIDTH)
S = sp.csc_array(A * (rng.random(A.shape) < 0.2))


def fit(x, matrix=A):
    return cp.sum_squares(matrix @ x - b)


def used(problem):
    return "working sets" in problem.solver_stats.extra_stats["stages"]


def lasso_error(matrix, target, weight, x):
    """For ‖matrix x − target‖² + weight ‖x‖₁, the distance from optimality over the weight."""
    pull = 2 * (target - matrix @ x) @ matrix / weight
    return np.where(x == 0, np.abs(pull) - 1, np.abs(pull - np.sign(x))).max()


MODELS = {
    "lasso": lambda x: [fit(x) + 3 * cp.norm1(x)],
    "sparse": lambda x: [fit(x, S) + cp.norm1(x)],
    "intercept": lambda x: [cp.sum_squares(A @ x + cp.Variable() - b) + weights @ cp.abs(x)],
    "elastic net": lambda x: [fit(x) + 3 * cp.norm1(x) + cp.sum_squares(x)],
    "kinks off zero": lambda x: [fit(x) + 9 * cp.norm1(x - weights / 50)],
    "in a box": lambda x: [fit(x) + 3 * cp.norm1(x), x >= -0.1, x <= 0.2],
    "above a floor": lambda x: [fit(x) + 3 * cp.sum(x), x >= -0.01],
    "logistic": lambda x: [cp.sum(cp.logistic(cp.multiply(np.sign(b), A @ x))) + cp.norm1(x)],
    "huber": lambda x: [cp.sum(cp.huber(A @ x - b, 0.2)) + cp.norm1(x)],
    "groups": lambda x: [fit(x) + 9 * cp.sum(cp.norm(cp.reshape(x, (4, -1), order="F"), axis=0))],
    "simplex": lambda x: [cp.sum_squares(A @ x - 2 * b), x >= 0, cp.sum(x) == 1],
    "simplices": lambda x: [fit(x), x >= 0, cp.sum(cp.reshape(x, (-1, 4), order="F"), axis=0) <= 0.1],
    "l1 ball": lambda x: [fit(x), cp.norm1(x) <= 1],
    "side condition": lambda x: [fit(x) + 3 * cp.norm1(x), cp.sum(x) == 0],
    "root of the fit": lambda x: [cp.norm(A @ x - b) + 2 * cp.norm1(x)],
}


@pytest.mark.parametrize("name", MODELS)
def test_every_spelling_takes_working_sets_and_agrees_with_clarabel(name):
    cost, *constraints = MODELS[name](cp.Variable(WIDTH))
    problem = cp.Problem(cp.Minimize(cost), constraints)
    ours = problem.solve(method="fbhf")
    assert problem.status == "optimal" and used(problem)
    assert all(np.max(constraint.violation()) < 1e-6 for constraint in constraints)
    assert ours == pytest.approx(problem.solve(solver="CLARABEL"), rel=1e-6)


def test_a_path_of_weights_goes_on_from_each_solution():
    x, weight, steps = cp.Variable(WIDTH), cp.Parameter(nonneg=True), []
    problem = cp.Problem(cp.Minimize(fit(x) + weight * cp.norm1(x)))
    for weight.value in (1e4, 30, 10, 1, 0.99, 20):
        problem.solve(method="fbhf")
        assert problem.status == "optimal" and lasso_error(A, b, weight.value, x.value) < 1e-5
        steps.append(problem.solver_stats.num_iters)
    assert steps[0] == 0 and steps[4] < steps[3]


@pytest.mark.parametrize("options", [{"tol": 1e-10}, {"algorithm": "splitting"}, {"tol": 0, "eps_abs": 1e-7}])
def test_options_and_a_dense_start(options):
    x = cp.Variable(WIDTH, value=weights)
    problem = cp.Problem(cp.Minimize(fit(x) + cp.norm1(x)))
    problem.solve(method="fbhf", **options)
    assert problem.status == "optimal" and used(problem)
    assert lasso_error(A, b, 1, x.value) < 10 * (options.get("tol") or 1e-6)
    assert problem.solver_stats.extra_stats["finished_by"] == "method1"


@pytest.mark.filterwarnings("ignore:.*(max_iters|callback|inaccurate)")
def test_limits_and_callbacks_speak_of_the_whole_problem():
    x, seen = cp.Variable(WIDTH), []
    problem = cp.Problem(cp.Minimize(fit(x) + 0.1 * cp.norm1(x)))
    problem.solve(method="fbhf", max_iters=8)
    assert (problem.status, problem.solver_stats.num_iters) == ("user_limit", 8) and problem.value < b @ b
    problem.solve(method="fbhf", warm_start=False, callback=lambda info: seen.append(info.iterate[x]) or True)
    assert problem.status == "user_limit" and len(seen) == 1
    np.testing.assert_array_equal(x.value, seen[0])


@pytest.mark.parametrize("loss", ["squares", "logistic"])
def test_a_large_support_under_sparse_data(loss):
    generator, rows, width = np.random.default_rng(3), 2100, 9000
    matrix = sp.random(rows, width, 5 / rows, format="csc", random_state=generator)
    matrix = sp.vstack([matrix, generator.random((1, width)) / 30], format="csc")  # it fills the Hessian
    target, x, weight = generator.normal(size=rows + 1), cp.Variable(width), 0.6
    u = matrix @ x - target
    cost = cp.sum_squares(u) / 2 if loss == "squares" else 3 * cp.sum(cp.logistic(u) - u / 2)
    problem = cp.Problem(cp.Minimize(cost + weight * cp.norm1(x)))
    problem.solve(method="fbhf")
    pull = -(u.value if loss == "squares" else 1.5 * np.tanh(u.value / 2)) @ matrix / weight
    assert problem.status == "optimal" and used(problem) and np.count_nonzero(x.value) > 400
    assert np.abs(pull).max() < 1 + 1e-5 and np.abs(pull - np.sign(x.value))[x.value != 0].max() < 1e-5


def test_an_asymmetric_lcp_with_few_positive_entries():
    generator, size = np.random.default_rng(1), 900
    skew = generator.normal(size=(size, size)) / size
    M, x = np.eye(size) + skew - skew.T, np.where(np.arange(size) % 30, 0.0, 1.0)
    q = (x == 0) * generator.uniform(0, 1, size) - M @ x
    outcome = solve(problem_of(q, linear=M, direct=box(size)))
    assert outcome.status == "optimal" and "working sets" in outcome.stats["stages"]
    np.testing.assert_allclose(outcome.x, x, atol=1e-5)


def test_a_dense_support_and_an_opaque_matrix_are_solved_whole():
    x = cp.Variable(WIDTH)
    problem = fm.ComplementarityProblem(fm.perp(x - weights >= 0, x >= 0))
    problem.solve()
    assert not used(problem) and x.value == pytest.approx(weights)
    cost = cp.sum_squares(fm.linear(aslinearoperator(A), x) - b) + 30 * cp.norm1(x)
    problem = cp.Problem(cp.Minimize(cost))
    problem.solve(method="fbhf", warm_start=False)
    assert not used(problem) and lasso_error(A, b, 30, x.value) < 1e-5


def test_a_set_without_a_solution_leaves_the_verdict_to_the_whole_problem():
    x = cp.Variable(WIDTH, nonneg=True)
    for constraints, status in (([cp.sum(x) <= -1], "infeasible"), ([x[::2] @ weights[::2] == 5], "optimal")):
        problem = cp.Problem(cp.Minimize(fit(x) + 1e4 * cp.sum(x[::2])), constraints)
        problem.solve(method="fbhf", warm_start=False)
        assert problem.status == status
    problem = cp.Problem(cp.Minimize(fit(x, A - A.mean(axis=1, keepdims=True)) - cp.sum(x)))
    problem.solve(method="fbhf", warm_start=False)
    assert problem.status == "unbounded"


def maps():
    dense, sparse = LinearMap.of(Dense(A[:12, :12])), LinearMap.of(S[:12, :12])
    kernel = LinearMap.of(sp.eye_array(12, 14)) @ LinearMap.of(Convolution(weights[:3], 12))
    yield from (dense, dense.T, sparse, dense @ sparse + sparse, dense @ (dense.T + sparse), kernel)
    for on_rows in (False, True):
        yield LinearMap.of(Kronecker(A[:4, :4], 3, on_rows))


@pytest.mark.parametrize("linear", list(maps()))
def test_columns_of_each_kind_of_map(linear):
    kept, matrix = np.array([1, 2, 7, 10]), linear.toarray()
    np.testing.assert_allclose(columns(linear, kept) @ weights[:4], matrix[:, kept] @ weights[:4], atol=1e-12)
    np.testing.assert_allclose(principal(linear, kept).toarray(), matrix[np.ix_(kept, kept)])


@pytest.mark.parametrize(
    "resolvent",
    [
        Box(np.full(12, -0.5), 0.3),
        PiecewiseLinear(-weights[:12], 0.5, 0.1, -0.4, np.inf),
        GroupNorm([3] * 4, 1.8),
        Simplex([4, 8], [1, 2]),
        Simplex([4, 8], [1, 20], at_most=True),
        L1Ball([4, 8], [1, 2]),
    ],
)
def test_a_restricted_problem_has_the_same_solution_and_no_entry_wants_to_move(resolvent):
    v, kinks = np.random.default_rng(2).normal(size=12), kinks_of(resolvent)
    x = resolvent(v)
    excess = kinks.excess(x, v - x)
    moving = np.isinf(excess)
    assert 0 < moving.sum() < 12 and (excess[~moving] <= 0).all()
    assert (kinks.excess(x, v - x + 1e3 * ~moving * np.where(x > 0.2, -1, 1))[~moving] > 0).all()
    part = restricted(problem_of(-v, psd=np.eye(12), direct=resolvent), moving, x)
    np.testing.assert_allclose(solve(part).x, x[moving], atol=1e-6)
