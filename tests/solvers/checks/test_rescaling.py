"""A status and an answer do not depend on the units of the rows, the variables or the objective."""

import cvxpy as cp
import numpy as np
import pytest

import fbhf_model as fm

N, M = 6, 4
ROUTES = {"method": {"method": "fbhf"}, "solver": {"solver": "FBHF"}}
STATUSES = ["optimal", "infeasible", "unbounded"]
SEEDS = range(2)


def model(kind, status, seed, decades=0):
    """The problem, and its unknowns and objective in the original units."""
    rng, scales = np.random.default_rng(seed), np.random.default_rng(seed + 100)
    rows, columns, weight = (10.0 ** scales.uniform(-decades, decades, size) for size in (M + 1, N, None))
    z = cp.Variable(N, nonneg=True)
    x = cp.multiply(columns, z)
    inside, ray = rng.uniform(0.5, 2, N), rng.uniform(0.5, 1, N)
    A, B, S = rng.normal(size=(M, N)), rng.normal(size=(3, N)), rng.normal(size=(N, N))
    cost = rng.uniform(0.5, 2, N) - A.T @ rng.uniform(0, 1, M)
    if status == "unbounded":
        flat = np.eye(N) - np.outer(ray, ray) / (ray @ ray)
        A, B, S, cost = A * -np.sign(A @ ray)[:, None], B @ flat, flat @ S @ flat, -ray
    b = A @ inside + rng.uniform(0.1, 1, M)
    if status == "infeasible":
        A[-1], b[-1] = -A[:-1].sum(axis=0), -b[:-1].sum() - 0.5
    constraints, objective = [cp.multiply(rows[:M], A @ x) <= rows[:M] * b], cost @ x
    if kind in ("lcp", "vi"):
        operator = weight * cp.multiply(columns, (B.T @ B + S - S.T) @ x + cost)
        if kind == "vi":
            return fm.VariationalInequality(operator, z, constraints), x, x
        y = cp.Variable(M)
        operator += weight * cp.multiply(columns, A.T @ cp.multiply(rows[:M], y))
        pairs = [
            fm.perp(operator >= 0, z >= 0),
            fm.perp(weight * cp.multiply(rows[:M], b - A @ x) >= 0, y >= 0),
        ]
        return fm.ComplementarityProblem(pairs), x, x
    if kind == "qp":
        objective += cp.sum_squares(B @ x)
    if kind == "socp":
        constraints.append(cp.norm(rows[M] * B @ (x - inside)) <= rows[M])
    if kind == "exp":
        constraints.append(rows[M] * cp.sum(cp.exp(B @ (x - inside))) <= 5 * rows[M])
    return cp.Problem(cp.Minimize(weight * objective), constraints), x, objective


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("status", STATUSES)
@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("kind", ["lp", "qp", "socp", "exp"])
def test_a_convex_program_in_other_units(kind, route, status, seed):
    plain, _, expected = model(kind, status, seed)
    plain.solve(solver="CLARABEL")
    problem, _, objective = model(kind, status, seed, decades=6)
    problem.solve(max_iters=2000, **ROUTES[route])
    assert problem.status == plain.status == status
    if status == "optimal":
        assert objective.value == pytest.approx(expected.value, rel=1e-4)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("status", STATUSES)
@pytest.mark.parametrize("kind", ["lcp", "vi"])
def test_an_equilibrium_in_other_units(kind, status, seed):
    (plain, expected, _), (problem, x, _) = model(kind, status, seed), model(kind, status, seed, decades=6)
    plain.solve()
    problem.solve(max_iters=2000)
    assert (
        problem.status == plain.status == ("infeasible" if (kind, status) == ("lcp", "unbounded") else status)
    )
    if status == "optimal":
        assert x.value == pytest.approx(expected.value, abs=1e-4)


@pytest.mark.parametrize("unit", [1e-10, 1e10])
def test_a_constraint_on_one_atom_in_other_units(unit):
    """The nearest point to 0 with log(x0) + log(x1) >= level is (t, t), where t = exp(level / 2)."""
    x, level = cp.Variable(2), cp.Parameter(value=2.0)
    limit = unit * cp.sum(cp.log(x)) >= unit * level
    problem = fm.VariationalInequality(x, x, [limit, cp.sum(x) <= 100])
    problem.solve(max_iters=2000)
    assert x.value == pytest.approx(np.e, rel=1e-5) and unit * limit.dual_value == pytest.approx(
        np.e**2, rel=1e-4
    )
    assert unit * fm.sensitivity(problem).jacobian(limit, level) == pytest.approx(np.e**2, rel=1e-4)


def test_a_variable_in_small_units_does_not_make_its_light_cost_vanish():
    z, room = cp.Variable(2, nonneg=True), cp.Parameter(nonneg=True)
    x = z / 2e-6
    cost, limit = cp.sum_squares(x - [2, -0.5]), cp.norm(cp.pos(1.3 - cp.sqrt(x))) <= room
    problem = cp.Problem(cp.Minimize(5e-6 * cost), [limit])
    for room.value in 1.0, 1.25:
        problem.solve(method="fbhf", max_iters=3000)
        assert problem.status == "optimal" and x.value[1] == pytest.approx((1.3 - room.value) ** 2, abs=1e-4)
