"""Standard solvers get each equilibrium problem, and their answers pass the independent check."""

import cvxpy as cp
import numpy as np
import pytest

import fbhf_model as fm

RNG = np.random.default_rng(0)
A, Q = RNG.normal(size=(4, 4)), RNG.normal(size=4)
M = A @ A.T + 2 * (A - A.T) + np.eye(4)


def clarabel_row(problem):
    (row,) = fm.compare(problem, "Clarabel").rows
    return row


def assert_solved(problem, note):
    row = clarabel_row(problem)
    assert (row.status, row.note) == ("optimal", note)
    assert row.residual < 1e-3
    return row


def test_lcp():
    x = cp.Variable(4)
    assert_solved(fm.ComplementarityProblem([fm.perp(M @ x + Q >= 0, x >= 0)]), "minimises the gap, as a QP")


@pytest.mark.parametrize("sign", [1, -1])
def test_mixed_problem_with_an_equation_either_way_round(sign):
    x, y = cp.Variable(4, bounds=[0, 1]), cp.Variable()
    pairs = [fm.perp(M @ x + Q + y, x), fm.perp(sign * (cp.sum(x) - 1 - y) == 0, y)]
    assert_solved(fm.ComplementarityProblem(pairs), "minimises the gap, as a QP")


@pytest.mark.parametrize(
    "constraint",
    [
        lambda x: cp.norm(x) <= 0.1,
        lambda x: cp.log_sum_exp(x) <= 1,
        lambda x: cp.PowCone3D(x[0], x[1], x[2] + 1, 0.3),
        lambda x: cp.bmat([[x[0], x[1], 1], [x[1], x[2], 0], [1, 0, x[3]]]) >> 0,
    ],
    ids=["second-order", "exponential", "power", "semidefinite"],
)
def test_affine_inequality_over_each_cone(constraint):
    x = cp.Variable(4)
    penalty = 0.1 * cp.norm1(x) + cp.sum_squares(x - 1)
    problem = fm.VariationalInequality(M @ x + Q, x, [constraint(x), x <= np.inf], penalty=penalty)
    assert_solved(problem, "minimises the gap, as a cone program")


def test_symmetric_matrix_variable():
    X = cp.Variable((4, 4), PSD=True)
    assert_solved(fm.VariationalInequality(M @ X + A, X), "minimises the gap, as a cone program")


def test_matrix_game():
    x, y = cp.Variable(2, nonneg=True), cp.Variable(2, nonneg=True)
    game = fm.SaddlePointProblem(x @ np.array([[1, 2], [3, 1]]) @ y, x, y, [cp.sum(x) == 1, cp.sum(y) == 1])
    assert assert_solved(game, "one side dualised, as an LP").value == pytest.approx(5 / 3)


def test_quadratic_game_with_a_shared_constraint():
    x, y = cp.Variable(bounds=[0, 10]), cp.Variable(bounds=[0, 10])
    costs = x**2 + 8 / 3 * x * y - 34 * x, y**2 + 1.25 * x * y - 24.25 * y
    players = [fm.Player(cp.Minimize(cost), own) for cost, own in zip(costs, (x, y))]
    assert_solved(fm.NashGame(players, shared=[x + y <= 15]), "minimises the gap, as a QP")


@pytest.mark.parametrize(
    "operator",
    [
        lambda x: (M + M.T) @ x + Q,
        lambda x: 2 * fm.grad(cp.log_sum_exp(A @ x) + cp.sum_squares(x), x) + Q,
        lambda x: A.T @ cp.multiply(np.arange(4), cp.exp(2 * A @ x - 1)) + cp.power(x, 3) - 1,
        lambda x: (
            abs(A).T @ cp.power(abs(A) @ x, 4) + cp.log(x + 1) - cp.inv_pos(x + 2) + cp.pos(x - 0.1) - 3
        ),
    ],
    ids=["symmetric", "grad", "exp and cube", "power, log, inverse and pos"],
)
def test_gradient_field(operator):
    x = cp.Variable(4, nonneg=True)
    assert_solved(fm.VariationalInequality(operator(x), x, [x <= 2]), "minimises the potential")


def test_an_odd_power_acts_on_negative_numbers():
    x = cp.Variable(2)
    assert_solved(fm.VariationalInequality(cp.power(x, 3) + np.array([8, -1]), x), "minimises the potential")


@pytest.mark.parametrize(
    ("operator", "reason"),
    [
        (lambda x: -M @ x, "monotone"),
        (lambda x: M @ x + cp.exp(x), "neither affine nor a gradient"),
        (lambda x: A @ cp.exp(x), "gradient"),
        (lambda x: x - cp.exp(x), "gradient"),
        (lambda x: x / cp.sum(x), "potential"),
        (lambda x: fm.operator(lambda v: v**3, x), "potential"),
    ],
)
def test_the_row_says_why_not(operator, reason):
    x = cp.Variable(4, nonneg=True)
    row = clarabel_row(fm.VariationalInequality(operator(x), x))
    assert (row.status, row.time, row.residual) == ("not_applicable", None, None)
    assert reason in row.note


def test_no_solution_keeps_the_class_s_status():
    x = cp.Variable(1)
    assert clarabel_row(fm.ComplementarityProblem(fm.perp(0 * x - 1 >= 0, x >= 0))).status == "infeasible"
    assert clarabel_row(fm.VariationalInequality(0 * x - 1, x, [x >= 0])).status == "unbounded"
