import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp

import memory
from fbhf_model.compiler.monotonicity.subspace import Subspace
from fbhf_solvers.linear import Dense, LinearMap
from fbhf_solvers.linear.products import chain_entries
from fbhf_solvers.linear.systems import SaddleSystem, Weights, is_positive_definite


@pytest.mark.parametrize(
    "spelling, route",
    [*((name, "method") for name in memory.SPELLINGS), ("cvar", "solver"), ("huber", "solver")],
)
def test_a_tall_fit_takes_memory_in_proportion_to_its_data(spelling, route):
    small, large, rehearsal = (memory.tall_fit(spelling, rows) for rows in (200, 2000, 2000))
    rehearsal.solve(**memory.ROUTES[route])  # loads the kernels
    assert memory.peak_bytes(large, route) <= memory.MOST_GROWTH * memory.peak_bytes(small, route)
    assert large.status == "optimal" and large.value == pytest.approx(rehearsal.solve("CLARABEL"), rel=1e-5)


def test_a_dense_block_in_a_wide_model_is_written_out_at_its_own_size():
    A, width = np.random.default_rng(0).normal(size=(3000, 4)), 5000
    block = LinearMap.of(Dense(A)) @ LinearMap.selection(np.arange(7, 11), width)
    nested = LinearMap.of(Dense(A.T)) @ (block + LinearMap.selection(np.arange(3000), width))
    tracemalloc.start()
    written, gram, through_sum = block.tosparse(), (block.T @ block).tosparse(), nested.tosparse()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 30 * A.nbytes
    np.testing.assert_array_equal(written[:, 7:11].toarray(), A)
    np.testing.assert_allclose(gram[7:11][:, 7:11].toarray(), A.T @ A)
    np.testing.assert_allclose(through_sum @ np.ones(width), A.T @ (A.sum(axis=1) + 1))
    assert (written.nnz, gram.nnz) == (A.size, 16) and (block.T @ block).entries == 16


@pytest.mark.parametrize("seed", range(20))
def test_any_product_is_multiplied_out_exactly(seed):
    rng = np.random.default_rng(seed)
    sizes = rng.choice([2, 30, 90], rng.integers(2, 16))
    arrays = [rng.normal(size=shape) * (rng.random(shape) < 0.3) for shape in zip(sizes, sizes[1:])]
    maps = [LinearMap.of(Dense(array) if rng.random() < 0.5 else sp.csr_array(array)) for array in arrays]
    chain = tuple(factor for part in maps for factor in (part.chains[0] if part.chains else (part,)))
    expected = np.linalg.multi_dot([np.eye(sizes[0]), *arrays])
    found = LinearMap(expected.shape, [chain]).toarray()
    np.testing.assert_allclose(found, expected, atol=1e-12 * abs(expected).max())
    assert chain_entries(chain) >= np.count_nonzero(expected)


@pytest.mark.parametrize("budget", [-np.inf, -1.0, -1e-9, 0.0])
def test_a_budget_that_has_run_out_still_gives_an_answer(budget):
    size = 600
    J = LinearMap.of(sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(size, size)))
    system = SaddleSystem(LinearMap((0, size)), np.ones(size), np.ones(0))
    assert system.estimate(J, True, Weights(np.ones(size)), Weights(np.ones(0)), budget).factor_seconds > 0
    assert is_positive_definite(J, 0.0, budget) is None


@pytest.mark.parametrize("repeated", [0, 50])
def test_projecting_on_tall_equalities_never_forms_their_gram_matrix(repeated):
    rng, rows = np.random.default_rng(0), 4000
    A = rng.normal(size=(rows, 5))
    E = sp.hstack([sp.csr_array(A), -sp.eye_array(rows)], format="csr")
    subspace = Subspace(LinearMap.of(sp.vstack([E, E[:repeated]])), np.ones(rows + 5, dtype=bool))
    v, basis = rng.normal(size=rows + 5), np.vstack([np.eye(5), A])
    expected = basis @ np.linalg.lstsq(basis, v)[0]
    for projector in subspace.projector, subspace.projector.T:
        np.testing.assert_allclose(projector @ v, expected, atol=1e-10)
    tracemalloc.start()
    Subspace(subspace.E, np.ones(rows + 5, dtype=bool)).projector @ v
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100 * A.nbytes
