"""The system that is assembled once, against NumPy's dense solve."""

import numpy as np
import pytest
import scipy.sparse as sp

from fbhf_solvers.linear import Dense, LinearMap
from fbhf_solvers.linear.systems import SmallSystem, Weights
from fbhf_solvers.linear.systems.written_out import written_out


def matrix_of(J, K, Wx, Wy):
    U = Wy.vectors.toarray()
    rows = np.diag(Wy.diagonal) + (U * Wy.coefficients) @ U.T
    return np.block([[J.toarray() + np.diag(Wx.diagonal), K.T], [K, -rows]])


@pytest.mark.parametrize("skew", [0.0, 1.0])
@pytest.mark.parametrize("n, cones", [(6, 3), (150, 70)])
def test_it_follows_the_weights_from_one_factorisation_to_the_next(n, cones, skew):
    rng, m = np.random.default_rng(0), 3 * cones
    K, S = (rng.normal(size=(rows, n)) * (rng.random((rows, n)) < 2 / n) for rows in (m, n))
    J = LinearMap.of(sp.csr_array(S @ S.T + skew * (S - S.T)))
    system = SmallSystem(LinearMap.of(sp.csr_array(K)), 0.5 + rng.random(n), 0.5 + rng.random(m))
    vectors = sp.csc_array((np.ones(m), np.arange(m), np.arange(0, m + 1, 3)), shape=(m, cones))
    for _ in range(3):
        vectors.data = rng.uniform(-0.5, 0.5, m)
        Wx, Wy = Weights(0.1 + rng.random(n)), Weights(1 + rng.random(m), vectors, rng.uniform(-1, 1, cones))
        system.factor(J, not skew, Wx, Wy)
        right = rng.normal(size=n + m)
        found = np.concatenate(system.solve(right[:n], right[n:]))
        np.testing.assert_allclose(found, np.linalg.solve(matrix_of(J, K, Wx, Wy), right), atol=1e-7)


def test_free_variables_cost_the_factor_no_digits():
    rng, n = np.random.default_rng(0), 300
    K = sp.csr_array(sp.vstack([sp.eye_array(n), sp.eye_array(n) + sp.eye_array(n, k=1)]))
    vectors = sp.csc_array(sp.block_diag([rng.normal(size=(6, 6)) + 4 * np.eye(6) for _ in range(n // 3)]))
    J, Wx, Wy = (
        LinearMap((n, n)),
        Weights(np.full(n, 1e-13)),
        Weights(np.zeros(2 * n), vectors, np.ones(2 * n)),
    )
    system, right = SmallSystem(LinearMap.of(K), np.ones(n), np.ones(2 * n)), rng.normal(size=3 * n)
    system.factor(J, True, Wx, Wy)
    exact = np.linalg.solve(matrix_of(J, K.toarray(), Wx, Wy), right)
    unrefined = np.concatenate(system.solve(right[:n], right[n:], refine=False))
    np.testing.assert_allclose(unrefined, exact, atol=1e-8)


def test_only_a_small_product_is_written_out():
    rng = np.random.default_rng(0)
    for size, small in (30, True), (400, False):
        A, w = rng.normal(size=(8, size)), rng.random(8)
        factor = LinearMap.of(Dense(A))
        J = written_out(factor.T @ (LinearMap.diagonal(w) @ factor) + LinearMap.identity(size))
        assert J.is_sparse == small
        np.testing.assert_allclose(J.toarray(), A.T * w @ A + np.eye(size), atol=1e-12)
