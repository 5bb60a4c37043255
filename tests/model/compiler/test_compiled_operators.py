from functools import partial

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import fbhf_model as fm
from fbhf_model.expressions.elementwise import FUNCTIONS
from lowering_tools import differences, evaluate, jacobian, lower, value_at


def square(x):
    return cp.reshape(x, (x.size // 2, 2), order="F")


def mixing(x):
    return np.random.default_rng(2).normal(size=(x.size, x.size)) / x.size


OPERATORS = {
    "price times output": lambda x: cp.multiply(x, cp.power(cp.sum(x), -0.9)),
    "shares": lambda x: x / cp.sum(x) + 1 / x,
    "odd powers of negatives": lambda x: (x - 1) ** 3 + cp.power(x - 2, -1) + (-x) ** 5,
    "kinks": lambda x: cp.abs(x - 0.5) + cp.pos(mixing(x) @ x) - cp.neg(x - 0.4) + cp.minimum(x, x**2, 0.3),
    "norms": lambda x: x / cp.norm(x) + cp.norm1(x - 0.5) + cp.norm_inf(x) * x + cp.pnorm(x, 3),
    "by axis": lambda x: cp.hstack([cp.norm(square(x), axis=1), cp.max(square(x), axis=1)]) - cp.min(x),
    "reductions": lambda x: cp.log_sum_exp(x) * x + cp.prod(x[:3]) + cp.quad_over_lin(x, x[0]),
    "quadratic": lambda x: cp.quad_form(x, mixing(x) + mixing(x).T) + x * (x @ x) + cp.sum_squares(x),
    "matrix products": lambda x: cp.vec(square(x) @ (square(x).T @ square(x)), order="F"),
    "entropies": lambda x: cp.kl_div(x, x[::-1]) + cp.rel_entr(1, x) + cp.entr(x) + cp.huber(x, 0.5),
    "nested": lambda x: mixing(x) @ cp.nlp.tanh(mixing(x).T @ cp.exp(x) + x) + cp.nlp.sin(x**2),
    "scalars": lambda x: cp.hstack([x[k] * x[k - 1] + cp.exp(x[k]) + x[k] ** (k % 3) for k in range(x.size)]),
    "rare atoms": lambda x: (
        cp.cumprod(x) + cp.geo_mean(x[:4]) + cp.sum_largest(x, 2) + cp.sigma_max(square(x))
    ),
    "a user's function inside": lambda x: cp.exp(fm.operator(np.tanh, 2 * x)) + fm.operator(np.sinh, x)[0],
    "no variable": lambda x: np.arange(x.size),
    "secretly affine": lambda x: cp.power(x, 1) + 0 * cp.square(x) + cp.power(x, 0),
}


@pytest.mark.parametrize("size", [4, 160])
@pytest.mark.parametrize("name", OPERATORS)
def test_value_matches_cvxpy_and_jacobian_matches_differences(name, size):
    x, random = cp.Variable(size), np.random.default_rng(1)
    point, direction = random.uniform(0.2, 0.9, size), random.normal(size=size)
    problem = fm.VariationalInequality(OPERATORS[name](x), x)
    lowered = lower(problem)
    assert evaluate(lowered, point) == pytest.approx(value_at(problem.operators[0], x, point), rel=1e-11)
    slope = differences(lambda t: evaluate(lowered, point + t * direction), np.zeros(1), 1e-7)[:, 0]
    assert jacobian(lowered, point) @ direction == pytest.approx(slope, rel=1e-4, abs=1e-4)


@pytest.mark.parametrize("name", [name for name, function in FUNCTIONS.items() if function.ranges])
@np.errstate(all="ignore")
def test_ranges_hold_the_values_and_slopes(name):
    function, random = FUNCTIONS[name], np.random.default_rng(3)
    ends = [
        np.sort(random.choice([-9, -2.5, -1, -0.3, 0, 0.2, 0.9, 3], (2, 500)), axis=0)
        for _ in function.slopes
    ]
    data = {"power": [random.choice([-2, -1, -0.5, 0.5, 1.5, 2, 3], 500)], "huber": [1.0], "clip": [1.0]}
    data["monomial"] = [random.choice([-2, 0, 1.5], 500), *data["power"]]
    data = data.get(name, [])
    ranges = function.ranges(*map(tuple, ends), *((d, d) for d in data))
    for _ in range(20):
        points = [low + random.random(500) * (high - low) for low, high in ends]
        defined = np.isfinite(function.value(*points, *data))
        for (low, high), f in zip(
            ranges, (function.value, *(partial(function.slope, k) for k in range(len(ends))))
        ):
            value = f(*points, *data)
            assert not (defined & ((value < low - 1e-9) | (value > high + 1e-9))).any()


def test_a_rank_one_jacobian_stays_factored():
    x = cp.Variable(5000)
    lowered = lower(fm.VariationalInequality(x * cp.power(cp.sum(x), -0.9) + x / cp.sum(x), x))
    assert jacobian(lowered, np.ones(x.size)).work < 50 * x.size


def test_like_scalar_terms_become_one_term():
    xs = [cp.Variable() for _ in range(300)]
    lowered = lower(fm.VariationalInequality([x**3 + k * x for k, x in enumerate(xs)], xs))
    assert len(lowered.terms) == 1 and lowered.verdict == "proved"
    assert evaluate(lowered, np.full(300, 2.0)) == pytest.approx(8 + 2 * np.arange(300))


@pytest.mark.filterwarnings("error")
def test_outside_a_domain_the_value_is_silently_nan():
    x = cp.Variable(2)
    [term] = lower(fm.VariationalInequality(cp.sqrt(2 * x - 1), x)).terms
    assert np.isnan(term.field.value(np.array([0.0, 1.0]))).tolist() == [True, False]
    assert term.field.domain[0] == pytest.approx(0.5)


def test_a_refresh_keeps_what_did_not_change():
    x, M = cp.Variable(3), np.eye(3) + np.triu(np.ones((3, 3)))
    shift, gain, weight = cp.Parameter(3, value=np.ones(3)), cp.Parameter(value=1.0), cp.Parameter(value=1.0)
    F = gain * (M @ x) + shift + weight * cp.exp(x)
    first, point = lower(fm.VariationalInequality(F, x)), np.array([0.1, -2, 1])
    shift.value = np.arange(3.0)
    second = first.refreshed({shift.id})
    assert (second.linear, second.psd, second.terms) == (first.linear, first.psd, first.terms)
    assert evaluate(second, point) == pytest.approx(value_at(F, x, point))
    for parameter, value, verdict in [
        (weight, -1, "unverified"),
        (weight, 2, "proved"),
        (gain, -1, "unverified"),
    ]:
        parameter.value = value
        second = second.refreshed({parameter.id})
        assert second.verdict == verdict
        assert evaluate(second, point) == pytest.approx(value_at(F, x, point))


@pytest.mark.parametrize("form", [np.asarray, sp.coo_array, aslinearoperator])
def test_a_users_jacobian_is_over_entries_in_fortran_order(form):
    X, M = cp.Variable((2, 3)), np.array([[2.0, 1], [-1, 3]])
    F = fm.operator(lambda V: M @ V, X, jacobian=lambda V: form(np.kron(np.eye(3), M)))
    lowered, point = lower(fm.VariationalInequality(3 * F, X)), np.arange(6.0)
    expected = differences(lambda u: evaluate(lowered, u), point)
    assert jacobian(lowered, point).toarray() == pytest.approx(expected, abs=1e-6)


def test_a_large_function_without_a_jacobian_is_not_differenced():
    x = cp.Variable(5000)
    assert not lower(fm.VariationalInequality(fm.operator(np.tanh, x), x)).terms[0].field.differentiable
