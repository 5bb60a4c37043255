"""Kinks, and solutions or multipliers that are not unique, against closed forms and one-sided differences."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import fbhf_model as fm
from parametric_problems import solve

pytestmark = pytest.mark.filterwarnings("error")


def sensitivity(problem):
    solve(problem)
    return fm.sensitivity(problem)


@pytest.mark.parametrize("scale", [1e-4, 1.0, 1e5])
def test_a_kink_has_two_one_sided_derivatives(scale):
    x, q = cp.Variable(3), cp.Parameter(3, value=scale * np.array([0.0, -1.0, 0.0]))
    d = sensitivity(fm.ComplementarityProblem(fm.perp(2 * x + q >= 0, x >= 0)))
    assert d.forward({q: [1, 1, -1]})[x] == pytest.approx([0, -0.5, 0.5])
    assert d.forward({q: [-1, -1, 1]})[x] == pytest.approx([0.5, 0.5, 0])
    with pytest.warns(UserWarning, match="not differentiable"):
        assert np.isfinite(d.jacobian(x, q)).all()
    with pytest.warns(UserWarning, match="not differentiable"):
        assert d.backward({x: [0, 1, 0]})[q] == pytest.approx([0, -0.5, 0])


def test_a_kink_that_the_parameter_does_not_cross_is_no_matter():
    x, t = cp.Variable(2, nonneg=True), cp.Parameter(value=1.0)
    d = sensitivity(fm.VariationalInequality(x - t * np.array([0, 1]), x))
    assert d.jacobian(x, t) == pytest.approx([0, 1])


def test_the_lasso_at_a_breakpoint_of_its_weight():
    x, weight = cp.Variable(3), cp.Parameter(nonneg=True, value=1.0)
    d = sensitivity(cp.Problem(cp.Minimize(cp.sum_squares(x - [1, -3, 0.5]) / 2 + weight * cp.norm1(x))))
    assert d.forward({weight: 1})[x] == pytest.approx([0, 1, 0], abs=1e-9)
    assert d.forward({weight: -1})[x] == pytest.approx([1, -1, 0], abs=1e-9)


def test_a_weight_of_zero_has_a_derivative_upwards():
    x, weight = cp.Variable(2), cp.Parameter(2, nonneg=True, value=np.zeros(2))
    cost = cp.sum_squares(x - [3, -4]) / 2 + weight[0] * cp.norm1(x) + weight[1] * cp.norm(x)
    d = sensitivity(cp.Problem(cp.Minimize(cost)))
    assert d.forward({weight: [1, 0]})[x] == pytest.approx([-1, 1])
    assert d.forward({weight: [0, 1]})[x] == pytest.approx([-0.6, 0.8])


def test_of_two_equal_bounds_the_one_that_tightens_counts():
    x, a, b = cp.Variable(), cp.Parameter(value=1.0), cp.Parameter(value=1.0)
    d = sensitivity(cp.Problem(cp.Maximize(x), [x <= a, x <= b]))
    for change, expected in ({a: 1}, 0), ({b: 1}, 0), ({a: -1}, -1), ({b: -2}, -2), ({a: 2, b: 3}, 2):
        assert d.forward(change)[x] == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("curvature", [0.0, 1.0])
def test_a_degenerate_vertex_against_one_sided_differences(seed, curvature):
    rng = np.random.default_rng(seed)
    x, vertex = cp.Variable(3), rng.standard_normal(3)
    A = cp.Parameter((6, 3), value=rng.standard_normal((6, 3)) + [2, 0, 0])
    b, c = cp.Parameter(6, value=A.value @ vertex), cp.Parameter(3, value=A.value.T @ rng.uniform(1, 2, 6))
    problem = cp.Problem(cp.Minimize(curvature * cp.sum_squares(x - vertex) - c @ x), [A @ x <= b])
    direction = {p: rng.standard_normal(p.shape) for p in (A, b, c)}
    change = sensitivity(problem).forward(direction)[x]
    for parameter, move in direction.items():
        parameter.value = parameter.value + 1e-5 * move
    problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-13, tol_gap_rel=1e-13, tol_feas=1e-13)
    assert change == pytest.approx((x.value - vertex) / 1e-5, rel=2e-3, abs=2e-3)


@pytest.mark.parametrize("seed", range(4))
def test_a_complementarity_problem_with_many_kinks(seed):
    rng, n = np.random.default_rng(seed), 18
    root, skew = rng.standard_normal((2, n, n))
    M = root @ root.T / n + 0.1 * np.eye(n) + skew - skew.T
    solution, slack = (rng.uniform(1, 2, n) * (np.arange(n) % 3 == k) for k in (0, 1))
    x, q, move = cp.Variable(n), cp.Parameter(n, value=slack - M @ solution), rng.standard_normal(n)
    problem = fm.ComplementarityProblem(fm.perp(M @ x + q >= 0, x >= 0))
    change = sensitivity(problem).forward({q: move})[x]
    q.value = q.value + 1e-3 * move
    solve(problem, tol=1e-11)
    assert change == pytest.approx((x.value - solution) / 1e-3, abs=1e-5)


def test_a_line_of_solutions_gives_the_shortest_change():
    x, t = cp.Variable(2), cp.Parameter(value=1.0)
    d = sensitivity(cp.Problem(cp.Minimize(cp.square(x[0] + 2 * x[1] - t))))
    with pytest.warns(UserWarning, match="not unique"):
        assert d.jacobian(x, t) == pytest.approx([0.2, 0.4])
    with pytest.warns(UserWarning, match="not unique"):
        assert d.forward({t: 1.0})[x] == pytest.approx([0.2, 0.4])
    with pytest.warns(UserWarning, match="not unique"):
        assert d.backward({x: [1.0, 0.0]})[t] == pytest.approx(0.2)


@pytest.mark.parametrize("copies, start", [(1, None), (1, [0.5, 0, 0, 0.5]), (150, None), (500, None)])
def test_link_flows_over_routes_that_are_not_unique(copies, start):
    """Two pairs of parallel links in a row, with four routes. The copies reach the sparse methods."""
    incidence = sp.kron(sp.eye_array(copies), [[1, 1, 0, 0], [0, 0, 1, 1], [1, 0, 1, 0], [0, 1, 0, 1]], "csr")
    routes, toll = (
        cp.Variable(4 * copies, nonneg=True, value=start),
        cp.Parameter(4 * copies, value=np.zeros(4 * copies)),
    )
    links, demand = incidence @ routes, cp.Parameter(value=1.0)
    trips = cp.sum(cp.reshape(routes, (4, copies), order="F"), axis=0) == demand
    d = sensitivity(fm.VariationalInequality(incidence.T @ (links + links**2 + toll), routes, [trips]))
    move, weights = np.random.default_rng(0).standard_normal((2, 4 * copies))
    with pytest.warns(UserWarning, match="not unique"):
        change, gradients = d.forward({toll: move, demand: 1.0})[routes], d.backward({routes: weights})
        assert d.jacobian(links, demand) == pytest.approx(0.5)
        assert d.jacobian(trips, demand) == pytest.approx(-2.0)
    pairs = move.reshape(-1, 2)
    assert incidence @ change == pytest.approx(0.5 + (pairs[:, ::-1] - pairs).ravel() / 4, abs=1e-6)
    assert gradients[toll] @ move + gradients[demand] == pytest.approx(weights @ change, rel=1e-8)


def test_a_redundant_equation_matters_only_to_the_multipliers():
    x, t = cp.Variable(2), cp.Parameter(value=1.0)
    twice = [cp.sum(x) == t, 2 * cp.sum(x) == 2 * t]
    d = sensitivity(cp.Problem(cp.Minimize(cp.sum_squares(x)), twice))
    assert d.jacobian(x, t) == pytest.approx([0.5, 0.5])
    with pytest.warns(UserWarning, match="multipliers are not unique"):
        assert d.jacobian(twice[0], t) + 2 * d.jacobian(twice[1], t) == pytest.approx(-1.0)


def test_a_slack_constraint_in_cones_gives_no_warning():
    x, t = cp.Variable(3), cp.Parameter(3, value=[1.0, 0.0, -2.0])
    slack = cp.norm1(x) + cp.norm(x) + cp.sum(cp.exp(x)) <= 100
    d = sensitivity(cp.Problem(cp.Minimize(cp.sum_squares(x - t)), [slack]))
    assert d.jacobian(x, t) == pytest.approx(np.eye(3))
    assert d.forward({t: -1.0})[x] == pytest.approx(-1.0)


def test_a_solution_that_jumps_has_a_finite_least_squares_derivative():
    x, c = cp.Variable(2, nonneg=True), cp.Parameter(2, value=np.ones(2))
    d = sensitivity(cp.Problem(cp.Maximize(c @ x), [cp.sum(x) <= 1]))
    with pytest.warns(UserWarning, match="not unique"):
        assert d.forward({c: [1.0, 0.0]})[x] == pytest.approx(0.0, abs=1e-9)


def test_a_direction_that_makes_the_model_infeasible():
    x, a = cp.Variable(), cp.Parameter(value=0.0)
    d = sensitivity(cp.Problem(cp.Minimize(cp.square(x - 1)), [x >= 0, x <= a]))
    assert d.forward({a: 1.0})[x] == pytest.approx(1.0)
    with pytest.warns(UserWarning, match="least-squares"):
        assert np.isfinite(d.forward({a: -1.0})[x])


def test_equal_bounds_hold_a_numeraire_whose_market_clears():
    p, supply = (
        cp.Variable(2, bounds=[np.array([1, 0.01]), np.array([1, 9])], value=np.ones(2)),
        cp.Parameter(2, value=[1.0, 2.0]),
    )
    d = sensitivity(fm.ComplementarityProblem(fm.perp(supply - (supply @ p) / 2 / p, p)))
    assert d.jacobian(p, supply) == pytest.approx(np.array([[0, 0], [0.5, -0.25]]), abs=1e-6)


def test_the_tip_of_a_cone_and_a_kink_in_an_operator_are_warned_of():
    x, t = cp.Variable(2), cp.Parameter(2, value=[0.6, 0.8])
    d = sensitivity(cp.Problem(cp.Minimize(cp.sum_squares(x - t) / 2 + cp.norm(x))))
    with pytest.warns(UserWarning, match="not differentiable"):
        assert d.forward({t: t.value})[x] == pytest.approx(t.value, abs=1e-4)
    d = sensitivity(fm.VariationalInequality(x - cp.maximum(t, 0.8), x))
    with pytest.warns(UserWarning, match="maximum"):
        assert d.jacobian(x[0], t) == pytest.approx([0, 0])


def test_the_edge_of_a_set_of_solutions_is_not_unique():
    """Nothing is traded, so any price from the buyer's 1 to the seller's 2 clears the market."""
    price, sold, bought = cp.Variable(value=2.0), cp.Variable(value=0.0), cp.Variable(value=0.0)
    cost = cp.Parameter(value=2.0)
    conditions = [fm.perp(cost + sold >= price, sold >= 0), fm.perp(price >= 1 - bought, bought >= 0)]
    d = sensitivity(fm.ComplementarityProblem([*conditions, fm.perp(sold == bought, price)]))
    with pytest.warns(UserWarning, match="not unique"):
        assert d.forward({cost: -1.0})[sold] == pytest.approx(0.0, abs=1e-9)


def test_a_term_that_a_weight_of_zero_removes_is_warned_of():
    x, shares = cp.Variable(2, nonneg=True), cp.Parameter(2, nonneg=True, value=[2.0, 0.0])
    d = sensitivity(cp.Problem(cp.Maximize(shares @ cp.log(x) - cp.sum(x))))
    with pytest.warns(UserWarning, match="weight of 0"):
        assert d.backward({x: 1.0})[shares][0] == pytest.approx(1.0)


@pytest.mark.parametrize("tol", [1e-5, 1e-6, 1e-8])
@pytest.mark.parametrize("algorithm", ["auto", "method1"])
def test_a_curve_of_solutions(tol, algorithm):
    """The Jacobian is singular only on the curve itself, which a solve just misses."""
    x, level = cp.Variable(3, value=[2.0, 0.5, 1.0]), cp.Parameter(value=2.0)
    size = cp.sum(cp.multiply([1, 2, 3], x**2))
    problem = fm.VariationalInequality(fm.grad((size - level) ** 2, x), x)
    solve(problem, tol=tol, algorithm=algorithm)
    slope = 2 * np.array([1, 2, 3]) * x.value
    with pytest.warns(UserWarning, match="not unique"):
        assert fm.sensitivity(problem).jacobian(x, level) == pytest.approx(slope / (slope @ slope), abs=1e-4)
