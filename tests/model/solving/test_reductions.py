"""Complex, geometric and quasiconvex problems."""

import copy
import pickle

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fbhf_model as fm


def complex_normal(*shape, seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def complex_lasso():
    z, b = cp.Variable(4, complex=True), cp.Parameter(6, complex=True, value=complex_normal(6, seed=1))
    cost = cp.sum_squares(complex_normal(6, 4) @ z - b) + cp.norm1(z)
    return cp.Problem(cp.Minimize(cost), [cp.sum(z) == 1j, cp.abs(z) <= 0.4])


def density_matrix():
    X, C = cp.Variable((3, 3), hermitian=True), complex_normal(3, 3)
    return cp.Problem(cp.Minimize(cp.sum_squares(X - C)), [X >> 0, cp.real(cp.trace(X)) == 1])


def real_variables_and_complex_data():
    x, t, y = cp.Variable(3, nonneg=True), cp.Variable(), cp.Variable(imag=True)
    cost = cp.sum_squares(complex_normal(5, 3) @ x + y - complex_normal(5, seed=2)) + t
    return cp.Problem(cp.Maximize(-cost), [cp.SOC(t, x - 1)])


def box():
    sides, wall = cp.Variable(3, pos=True), cp.Parameter(pos=True, value=100)
    h, w, d = sides
    return cp.Problem(cp.Maximize(h * w * d), [2 * (h * w + h * d) <= wall, w * d <= 10, h / w <= 2])


def posynomial():
    X, power = cp.Variable((2, 2), pos=True, bounds=[0.5, 3]), cp.Parameter(value=1.5)
    cost = cp.sum(X @ np.array([1.0, 2])) + cp.sum(X**-1) + X[0, 1] ** power + cp.norm(X[0])
    return cp.Problem(cp.Minimize(cost), [cp.prod(X) >= 2, X[0, 0] == 2 * X[1, 1]])


CONVEX = [(make, {}) for make in (complex_lasso, density_matrix, real_variables_and_complex_data)]
CONVEX += [(box, {"gp": True}), (posynomial, {"gp": True})]
every_convex = pytest.mark.parametrize(("make", "keyword"), CONVEX)


def results(problem):
    duals = [v.value for c in problem.constraints for v in c.dual_variables]
    return np.concatenate(
        [np.ravel(a) for a in (problem.value, *(v.value for v in problem.variables()), *duals)]
    )


@every_convex
def test_answers_multipliers_and_re_solves(make, keyword):
    problem = make()
    for factor in (1, 1.3) if problem.parameters() else (1,):
        for parameter in problem.parameters():
            parameter.value = factor * parameter.value
        problem.solve(method="fbhf", tol=1e-8, **keyword)
        ours = results(problem)
        assert problem.status == "optimal" and problem.solver_stats.num_iters > 0
        problem.solve(method="fbhf", tol=1e-8, **keyword)
        assert problem.solver_stats.num_iters == 0
        cp.Problem(problem.objective, problem.constraints).solve(solver="SCS", eps=1e-9, **keyword)
        assert_allclose(ours, results(problem), atol=1e-4)
    assert_allclose(pickle.loads(pickle.dumps(problem)).solve(method="fbhf", **keyword), ours[0], rtol=1e-4)
    assert_allclose(copy.deepcopy(problem).solve(method="fbhf", **keyword), ours[0], rtol=1e-4)


@every_convex
def test_a_callback_sees_the_users_variables(make, keyword):
    problem, seen = make(), []
    with pytest.warns(UserWarning, match="callback"):
        problem.solve(
            method="fbhf", algorithm="method1", callback=lambda i: seen.append(i) or True, **keyword
        )
    assert problem.status == "user_limit"
    for variable in problem.variables():
        assert np.shape(seen[0].iterate[variable]) == variable.shape == variable.value.shape


@every_convex
def test_the_tools(make, keyword):
    problem = make()
    assert fm.explain(problem).monotonicity == "proved" and not fm.verify(problem).ok
    value = problem.solve(method="fbhf", **keyword)
    assert fm.verify(problem).ok
    for row in fm.compare(problem, ["auto", "CLARABEL"]).rows:
        assert row.value == pytest.approx(value, rel=1e-4) and row.residual < 1e-3
    assert fm.sweep(problem, [{}], **keyword)[0].value == pytest.approx(value, rel=1e-4)
    variable = problem.variables()[0]
    variable.value = 1.05 * variable.value
    assert not fm.verify(problem).ok


def test_starts_and_nearest_points():
    x, z = cp.Variable(2, pos=True, value=[8, 0.5]), cp.Variable(2, complex=True, value=[3j, -2j])
    cp.Problem(cp.Minimize(cp.prod(x)), [cp.prod(x) >= 4]).solve(method="fbhf", gp=True)
    plane = cp.Problem(cp.Minimize(0), [cp.sum(z) == 1j])
    plane.solve(method="fbhf")
    assert_allclose([*x.value, *z.value], [8, 0.5, 3j, -2j], atol=1e-5)
    plane.solve(method="fbhf", nearest_to={z: [2, 0]})
    assert_allclose(z.value, [1 + 0.5j, -1 + 0.5j], atol=1e-4)


def test_infeasible_problems():
    x, z = cp.Variable(pos=True, value=1), cp.Variable(complex=True, value=1)
    for problem, keyword in [
        (cp.Problem(cp.Minimize(x), [x >= 2, x <= 1]), {"gp": True}),
        (cp.Problem(cp.Minimize(cp.ceil(x)), [x >= 2, x <= 1]), {"qcp": True}),
        (cp.Problem(cp.Minimize(0), [z == 2j, cp.abs(z) <= 1]), {}),
    ]:
        assert problem.solve(method="fbhf", **keyword) == np.inf and problem.status == "infeasible"
        assert problem.variables()[0].value is None


def quasiconvex():
    x, y, v = cp.Variable(), cp.Variable(pos=True), cp.Variable(4)
    A = cp.Variable((2, 2), PSD=True)
    return {
        "ratio": (cp.Minimize(-cp.sqrt(x) / y), [cp.exp(x) <= y], -np.sqrt(0.5 / np.e)),
        "large": (cp.Maximize(x / y), [x <= 3e4, y >= 2], 1.5e4),
        "zero": (cp.Minimize(cp.abs(x - 1) / y), [y <= 2, y >= 1], 0),
        "product": (cp.Maximize(y * cp.sqrt(x)), [x + y <= 3], 2),
        "ceil": (cp.Maximize(cp.ceil(x)), [x >= 6.5, x <= 7.5], 8),
        "floor": (cp.Minimize(cp.floor(x)), [x >= -2.25, x <= 9], -3),
        "no interior": (cp.Minimize(cp.ceil(x)), [x >= 2, x <= 2], 2),
        "length": (cp.Minimize(cp.length(v)), [cp.norm(v - np.array([3, 2, 0.5, 0.1])) <= 1], 2),
        "matrix": (cp.Minimize(cp.condition_number(A)), [A[0, 0] == 1, A[1, 1] == 4], 4),
    }


@pytest.mark.parametrize(
    ("name", "route"),
    [(name, "method") for name in quasiconvex()]
    + [(name, "solver") for name in ("ceil", "floor", "no interior", "length")],
)
def test_bisection(name, route):
    objective, constraints, expected = quasiconvex()[name]
    problem = cp.Problem(objective, constraints)
    assert problem.solve(qcp=True, **{route: "fbhf"}) == pytest.approx(expected, rel=1e-4, abs=1e-5)
    assert problem.status == "optimal" and max(np.max(c.violation()) for c in constraints) < 1e-5


def test_a_start_at_a_pole_is_harmless():
    x, y = cp.Variable(value=1), cp.Variable(nonneg=True, value=0)
    problem = cp.Problem(cp.Minimize(x / y), [x >= 3, y <= 2])
    assert problem.solve(method="fbhf", qcp=True, tol=1e-3) == pytest.approx(1.5, rel=1e-2)


def ratio():
    return cp.Problem(*quasiconvex()["ratio"][:2])


def test_limits_cover_the_whole_bisection():
    problem, seen = ratio(), []
    problem.solve(method="fbhf", qcp=True, tol=1e-3, callback=seen.append)
    total, steps = problem.solver_stats.num_iters, problem.solver_stats.extra_stats["bisection_steps"]
    assert len(seen) == steps and total < 200 * steps and set(seen[-1].iterate) == set(problem.variables())
    for limit, word in [({"max_iters": total // 2}, "max_iters"), ({"time_limit": 0}, "time_limit")]:
        problem = ratio()
        with pytest.warns(UserWarning, match=word):
            problem.solve(method="fbhf", qcp=True, tol=1e-3, **limit)
        assert problem.status == "user_limit" and problem.solver_stats.num_iters <= total // 2
    problem.solve(method="fbhf", qcp=True, tol=1e-3, low=-0.43, high=-0.428)
    assert problem.solver_stats.extra_stats["bisection_steps"] < steps - 3


def test_the_tools_on_a_quasiconvex_problem():
    x, y, cap = cp.Variable(), cp.Variable(pos=True), cp.Parameter(value=4)
    problem = cp.Problem(cp.Maximize(cp.sqrt(x) / y), [x <= cap, y >= 1])
    assert_allclose([r.value for r in fm.sweep(problem, [{}, {cap: 9}], qcp=True)], [2, 3], rtol=1e-4)
    for row in fm.compare(problem, ["auto", "CLARABEL"]).rows:
        assert row.value == pytest.approx(2, rel=1e-4) and "quasiconvex" in row.note
    for tool in (fm.explain, fm.verify):
        with pytest.raises(fm.ModelError, match="quasiconvex"):
            tool(problem)


def test_nearest_to_says_why_not():
    for problem, keyword in [(box(), {"gp": True}), (ratio(), {"qcp": True}), (density_matrix(), {})]:
        with pytest.raises(fm.ModelError, match="nearest_to cannot"):
            problem.solve(method="fbhf", nearest_to={problem.variables()[0]: 1}, **keyword)
