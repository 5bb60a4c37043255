"""Rewriting a cost does not change it: heavy squares, exact exponents and perspectives."""

import cvxpy as cp
import numpy as np
import pytest

import fbhf_model as fm  # noqa: F401  (registers method="fbhf")


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("spelling", ["weight", "inside", "parameter"])
@pytest.mark.parametrize("weight", [1e8, 1e12, 1e16])
def test_a_heavy_square_does_not_round_the_other_costs_away(weight, spelling):
    x, wish = cp.Variable(6), np.arange(6.0) ** 2
    steps, given = cp.diff(x) - 1, cp.Parameter(nonneg=True, value=1.0)
    heavy = {
        "weight": weight * cp.sum_squares(steps),
        "inside": cp.sum_squares(np.sqrt(weight) * steps),
        "parameter": given * cp.sum_squares(steps),
    }[spelling]
    problem = cp.Problem(cp.Minimize(heavy + cp.sum_squares(x - wish)))
    for given.value in (1.0, weight):
        problem.solve(method="fbhf", max_iters=300)
    assert problem.status != "optimal" or x.value == pytest.approx(np.arange(6) + wish.mean() - 2.5, abs=1e-3)
    assert problem.status == "optimal" or weight > 1e8


@pytest.mark.parametrize("p", [1.0004, 1.5001, 2.0003])
@pytest.mark.parametrize("where", ["objective", "constraint"])
def test_an_exponent_is_the_one_written(p, where):
    x = cp.Variable(nonneg=True)
    if where == "objective":
        problem = cp.Problem(cp.Minimize(x**p - p * 50 ** (p - 1) * x))
    else:
        problem = cp.Problem(cp.Maximize(x), [x**p <= 50**p])
    problem.solve(method="fbhf", tol=1e-8)
    assert x.value == pytest.approx(50, rel=1e-4)


@pytest.mark.parametrize("atom", [cp.lambda_max, cp.sigma_max, cp.normNuc, lambda X: -cp.log_det(X)])
def test_a_perspective_of_a_matrix_function(atom):
    X, s, C = (
        cp.Variable((3, 3), PSD=True),
        cp.Variable(nonneg=True),
        np.array([[3, 1, 0], [1, 2, -1], [0, -1, 4]]),
    )
    near = cp.sum_squares(X - C)
    expected = cp.Problem(cp.Minimize(2 * atom(X / 2) + near)).solve(solver="CLARABEL")
    problem = cp.Problem(cp.Minimize(cp.perspective(atom(X), s) + near), [s == 2])
    assert problem.solve(method="fbhf") == pytest.approx(expected, rel=1e-4)
