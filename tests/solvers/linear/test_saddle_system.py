import numpy as np
import pytest
import scipy.sparse as sp

from fbhf_solvers.linear import LinearMap
from fbhf_solvers.linear.systems import SaddleSystem, Weights, is_positive_definite
from fbhf_solvers.linear.systems.remainder import BlockCholesky, PivotedLU
from fbhf_solvers.runtime.errors import FactorisationError, OutOfTime


def random_map(rng, rows, columns, density):
    return LinearMap.of(rng.normal(size=(rows, columns)) * (rng.random((rows, columns)) < density))


def weights(rng, size):
    vectors = sp.csc_array(rng.normal(size=(size, 4)) * (rng.random((size, 4)) < [0.005, 0.01, 0.3, 0.3]))
    return Weights(1 + rng.random(size), vectors, np.array([2, -1e-2, 3, -1e-3]))


def written_out(w):
    return np.diag(w.diagonal) + (w.vectors.toarray() * w.coefficients) @ w.vectors.T.toarray()


@pytest.mark.parametrize("symmetric", [True, False])
@pytest.mark.parametrize("n, m, density", [(8, 0, 1), (30, 9, 0.3), (400, 200, 0.004), (500, 40, 1)])
def test_matches_a_dense_solve_as_patterns_change(n, m, density, symmetric):
    rng = np.random.default_rng(0)
    K, R, S = (random_map(rng, rows, n, density) for rows in (m, 20, n))
    gram = R.T @ LinearMap.diagonal(rng.random(20)) @ R
    full = gram if symmetric else gram + S - S.T
    system = SaddleSystem(K, 0.5 + rng.random(n), 0.5 + rng.random(m))
    Wx, Wy = weights(rng, n), weights(rng, m)
    for J in LinearMap((n, n)), full, gram, full:
        system.factor(J, symmetric, Wx, Wy)
        A = np.block([[J.toarray() + written_out(Wx), K.toarray().T], [K.toarray(), -written_out(Wy)]])
        right = rng.normal(size=n + m)
        for refine in False, True:
            found = np.concatenate(system.solve(right[:n], right[n:], refine))
            np.testing.assert_allclose(found, np.linalg.solve(A, right), atol=1e-8)


@pytest.mark.parametrize("coupling, method", [(1, BlockCholesky), (-1, BlockCholesky), (0.5, PivotedLU)])
def test_a_large_remainder_skips_pivoting_only_if_signs_make_it_symmetric(coupling, method):
    rng, side, m = np.random.default_rng(0), 420, 30
    C, R = rng.normal(size=(2, side, side)) / 50
    J = np.block([[np.zeros((side, side)), C], [coupling * C.T, R @ R.T + (coupling == 0.5) * R]])
    K = np.kron(np.eye(2), rng.normal(size=(m // 2, side)))
    system = SaddleSystem(LinearMap.of(K), np.ones(2 * side), np.ones(m))
    Wx, Wy = Weights(1 + rng.random(2 * side)), Weights(np.full(m, 0.1))
    system.factor(LinearMap.of(J), coupling == 1, Wx, Wy)
    A = np.block([[J + np.diag(Wx.diagonal), K.T], [K, -0.1 * np.eye(m)]])
    right = rng.normal(size=len(A))
    found = np.concatenate(system.solve(right[:-m], right[-m:], refine=False))
    np.testing.assert_allclose(found, np.linalg.solve(A, right), atol=1e-9)
    assert isinstance(system._factors._remainder, method)


def test_a_large_indefinite_remainder_is_pivoted():
    rng, n = np.random.default_rng(0), 450
    A = rng.normal(size=(n, n))
    system = SaddleSystem(LinearMap((0, n)), np.ones(n), np.ones(0))
    system.factor(LinearMap.of(A + A.T), True, Weights(np.zeros(n)), Weights(np.zeros(0)))
    planted = rng.normal(size=n)
    np.testing.assert_allclose(system.solve((A + A.T) @ planted, np.zeros(0), False)[0], planted, atol=1e-8)


@pytest.mark.parametrize("size", [10, 600])
def test_definiteness_matches_the_known_smallest_eigenvalue(size):
    matrix = LinearMap.of(sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(size, size)))
    smallest = 2 - 2 * np.cos(np.pi / (size + 1))
    assert is_positive_definite(matrix, -0.99 * smallest, 1.0) is True
    assert is_positive_definite(matrix, -1.01 * smallest, 1.0) is False


def test_refuses_heavy_fill_bad_values_and_a_passed_deadline():
    n = 30_000
    J = LinearMap.of(sp.random_array((n, n), density=10 / n, random_state=np.random.default_rng(0)))
    system, none = SaddleSystem(LinearMap((0, n)), np.ones(n), np.ones(0)), Weights(np.ones(0))
    assert system.estimate(J, False, Weights(np.ones(n)), none, 0.1).factor_seconds == np.inf
    with pytest.raises(OutOfTime):
        system.factor(J, False, Weights(np.ones(n)), none, 0.0)
    with pytest.raises(FactorisationError):
        system.factor(LinearMap((n, n)), True, Weights(np.full(n, np.nan)), none)


@pytest.mark.parametrize("drift", [0.0, 0.2])
def test_a_grid_is_factorised_exactly(drift):
    line = sp.diags_array([-1 - drift, 2.0, -1 + drift], offsets=[-1, 0, 1], shape=(60, 60))
    J, n = LinearMap.of(sp.kronsum(line, line)), 3600
    system = SaddleSystem(LinearMap((0, n)), np.ones(n), np.ones(0))
    system.factor(J, drift == 0, Weights(np.zeros(n)), Weights(np.zeros(0)))
    planted = np.random.default_rng(0).normal(size=n)
    np.testing.assert_allclose(system.solve(J @ planted, np.zeros(0), False)[0], planted, atol=1e-10)


@pytest.mark.parametrize("drift", [0.0, 0.2])
def test_a_solid_grid_is_factorised_exactly_through_panels(drift):
    line = sp.diags_array([-1 - drift, 2.0, -1 + drift], offsets=[-1, 0, 1], shape=(20, 20))
    J, n = LinearMap.of(sp.kronsum(sp.kronsum(line, line), line)), 8000
    system = SaddleSystem(LinearMap((0, n)), np.ones(n), np.ones(0))
    planted = np.random.default_rng(0).normal(size=n)
    for shift in 0.0, 1.0:
        system.factor(J, drift == 0, Weights(np.full(n, shift)), Weights(np.zeros(0)))
        found = system.solve(J @ planted + shift * planted, np.zeros(0), False)[0]
        np.testing.assert_allclose(found, planted, atol=1e-10)
    assert system._factors._panels.first_by_end


def test_repeated_equalities_without_weights_are_solved():
    rng = np.random.default_rng(0)
    rows = sp.random_array((100, 400), density=0.02, random_state=rng)
    K = LinearMap.of(sp.vstack([rows, rows]))
    Wx = Weights(10.0 ** rng.choice([-10, 0, 10], 400))
    system = SaddleSystem(K, np.ones(400), np.ones(200))
    system.factor(LinearMap((400, 400)), True, Wx, Weights(np.zeros(200)))
    planted = rng.normal(size=400) / (1 + Wx.diagonal)
    dx, dy = system.solve(Wx.apply(planted), K @ planted)
    np.testing.assert_allclose(K @ dx, K @ planted, atol=1e-4)
    np.testing.assert_allclose(Wx.apply(dx) + K.T @ dy, Wx.apply(planted), atol=1e-4)
