"""Solving, explaining, verifying, reporting and sweeping, with an operator too large to form."""

from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest
from scipy import fft
from scipy.sparse.linalg import LinearOperator

import fbhf_model as fm
from fbhf_model.expressions.applied import atom
from fbhf_solvers.linear.probed import Probed

N, M = 5000, 2500
rng = np.random.default_rng(0)
KEPT = np.sort(rng.choice(N, M, replace=False))
TRUTH = np.abs(rng.normal(size=N)) * (rng.random(N) < 0.03)


def sampled_transform(dtype=float):
    return LinearOperator(
        (M, N),
        lambda x: fft.dct(x.astype(dtype), norm="ortho")[KEPT],
        lambda y: fft.idct(np.bincount(KEPT, y, N).astype(dtype), norm="ortho"),
        dtype=dtype,
    )


A = sampled_transform()
EXACT = A @ TRUTH
NOISY = EXACT + 0.01 * rng.normal(size=M)


def least(cost, *constraints):
    return cp.Problem(cp.Minimize(cost), list(constraints))


def game(x, Ax):
    y = cp.Variable(M, nonneg=True)
    first = fm.Player(cp.Minimize(y @ Ax + cp.sum_squares(x - TRUTH)), x)
    return fm.NashGame([first, fm.Player(cp.Maximize(y @ Ax - cp.sum_squares(y)), y)])


MODELS = {
    "lasso": lambda x, Ax: least(cp.sum_squares(Ax - NOISY) + 0.05 * cp.norm1(x)),
    "logistic": lambda x, Ax: least(cp.sum(cp.logistic(cp.multiply(np.sign(NOISY), Ax))) + cp.sum_squares(x)),
    "basis pursuit": lambda x, Ax: least(cp.norm1(x), Ax == EXACT),
    "ball": lambda x, Ax: least(cp.norm1(x), cp.norm(Ax - NOISY) <= 0.6),
    "analysis": lambda x, Ax: least(cp.sum_squares(x - TRUTH) + 0.2 * cp.norm1(Ax)),
    "complementarity": lambda x, Ax: fm.ComplementarityProblem(
        fm.perp(fm.linear(A.T, Ax - NOISY) + 0.1 * x + 0.02 >= 0, x >= 0)
    ),
    "game": game,
}


@pytest.fixture(autouse=True)
def nothing_is_formed(monkeypatch):
    monkeypatch.setattr(Probed, "toarray", lambda _: pytest.fail("the matrix was formed"))
    monkeypatch.setattr(atom, "_LARGEST_FORMED", 0)


@pytest.mark.parametrize("model", MODELS)
def test_every_tool_works_from_products(model):
    x = cp.Variable(N)
    problem = MODELS[model](x, fm.linear(A, x))
    assert fm.explain(problem).monotonicity == "proved"
    problem.solve(**({"method": "fbhf"} if isinstance(problem, cp.Problem) else {}))
    assert problem.status == "optimal"
    assert max(row.residual for row in fm.report(problem).rows) < 1e-4
    assert fm.verify(problem)
    x.value = 1.01 * x.value
    assert not fm.verify(problem)


def test_a_sweep_recovers_each_planted_signal():
    x, seen = cp.Variable(N, nonneg=True), cp.Parameter(M)
    problem = least(cp.sum_squares(fm.linear(A, x) - seen))
    with ThreadPoolExecutor(2) as pool:
        results = fm.sweep(problem, [{seen: k * EXACT} for k in (1, 2)], pool)
    for k, result in zip((1, 2), results):
        np.testing.assert_allclose(result.values[x], k * TRUTH, atol=1e-3)


@pytest.mark.parametrize("tol", [1e-4, 1e-9])
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_single_precision_is_optimal_only_as_far_as_it_is_true(tol):
    x = cp.Variable(N)
    problem = MODELS["lasso"](x, fm.linear(sampled_transform(np.float32), x))
    problem.solve(method="fbhf", tol=tol, max_iters=3000)
    moved = x.value - 2 * (A.T @ (A @ x.value - NOISY))
    assert np.abs(moved - moved.clip(-0.05, 0.05) - x.value).max() < 2e-5
    assert problem.status == ("optimal" if tol == 1e-4 else "optimal_inaccurate")
    assert problem.solver_stats.num_iters < 1000


def test_complex_unknowns_under_a_fourier_transform():
    pylops = pytest.importorskip("pylops")
    F = pylops.Restriction(N, KEPT, dtype=complex) @ pylops.signalprocessing.FFT(N)
    truth, z = TRUTH * np.exp(1j * np.arange(N)), cp.Variable(N, complex=True)
    problem = least(cp.sum_squares(fm.linear(F, z) - F @ truth) + 1e-3 * cp.norm1(z))
    problem.solve(method="fbhf")
    assert problem.status == "optimal" and fm.verify(problem)
    np.testing.assert_allclose(z.value, truth, atol=5e-3)


def test_an_operator_that_breaks_during_the_solve_is_named():
    calls, x = [], cp.Variable(N, value=np.ones(N))
    broken = LinearOperator(
        A.shape,
        lambda v: A @ v * (calls.append(1) or (np.nan if len(calls) > 30 else 1)),
        A.rmatvec,
        dtype=float,
    )
    with pytest.raises(fm.ModelError, match="NaN or infinite"):
        MODELS["lasso"](x, fm.linear(broken, x)).solve(method="fbhf")
    assert (x.value == 1).all()
