"""A player's gradient passes back only the entries that it reaches of the arrays that all players share."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import fbhf_model as fm
from fbhf_model.compiler.compiled import Compiled
from fbhf_model.expressions import gradient
from fbhf_model.expressions.given_values import with_givens_held


def shared_array(rng, variables):
    """A positive 4 by 12 array, made from the variables in a few random steps."""
    row = cp.hstack(variables)
    weights = cp.Parameter((4, 4), value=rng.uniform(0, 0.5, (4, 4)))
    array = rng.uniform(0.5, 1, (4, 1)) @ row[None] + rng.uniform(0, 1, (4, 12))
    steps = [
        lambda a: cp.exp(-a),
        lambda a: a / (1 + cp.sum(a, axis=1, keepdims=True)),
        lambda a: cp.multiply(a, a) + row[None],
        lambda a: fm.power(a, rng.uniform(0.2, 1.5, 12)),
        lambda a: cp.square(cp.pos(a - 0.1)) + 0.2,
        lambda a: cp.huber(a, 0.7) + cp.sqrt(a),
        lambda a: weights @ a,
        lambda a: a @ (sp.eye_array(12) + sp.random_array((12, 12), density=0.05, rng=rng)).tocsr(),
        lambda a: cp.reshape(a.T, (4, 12), order="C")[::-1],
        lambda a: cp.vstack([a[2:], 2 * a[:1], np.ones((1, 12))]),
        lambda a: a[:, :4] @ a / 4,
        lambda a: a * cp.mean(a) + (a @ row)[:, None] / 12 + (a[:, 0] @ a)[None],
        lambda a: a + fm.given(a),
        lambda a: cp.cumsum(a, axis=1) / 6,
    ]
    for k in rng.integers(len(steps), size=4):
        array = steps[k](array)
    return array


@pytest.mark.parametrize("seed", range(40))
def test_partial_adjoints_give_the_gradient(monkeypatch, seed):
    monkeypatch.setattr(gradient, "LARGE", 2)
    rng = np.random.default_rng(seed)
    variables = [cp.Variable(3, value=rng.uniform(0.5, 1, 3)) for _ in range(4)]
    array, own = shared_array(rng, variables), variables[seed % 4]
    cost = own @ cp.sum(array, axis=0)[3:6] + array[1, 0] * array[[0, 0], [4, 4]].sum()
    cost += cp.sum(cp.log(array)) if seed % 3 == 0 else 0
    slope, held, centre, differences = fm.grad(cost, own).value, with_givens_held(cost), own.value, []
    for step in 1e-6 * np.eye(3):
        own.value = centre + step
        above = held.value
        own.value = centre - step
        differences.append((above - held.value) / 2e-6)
    assert_allclose(slope, differences, rtol=1e-5, atol=1e-6 * abs(cost.value))


def pricing(firms, products=60, shoppers=20):
    rng = np.random.default_rng(0)
    own = [cp.Variable(products // firms, nonneg=True) for _ in range(firms)]
    appeal = cp.exp(
        rng.normal(size=(shoppers, products)) - rng.uniform(1, 2, (shoppers, 1)) @ cp.hstack(own)[None]
    )
    sold = cp.mean(appeal / (1 + cp.sum(appeal, axis=1, keepdims=True)), axis=0)
    mine = np.split(np.arange(products), firms)
    return fm.NashGame(fm.Player(cp.Maximize((p - 1) @ sold[k]), p) for p, k in zip(own, mine))


def test_more_players_do_not_make_the_operator_longer():
    few, many = (Compiled(pricing(firms)._model()).problem.terms for firms in (3, 12))
    assert sum(term.field._size for term in many) <= 1.1 * sum(term.field._size for term in few)
