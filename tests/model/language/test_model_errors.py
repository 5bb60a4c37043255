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
    "needs two inequalities": lambda v: perp(v.x + 1, 2 * v.x >= 0),
    r"one shape, not \(3,\) and \(2,\)": lambda v: perp(2 * v.x >= 0, v.x[:2] >= v.s),
    "plain numbers": lambda v: perp(1 >= 0, v.x >= 0),
    "not a complementarity condition": lambda v: CP({"cap": v.x <= 1}),
    r"2 equations.*3 unpaired entries.*fixed=": lambda v: CP(v.x[:2] == v.x[2]),
    "2 equations.*1 unpaired entry.*never dropped": lambda v: CP([v.s == v.t, v.s == 2], fixed=v.t == 2),
    "fixed= holds a variable": lambda v: CP(v.s == v.t, fixed=[v.s + v.t == 1]),
    "has no value: that constraint": lambda v: VI(v.s - fm.multiplier(v.s >= 1), v.s, [v.s >= 1]),
    "cp.Problem cannot state": lambda v: fm.explain(cp.Problem(cp.Minimize(v.s + fm.given(v.s)))),
    r"t in.*given\(t\).* is not listed": lambda v: VI(v.s, v.s, [v.s <= fm.given(v.t)]),
    "do not broadcast": lambda v: fm.power(v.x, [1, 2]),
    r"x\[2\] is not paired": lambda v: CP(perp(v.x[:2] >= 1, v.x[:2] >= 0)),
    r"x\[0\] is paired more than once": lambda v: CP([perp(v.x == 1, v.x), perp(v.x[0] == 1, v.x[0])]),
    "Pair it": lambda v: CP(perp(v.x >= v.s, v.x >= 0)),
    "in both": lambda v: Saddle(v.s, v.s, v.s),
    "minimize or maximize": lambda v: Saddle(v.s * v.t, v.s, []),
    "maximising side is not convex in t": lambda v: Saddle(v.s * v.t + v.t**2, v.s, v.t),
    "player 0 is not convex in s.*concave": lambda v: game((-cp.exp(v.s), v.s), (v.t**2, v.t)),
    "player 1 is not convex in t.*indefinite": lambda v: game((v.s**2, v.s), (v.t * (v.s - v.t), v.t)),
    "must be convex for player 0": lambda v: game((v.s**2, v.s), (v.t**2, v.t), own=[v.s**2 >= v.t]),
    "two players": lambda v: game((v.s**2, v.s), (v.s**2, v.s)),
    r"abs\(s - t\).*nonsmooth": lambda v: game((v.t * cp.abs(v.s - v.t), v.s), (v.t**2, v.t)),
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
