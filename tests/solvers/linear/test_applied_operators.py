"""Matrices that are only applied: their sizes, their stencils and their Newton systems."""

import numpy as np
import pytest
import scipy.sparse as sp

from fbhf_solvers.linear import Convolution, LinearMap
from fbhf_solvers.linear.probed import Probed
from fbhf_solvers.linear.stencil import stencil_matrix
from fbhf_solvers.linear.systems import NewtonSystem, SaddleSystem, Weights

EPSILON = np.finfo(float).eps


def counted(matrix):
    calls = []
    return Probed(
        matrix.shape, lambda v: calls.append(1) or matrix @ v, lambda v: calls.append(1) or v @ matrix
    ), calls


def test_even_rows_are_found_from_a_few_products_and_carry_no_noise():
    factor, calls = counted(np.random.default_rng(0).normal(size=(900, 700)))
    sizes = factor.magnitudes(np.ones(700))
    assert np.ptp(sizes) == 0 and sizes[0] == pytest.approx(700**0.5, rel=0.1)
    assert len(calls) == 8


@pytest.mark.parametrize(
    "scales", [np.geomspace(1e-3, 1e3, 600), np.r_[np.ones(599), 100], np.r_[1e-3, np.ones(599)]]
)
def test_uneven_columns_are_found(scales):
    matrix = np.random.default_rng(0).normal(size=(500, 600)) * scales
    ratios = counted(matrix)[0].T.row_norms / np.linalg.norm(matrix, axis=0)
    assert ratios.min() > 0.4 and ratios.max() < 2.5


@pytest.mark.parametrize("seed", range(4))
def test_a_large_entry_elsewhere_does_not_inflate_a_row(seed):
    """The stopping test would otherwise accept a large error in that row."""
    rng = np.random.default_rng(seed)
    matrix = sp.diags_array([rng.normal(size=800), rng.normal(size=799)], offsets=[0, 1]).tocsr()
    x = 10.0 ** rng.uniform(-6, 6, 800) * (rng.random(800) < 0.5)
    assert (counted(matrix)[0].magnitudes(x) <= 2 * (abs(matrix) @ x)).all()


@pytest.mark.parametrize("side", [37, 48])
def test_a_stencil_with_varying_coefficients_is_read_exactly(side):
    rng, eye = np.random.default_rng(0), sp.eye_array(side)
    difference = sp.diags_array([rng.normal(size=side), rng.normal(size=side - 1)], offsets=[0, 1])
    matrix = sp.vstack([sp.kron(difference, eye), sp.kron(eye, difference)], format="csr")
    factor, calls = counted(matrix)
    assert (stencil_matrix(factor.apply, matrix.shape, EPSILON) != matrix).nnz == 0
    assert len(calls) < 20


def test_one_stray_entry_is_not_a_stencil():
    matrix = sp.eye_array(500, format="lil")
    matrix[7, 300] = 1e-11
    assert stencil_matrix(matrix.tocsr().dot, matrix.shape, EPSILON) is None
    assert stencil_matrix(np.cumsum, matrix.shape, EPSILON) is None


@pytest.mark.parametrize("even", [True, False])
def test_the_square_of_a_convolution_matches_its_matrix(even):
    rng = np.random.default_rng(0)
    C, x = LinearMap.of(Convolution(rng.normal(size=30), 171)), rng.normal(size=171)
    weights, matrix = np.full(200, 3.0) if even else rng.random(200), C.toarray()
    np.testing.assert_allclose(
        (C.T @ (LinearMap.diagonal(weights) @ C)) @ x, matrix.T @ (weights * (matrix @ x))
    )


def test_an_estimate_forms_nothing_and_a_factorisation_forms_the_shorter_side_once():
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(40, 3000))
    factor, calls = counted(matrix)
    system = SaddleSystem(LinearMap.of(factor), np.ones(3000), np.ones(40))
    arguments = LinearMap((3000, 3000)), True, Weights(np.ones(3000)), Weights(np.ones(40))
    assert system.estimate(*arguments).factor_seconds < 1 and not calls
    system.factor(*arguments)
    assert len(calls) == 40
    dx, dy = system.solve(np.zeros(3000), np.ones(40))
    np.testing.assert_allclose(matrix @ dx - dy, 1)


@pytest.mark.parametrize("rows", [0, 3])
@pytest.mark.parametrize("symmetric", [True, False])
def test_a_newton_system_too_large_to_form_is_solved_from_products(symmetric, rows):
    rng, n = np.random.default_rng(0), 3000
    matrix = sp.diags_array(
        [-1.0, 2.01, -1.0 if symmetric else -0.5], offsets=[-1, 0, 1], shape=(n, n)
    ).tocsr()
    K, on_x = rng.normal(size=(rows, n)), np.where(rng.random(n) < 0.3, 1e15, 1e-6)
    arguments = LinearMap.of(counted(matrix)[0]), symmetric, Weights(on_x), Weights(np.full(rows, 1e-6))
    scales = LinearMap.of(K), np.ones(n), np.ones(rows)
    assert SaddleSystem(*scales).estimate(*arguments).factor_seconds == np.inf
    system, exact = NewtonSystem(*scales), SaddleSystem(*scales)
    assert system.estimate(*arguments).factor_seconds < 1
    system.factor(*arguments)
    exact.factor(LinearMap.of(matrix), *arguments[1:])
    right = rng.normal(size=n), rng.normal(size=rows)
    found, expected = (np.concatenate(solver.solve(*right)) for solver in (system, exact))
    assert np.linalg.norm(found - expected) < 0.02 * np.linalg.norm(expected)
