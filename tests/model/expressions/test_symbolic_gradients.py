import pickle

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import fbhf_model as fm
from lowering_tools import differences, evaluate, jacobian, lower, value_at

RANDOM = np.random.default_rng(0)
A, B, W = RANDOM.normal(size=(4, 6)), RANDOM.normal(size=(6, 6)), RANDOM.normal(size=(2, 3))
WEIGHTS, CUBE = RANDOM.normal(size=6), RANDOM.normal(size=(2, 3, 2))


def matrix(x):
    return cp.reshape(x, (2, 3), order="F")


def definite(x):
    return matrix(x) @ matrix(x).T + np.eye(2)


ELEMENTWISE = [cp.exp, cp.log, cp.log1p, cp.entr, cp.logistic, cp.xexp, cp.square, cp.sqrt, cp.inv_pos]
ELEMENTWISE += [getattr(cp.nlp, name) for name in cp.nlp.__all__]
FUNCTIONS = {
    **{atom.__name__: lambda x, atom=atom: WEIGHTS @ atom(x) for atom in ELEMENTWISE},
    **{f"power {p}": lambda x, p=p: WEIGHTS @ cp.power(x, p) for p in (0, 1, 3, 4, 1 / 1.1, -0.9, np.pi)},
    "parameter exponent": lambda x: cp.sum(cp.power(x, cp.Parameter(value=2.5))),
    "huber": lambda x: cp.sum(cp.huber(A @ x, 0.7)),
    "kl_div": lambda x: cp.sum(cp.kl_div(x[:3], x[3:])) + cp.sum(cp.kl_div(x, x[0])),
    "rel_entr": lambda x: cp.sum(cp.rel_entr(x[:3], x[3:])) + cp.sum(cp.rel_entr(x, 2)),
    "sum_squares": lambda x: cp.sum_squares(sp.csr_array(A) @ x - 1) / 2,
    "quad_over_lin": lambda x: cp.quad_over_lin(x[1:], x[0]) + cp.quad_over_lin(x, 3),
    "quad_over_lin by axis": lambda x: WEIGHTS[:3] @ cp.quad_over_lin(matrix(x), x[0], axis=0),
    "quad_form": lambda x: cp.quad_form(x, B + B.T),
    "bilinear": lambda x: x[:4] @ A @ x + x @ (B @ x),
    "quotient": lambda x: WEIGHTS @ (x / cp.sum(x)) + 1 / x[0],
    "log_sum_exp": lambda x: cp.log_sum_exp(2 * A @ x + 1),
    "log_sum_exp by axis": lambda x: WEIGHTS[:2] @ cp.log_sum_exp(matrix(x), axis=1),
    "prod": lambda x: cp.prod(x) + WEIGHTS[:3] @ cp.prod(matrix(x), axis=0),
    "geo_mean": lambda x: cp.geo_mean(x, [1, 2, 0, 1, 3, 1]) + cp.sum(cp.geo_mean(matrix(x), axis=1)),
    "harmonic_mean": cp.harmonic_mean,
    "log_det": lambda x: cp.log_det(definite(x)),
    "tr_inv": lambda x: cp.tr_inv(definite(x)),
    "matrix_frac": lambda x: cp.matrix_frac(x[:2], definite(x)),
    "squared hinge": lambda x: cp.sum_squares(cp.pos(A @ x)) + cp.sum(cp.neg(B @ x) ** 3),
    "powers of norms": lambda x: cp.norm(A @ x) ** 2 + cp.norm(x) ** 3 + cp.pnorm(B @ x, 3) ** 2,
    "power of abs": lambda x: cp.sum(cp.abs(A @ x) ** 1.5),
    "matrix products": lambda x: cp.sum_squares(W.T @ matrix(x) @ B[:3]) + cp.sum(x[:2] @ matrix(x)),
    "trace and diag": lambda x: cp.trace(cp.exp(definite(x))) + cp.sum_squares(cp.diag(x) @ B),
    "upper_tri": lambda x: cp.sum_squares(cp.vec(cp.upper_tri(cp.outer(x, x)), order="F")),
    "stacks": lambda x: (
        cp.sum_squares(cp.vstack([matrix(x), x[:3]]) - B[:3, :3]) + cp.hstack([x[1], 2]) @ x[:2]
    ),
    "indices": lambda x: cp.sum(cp.exp(x[[0, 0, 4]])) + cp.sum_squares(matrix(x)[::-1, 1:].T - A[:2, :2]),
    "cumsum": lambda x: cp.sum_squares(cp.cumsum(x)) + cp.sum_squares(cp.cumsum(matrix(x), axis=1) - W),
    "kron and convolve": lambda x: cp.sum_squares(cp.kron(W, matrix(x))) + cp.sum(cp.convolve(W[0], x) ** 2),
    "broadcasts": lambda x: cp.sum_squares(cp.multiply(matrix(x), x[:3]) + cp.sum(matrix(x), 1, True)),
    "row order": lambda x: cp.sum_squares(cp.reshape(x, (2, 3), order="C") - W),
    "three axes": lambda x: cp.sum_squares(
        cp.transpose(cp.multiply(CUBE, matrix(x)[:, :, None]), (1, 2, 0)) @ matrix(x)
    ),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_gradient_and_its_compiled_form_match_differences(name):
    x, point = cp.Variable(6), np.random.default_rng(1).uniform(0.2, 0.9, 6)
    function = FUNCTIONS[name](x)
    gradient = fm.grad(function, x)
    expected = differences(lambda u: value_at(function, x, u), point)[0]
    assert value_at(gradient, x, point) == pytest.approx(expected, rel=1e-6, abs=1e-6)
    lowered = lower(fm.VariationalInequality(gradient, x))
    assert evaluate(lowered, point) == pytest.approx(expected, rel=1e-6, abs=1e-6)
    hessian = differences(lambda u: evaluate(lowered, u), point)
    assert jacobian(lowered, point).toarray() == pytest.approx(hessian, rel=1e-4, abs=1e-4)


def test_gradient_is_an_ordinary_expression():
    x, y = cp.Variable(2, name="x"), cp.Variable(3, name="y")
    gradient = fm.grad(x @ W @ y, x)
    assert gradient.shape == (2,) and gradient.is_affine() and gradient.value is None
    assert str(gradient).startswith("grad(x @ ")
    y.value = np.arange(3.0)
    assert (2 * gradient + 1)[1].value == pytest.approx(2 * W[1] @ y.value + 1)
    assert pickle.loads(pickle.dumps(gradient)).value == pytest.approx(W @ y.value)
    assert fm.grad(cp.sum(y), x).value == pytest.approx([0, 0])


def test_gradient_is_nan_outside_the_functions_domain():
    x = cp.Variable(2, value=[-1.0, 2.0])
    assert fm.grad(cp.sum(cp.log(x)), x).value == pytest.approx([np.nan, 0.5], nan_ok=True)


def test_what_has_no_gradient_is_refused():
    x = cp.Variable(3, name="x")
    for function, wrt, message in [
        (cp.norm1(x), x, r"norm1\(x\).*subdifferential"),
        (cp.square(x), x, "scalar"),
        (cp.sum(x), x[0], "cp.Variable"),
    ]:
        with pytest.raises(fm.ModelError, match=message):
            fm.grad(function, wrt)
