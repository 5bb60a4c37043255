import numpy as np
import pytest
import scipy.sparse as sp

from fbhf_solvers.linear import Dense, LinearMap
from fbhf_solvers.linear.systems import SaddleSystem, Weights

SIDE, WIDTH = 30, 14
N = SIDE * SIDE


def dense(array):
    return LinearMap.of(Dense(array))


def pick(start, stop, size=N):
    return LinearMap.selection(np.arange(start, stop), size)


def sums(axis):
    pair = sp.eye_array(SIDE), np.ones((1, SIDE))
    return LinearMap.of(sp.kron(*(pair if axis else pair[::-1]), format="csr"))


def monotone(rng, size):
    skew = rng.normal(size=(size, size))
    return dense(skew - skew.T + np.eye(size))


def tall(rng, rows, start=0):
    return dense(rng.normal(size=(rows, WIDTH))) @ pick(start, start + WIDTH)


def chain_of_neighbours():
    return LinearMap.of(sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(N, N)))


def coupling(rng):
    block = pick(WIDTH, N).T @ tall(rng, N - WIDTH)
    return block - block.T


def gram(rng, R):
    return R.T @ (LinearMap.diagonal(rng.random(R.shape[0])) @ R)


def markets(rng):
    return LinearMap.sum([sums(axis).T @ (monotone(rng, SIDE) @ sums(axis)) for axis in (0, 1)])


def oblong_core(rng):
    block = sums(0).T @ (dense(rng.normal(size=(SIDE, 20))) @ (pick(0, 20, SIDE) @ sums(1)))
    return block - block.T


def factor_model(rng):
    loadings, root = dense(rng.normal(size=(WIDTH, N))), rng.normal(size=(WIDTH, WIDTH))
    return loadings.T @ (dense(root @ root.T) @ loadings)


# Whether each is symmetric, and how to make it.
OPERATORS = {
    "zero": (True, lambda rng: LinearMap((N, N))),
    "sparse": (True, lambda rng: chain_of_neighbours()),
    "coupling": (False, lambda rng: coupling(rng) + chain_of_neighbours()),
    "wide gram": (True, lambda rng: gram(rng, dense(rng.normal(size=(WIDTH, N))))),
    "gram of a sum": (True, lambda rng: gram(rng, tall(rng, N - WIDTH) + pick(WIDTH, N))),
    "markets": (False, markets),
    "oblong core": (False, oblong_core),
    "factor model": (True, factor_model),
}
CONSTRAINTS = {
    "none": lambda rng: LinearMap((0, N)),
    "tall": lambda rng: tall(rng, N - WIDTH) - pick(WIDTH, N),
    "tall, written as sparse": lambda rng: LinearMap.of((tall(rng, N - WIDTH) - pick(WIDTH, N)).tosparse()),
    "wide": lambda rng: dense(rng.normal(size=(WIDTH, N))),
    "wide, written as sparse": lambda rng: LinearMap.of(sp.csr_array(rng.normal(size=(WIDTH, N)))),
    "low rank": lambda rng: markets(rng) + LinearMap.identity(N),
}


@pytest.mark.parametrize("constraints", CONSTRAINTS)
@pytest.mark.parametrize("operator", OPERATORS)
def test_a_structured_system_is_solved_exactly_through_a_small_remainder(operator, constraints):
    rng = np.random.default_rng(0)
    (symmetric, make), K = OPERATORS[operator], CONSTRAINTS[constraints](rng)
    m = K.shape[0]
    system = SaddleSystem(K, 0.5 + rng.random(N), 0.5 + rng.random(m))
    for J in make(rng), make(rng), LinearMap((N, N)):
        Wx = Weights(1 + rng.random(N), sp.csc_array(np.ones((N, 1))), np.array([0.01]))
        Wy = Weights(1 + rng.random(m))
        system.factor(J, symmetric, Wx, Wy)
        x, y = rng.normal(size=N), rng.normal(size=m)
        found = system.solve(J @ x + Wx.apply(x) + K.T @ y, K @ x - Wy.apply(y), refine=False)
        np.testing.assert_allclose(np.concatenate(found), np.concatenate([x, y]), atol=1e-6)
        assert system._factors.tail <= 10 * SIDE and system._factors.pairs[0].size < 30 * N


def test_strips_that_share_nothing_are_left_to_the_sparse_factorisation():
    rng, rows = np.random.default_rng(0), 800
    K = LinearMap.vstack([tall(rng, rows, WIDTH * k) for k in range(8)], N)
    system = SaddleSystem(K, np.ones(N), np.ones(8 * rows))
    system.factor(LinearMap((N, N)), True, Weights(np.ones(N)), Weights(np.ones(8 * rows)))
    x, y = rng.normal(size=N), rng.normal(size=8 * rows)
    np.testing.assert_allclose(system.solve(x + K.T @ y, K @ x - y, refine=False)[0], x, atol=1e-8)
    assert not system._factors.border.size
