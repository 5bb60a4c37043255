from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest

import fbhf_model as fm
from fbhf_model import ComplementarityProblem as CP
from fbhf_model import SaddlePointProblem as Saddle
from fbhf_model import VariationalInequality as VI
from fbhf_model import perp


def game(first, second, own=(), shared=()):
    players = [fm.Player(cp.Minimize(first[0]), first[1], own), fm.Player(cp.Minimize(second[0]), second[1])]
    return fm.NashGame(players, shared)


def nested(x):
    for _ in range(3000):
        x = 0.5 * x
    return x


def faulty(v):
    return v[:1]


# Each key is a pattern that the message must hold.
CASES = {
    r"shape \(2,\).*shape \(3,\) of x": lambda v: VI(v.x[:2], v.x),
    r"shape \(3, 1\)": lambda v: VI(v.x[:, None], v.x),
    "one operator for each": lambda v: VI(v.x, [v.x, v.s]),
    "s in x.*not listed": lambda v: VI(v.x + v.s, v.x),
    "x is listed twice": lambda v: VI([v.x, v.x], [v.x, v.x]),
    "fm.operator": lambda v: VI(np.tanh, v.x),
    "NaN": lambda v: VI(v.x + np.array([1, np.nan, 0]), v.x),
    r"exp\(x.*NaN": lambda v: VI(cp.exp(v.x * np.nan), v.x),
    "infinite": lambda v: VI(v.x + np.inf, v.x),
    "complex": lambda v: VI(1j * v.x, v.x),
    "price has no value": lambda v: VI(v.x + cp.Parameter(name="price"), v.x),
    "integer": lambda v: VI(0, cp.Variable(integer=True)),
    "too deeply": lambda v: VI(nested(v.x), v.x),
    "not a CVXPY constraint": lambda v: VI(v.x, v.x, [v.x]),
    r"norm1\(x\) >= 1": lambda v: VI(v.x, v.x, [cp.norm1(v.x) >= 1]),
    r"-sum_squares\(x\)": lambda v: VI(v.x, v.x, penalty=-cp.sum_squares(v.x)),
    "must be a scalar": lambda v: VI(v.x, v.x, penalty=cp.abs(v.x)),
    "not a set-valued term": lambda v: fm.Inclusion(v.x, v.x, [v.x >= 0]),
    "whole cp.Variable": lambda v: fm.resolvent(min, v.x[0]),
    "must be affine": lambda v: fm.operator(np.tanh, cp.exp(v.x)),
    "cocoercivity": lambda v: fm.operator(np.tanh, v.x, cocoercivity=0),
    "faulty.*shape": lambda v: VI(fm.operator(faulty, v.x), v.x),
    "lambda.*NaN": lambda v: VI(fm.operator(lambda u: u * np.nan, v.x), v.x),
    r"perp\(H >= 0, x >= 0\).*perp\(H == 0, x\)": lambda v: perp(v.x - 1, v.x),
    "needs a free variable": lambda v: perp(v.x == 1, v.x >= 0),
    "second argument": lambda v: perp(v.x >= 0, 2 * v.x >= 0),
    "constant or a parameter": lambda v: perp(v.x >= 0, v.x >= v.s),
    r"x\[2\] is not paired": lambda v: CP(perp(v.x[:2] >= 1, v.x[:2] >= 0)),
    r"x\[0\] is paired more than once": lambda v: CP([perp(v.x == 1, v.x), perp(v.x[0] == 1, v.x[0])]),
    "Pair it": lambda v: CP(perp(v.x >= v.s, v.x >= 0)),
    "in both": lambda v: Saddle(v.s, v.s, v.s),
    "minimize or maximize": lambda v: Saddle(v.s * v.t, v.s, []),
    "maximising side is not convex in t": lambda v: Saddle(v.s * v.t + v.t**2, v.s, v.t),
    "player 0 is not convex in s.*concave": lambda v: game((-cp.exp(v.s), v.s), (v.t**2, v.t)),
    "player 1 is not convex in t.*indefinite": lambda v: game((v.s**2, v.s), (v.t * (v.s - v.t), v.t)),
    "not convex in s.*downwards": lambda v: game((v.s**4 - v.s**2, v.s), (v.t**2, v.t)),
    "shared=": lambda v: game((v.s**2, v.s), (v.t**2, v.t), own=[v.s <= v.t]),
    "two players": lambda v: game((v.s**2, v.s), (v.s**2, v.s)),
    r"abs\(s - t\).*nonsmooth": lambda v: game((cp.abs(v.s - v.t), v.s), (v.t**2, v.t)),
    "cp.Minimize": lambda v: fm.Player(v.s**2, v.s),
}


@pytest.mark.parametrize("message", CASES)
def test_a_bad_model_is_named_and_changes_nothing(message):
    v = SimpleNamespace(x=cp.Variable(3, name="x"), s=cp.Variable(name="s"), t=cp.Variable(name="t"))
    v.x.value, v.s.value = np.arange(3.0), 0.0
    with pytest.raises(fm.ModelError, match=message):
        CASES[message](v).solve()
    assert v.x.value.tolist() == [0, 1, 2] and v.s.value == 0 and v.t.value is None


@pytest.mark.parametrize("kind", [ValueError, KeyError, ZeroDivisionError])
def test_a_users_exception_reaches_the_user(kind):
    def broken(v):
        raise kind("mine")

    x = cp.Variable(2)
    for F in (fm.operator(broken, x), cp.exp(fm.operator(broken, x))):
        with pytest.raises(kind, match="mine") as caught:
            VI(F, x).solve()
        assert caught.type is kind and x.value is None
