import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.linalg import convolution_matrix

import fbhf_model as fm
from fbhf_solvers.linear import Convolution, Dense, LinearMap
from fbhf_solvers.linear.systems import SaddleSystem

SELLERS, BUYERS = 70, 90


def by_incidence(S, D, X):
    out = sp.kron(np.ones((1, BUYERS)), sp.eye_array(SELLERS), format="csr")
    into = sp.kron(sp.eye_array(BUYERS), np.ones((1, SELLERS)), format="csr")
    flows = cp.vec(X, order="F")
    prices = out.T @ (sp.csr_array(S) @ (out @ flows)) + into.T @ (D @ (into @ flows))
    return cp.reshape(prices, X.shape, order="F")


SPELLINGS = {
    "broadcast": lambda S, D, X: (S @ cp.sum(X, axis=1))[:, None] + (D @ cp.sum(X, axis=0))[None, :],
    "outer": lambda S, D, X: (
        cp.outer(S @ (X @ np.ones(BUYERS)), np.ones(BUYERS))
        + cp.outer(np.ones(SELLERS), D @ (X.T @ np.ones(SELLERS)))
    ),
    "ones": lambda S, D, X: S @ X @ np.ones((BUYERS, BUYERS)) + np.ones((SELLERS, SELLERS)) @ X @ D.T,
    "incidence": by_incidence,
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_market_has_one_unknown_for_each_seller_and_buyer(spelling, monkeypatch):
    rng, remainders, factor = np.random.default_rng(0), [], SaddleSystem.factor
    S, D = (np.diag(rng.uniform(3, 9, n)) + 0.05 * rng.random((n, n)) for n in (SELLERS, BUYERS))
    planted = rng.uniform(1, 5, (SELLERS, BUYERS)) * (rng.random((SELLERS, BUYERS)) < 0.05)
    slope, X = rng.uniform(0.01, 0.05, planted.shape), cp.Variable(planted.shape, nonneg=True)
    prices = (S @ planted.sum(axis=1))[:, None] + D @ planted.sum(axis=0) + slope * planted
    margin = (planted == 0) * rng.uniform(0.1, 9, planted.shape) - prices

    def recorded(system, *arguments):
        factor(system, *arguments)
        remainders.append(system._factors.tail)

    monkeypatch.setattr(SaddleSystem, "factor", recorded)
    market = fm.VariationalInequality(SPELLINGS[spelling](S, D, X) + cp.multiply(slope, X) + margin, X)
    market.solve(max_iters=1500, tol=1e-9)
    assert market.status == "optimal" and max(remainders) <= SELLERS + BUYERS
    np.testing.assert_allclose(X.value, planted, atol=1e-3)


@pytest.mark.parametrize("width, length", [(1, 5), (4, 30), (7, 30), (30, 6)])
def test_a_convolution_acts_as_its_matrix(width, length):
    rng = np.random.default_rng(0)
    kernel = rng.normal(size=width)
    forward, written = Convolution(kernel, length), convolution_matrix(kernel, length)
    for factor, matrix in (forward, written), (forward.T, written.T):
        x = rng.random(matrix.shape[1]) * (rng.random(matrix.shape[1]) < 0.3)
        np.testing.assert_allclose(factor.apply(x), matrix @ x, atol=1e-12)
        np.testing.assert_allclose(factor.magnitudes(x), abs(matrix) @ x, rtol=1e-9)
        assert (factor.magnitudes(x, largest=True) >= (abs(matrix) * x).max(axis=1) - 1e-12).all()
        np.testing.assert_array_equal(factor.toarray(), matrix)


def test_a_long_convolution_is_inverted():
    rng, kernel = np.random.default_rng(0), 0.5 ** np.arange(400)
    planted, x = rng.random(5000), cp.Variable(5000, nonneg=True)
    misfit = cp.convolve(kernel, x) - np.convolve(kernel, planted)
    cp.Problem(cp.Minimize(cp.sum_squares(misfit))).solve(method="fbhf", max_iters=1000)
    np.testing.assert_allclose(x.value, planted, atol=1e-4)


@pytest.mark.parametrize("flaw", [0.0, 1e-6])
def test_a_matrix_is_taken_for_an_outer_product_only_if_it_is_one(flaw):
    rng, x = np.random.default_rng(0), cp.Variable(100)
    side, right = rng.random(100), rng.normal(size=100)
    M = np.outer(side, side)
    M[3, 5] += flaw
    fm.VariationalInequality(M @ x + x - right, x).solve(tol=1e-11)
    np.testing.assert_allclose(x.value, np.linalg.solve(M + np.eye(100), right), atol=1e-9)


def test_a_dense_block_that_is_used_twice_gives_the_same_products():
    rng = np.random.default_rng(0)
    A, x, y = rng.normal(size=(50, 3)), rng.normal(size=6), rng.normal(size=150)
    blocks = [LinearMap.of(Dense(A)) @ LinearMap.selection(start + np.arange(3), 6) for start in (0, 0, 3)]
    K = LinearMap.vstack([blocks[0], -blocks[1], blocks[2]], 6)
    written = np.block([[A, 0 * A], [-A, 0 * A], [0 * A, A]])
    np.testing.assert_allclose(K @ x, written @ x)
    np.testing.assert_allclose(K.T @ y, written.T @ y)
    assert len(K._products) == len(K.T._products) == 2
