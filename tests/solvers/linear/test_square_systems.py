"""The dense, sparse and Krylov ways to solve a square system, and the choice among them."""

import importlib
import time
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linear_sum_assignment
from scipy.sparse.linalg import splu

from fbhf_solvers.linear import Convolution, Dense, LinearMap, Opaque
from fbhf_solvers.linear.square import DenseSystem, choice, least_squares, sparse, square_system
from fbhf_solvers.linear.square.krylov import KrylovSystem
from fbhf_solvers.linear.square.matching import matched_rows
from fbhf_solvers.linear.square.sparse import SparseSystem, bordered
from fbhf_solvers.linear.systems.cholesky import null_vectors
from fbhf_solvers.linear.systems.elimination import TooCostly
from fbhf_solvers.linear.systems.pieces import triplets
from fbhf_solvers.starters.pivoting.principal import PrincipalPivots

WAYS = {"dense": lambda linear: DenseSystem(linear.toarray()), "sparse": SparseSystem, "krylov": KrylovSystem}


def band(n, middle=4.0):
    return sp.diags_array([-1.1, middle, -0.9], offsets=[-1, 0, 1], shape=(n, n), format="csr")


def grid(side):
    return sp.csr_array(sp.kronsum(band(side, 2.0), band(side, 2.0)))


def tangled(n, per_row, seed=0):
    """Its factors are full, and its eigenvalues surround zero."""
    rng = np.random.default_rng(seed)
    places = np.repeat(np.arange(n), per_row), rng.integers(n, size=n * per_row)
    return sp.csr_array(sp.csr_array((rng.normal(size=n * per_row), places), (n, n)) + 0.1 * sp.eye_array(n))


def normal(*shape):
    return np.random.default_rng(0).normal(size=shape)


def fill(system):
    return system._plan._factors.nnz


@pytest.mark.parametrize("way", WAYS)
def test_each_way_solves_as_numpy_does(way):
    rng, n = np.random.default_rng(0), 200
    left, right = (LinearMap.of(Dense(rng.normal(size=shape) / 5)) for shape in ((n, 2), (2, n)))
    linear = LinearMap.of(band(n)) + left @ right
    system, H, b, free = WAYS[way](linear), linear.toarray(), rng.normal(size=n), np.arange(n) > 4
    assert system.solve(b) == pytest.approx(np.linalg.solve(H, b), abs=1e-5)
    assert way == "krylov" or system.solve_transposed(b) == pytest.approx(np.linalg.solve(H.T, b))
    damped = np.linalg.solve((H * free).T @ (H * free) + 0.25 * np.eye(n), (H * free).T @ b)
    assert system.damped(b, 0.5, free) == pytest.approx(damped, abs=1e-4)
    assert system.apply_transposed(b) == pytest.approx(b @ H)


@pytest.mark.parametrize("way", ["dense", "sparse"])
@pytest.mark.parametrize("H", [[[1.0, 1, 0], [1, 1, 0], [0, 0, 1]], [[1.0, 0, 0], [1, 0, 0], [1, 1, 1]]])
def test_a_singular_matrix_has_only_damped_solutions(way, H):
    H, b = np.array(H), np.arange(3.0)
    system = WAYS[way](LinearMap.of(H))
    assert system.solve(b) is None and system.condition() == np.inf
    assert system.damped(b, 1e-5, np.ones(3, bool)) == pytest.approx(np.linalg.pinv(H) @ b, abs=1e-4)


@pytest.mark.parametrize("n", [5, 2000])
def test_a_slope_that_is_not_finite_counts_as_zero(n):
    H = band(n)
    H[1, 2] = np.inf
    found = square_system(LinearMap.of(H)).solve(np.ones(n))
    H[1, 2] = 0.0
    assert H @ found == pytest.approx(1.0)


def test_a_map_with_no_transpose_still_has_newton_steps():
    H, b = band(3000), normal(3000)
    system = square_system(LinearMap.of(Opaque(H.shape, H.dot, None)))
    assert H @ system.solve(b) == pytest.approx(b, abs=1e-4)
    assert system.damped(b, 1.0, b > 0) is None and not system.apply_transposed(b).any()


def test_a_low_rank_product_is_never_multiplied_out(monkeypatch):
    n = 300
    low_rank = LinearMap.of(band(n)) + LinearMap.of(Dense(normal(n, 2))) @ LinearMap.of(Dense(normal(2, n)))
    assert bordered(low_rank).nnz <= 8 * n
    row = LinearMap.selection(np.array([7]), n)
    monkeypatch.setattr(LinearMap, "tosparse", None)
    assert bordered(LinearMap((n, n), [((row.T @ row).chains[0][0], low_rank)])).nnz <= 9 * n


@pytest.mark.parametrize("seed", range(10))
def test_the_matching_has_the_largest_product(seed):
    rng, n = np.random.default_rng(seed), 60
    present = (rng.random((n, n)) < 0.1) | np.roll(np.eye(n, dtype=bool), 1, 0)
    sizes = 10 ** rng.uniform(-6, 0, (n, n)) * (present & ~np.eye(n, dtype=bool))
    with np.errstate(divide="ignore"):
        costs = -np.log(sizes)
    rows, weights = matched_rows(*triplets(sizes), n, np.inf)
    weighted = (weights[:, None] * sizes)[rows]
    assert weighted.diagonal() == pytest.approx(weighted.max(axis=0))
    assert sorted(rows) == list(range(n))
    assert costs[rows].trace() == pytest.approx(costs[linear_sum_assignment(costs)].sum())
    with pytest.raises(TooCostly):
        matched_rows(*triplets(sizes), n, 0.0)


def test_a_firm_diagonal_is_left_in_place():
    """Swapping its rows would make the pattern unsymmetric, and the factors fuller."""
    assert matched_rows(*triplets(np.array([[0.2, 1.0], [1.0, 0.2]])), 2, np.inf)[0].tolist() == [0, 1]


def test_equations_in_any_order_fill_no_more():
    H = grid(40)
    shuffled = H[np.random.default_rng(0).permutation(1600)]
    assert fill(SparseSystem(LinearMap.of(shuffled))) < 1.2 * fill(SparseSystem(LinearMap.of(H))) < 70_000


def test_pivots_stay_on_a_small_diagonal_and_cost_no_digits():
    H, b = sp.kronsum(band(40, 0.3), band(40, 0.2), format="csr"), normal(1600)
    system = SparseSystem(LinearMap.of(H))
    assert fill(system) < 1.5 * fill(SparseSystem(LinearMap.of(grid(40))))
    for matrix, found in (H, system.solve(b)), (H.T, system.solve_transposed(b)):
        assert (np.abs(matrix @ found - b) <= 1e-14 * (abs(matrix) @ np.abs(found))).all()


@pytest.mark.parametrize("limit", ["time", "memory", "growth"])
def test_a_matrix_beyond_a_limit_is_not_even_written_out(limit, monkeypatch):
    monkeypatch.setattr(sparse, "bordered", None)
    monkeypatch.setattr(
        "fbhf_solvers.runtime.memory.available_memory", lambda: 1e7 if limit == "memory" else 1e12
    )
    C = LinearMap.of(Convolution(np.ones(1000 if limit == "growth" else 50), 20_000))
    with pytest.raises(TooCostly):
        SparseSystem(C.T @ C, 0.1 if limit == "time" else np.inf)


@pytest.mark.parametrize("least, most", [(-3, -3), (-4, 0), (-10, 0)])
def test_a_network_with_slight_curvature_fills_no_more_than_in_superlus_own_order(least, most):
    step, eye = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(39, 40)), sp.eye_array(40)
    arcs = sp.vstack([sp.kron(step, eye), sp.kron(eye, step)], format="csr")[:, 1:]
    curvature = 10 ** np.random.default_rng(0).uniform(least, most, arcs.shape[0])
    H = sp.block_array([[sp.diags_array(curvature), arcs], [arcs.T, None]], format="csr")
    system, b = SparseSystem(LinearMap.of(H)), H @ normal(H.shape[0])
    assert fill(system) < splu(H.tocsc()).nnz and H @ system.solve(b) == pytest.approx(b, abs=1e-10)


def test_a_full_row_beside_small_pivots_fills_nothing():
    n, border = 3000, np.random.default_rng(0).uniform(0.5, 1, (2, 3000))
    H = sp.block_array([[1e-3 * band(n), border[:1].T], [border[1:], None]], format="csr")
    system, b = SparseSystem(LinearMap.of(H)), normal(n + 1)
    assert fill(system) < 10 * n and H @ system.solve(b) == pytest.approx(b, abs=1e-8)


@pytest.mark.parametrize(
    "make, way",
    [
        (lambda: band(50), DenseSystem),
        (lambda: normal(700, 700), DenseSystem),
        (lambda: Opaque((500, 500), band(500).dot, None), DenseSystem),
        (lambda: Opaque((1500, 1500), band(1500).dot, None), KrylovSystem),
        (lambda: band(3000), SparseSystem),
        (lambda: band(50_000), KrylovSystem),
        (lambda: band(50_000, 2.0), SparseSystem),
        (lambda: tangled(1200, 30), DenseSystem),
    ],
)
def test_the_way_follows_the_cost(make, way):
    assert type(square_system(LinearMap.of(make()))) is way


def test_a_full_matrix_is_never_planned_as_a_sparse_one(monkeypatch):
    monkeypatch.setattr(choice, "SparseSystem", None)
    assert type(square_system(LinearMap.of(normal(700, 700)))) is DenseSystem


@pytest.mark.parametrize(
    "make",
    [lambda: LinearMap.of(tangled(4000, 6)), lambda: np.eye(2000), lambda: LinearMap.of(normal(2000, 2000))],
)
def test_no_factorisation_starts_that_would_overrun_the_deadline(make):
    matrix = make()
    system = square_system(matrix, deadline=time.perf_counter())
    assert type(system) is KrylovSystem
    b = np.ones(matrix.shape[0])
    assert system.solve(b) is None and system.damped(b, 1.0, b > 0) is None and not system.factorisations


@pytest.mark.parametrize("make", [lambda: tangled(4000, 6), lambda: normal(1000, 1000)])
def test_no_factorisation_starts_that_would_not_fit_in_memory(make, monkeypatch):
    monkeypatch.setattr("fbhf_solvers.runtime.memory.available_memory", lambda: 1e7)
    assert type(square_system(LinearMap.of(make()))) is KrylovSystem


@pytest.mark.parametrize("way", [DenseSystem, SparseSystem])
def test_a_damped_step_keeps_to_the_deadline_too(way):
    H = grid(20)
    system = way(H.toarray() if way is DenseSystem else LinearMap.of(H))
    system._deadline = time.perf_counter()
    assert system.damped(np.ones(400), 1.0, np.ones(400, bool)) is None


def misleading():
    """Most of a residual goes in one step, and the rest is very slow."""
    return sp.block_diag([sp.eye_array(40_000), band(3000, 2.0)], format="csr")


def test_factors_take_over_from_slow_krylov_steps():
    H = misleading()
    system = KrylovSystem(LinearMap.of(H), factorise=lambda: SparseSystem(LinearMap.of(H)))
    b = np.ones(H.shape[0])
    assert H @ system.solve(b) == pytest.approx(b) and system.factorisations == 1
    step = system.damped(b, 1e-4, b > 0)
    assert np.abs(H.T @ (H @ step - b) + 1e-8 * step).max() < 1e-8 and system.factorisations == 2


def test_a_nearly_symmetric_matrix_is_tried_with_few_vectors():
    system = KrylovSystem(LinearMap.of(band(50_000, 2.0)))
    assert system.nearly_symmetric
    tracemalloc.start()
    quick, peak = system.is_quick(), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert not quick and peak < 20 * 8 * 50_000


def solver_of(H):
    return least_squares(LinearMap.of(H), np.ones((2, H.shape[0])), H.shape[0])


def ring(n):
    """Symmetric and singular: it leaves the mean free."""
    step = sp.eye_array(n, k=1) + sp.eye_array(n, k=1 - n)
    return sp.csr_array(2 * sp.eye_array(n) - step - step.T)


@pytest.mark.parametrize("n, matrix_free", [(40, False), (900, False), (900, True)])
def test_a_singular_system_has_its_least_norm_solution(n, matrix_free):
    H, b = sp.block_diag([ring(20), band(n - 20)], format="csr"), normal(n)
    solver = solver_of(Opaque(H.shape, H.dot, H.T.dot) if matrix_free else H)
    inverse = np.linalg.pinv(H.toarray())
    assert solver.solve(b) == pytest.approx(inverse @ b, abs=1e-6)
    assert solver.solve(b, transposed=True) == pytest.approx(b @ inverse, abs=1e-6)
    assert solver.converged and np.flatnonzero(solver.null_vector).tolist() == list(range(20))


def test_a_large_singular_system_is_never_decomposed(monkeypatch):
    monkeypatch.setattr(LinearMap, "toarray", None)
    H = sp.block_diag([ring(20), band(980)], format="csr")
    solver, b = solver_of(H), H @ normal(1000)
    assert solver.factorised and H @ solver.solve(b) == pytest.approx(b)


def test_a_singular_system_that_defeats_the_shift_is_decomposed():
    H, b = sp.block_diag([sp.eye_array(4, k=1), band(896)], format="csr"), normal(900)
    solver = solver_of(H)
    assert solver.factorised and solver.solve(b) == pytest.approx(np.linalg.pinv(H.toarray()) @ b)


@pytest.mark.parametrize("n", [30, 900])
def test_rows_of_unlike_sizes_are_not_taken_for_a_singular_matrix(n):
    H = sp.csr_array(np.resize([1e-5, 1e8], n)[:, None] * band(n))
    assert 1 < solver_of(H).condition < 100


def test_a_small_singular_system_has_least_norm_in_the_callers_units():
    solver = least_squares(LinearMap.of(np.ones((2, 2))), np.array([[1.0, 1], [1, 2]]), 2)
    assert solver.solve(np.full(2, 5.0)) == pytest.approx([4, 1])


@pytest.mark.parametrize("monotone", [True, False])
def test_a_decomposition_that_would_take_too_long_is_not_made(monotone, monkeypatch):
    module = importlib.import_module("fbhf_solvers.linear.square.least_squares")
    monkeypatch.setattr(module, "_DECOMPOSITION_WORK", 1e9)
    H, b = (ring(6) if monotone else sp.eye_array(6, k=1)).toarray(), normal(6)
    solver = solver_of(H)
    assert solver.factorised == monotone and solver.solve(b) == pytest.approx(np.linalg.pinv(H) @ b, abs=1e-6)


def test_the_shift_leaves_no_bias_in_a_weak_direction():
    weak = np.array([[1, -1], [-1, 1 + 1e-6]])
    H = sp.block_diag([weak, ring(20), band(2978)], format="csr")
    assert solver_of(H).solve(np.eye(1, 3000)[0])[:2] == pytest.approx(np.linalg.inv(weak)[0], rel=1e-7)


def test_krylov_steps_on_a_singular_unsymmetric_matrix_give_the_least_norm():
    H = sp.kron(sp.eye_array(500), [[1.0, 3], [0, 0]], format="csr")
    found = solver_of(Opaque(H.shape, H.dot, H.T.dot)).solve(np.tile([10.0, 0], 500))
    assert found == pytest.approx(np.tile([1, 3], 500))


def test_a_system_with_no_solution_soon_goes_to_least_squares():
    diagonal, calls = np.r_[0.0, np.geomspace(5e-3, 1, 2999)], []
    solver = solver_of(Opaque((3000, 3000), *[lambda v: calls.append(1) or diagonal * v] * 2))
    assert solver.solve(np.ones(3000)) == pytest.approx(np.r_[0, 1 / diagonal[1:]], abs=1e-5)
    assert len(calls) < 15_000


def test_factors_take_over_a_sensitivity_whose_trial_misled(monkeypatch):
    monkeypatch.setattr(KrylovSystem, "is_quick", lambda _: True)
    H, b = sp.csr_array(ring(15_001)[:-1, :-1]), np.ones(15_000)
    solver, k = solver_of(H), np.arange(1, 15_001)
    assert not solver.factorised and solver.solve(b) == pytest.approx(k * (15_001 - k) / 2)
    assert solver._instead.factorised


def test_null_vectors_cost_no_eigenvalues_where_there_are_none(monkeypatch):
    assert np.abs(null_vectors(ring(9).toarray(), 1e-12)) == pytest.approx(np.full((9, 1), 1 / 3))
    monkeypatch.setattr(np.linalg, "eigh", None)
    assert null_vectors(np.eye(9), 1e-12).shape == (9, 0)


def test_sensitivities_get_factors_where_a_newton_step_would_not():
    H = LinearMap.of(
        sp.diags_array(np.r_[np.ones(10), 40, np.ones(10)], offsets=range(-10, 11), shape=(6000, 6000))
    )
    assert type(square_system(H)) is KrylovSystem and solver_of(H).factorised


@pytest.mark.parametrize("symmetric", [True, False])
def test_a_matrix_free_system_gets_the_method_that_suits_it(symmetric):
    calls, turn = [], sp.kron(sp.eye_array(1000), [[0.0, 1], [-1, 0]])
    H = band(2000, 2.01) if symmetric else sp.csr_array(turn + 1e-3 * sp.eye_array(2000)) @ band(2000, 20.0)
    counted = Opaque(H.shape, lambda v: calls.append(1) or H @ v, lambda v: calls.append(1) or v @ H)
    b = normal(2000)
    assert H @ solver_of(counted).solve(b) == pytest.approx(b, abs=1e-7)
    assert len(calls) < (1500 if symmetric else 100)


def test_principal_pivots_refuse_a_block_that_is_singular_but_for_rounding():
    pivots = PrincipalPivots(np.array([[1, 1], [1, 1 + 1e-13]]))
    assert pivots.solve_free(np.zeros(2), np.array([1.0, 2]), np.ones(2, bool)) is None


def test_a_large_sparse_system_with_a_firm_diagonal_needs_no_pivoting(monkeypatch):
    monkeypatch.setattr("fbhf_solvers.linear.square.sparse.splu", None)
    rng, size = np.random.default_rng(0), 3000
    H = sp.random_array((size, size), density=3 / size, random_state=rng) + sp.diags_array(
        rng.choice([-2.0, 2.0], size)
    )
    H, b = sp.csr_array(H)[rng.permutation(size)], rng.normal(size=size)
    system = SparseSystem(LinearMap.of(H))
    assert H @ system.solve(b) == pytest.approx(b) and H.T @ system.solve_transposed(b) == pytest.approx(b)
