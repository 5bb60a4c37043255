from contextlib import nullcontext

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

from fbhf_solvers.linear import Dense, Kronecker, LinearMap
from fbhf_solvers.linear.norms import norm, overestimate
from fbhf_solvers.linear.square.sparse import _Plan
from fbhf_solvers.runtime.blas_threads import one_thread


def random_map(rng, rows, columns, depth):
    """A map, and the same matrix built by NumPy alone."""
    kind = rng.integers(4 if depth == 0 else 9)
    A = rng.normal(size=(rows, columns))
    if kind == 0:
        return LinearMap.of(Dense(np.asfortranarray(A) if rng.random() < 0.5 else A)), A
    if kind == 1:
        return LinearMap.of(sp.coo_array(A * (A > 1))), A * (A > 1)
    if kind == 2:
        return LinearMap.of(aslinearoperator(A)), A
    if kind == 3:
        core, on_rows = A[: rows // 2, : columns // 2], bool(rng.integers(2))
        pair = (core, np.eye(2)) if on_rows else (np.eye(2), core)
        return LinearMap.of(Kronecker(core, 2, on_rows)), np.kron(*pair)
    if kind == 4:
        (a, A), (b, B) = (random_map(rng, rows, columns, depth - 1) for _ in range(2))
        return a - 2.0 * b, A - 2 * B
    if kind == 5:
        a, A = random_map(rng, columns, rows, depth - 1)
        return a.T, A.T
    if kind == 6 and rows > 2:
        (a, A), (b, B) = (random_map(rng, size, columns, depth - 1) for size in (2, rows - 2))
        return LinearMap.vstack([a, b], columns), np.vstack([A, B])
    (a, A), (b, B) = random_map(rng, rows, 6, depth - 1), random_map(rng, 6, columns, depth - 1)
    return a @ b, A @ B


@pytest.mark.parametrize("seed", range(60))
def test_random_compositions_match_numpy(seed):
    rng = np.random.default_rng(seed)
    linear, A = random_map(rng, 8, 10, 3)
    x, y = rng.normal(size=10), rng.normal(size=8)
    assert linear @ x == pytest.approx(A @ x)
    assert linear.T @ y == pytest.approx(A.T @ y)
    assert linear.toarray() == pytest.approx(A)
    assert linear.tosparse().toarray() == pytest.approx(A)
    assert norm(linear) == pytest.approx(np.linalg.norm(A, 2))
    if linear.explicit:
        assert (linear.magnitudes(np.abs(x)) >= np.abs(A) @ np.abs(x) - 1e-9).all()


def test_a_product_that_would_fill_stays_factored():
    total = LinearMap.of(sp.csr_array(np.ones((1, 5000))))
    assert (total.T @ total).work < 50_000


def test_a_large_product_is_the_same_on_two_cores():
    rng = np.random.default_rng(0)
    A = sp.random_array((30_000, 2000), density=0.01, random_state=rng, format="csr")
    x = rng.normal(size=2000)
    np.testing.assert_allclose(LinearMap.of(A) @ x, A @ x, atol=1e-12)


@pytest.mark.parametrize("spectrum", [np.linspace(0, 1, 300), np.r_[np.full(299, 0.9), 1.0], np.ones(300)])
def test_the_norm_is_estimated_from_above(spectrum):
    assert 1 <= norm(LinearMap.diagonal(spectrum)) ** 2 <= overestimate(300) * (1 + 1e-12)


@pytest.mark.parametrize("offsets", [[1], [0, 1]])
def test_a_long_matrix_with_narrow_rows(offsets):
    A = sp.diags_array([2.0, -3.0][: len(offsets)], offsets=offsets, shape=(3000, 3001), format="csr")
    x = np.random.default_rng(0).normal(size=3001)
    np.testing.assert_allclose(LinearMap.of(A) @ x, A @ x, atol=1e-12)


@pytest.mark.parametrize("threads", [one_thread, nullcontext])
@pytest.mark.parametrize("shape", [(1, 800_000), (402, 2000), (403, 2000), (4000, 200)])
def test_a_large_gram_product_matches_two_products(shape, threads):
    rng = np.random.default_rng(0)
    A, weights, x = rng.normal(size=shape), rng.random(shape[0]), rng.normal(size=shape[1])
    dense = LinearMap.of(A)
    with threads():
        np.testing.assert_allclose((dense.T @ dense) @ x, A.T @ (A @ x), atol=1e-8)
        weighted = 2 * (dense.T @ LinearMap.diagonal(weights) @ dense)
        np.testing.assert_allclose(weighted @ x, 2 * A.T @ (weights * (A @ x)), atol=1e-8)


@pytest.mark.parametrize("entries", [[1.0, -1.0], [0.1, 1e300], [1.0, 2.0, 3.0]])
@pytest.mark.parametrize("rows", [30, 3000, 200_000])
def test_a_fused_step_matches_its_formula(rows, entries):
    A = sp.diags_array(entries, offsets=range(len(entries)), shape=(rows, rows + 2), format="csr")
    rng = np.random.default_rng(0)
    x, (base, z, steps) = rng.random(rows + 2), rng.random((3, rows))
    expected = z - steps * (base + A @ x)
    LinearMap.of(A).step(x, base, z, steps, -1.0, base)
    np.testing.assert_allclose(base, expected, rtol=1e-12, atol=1e-12)


def test_a_tall_sum_is_distributed_so_that_its_thin_terms_are_never_written_out(monkeypatch):
    rng, tall = np.random.default_rng(0), 4000
    columns, rows = rng.normal(size=(20, tall, 1)), rng.normal(size=(20, 1, 30))
    terms = [LinearMap.of(left) @ LinearMap.of(right) for left, right in zip(columns, rows)]
    reduction = rng.normal(size=(30, tall))
    product = LinearMap.of(reduction) @ LinearMap.sum(terms)
    monkeypatch.setattr(LinearMap, "tosparse", None)
    np.testing.assert_allclose(product.toarray(), reduction @ (columns @ rows).sum(axis=0), atol=1e-9)


@pytest.mark.parametrize("sorts", [abs, lambda matrix: matrix != 0, lambda matrix: matrix.sort_indices()])
def test_a_product_stays_right_after_scipy_has_sorted_the_matrix_in_place(sorts):
    matrix = sp.csr_array(([1.0, 2.0, 3.0, 4.0], [2, 0, 1, 0], [0, 4]), shape=(1, 3))
    row, x = LinearMap.of(matrix), np.array([1.0, 10.0, 100.0])
    assert row.apply(x) == [136.0]
    sorts(row.tosparse()), sorts(matrix)
    assert row.apply(x) == [136.0]


def test_a_product_stays_right_after_its_matrix_with_stored_zeros_is_factorised():
    size = 2000
    matrix = sp.diags_array([1.0, 4.0, 2.0], offsets=[-1, 0, 1], shape=(size, size), format="csr")
    matrix.data[1::7] *= matrix.data[1::7] == 4
    square, x = LinearMap.of(matrix.copy()), np.arange(size, dtype=float)
    assert square.apply(x) == pytest.approx(matrix @ x)
    _Plan(square.tosparse(), np.inf, np.inf)
    assert square.apply(x) == pytest.approx(matrix @ x)
